"""The circles that the hits of tracks make about the field, and the helices that fit them.

Seen along a uniform field B, a track is a circle. Its phase φ on that circle grows with the depth
z along the field, as φ = φ₀ + ω z, where

    ω = −κ (q/p) B / cos θ

for the angle θ to the field. Hits give φ only up to whole turns, so several ω may fit them. The
constants here are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.numerics.arrays import Array, FloatArray, IntArray, unit_vectors
from trackreco.numerics.jagged import parents_from_offsets
from trackreco.propagation.curvilinear import curvilinear_frames
from trackreco.propagation.homing import TURN
from trackreco.propagation.propagator_loop import MAX_SPIRAL_TURN, MIN_SPIRAL_COSINE

MAX_TURNS = round(MAX_SPIRAL_TURN / TURN) - 1  # Between two hits.
MIN_HELIX_HITS = 4  # Any three hits lie on a circle.
MAX_RADIAL_SCATTER = 0.1  # [radii] The most rms by which hits may miss their circle.
# [rad] The most rms by which they may miss the phase of a helix. It is wide, because the least
# scattering changes the pitch of a tight spiral.
MAX_PHASE_SCATTER = 1.0
MIN_PHASE_STEP = 0.5  # [rad] If no hit is so far round from the last, no circling is to be seen.
TIE_BREAK = 1e-4  # [rad] What each turn adds to a helix's scatter, so that the fewest come first.
MIN_DEPTH_SHARE = 0.1  # A step that is shorter than this share of the longest gives no ω.
RIDGE = 1e-12  # It keeps the circle through hits in a straight line finite.


class Lists:
    """The hits of some tracks, as one list after another. No list is empty."""

    def __init__(self, offsets: IntArray) -> None:
        self.first, self.last, self.counts = offsets[:-1], offsets[1:] - 1, np.diff(offsets)
        self.track = parents_from_offsets(offsets)

    def sum(self, values: Array) -> FloatArray:
        """Returns the sum over each track's rows."""
        return np.asarray(np.add.reduceat(values, self.first, dtype=float))

    def mean(self, values: Array) -> FloatArray:
        """Returns the mean over each track's rows."""
        return np.asarray((self.sum(values).T / self.counts).T)

    def max(self, values: FloatArray) -> FloatArray:
        """Returns the largest of each track's values."""
        return np.asarray(np.maximum.reduceat(values, self.first))

    def span(self, values: FloatArray) -> FloatArray:
        """Returns the largest of each track's values less the smallest."""
        return self.max(values) + self.max(-values)

    def centred(self, values: FloatArray) -> FloatArray:
        """Returns the rows less the mean of their track."""
        return values - self.mean(values)[self.track]

    def steps(self, values: FloatArray) -> FloatArray:
        """Returns each value less the one before it, or 0 for a track's first."""
        steps = np.diff(values, prepend=0.0)
        steps[self.first] = 0.0
        return steps

    def next(self, values: Array) -> Array:
        """Returns the value after each, or for a track's last that value itself."""
        return np.asarray(values[np.minimum(np.arange(len(values)) + 1, self.last[self.track])])

    def argsort(self, values: FloatArray) -> IntArray:
        """Returns the order that sorts the values of each track."""
        return np.lexsort((values, self.track))


class Circles(NamedTuple):
    """The circle of each track, and where its hits are on that."""

    axes: FloatArray  # For each track three unit vectors, of which the last is along the field.
    b_field: FloatArray  # [T] The size of the mean field at its hits.
    centre: FloatArray  # [mm] A point on the circle's axis.
    radius: FloatArray  # [mm]
    scatter: FloatArray  # [mm] The rms distance of its hits from the circle. It is inf for none.
    phase: FloatArray  # [rad] For each hit, the angle about the field from the first of the axes.
    depth: FloatArray  # [mm] For each hit, the distance along the field from the `centre`.


class Helices(NamedTuple):
    """The helices that fit each track. There is a row for each rank, with the best first."""

    rate: FloatArray  # [rad/mm] ω, or NaN if fewer helices fit.
    scatter: FloatArray  # [rad] The rms by which steps between hits miss its phase, or inf.


def wrapped(angles: FloatArray) -> FloatArray:
    """Returns the angles less whole turns, between −π and π."""
    return np.asarray(angles - TURN * np.rint(angles / TURN))


def fit_circles(lists: Lists, points: FloatArray, field: FloatArray) -> Circles:
    """Fits a circle about its field to each track's points, as x² + y² = 2 a x + 2 b y + c."""
    b_field = np.linalg.norm(field, axis=1)
    axes = curvilinear_frames(np.where(b_field[:, None] > 0, field, 1.0))
    local = np.einsum("nij,nj->ni", axes[lists.track], lists.centred(points))
    across, depth = local[:, :2], local[:, 2]
    squares = (across**2).sum(axis=1)
    matrix = lists.mean(across[:, :, None] * across[:, None])
    matrix += RIDGE * (1 + lists.mean(squares))[:, None, None] * np.eye(2)
    centre = np.linalg.solve(matrix, lists.mean(across * squares[:, None] / 2)[..., None])[..., 0]
    x, y = (across - centre[lists.track]).T
    distance = np.hypot(x, y)
    scatter = np.where(b_field > 0, np.sqrt(lists.mean(lists.centred(distance) ** 2)), np.inf)
    centre = lists.mean(points) + np.einsum("ni,nij->nj", centre, axes[:, :2])
    return Circles(axes, b_field, centre, lists.mean(distance), scatter, np.arctan2(y, x), depth)


def find_helices(lists: Lists, circles: Circles) -> Helices:
    """Returns the helices that pass each track's hits, with any number of turns between them.

    Each number of turns in the longest step along the field gives an ω. That tells the turns in
    the other steps, and all steps together then give a better ω.
    """
    order = lists.argsort(circles.depth)
    depths, phases = lists.steps(circles.depth[order]), wrapped(lists.steps(circles.phase[order]))
    longest = lists.argsort(depths)[lists.last]
    is_circle = circles.scatter < MAX_RADIAL_SCATTER * circles.radius
    is_circle &= (lists.counts >= MIN_HELIX_HITS) & (lists.max(np.abs(phases)) > MIN_PHASE_STEP)
    rates, scatters = [], []
    with np.errstate(all="ignore"):  # A track whose hits are all at one depth gets NaN.
        for turns in range(-MAX_TURNS, MAX_TURNS + 1):
            rate = (phases[longest] + TURN * turns) / depths[longest]
            misses = wrapped(phases - rate[lists.track] * depths)
            rate += lists.sum(misses * depths) / lists.sum(depths**2)
            misses = wrapped(phases - rate[lists.track] * depths)
            scatter = np.sqrt(lists.sum(misses**2) / (lists.counts - 2))
            fits = is_circle & (scatter < MAX_PHASE_SCATTER)
            fits &= np.hypot(1, rate * circles.radius) * MIN_SPIRAL_COSINE < 1
            rates.append(np.where(fits, rate, np.nan))
            scatters.append(np.where(fits, scatter + TIE_BREAK * abs(turns), np.inf))
    ranks = np.argsort(scatters, axis=0, kind="stable")
    return Helices(*(np.take_along_axis(np.array(rows), ranks, 0) for rows in (rates, scatters)))


def helix_seeds(lists: Lists, circles: Circles, rate: FloatArray, order: IntArray) -> FloatArray:
    """Returns a row of the direction and q/p at each hit, for tracks that take them in this order.

    `rate` is each track's ω, which tells the turns. Each step then gets the ω that leads exactly
    to the next hit.
    """
    track, phase = lists.track, circles.phase[order]
    depths = np.roll(lists.steps(circles.depth[order]), -1)  # They are 0 after the last hit.
    misses = wrapped(np.roll(lists.steps(phase), -1) - rate[track] * depths)
    is_long = np.abs(depths) > MIN_DEPTH_SHARE * lists.max(np.abs(depths))[track]
    rates = rate[track] + np.where(is_long, misses / depths, 0.0)
    rates[lists.last] = rates[lists.last - 1]
    slope = rates * circles.radius[track]
    local = np.c_[-slope * np.sin(phase), slope * np.cos(phase), np.ones(len(phase))]
    local = unit_vectors(local) * np.sign(lists.sum(depths))[track, None]
    qop = -rates * local[:, 2] / (CURVATURE_CONSTANT * circles.b_field[track])
    return np.column_stack([np.einsum("ni,nij->nj", local, circles.axes[track]), qop])
