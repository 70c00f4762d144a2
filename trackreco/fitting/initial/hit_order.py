"""Puts the hits of tracks in order, from their positions alone.

A smooth curve x(s) is fitted to a track's hits, which may slide along their strips or wires. Each
hit's s is then where the curve crosses its surface, and that is repeated. Even a rough curve meets
close parallel layers in the right order. The curve is a parabola, or for a track that turns far a
helix, whose first s is the phase on the circle about the field. The constants here are empirical.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.hit_frames import hit_frames
from trackreco.event_model.hits import Hits
from trackreco.fitting.initial.circles import (
    MAX_RADIAL_SCATTER,
    MIN_HELIX_HITS,
    Circles,
    Lists,
    find_helices,
    fit_circles,
    wrapped,
)
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.numerics.arrays import Array, BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import split_lists
from trackreco.propagation.homing import MAX_PHASE_BEHIND, TURN

HITS_PER_BATCH = 20_000  # The normal equations take a kilobyte for each.
CURVE_FITS = 3
NEWTON_STEPS = 3  # For each fit, towards the crossing of the curve and a surface.
MAX_NEWTON_STEP = 0.3  # In s, which runs over 1 along a parabola and over 2π in a turn.
WEIGHT_ALONG_STRIP = 1e-4  # It holds a curve near the middle of strips that say nothing else.
RIDGE = 1e-9  # It keeps the equations of a curve solvable, however few the hits.
MIN_FACING_SHARE = 0.7  # The mean cos² between the surfaces' normals and an axis that they face.
MIN_HELIX_ARC = 2.0  # [rad] For a track that turns by less, a parabola is enough.
MAX_MEAN_RADIUS = 0.85  # [radii] Hits go well round a circle if their mean is so near its centre.
MIN_SHORT_STEPS = 0.7  # A list follows a helix if this share of its steps are under a quarter turn.
HELIX_HANDICAP = 2.0  # A helix is preferred if its hits scatter so many times less.
DIGITS = 7  # Values of s that agree to so many digits are the same.
MIN_TIME_SIGMAS = 4.0  # So clearly must the times of its hits tell a track's direction.

# It returns a row of the basis functions at each s, and a row of their derivatives.
Basis: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class Curve(NamedTuple):
    """A curve through the hits of each track."""

    progress: FloatArray  # Each hit's s, or NaN if its track has no such curve.
    position: FloatArray  # [mm] The curve's point there.
    tangent: FloatArray  # [mm] Its derivative by s.
    scatter: FloatArray  # [mm] For each track, the rms distance of its hits from it, or inf.
    # [e/GeV] For a helix, the q/p at each hit of a particle that goes towards higher s.
    qop: FloatArray | None = None


def _line(s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the `Basis` of a straight line."""
    return np.c_[s**0, s], np.c_[0 * s, s**0]


def _parabola(s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the `Basis` of a parabola."""
    return np.c_[s**0, s, s**2], np.c_[0 * s, s**0, 2 * s]


def _helix(s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the `Basis` of a helix whose phase is s."""
    return np.c_[s**0, s, np.cos(s), np.sin(s)], np.c_[0 * s, s**0, -np.sin(s), np.cos(s)]


def _dots(one: FloatArray, other: FloatArray) -> FloatArray:
    """Returns the scalar product of each pair of rows."""
    return np.asarray(np.einsum("ni,ni->n", one, other))


class HitLists:
    """The hits of some tracks, of which each has at least one, and the curves through them."""

    def __init__(self, geometry: Geometry, hits: Hits, offsets: IntArray) -> None:
        self.geometry, self.hits, self.lists = geometry, hits, Lists(offsets)
        self.frames = hit_frames(geometry, hits)
        self._along = self.frames.v_axis * ~self.frames.is_point[:, None]  # 0 for a point.

    @cached_property
    def circles(self) -> Circles:
        """Returns the circle of each track about the field."""
        points = self.frames.position
        return fit_circles(self.lists, points, self.lists.mean(self.geometry.field(points)))

    def circles_round(self) -> BoolArray:
        """Returns whether each track's hits lie on a circle, and well round it."""
        circles, lists = self.circles, self.lists
        spread = np.hypot(*(lists.mean(f(circles.phase)) for f in (np.cos, np.sin)))
        is_circle = circles.scatter < MAX_RADIAL_SCATTER * circles.radius
        return is_circle & (spread < MAX_MEAN_RADIUS) & (lists.counts >= MIN_HELIX_HITS)

    def curves(self, as_listed: bool = False) -> Iterator[Curve]:
        """Yields the curves that the tracks may follow. The first is each track's likeliest.

        With `as_listed`, the second is the helix that takes the hits as they come.
        """
        depth = self._depth()
        curves = [self._fit_curve(_parabola, depth)]
        if self.geometry.has_field:
            curves += self._helices()
        best = np.argmin([curve.scatter for curve in curves], axis=0)
        of_hit = best[self.lists.track], np.arange(len(depth))
        progress, position, tangent, scatter = (np.array(f) for f in zip(*(c[:4] for c in curves)))
        yield Curve(progress[of_hit], position[of_hit], tangent[of_hit], scatter.min(axis=0))
        if as_listed and self.circles_round().any():
            yield self._listed_helix()
        yield from curves
        yield self._fit_curve(_line, depth)  # Hits that are far off the track mislead it least.
        if not self.frames.is_point.all():
            yield self._fit_curve(_parabola, depth, by_closest_approach=True)

    def order_along(self, curve: Curve) -> IntArray:
        """Returns the order of the hits along a curve, in the way that particles travel.

        The hits of one crossing follow each other by their u, so that those of one wire do too.
        """
        progress = np.nan_to_num(curve.progress)
        progress = progress * self._sense(curve._replace(progress=progress))[self.lists.track]
        hits, ties = self.hits, [c for c in (self.hits.t, self.hits.drift) if len(c)]
        keys = *ties, hits.v, hits.u, hits.plane, progress.round(DIGITS), self.lists.track
        return np.lexsort(keys)

    def follows(self, progress: FloatArray) -> BoolArray:
        """Returns whether each track's hits, as they are listed, only rise or only fall in this."""
        steps = self.lists.steps(progress).round(DIGITS)
        counts = self.lists.counts
        return np.asarray(
            (self.lists.sum(steps >= 0) == counts) | (self.lists.sum(steps <= 0) == counts)
        )

    def _depth(self) -> FloatArray:
        """Returns a first s: the depth along the axis that surfaces face, or that hits lie on."""
        lists, normal, points = self.lists, self.frames.normal, self.frames.position
        points = lists.centred(points)
        shares, faced = np.linalg.eigh(lists.mean(normal[:, :, None] * normal[:, None]))
        principal = np.linalg.eigh(lists.mean(points[:, :, None] * points[:, None]))[1]
        axis = np.where(shares[:, -1:] > MIN_FACING_SHARE, faced[..., -1], principal[..., -1])
        depth = _dots(points, axis[lists.track])
        return depth / np.maximum(lists.span(depth), 1.0)[lists.track]

    def _helices(self) -> list[Curve]:
        """Returns the helices that start after the widest gap, at the target, and at one end in z.

        The last may have any number of turns.
        """
        circles, lists = self.circles, self.lists
        phase, track = circles.phase, lists.track
        order = lists.argsort(phase)
        gaps = lists.steps(phase[order])
        gaps[lists.first] = TURN - lists.span(phase)
        phases: list[FloatArray] = [
            (phase - phase[order][lists.argsort(gaps)[lists.last]][track]) % TURN
        ]
        if self.geometry.target:
            x, y, _ = np.einsum("nij,nj->in", circles.axes, self.geometry.source - circles.centre)
            passes = np.abs(np.hypot(x, y) - circles.radius) < MAX_RADIAL_SCATTER * circles.radius
            phases.insert(0, (phase - np.where(passes, np.arctan2(y, x), np.nan)[track]) % TURN)
        expected = find_helices(lists, circles).rate[0, track] * circles.depth
        expected += (phase - expected)[lists.argsort(np.abs(circles.depth))[lists.first]][track]
        phases.append(expected + wrapped(phase - expected))

        curves = []
        for rank, s in enumerate(phases):
            exists = (lists.span(s) > MIN_HELIX_ARC) & (circles.scatter < np.inf)
            if not exists.any():
                continue
            # The scatter is that about a true helix, since the curve may have any shape. Each
            # start wins over the later ones if it does about as well.
            s = lists.centred(np.nan_to_num(s))
            pitch = lists.sum(s * circles.depth) / (lists.sum(s**2) + RIDGE)
            in_depth = np.sqrt(lists.mean((circles.depth - pitch[track] * s) ** 2))
            scatter = np.hypot(circles.scatter, in_depth) * HELIX_HANDICAP * (1 + rank / 2)
            scatter = np.where(exists & (lists.counts >= MIN_HELIX_HITS), scatter, np.inf)
            curves.append(self._fit_helix(s, exists)._replace(scatter=scatter))
        return curves

    def _listed_helix(self) -> Curve:
        """Returns the helix on which each hit is less than a turn beyond the one listed before."""
        lists, steps = self.lists, wrapped(self.lists.steps(self.circles.phase))
        sense = np.where(lists.sum(np.sign(steps)) < 0, -1.0, 1.0)[lists.track]
        steps = (steps * sense + MAX_PHASE_BEHIND) % TURN - MAX_PHASE_BEHIND
        exists = lists.sum(steps < TURN / 4) - 1 >= MIN_SHORT_STEPS * (lists.counts - 1)
        phase = np.cumsum(steps)
        phase = lists.centred((phase - phase[lists.first][lists.track]) * sense)
        return self._fit_helix(phase, exists & self.circles_round())

    def _fit_helix(self, phase: FloatArray, exists: BoolArray) -> Curve:
        """Fits a helix from these first phases, for each track for which one `exists`."""
        curve, track = self._fit_curve(_helix, phase), self.lists.track
        # The phase grows by 1 over a path of |tangent|.
        turn = (
            CURVATURE_CONSTANT * np.linalg.norm(curve.tangent, axis=1) * self.circles.b_field[track]
        )
        return curve._replace(
            progress=np.where(exists[track], curve.progress, np.nan),
            qop=-1 / np.where(turn > 0, turn, np.nan),
        )

    def _fit_curve(self, basis: Basis, s: FloatArray, by_closest_approach: bool = False) -> Curve:
        """Fits a curve from these first values of s, and finds where it meets the hits' surfaces.

        It meets a surface that is a line, or any `by_closest_approach`, where it passes the hit.
        """
        lists, along, points = self.lists, self._along, self.lists.centred(self.frames.position)
        weights = np.eye(3) - (1 - WEIGHT_ALONG_STRIP) * along[:, :, None] * along[:, None]
        weighted = np.einsum("nij,nj->ni", weights, points)
        is_line = ~self.frames.normal.any(axis=1, keepdims=True) | by_closest_approach
        for _ in range(CURVE_FITS):
            values = basis(s)[0]
            size = 3 * values.shape[1]
            matrix = lists.sum(np.einsum("na,nb,nij->naibj", values, values, weights))
            matrix = matrix.reshape(-1, size, size) + RIDGE * np.eye(size)
            vector = lists.sum(values[:, :, None] * weighted[:, None]).reshape(-1, size, 1)
            coefficients = np.linalg.solve(matrix, vector).reshape(len(matrix), -1, 3)[lists.track]
            for _ in range(NEWTON_STEPS):
                position, tangent = (np.einsum("na,nai->ni", f, coefficients) for f in basis(s))
                across = tangent - along * _dots(tangent, along)[:, None]
                normal = np.where(is_line, across, self.frames.normal)
                rise = _dots(tangent, normal)
                step = _dots(points - position, normal) / np.where(rise != 0, rise, np.inf)
                s = s + step.clip(-MAX_NEWTON_STEP, MAX_NEWTON_STEP)
        misses = points - position
        scatter = np.sqrt(lists.mean(_dots(misses, misses) - _dots(misses, along) ** 2).clip(0))
        return Curve(s, self.frames.position - misses, tangent, scatter)

    def _sense(self, curve: Curve) -> FloatArray:
        """Returns +1 for each track that travels towards higher s, and else −1.

        The times of its hits tell that, if they can. Otherwise it starts at the end that it leaves
        outward. If that is both or neither, it starts at the end that is nearer to the source.
        """
        geometry, lists, order = self.geometry, self.lists, self.lists.argsort(curve.progress)
        from_source = curve.position - geometry.source
        axis = geometry.stack.axes[2] if geometry.stack else geometry.arrival_direction
        if axis is None and geometry.beam and not geometry.target:
            axis = geometry.beam_axis
        low, high = order[lists.first], order[lists.last]
        if axis is not None:
            outward = np.sign(curve.tangent @ axis)
        else:
            across = curve.tangent - self._along * _dots(curve.tangent, self._along)[:, None]
            normal = self.frames.normal
            normal = np.where(normal.any(axis=1, keepdims=True), normal, across)
            outward = np.sign(_dots(normal, from_source) * _dots(normal, curve.tangent))
        distance, agree = np.linalg.norm(from_source, axis=1), outward[low] == outward[high]
        forward = np.where(agree, outward[low], distance[high] - distance[low])
        trend = self._time_trend(curve.progress)
        return np.where(np.where(np.abs(trend) > MIN_TIME_SIGMAS, trend, forward) < 0, -1.0, 1.0)

    def _time_trend(self, progress: FloatArray) -> FloatArray:
        """Returns the slope of each track's times against s, in σ. Drift times do not count."""
        hits, lists, planes = self.hits, self.lists, self.geometry.planes
        if not len(hits.t):
            return np.zeros(len(lists.counts))
        sigma = planes["sigma_t"][hits.plane]
        is_timed = (sigma > 0) & np.isfinite(hits.t) & ~DRIFTS[planes["kind"][hits.plane]]
        weight, time = is_timed / np.where(is_timed, sigma, 1.0) ** 2, np.where(is_timed, hits.t, 0)
        total = np.maximum(lists.sum(weight), RIDGE)
        s, time = (x - (lists.sum(weight * x) / total)[lists.track] for x in (progress, time))
        return np.asarray(lists.sum(weight * s * time) / np.sqrt(lists.sum(weight * s**2) + RIDGE))


def order_along_tracks(geometry: Geometry, hits: Hits, offsets: IntArray) -> Array:
    """Returns the likeliest order of the hits of tracks, whose lists begin at the `offsets`."""
    order = np.arange(offsets[-1])
    for first, stop in split_lists(offsets, HITS_PER_BATCH) if len(order) else ():
        start, rows = offsets[first], slice(offsets[first], offsets[stop])
        batch = HitLists(geometry, hits.select(rows), offsets[first : stop + 1] - start)
        order[rows] = start + batch.order_along(next(batch.curves()))
    return order
