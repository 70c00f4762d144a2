"""Table 2.2 of Gorbunov's thesis, from trackreco's own simulation, with the time per track."""

import copy
from functools import partial

import awkward as ak
import numpy as np

import trackreco
from trackreco.core.particles import particle_by_name
from trackreco.evaluation.accumulators import Distribution
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.event_model.fit_tables import TracksToFit, empty_results
from trackreco.event_model.hits import read_hits
from trackreco.event_model.track_table import read_fitted_tracks, read_track_hits, species_of
from trackreco.fitting.fitters.vector.engine import fit_vector
from trackreco.fitting.fitters.vector.station_table import make_station_table
from trackreco.fitting.settings import FitSettings
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry
from trackreco.numerics.algebra import transform_covariance
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import records
from trackreco.propagation.parameters import NO_PLANE, BoundParameters, surface_of, surface_through
from trackreco.propagation.propagator import TransportResult, propagate

from timing import processor, race, seconds

EVENTS, SEED, ROUNDS = 100, 20261221, 5
TRIPLET = "least-squares triplet"
# δp/p in %, and the pull of q/p
THESIS = {
    "runge-kutta": (0.64, 1.17),
    "analytic-3": (0.64, 1.18),
    "analytic-2": (0.68, 1.30),
    "analytic-1": (0.94, 1.90),
    "analytic-light": (0.64, 1.19),
    "analytic-central": (2.49, 3.77),
    TRIPLET: (3.00, 1.46),
}
AT_VERTEX = np.dtype([("parameters", "f8", 5), ("variances", "f8", 5)])


@formula
def _variances(transport, track):
    return np.diag(
        transform_covariance(transport.jacobian, track.covariance) + transport.process_noise
    )


@kernel
def _to_vertex(detector, tracks, z, out):
    transport = scratch(TransportResult)
    for i, track in enumerate(tracks):
        start, state = (
            surface_of(detector.planes, track.plane),
            BoundParameters(load(track.parameters), track.w_sign),
        )
        species = species_of(track)
        propagate(
            detector,
            species,
            start,
            state,
            surface_through((0.0, 0.0, z[i]), (0.0, 0.0, 1.0), NO_PLANE),
            -1.0,
            transport,
        )
        store(out[i].parameters, load(transport.parameters))
        store(out[i].variances, _variances(transport, track))


def first_three_hits(events: ak.Array) -> ak.Array:
    tracks = read_track_hits(events)
    rank = np.arange(len(tracks.hit_rows)) - np.repeat(tracks.offsets[:-1], np.diff(tracks.offsets))
    kept, events = ak.unflatten(rank < 3, ak.num(events.trackhit_hit)), copy.copy(events)
    for branch in "trackhit_track", "trackhit_hit":
        events[branch] = events[branch][kept]
    return events


def without_material(geometry: Geometry) -> Geometry:
    stored = copy.deepcopy(geometry.stored())
    for sensor in stored["yaml"]["sensors"].values():
        sensor["thickness"] = 0
    return restore_geometry(stored, "cbm")


def figures(
    fitted: ak.Array, geometry: Geometry, chosen: np.ndarray, true: np.ndarray, z: np.ndarray
) -> list[float]:
    """Core widths of δp/p, x, y, tx and ty at the vertex, and of their pulls."""
    tracks, out = (
        read_fitted_tracks(Collection(fitted, "track"), geometry),
        records(AT_VERTEX, len(z)),
    )
    _to_vertex(geometry.detector, tracks[chosen], z, out)
    residuals = (out["parameters"] - true)[:, [4, 0, 1, 2, 3]]
    pulls = residuals / np.sqrt(out["variances"][:, [4, 0, 1, 2, 3]])
    residuals[:, 0] = np.abs(true[:, 4] / out["parameters"][:, 4]) - 1
    return [
        Distribution(values).summary()["core"]
        for values in (*(residuals * [100, 1e3, 1e3, 1e3, 1e3]).T, *pulls.T)
    ]


def timer(events: ak.Array, geometry: Geometry, extrapolator: str, chosen: np.ndarray):
    tracks = TracksToFit(
        read_hits(Collection(events, "hit"), geometry), *read_track_hits(events)[1:3]
    )
    layout, hypothesis = (
        make_station_table(geometry, extrapolator),
        FitSettings().hypothesis(particle_by_name("pi"), geometry),
    )
    return partial(
        seconds, partial(fit_vector, layout, tracks, hypothesis, chosen, empty_results(tracks))
    )


def main() -> None:
    cbm = trackreco.load_geometry("cbm")
    events = trackreco.simulate(cbm, EVENTS, preset="central", seed=SEED)
    events = trackreco.find(events, method="truth", min_hits=4)
    cases = {name: (events, cbm, name) for name in THESIS}
    cases[TRIPLET] = first_three_hits(events), without_material(cbm), "runge-kutta"
    fits = {
        name: trackreco.fit(*case[:2], extrapolator=case[2], particle="truth")
        for name, case in cases.items()
    }

    hits, particles, tracks = (
        Collection(events, "hit"),
        Collection(events, "mc"),
        read_track_hits(events),
    )
    particle = hits.links("mc", particles, optional=True)[tracks.hit_rows[tracks.offsets[:-1]]]
    in_lanes = Collection(fits["runge-kutta"], "track").integers("engine") == 1
    good = np.all(
        [Collection(fit, "track").integers("status") == 0 for fit in fits.values()], axis=0
    )
    chosen = np.flatnonzero(in_lanes & good & (particles.integers("parent")[particle] < 0))
    position, momentum = (
        particles.matrix(names)[particle[chosen]] for names in (POSITION, MOMENTUM)
    )
    qop = particles.numbers("q")[particle[chosen]] / np.linalg.norm(momentum, axis=1)
    true = np.c_[position[:, :2], momentum[:, :2] / momentum[:, 2:], qop]

    times = race({name: timer(*case, chosen) for name, case in cases.items()}, ROUNDS)
    print(
        "| Method | δp/p, % | x, µm | y, µm | tx, 10⁻³ | ty, 10⁻³ | Pulls: q/p | x | y | tx | ty",
        end=" ",
    )
    print("| µs a track | Thesis: δp/p, q/p pull |\n|---" + "|---:" * 12 + "|")
    for name, (resolution, pull) in THESIS.items():
        row = figures(fits[name], cases[name][1], chosen, true, position[:, 2].copy())
        cells = [
            *(f"{x:#.3g}" for x in row[:5]),
            *(f"{x:.2f}" for x in row[5:]),
            f"{1e6 * times[name] / len(chosen):.2f}",
        ]
        print(f"| {name} | {' | '.join(cells)} | {resolution:.2f}, {pull:.2f} |")
    print(f"\n{len(chosen):,} primary tracks; {processor()}, one thread")


if __name__ == "__main__":
    main()
