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

from trackreco.detector.geometry import Geometry
from trackreco.detector.maps import read_map
from trackreco.documents import parse_yaml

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
"""


def geometry() -> Geometry:
    """The same detector, for trackreco."""
    return Geometry(parse_yaml(GEOMETRY, "acts-telescope"), read_map)


@dataclass
class Run:
    seconds: dict[str, float] = field(default_factory=dict)  # for each algorithm
    events: list[dict] = field(default_factory=list)  # the hits, in the layout of trackreco
    chi2: list[np.ndarray] = field(default_factory=list)

    def hits(self) -> ak.Array:
        return ak.Array(self.events)


class Collector(examples.IAlgorithm):
    """Copies the measurements and the fits out of ACTS, so that both programs get the same hits."""

    def __init__(self, run: Run) -> None:
        super().__init__("Collector", QUIET)
        self.run = run
        self.measurements = self.handle(examples.MeasurementContainer, "measurements")
        self.groups = self.handle(examples.ProtoTrackContainer, "truth_particle_tracks")
        self.fits = self.handle(examples.ConstTrackContainer, "kf_tracks")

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
        return examples.ProcessCode.SUCCESS


def run_acts(events: int, tracks: int, seed: int) -> Run:
    """Pions of 0.5 to 10 GeV/c, fitted by the Kalman fitter and smoother from true hit groups."""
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
        _add_fit(sequencer, geometry, magnet, random)
        collector = Collector(run)  # the sequencer does not keep it alive
        sequencer.addAlgorithm(collector)
        sequencer.run()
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
