"""Seeds for tracks that curl, from points that are listed in order along them.

Chords mislead where a track turns by more than half a circle between two hits. Nor does one helix
serve, since a slow track loses momentum and scatters much in each turn. So each step from a hit to
the next gets a helix of its own. Its circle comes from the hits around it, and its whole turns from
the dip of the steps before. The constants here are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.fitting.initial.circles import MAX_TURNS, RIDGE, Circles, Lists, wrapped
from trackreco.numerics.arrays import BoolArray, FloatArray, unit_vectors
from trackreco.propagation.homing import MAX_PHASE_BEHIND, TURN
from trackreco.propagation.propagator_loop import MIN_SPIRAL_COSINE

NEIGHBOURS = 5  # The circle of a step is fitted to so many hits on either side.
NEIGHBOUR_FALLOFF = 0.5  # Each has this share of the weight of the one before it.
MIN_CHORD = 0.1  # [radii] Over a shorter one, the errors of the hits would set the direction.
DIP_MEMORY = 0.6  # The dip of the steps so far keeps this share of its weight at each step.
MAX_DIP_CHANGE = 0.25  # [rad] A step whose dip changes by more is not smooth.
MIN_SMOOTH_SHARE = 0.8  # A list is in order if this share of its arc is in smooth steps.
MIN_LOOPER_TURN = 2.0  # [rad] For a track that turns by less in all, chords are enough.


class LooperSeeds(NamedTuple):
    """The seeds of some tracks."""

    is_looper: BoolArray  # For each track, whether it curls and follows its list smoothly.
    seeds: FloatArray  # For each hit, the direction and q/p with which the track leaves it.


def _step_centres(lists: Lists, points: FloatArray) -> FloatArray:
    """Returns the centre of the circle after each hit. Points are complex, as seen along the field.

    A step that is not short gets a circle through both its ends.
    """
    shifts = np.arange(1 - NEIGHBOURS, NEIGHBOURS + 1)
    wanted = np.arange(len(points))[:, None] + shifts
    rows = wanted.clip(lists.first[lists.track, None], lists.last[lists.track, None])
    weights = NEIGHBOUR_FALLOFF ** np.abs(shifts - 0.5) * (rows == wanted)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * points[rows]).sum(axis=1)
    near = points[rows] - mean[:, None]
    # The least squares of |z|² − 2 Re(z c̄) − const have the equation ⟨|z|²⟩ c + ⟨z²⟩ c̄ = ⟨z |z|²⟩.
    size, shape, pull = (
        (weights * x).sum(axis=1) for x in (abs(near) ** 2, near**2, near * abs(near) ** 2)
    )
    centres = mean + (size * pull - shape * pull.conj()) / (size**2 - abs(shape) ** 2 + RIDGE)
    chords = lists.next(points) - points
    is_long = abs(chords) > MIN_CHORD * abs(points - centres)
    off_bisector = ((centres - points) / np.where(is_long, chords, 1)).real - 0.5
    return np.asarray(centres - chords * off_bisector * is_long)


def _follow_dips(
    lists: Lists, radii: FloatArray, phases: FloatArray, depths: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Adds whole turns to the `phases` of the steps, and returns the slopes before and after each.

    A slope is the depth along the field over the arc across it. It is a running mean.
    """
    before, after = np.zeros((2, len(phases)))
    depth_sum, arc_sum = np.zeros((2, len(lists.counts)))
    for place in range(lists.counts.max()):
        tracks = np.flatnonzero(lists.counts > place)
        rows = lists.first[tracks] + place
        before[rows] = slope = depth_sum[tracks] / (arc_sum[tracks] + RIDGE)
        advances = np.where(np.abs(slope) > MIN_SPIRAL_COSINE, slope * radii[rows], np.inf)
        phases[rows] += TURN * np.rint((depths[rows] / advances - phases[rows]) / TURN).clip(
            0, MAX_TURNS
        )
        memory = DIP_MEMORY ** np.minimum(np.abs(phases[rows]) / MIN_CHORD, 1)
        depth_sum[tracks] = memory * depth_sum[tracks] + depths[rows]
        arc_sum[tracks] = memory * arc_sum[tracks] + phases[rows] * radii[rows]
        after[rows] = depth_sum[tracks] / (arc_sum[tracks] + RIDGE)
    before[lists.first] = after[lists.first]
    return before, after


def looper_seeds(lists: Lists, circles: Circles, positions: FloatArray) -> LooperSeeds:
    """Returns seeds that follow each track's hits as they are listed. `circles` give the field."""
    axes = circles.axes[lists.track]
    x, y, depth = np.einsum("nij,nj->in", axes, positions)
    points = x + 1j * y
    with np.errstate(all="ignore"):  # Hits in a straight line give no circle, and no looper.
        centres = _step_centres(lists, points)
        radii, start = abs(points - centres), np.angle(points - centres)
        phases = wrapped(np.angle(lists.next(points) - centres) - start)
        # Short steps tell which way round the track goes.
        sense = np.where(lists.sum(np.sign(phases) * np.cos(phases / 2) ** 8) < 0, -1, 1)[
            lists.track
        ]
        phases = (phases * sense + MAX_PHASE_BEHIND) % TURN - MAX_PHASE_BEHIND
        depths = lists.next(depth) - depth
        before, after = _follow_dips(lists, radii, phases, depths)
        slopes = np.where(phases > MIN_CHORD, depths / (phases * radii), after)
        is_smooth = np.abs(np.arctan(slopes) - np.arctan(before)) < MAX_DIP_CHANGE
        turn = lists.sum(phases)
        is_looper = (turn > MIN_LOOPER_TURN) & (
            lists.sum(phases * is_smooth) > MIN_SMOOTH_SHARE * turn
        )
        local = unit_vectors(np.c_[-sense * np.sin(start), sense * np.cos(start), slopes])
        rigidity = CURVATURE_CONSTANT * circles.b_field[lists.track] * radii * np.hypot(1, slopes)
        seeds = np.c_[np.einsum("ni,nij->nj", local, axes), -sense / rigidity]
    return LooperSeeds(is_looper & np.isfinite(lists.sum(seeds.sum(axis=1))), seeds)
