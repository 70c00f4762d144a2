"""Tries pairs of tracks as the daughters of a decay."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, difference, dot, invert, norm
from trackreco.decays.guesses import guess
from trackreco.decays.mother import (
    Measured,
    Mother,
    daughter_momentum,
    mass_of,
    mother_of,
    origin_of,
)
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.formula import append, formula, load, scratch
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman import filter as kalman
from trackreco.vertexing.lines import LINE, approach, distance_chi2, first_ray, passing, with_track
from trackreco.vertexing.primary import LEAST_MARGIN, REACH, SETTLED

MOST_ITERATIONS = 15
HOPELESS = 25.0  # times the cut on χ²

# What is known of a track's place in its event's primary vertex.
BOND = np.dtype([("line", LINE), ("weight", "f8"), ("displacement", "f8")])
CANDIDATE = np.dtype(
    [
        ("event", "i8"),
        ("channel", "i8"),
        ("daughters", "i8", 2),
        ("state", "f8", 7),
        ("chi2", "f8"),
        ("mass", "f8", 2),  # these three are a value and its error
        ("length", "f8", 2),
        ("ctau", "f8", 2),
        ("pointing", "f8"),
    ]
)
CHANNEL = np.dtype(
    [
        ("masses", "f8", 2),
        ("charges", "f8", 2),
        ("max_chi2", "f8"),
        ("min_displacement", "f8"),
        ("max_pointing", "f8"),
        ("min_significance", "f8"),
    ]
)


class Candidate(NamedTuple):
    event: int
    channel: int
    daughters: tuple[int, int]
    state: Vector
    chi2: Real
    mass: Measured
    length: Measured
    ctau: Measured
    pointing: Real


@routine
def _fit_from(
    detector: Detector, one: Record, other: Record, channel: Record, vertex: Vector
) -> tuple[bool, Mother]:
    """Fails where the daughters are parallel, or meet after the first hit of either."""
    first, second, anchor = scratch(LINE), scratch(LINE), (np.inf, 0.0, 0.0)
    iteration, good = 0, True
    while True:
        if norm(difference(vertex, anchor)) > REACH:
            anchor = vertex
            good = approach(detector, one, vertex, first) and approach(
                detector, other, vertex, second
            )
        a, b = passing(first, vertex), passing(second, vertex)
        f = with_track(
            with_track(kalman.start((0.0, 0.0, 0.0)), first, a, 0.0, 1.0), second, b, 0.0, 1.0
        )
        fit, iteration = kalman.solve(f, (1.0, 1.0, 1.0)), iteration + 1
        good &= fit.margin > LEAST_MARGIN and iteration <= MOST_ITERATIONS
        good &= norm(fit.shift) < detector.world[0].radius
        good &= iteration < 3 or fit.chi2 < HOPELESS * channel.max_chi2
        if not good or fit.significance < SETTLED:
            break
        vertex = along(vertex, fit.shift, 1.0)
    for ray in first_ray(detector, one), first_ray(detector, other):
        spread = np.sqrt(dot(ray.direction, dot(fit.covariance, ray.direction)))
        good = good and dot(difference(vertex, ray.position), ray.direction) < 3 * spread
    return good, mother_of(
        vertex,
        fit,
        daughter_momentum(first, a, channel.masses[0], channel.charges[0]),
        daughter_momentum(second, b, channel.masses[1], channel.charges[1]),
    )


@formula
def _as_filter(vertex: Record) -> kalman.Filter:
    return kalman.start(np.zeros(3))._replace(information=invert(vertex.covariance)[0])


@routine
def _without(vertex: Record, one: Record, other: Record) -> tuple[bool, Vector, Matrix]:
    """The primary vertex with both daughters taken out (1.4.4), if enough of it is left."""
    f, position, left = _as_filter(vertex), load(vertex.position), vertex.tracks
    for bond in one, other:
        if bond.weight > 0:
            f, left = (
                with_track(f, bond.line, passing(bond.line, position), 0.0, -bond.weight),
                left - 1,
            )
    fit = kalman.solve(f, (1.0, 1.0, 1.0))
    return left >= 2 and fit.margin > LEAST_MARGIN, along(position, fit.shift, 1.0), fit.covariance


@routine
def _try_pair(
    detector: Detector, tracks: Array, bonds: Array, vertex: Record, channel: Record,
    event: int, number: int, i: int, j: int, out: Array, count: int,
) -> int:  # fmt: skip
    """Of the two places where the tracks may meet, the one of lower χ² that passes the cuts."""
    one, other = first_ray(detector, tracks[i]), first_ray(detector, tracks[j])
    b = field_at(
        detector.magnet, along(one.position, difference(other.position, one.position), 0.5)
    ).b
    least, before = channel.max_chi2, count
    for side in 1.0, -1.0:
        worth, start = guess(one, other, b, side)
        if not worth:
            continue
        good, mother = _fit_from(detector, tracks[i], tracks[j], channel, start)
        if not (good and mother.chi2 < least):
            continue
        known, production, uncertainty = _without(vertex, bonds[i], bonds[j])
        charge = channel.charges[0] + channel.charges[1]
        middle = along(production, difference(mother.state[:3], production), 1 / 3)
        length, ctau, pointing = origin_of(
            mother, charge, field_at(detector.magnet, middle).b, production, uncertainty
        )
        if known and not (
            pointing < channel.max_pointing
            and length.value > channel.min_significance * length.error
        ):
            continue
        if not known:
            length, ctau, pointing = Measured(np.nan, np.nan), Measured(np.nan, np.nan), np.nan
        least = mother.chi2
        found = Candidate(
            event, number, (i, j), mother.state, least, mass_of(mother), length, ctau, pointing
        )
        count = append(out, before, found)
    return count


@kernel
def find_decays(
    detector: Detector, tracks: Array, offsets: Array, vertices: Array, channels: Array,
    bonds: Array, out: Array,
) -> int:  # fmt: skip
    """`vertices` has each event's primary vertex, and `bonds` the weight of each track in it."""
    count = 0
    for event, vertex in enumerate(vertices):
        first, stop = offsets[event], offsets[event + 1]
        for i in range(first, stop):
            bond, position = bonds[i], load(vertex.position)
            bond.displacement = np.inf if tracks[i].good else -np.inf
            if (
                tracks[i].good
                and vertex.tracks
                and approach(detector, tracks[i], position, bond.line)
            ):
                bond.displacement = distance_chi2(
                    bond.line, passing(bond.line, position), vertex.covariance
                )
        for number, channel in enumerate(channels):
            alike = (
                channel.masses[0] == channel.masses[1] and channel.charges[0] == channel.charges[1]
            )
            for i in range(first, stop):
                if not _suits(tracks[i], bonds[i], channel, 0):
                    continue
                for j in range(i + 1 if alike else first, stop):
                    if j != i and _suits(tracks[j], bonds[j], channel, 1):
                        count = _try_pair(
                            detector,
                            tracks,
                            bonds,
                            vertex,
                            channel,
                            event,
                            number,
                            i,
                            j,
                            out,
                            count,
                        )
    return count


@routine
def _suits(track: Record, bond: Record, channel: Record, daughter: int) -> bool:
    return bool(
        bond.displacement >= channel.min_displacement
        and track.parameters[4] * channel.charges[daughter] > 0
    )
