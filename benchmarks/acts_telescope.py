"""The 8-plane telescope in ACTS: simulates events, reconstructs them, and times each algorithm."""

import csv
import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import acts
import acts.examples as examples
import awkward as ak
import numpy as np
from acts import UnitConstants as units
from acts.examples import reconstruction, simulation

from trackreco.core.yaml_source import parse_yaml
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.field_maps import read_field_map

QUIET = acts.logging.ERROR
POSITIONS = [300.0 + 100 * plane for plane in range(8)]
RESOLUTION = 0.02
CONE = 0.1  # rad, in both directions
GEOMETRY = """
name: acts-telescope
field: {kind: uniform, b: [0, 0, 1]}
target: {centre: [0, 0, 0], sigma: [5, 0.1, 0.1]}
sensors:
  pix: {kind: pixel, resolution: 20 um, material: silicon, thickness: 300 um}
planes:
  - {id: 0, sensor: pix, centre: [300, 0, 0], u: [0, 0, -1], v: [0, 1, 0], size: 1000,
     repeat: {count: 8, shift: [100, 0, 0]}}
presets:
  gun:
    sources: {particles: pi, count: 200, momentum: [0.5, 10], angle: [0 rad, 0.14 rad]}
"""


def geometry() -> Geometry:
    """The same detector, for trackreco."""
    return Geometry(parse_yaml(GEOMETRY, "acts-telescope"), read_field_map)


@dataclass
class Run:
    seconds: dict[str, float] = field(default_factory=dict)  # for each algorithm
    events: list[dict] = field(default_factory=list)  # the hits, in the layout of trackreco
    chi2: list[np.ndarray] = field(default_factory=list)
    tracks: list[list[list[int]]] = field(default_factory=list)  # the hits of each, by event

    vertices: list[np.ndarray] = field(default_factory=list)  # one for each event

    def hits(self) -> ak.Array:
        return ak.Array(self.events)

    def found(self) -> ak.Array:
        """The hits, with the tracks of ACTS."""
        events, tracks = self.hits(), ak.Array(self.tracks)
        events["track_status"] = 0 * ak.num(tracks, axis=2)
        events["trackhit_track"] = ak.flatten(ak.local_index(tracks, axis=1) + 0 * tracks, axis=2)
        events["trackhit_hit"] = ak.flatten(tracks, axis=2)
        return events


class Collector(examples.IAlgorithm):
    """Copies the measurements and the tracks out of ACTS, so that both programs get those hits."""

    def __init__(self, run: Run, tracks: str) -> None:
        super().__init__("Collector", QUIET)
        self.run = run
        self.measurements = self.handle(examples.MeasurementContainer, "measurements")
        self.groups = self.handle(examples.ProtoTrackContainer, "truth_particle_tracks")
        self.fits = self.handle(examples.ConstTrackContainer, tracks)

    def handle(self, kind: type, key: str) -> examples.ReadDataHandle:
        handle = examples.ReadDataHandle(self, kind, key)
        handle.initialize(key)
        return handle

    def execute(self, context: examples.AlgorithmContext) -> examples.ProcessCode:
        measurements = list(self.measurements(context.eventStore))
        makers = np.full(len(measurements), -1)
        for particle, group in enumerate(self.groups(context.eventStore)):
            makers[list(group)] = particle
        self.run.events.append(
            {
                "event": context.eventNumber,
                "hit_plane": [m.geometryId.layer // 2 - 1 for m in measurements],
                "hit_u": [m.fullParameters[0] for m in measurements],
                "hit_v": [m.fullParameters[1] for m in measurements],
                "hit_mc": makers,
            }
        )
        self.run.chi2.append(np.array(self.fits(context.eventStore).chi2))
        self.run.tracks.append([_hits_of(track) for track in self.fits(context.eventStore)])
        return examples.ProcessCode.SUCCESS


def _hits_of(track) -> list[int]:
    links = (
        s.uncalibratedSourceLink for s in track.trackStatesReversed if s.typeFlags.isMeasurement
    )
    return [examples.IndexSourceLink.fromSourceLink(link).index() for link in links][::-1]


def run_acts(
    events: int,
    tracks: int,
    seed: int,
    find: bool = False,
    vertex: bool = False,
    collect: bool = True,
) -> Run:
    """Pions of 0.5 to 10 GeV/c, fitted from true hit groups or, with `find`, found."""
    detector = examples.TelescopeDetector(
        bounds=[500, 500],
        positions=POSITIONS,
        stereos=[0.0] * len(POSITIONS),
        thickness=0.3,
        rotDirection=0,
        logLevel=QUIET,
    )
    geometry, magnet = detector.trackingGeometry(), acts.ConstantBField(acts.Vector3(0, 0, units.T))
    run, random = Run(), examples.RandomNumbers(seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        sequencer = examples.Sequencer(
            events=events,
            numThreads=1,
            logLevel=QUIET,
            trackFpes=False,
            outputDir=folder,
            outputTimingFile="timing.csv",
        )
        _add_simulation(sequencer, geometry, magnet, random, tracks, Path(folder))
        if find:
            _add_finding(sequencer, geometry, magnet, Path(folder))
        else:
            _add_fit(sequencer, geometry, magnet, random)
        if vertex:
            reconstruction.addVertexFitting(sequencer, magnet, outputDirCsv=folder, logLevel=QUIET)
        collector = Collector(run, "ambi_tracks" if find else "kf_tracks")
        if collect:
            sequencer.addAlgorithm(collector)  # which does not keep it alive
        sequencer.run()
        for path in sorted(Path(folder).glob("event*-vertices.csv")):
            row = np.genfromtxt(path, delimiter=",", names=True)
            run.vertices.append(np.array([row[name] for name in "xyz"]))
        with Path(folder, "timing.csv").open() as file:
            for row in csv.DictReader(file):
                name = row["identifier"].rpartition(":")[2]
                run.seconds[name] = run.seconds.get(name, 0) + float(row["time_total_s"])
    return run


def _add_simulation(sequencer, geometry, magnet, random, tracks: int, folder: Path) -> None:
    simulation.addParticleGun(
        sequencer,
        simulation.MomentumConfig(0.5 * units.GeV, 10 * units.GeV, transverse=False),
        simulation.EtaConfig(-CONE, CONE, uniform=True),
        simulation.PhiConfig(-CONE, CONE),
        simulation.ParticleConfig(tracks, acts.PdgParticle.ePionPlus, randomizeCharge=True),
        vtxGen=examples.GaussianVertexGenerator(
            mean=acts.Vector4(0, 0, 0, 0), stddev=acts.Vector4(5, 0.1, 0.1, 0)
        ),
        rnd=random,
        logLevel=QUIET,
    )
    simulation.addFatras(sequencer, geometry, magnet, rnd=random, logLevel=QUIET)
    smearing = [{"index": i, "mean": 0.0, "stddev": RESOLUTION, "type": "Gauss"} for i in (0, 1)]
    header = {"format-version": 0, "value-identifier": "digitization-configuration"}
    entries = [{"volume": 1, "value": {"smearing": smearing}}]
    settings = folder / "digitisation.json"
    settings.write_text(json.dumps({"acts-geometry-hierarchy-map": header, "entries": entries}))
    simulation.addDigitization(sequencer, geometry, magnet, settings, rnd=random, logLevel=QUIET)


def _add_fit(sequencer, geometry, magnet, random) -> None:
    reconstruction.addTruthSmearedSeeding(
        sequencer,
        random,
        "particles_simulated",
        reconstruction.TrackSmearingSigmas(
            loc0=0.1, loc0PtA=0, loc1=0.1, loc1PtA=0, phi=1e-3, theta=1e-3, ptRel=0.05
        ),
        initialSigmas=[10, 10, 10 * units.degree, 10 * units.degree, 0, units.ns],
        initialSigmaQoverPt=0,
        initialSigmaPtRel=3.0,
        initialVarInflation=[1.0] * 6,
        particleHypothesis=acts.ParticleHypothesis.pion,
        logLevel=QUIET,
    )
    reconstruction.addKalmanTracks(sequencer, geometry, magnet, logLevel=QUIET)


def _add_finding(sequencer, geometry, magnet, folder: Path) -> None:
    """Tuned for speed: seeds from three planes, cut close to the sample, each followed once."""
    planes = folder / "seeding.json"
    planes.write_text(json.dumps([{"volume": 1, "layer": 2 * plane + 2} for plane in range(3)]))
    reconstruction.addSeeding(
        sequencer,
        geometry,
        magnet,
        geoSelectionConfigFile=planes,
        selectedParticles="particles_simulated",
        seedFinderConfigArg=reconstruction.SeedFinderConfigArg(
            r=(250, 550),
            rMinMiddle=350,
            rMaxMiddle=450,
            deltaR=(50, 150),
            z=(-100, 100),
            collisionRegion=(-3, 3),
            cotThetaMax=0.15,
            minPt=0.4 * units.GeV,
            impactMax=3,
            sigmaScattering=15,  # it has to cover the errors of the hits too
            radLengthPerSeed=0.005,
            maxSeedsPerSpM=1,
        ),
        seedFinderOptionsArg=reconstruction.SeedFinderOptionsArg(bFieldInZ=units.T),
        initialSigmas=[1, 1, units.degree, units.degree, 0, units.ns],
        initialSigmaQoverPt=0.05,
        initialSigmaPtRel=0.1,
        initialVarInflation=[1.0] * 6,
        logLevel=QUIET,
    )
    reconstruction.addCKFTracks(
        sequencer,
        geometry,
        magnet,
        reconstruction.TrackSelectorConfig(nMeasurementsMin=6),
        reconstruction.CkfConfig(15, 15, 1, seedDeduplication=True, stayOnSeed=True),
        twoWay=False,
        logLevel=QUIET,
    )
    ambiguity = reconstruction.AmbiguityResolutionConfig(
        maximumSharedHits=2, nMeasurementsMin=6, maximumIterations=10**6
    )
    reconstruction.addAmbiguityResolution(sequencer, ambiguity, logLevel=QUIET)
    groups = examples.TruthTrackFinder(  # only to judge the result
        level=QUIET,
        inputParticles="particles_simulated",
        inputMeasurements="measurements",
        inputParticleMeasurementsMap="particle_measurements_map",
        inputSimHits="simhits",
        inputMeasurementSimHitsMap="measurement_simhits_map",
        outputProtoTracks="truth_particle_tracks",
    )
    sequencer.addAlgorithm(groups)
