"""The neighbour finder and the evolution step of the TPC tracker (Gorbunov, section 5.3).

Each hit chooses the pair of hits, on the pad rows to both sides of it, that makes the straightest
line with it. Evolution keeps only the links that both of their hits have chosen. The chains of such
links are the tracklets, so a hit belongs to at most one.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V, W, Z
from trackreco.finding.following.context import IterationCuts
from trackreco.finding.hit_index import HitIndex, columns_near, hits_near, hits_on_plane
from trackreco.geometry.layers.sectors import INWARD, OUTWARD, PadRow
from trackreco.geometry.surfaces.planes import Plane, to_local
from trackreco.numerics.algebra import dot
from trackreco.numerics.arrays import FloatArray, IntArray, Vector
from trackreco.numerics.formula import append, load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray

MIN_TRACKLET_HITS = 3  # The fewest hits of a tracklet.
MAX_KINK_CHI2 = 12.0  # The cut on the kink between a hit's two neighbours.
TYPICAL_CURVATURE = 0.002  # [1/mm] The kink of a track with this curvature counts as 1 σ.
MAX_SLOPE = 2.5  # The largest du/dw and dv/dw that is searched, without the target.
MAX_PRIMARY_SLOPE = 1.2  # The largest slope across the field, for a track from the target.
# Along the field, such a track's slope is that of a straight line from the target times a factor,
# since it has come along an arc. Seen along the field, let the track have turned by 2α, and let the
# line and the track make the angles φ₀ and φ₀ ± α with w. The factor is then
# (sin α / α) cos φ₀ / cos(φ₀ ± α), which is 1 for a stiff track and tan α / α for φ₀ = 0.
# α is not known yet, so the window covers the empirical range ARC_FACTOR · (1 ± ARC_FACTOR_SPREAD).
ARC_FACTOR, ARC_FACTOR_SPREAD = 1.2, 0.3
TARGET_SIGMAS = 3  # The window allows for so many errors of the target's position.
MIN_FIELD_COSINE = 0.5  # The field counts as along v if |cos(field, v)| exceeds this, else along u.


class Tracklet(Record):
    """A chain of hits on successive rows, each of which has chosen its neighbours in the chain."""

    event: int  # The index of its event.
    sector: int  # The number of its sector.
    outermost_hit: int  # The hit from which the links lead inward to the others.
    hit_count: int  # How many hits it has.
    chi2: float  # The sum of the χ² of its hits' kinks.


class HitNeighbours(NamedTuple):
    """What each hit has chosen."""

    links: IntArray  # For each hit, its neighbour INWARD and OUTWARD, or NONE.
    kink_chi2: FloatArray  # For each hit, the χ² of the kink between them, or else MAX_KINK_CHI2.


@routine
def _centre_offset(plane: Plane, other: Plane) -> Vector:
    """Returns the centre of another plane, in u, v and w of this one."""
    return to_local(plane, load(other.centre))


@routine
def _outer_window(
    cuts: IterationCuts,
    source: Vector,
    target_sigma: float,
    field_axis: int,
    position: float,
    outer_w: float,
) -> tuple[float, float, float]:
    """Returns where a track through a hit can cross the next row outward, which lies at `outer_w`.

    `field_axis` is U or V. The hit's `position` and the target's error are along it, and `source`
    is in the frame of the hit's row. Returns the shift of the window from the hit along that axis,
    its half width along it, and its half width across it.

    The line from the source to the hit, which is at w = 0, has the slope
    (source[field_axis] − position) / source[W]. The target's error scales with the same lever arm.
    """
    gap = abs(outer_w)
    if not cuts.points_to_target:
        return 0.0, MAX_SLOPE * gap, MAX_SLOPE * gap
    shift = ARC_FACTOR * (source[field_axis] - position) / source[W] * outer_w
    half_along = ARC_FACTOR_SPREAD * abs(shift) + TARGET_SIGMAS * target_sigma * gap / abs(
        source[W]
    )
    return shift, half_along, MAX_PRIMARY_SLOPE * gap


@routine
def _link_row(
    hit_index: HitIndex,
    planes: RecordArray[Plane],
    event: int,
    plane: int,
    inner: int,
    outer: int,
    cuts: IterationCuts,
    neighbours: HitNeighbours,
) -> int:
    """Links each free hit of a row to the straightest pair of free hits on the rows to both sides.

    The line through the hit x and an outer hit xₒ predicts the inner hit at x + ρ (xₒ − x), where
    ρ = wᵢ/wₒ is the ratio of the other rows' places along w. The variance of the residual is then
    1 + ρ² + (1 − ρ)² times that of one hit, which for all three is taken from the `sigma` of the
    middle row. A curvature κ shifts the residual by κ wᵢ (wᵢ − wₒ)/2. The square of that for
    TYPICAL_CURVATURE is added in both u and v, although the field bends mainly one of them.

    `plane`, `inner` and `outer` are the indices of the three rows. They must have the same axes, so
    that adding `to_inner` or `to_outer` takes a hit's u and v into the middle row's frame. Returns
    the number of triplets that were tried.
    """
    hits, middle, links, tried = hit_index.hits, planes[plane], neighbours.links, 0
    inner_patch, outer_patch = hit_index.patches[event, inner], hit_index.patches[event, outer]
    to_inner, to_outer = (
        _centre_offset(middle, planes[inner]),
        _centre_offset(middle, planes[outer]),
    )
    ratio, source = to_inner[W] / to_outer[W], to_local(middle, load(cuts.source))
    variance_factor = 1 + ratio**2 + (1 - ratio) ** 2
    from_curvature = (TYPICAL_CURVATURE * to_inner[W] * (to_inner[W] - to_outer[W]) / 2) ** 2
    variance_u = variance_factor * (middle.sigma[U] ** 2 + hits.alignment_variance) + from_curvature
    variance_v = variance_factor * (middle.sigma[V] ** 2 + hits.alignment_variance) + from_curvature
    inner_half_u = np.sqrt(MAX_KINK_CHI2 * variance_u)
    inner_half_v = np.sqrt(MAX_KINK_CHI2 * variance_v)
    # Only the outer window uses the direction of the field: along it, tracks point to the target.
    field_axis = (
        V if abs(dot(load(middle.axes)[V], load(cuts.field_frame)[Z])) > MIN_FIELD_COSINE else U
    )
    along_field = load(middle.axes)[field_axis]
    target_sigma = np.sqrt(dot(along_field, dot(load(cuts.target_covariance), along_field)))
    for hit in hits_on_plane(hit_index, hit_index.patches[event, plane]):
        if hit_index.taken[hit]:
            continue
        u, v, lowest_chi2 = hits.u[hit], hits.v[hit], MAX_KINK_CHI2
        shift, half_along, half_across = _outer_window(
            cuts, source, target_sigma, field_axis, v if field_axis == V else u, to_outer[W]
        )
        # The outer window, in that row's frame. `_outer_window` leaves out the errors of the hits,
        # so it gets an empirical margin: half of the inner half width, which grows with them.
        outer_u = u - to_outer[U] + (shift if field_axis == U else 0.0)
        outer_v = v - to_outer[V] + (shift if field_axis == V else 0.0)
        outer_half_u = (half_along if field_axis == U else half_across) + inner_half_u / 2
        outer_half_v = (half_along if field_axis == V else half_across) + inner_half_v / 2
        for outer_column in columns_near(outer_patch, outer_u, outer_half_u):
            for outer_hit in hits_near(hit_index, outer_patch, outer_column, outer_v, outer_half_v):
                off_u, off_v = abs(hits.u[outer_hit] - outer_u), abs(hits.v[outer_hit] - outer_v)
                if off_u > outer_half_u or off_v > outer_half_v or hit_index.taken[outer_hit]:
                    continue
                inner_u = u + ratio * (hits.u[outer_hit] + to_outer[U] - u) - to_inner[U]
                inner_v = v + ratio * (hits.v[outer_hit] + to_outer[V] - v) - to_inner[V]
                for column in columns_near(inner_patch, inner_u, inner_half_u):
                    for inner_hit in hits_near(
                        hit_index, inner_patch, column, inner_v, inner_half_v
                    ):
                        chi2 = (hits.u[inner_hit] - inner_u) ** 2 / variance_u
                        chi2 += (hits.v[inner_hit] - inner_v) ** 2 / variance_v
                        tried += 1
                        if chi2 < lowest_chi2 and not hit_index.taken[inner_hit]:
                            lowest_chi2 = chi2
                            links[hit, INWARD], links[hit, OUTWARD] = inner_hit, outer_hit
        neighbours.kink_chi2[hit] = lowest_chi2
    return tried


@kernel
def find_neighbours(
    hit_index: HitIndex,
    planes: RecordArray[Plane],
    rows: RecordArray[PadRow],
    cuts: RecordArray[IterationCuts],
    work_left: IntArray,
    neighbours: HitNeighbours,
) -> None:
    """Writes the neighbours of each free hit on a row that has rows to both sides.

    The links must be NONE at first, and stay so for a hit that finds no pair. `cuts` has one
    record. Each triplet that is tried comes off its event's `work_left`, and an event's further
    rows are skipped once that is used up.
    """
    for event in range(len(hit_index.patches)):
        for plane, row in enumerate(rows):
            inner, outer = row.next_row[INWARD], row.next_row[OUTWARD]
            is_between_rows = row.sector != NONE and inner != NONE and outer != NONE
            has_hits = hit_index.patches[event, plane].hit_count > 0
            if has_hits and is_between_rows and work_left[event] > 0:
                work_left[event] -= _link_row(
                    hit_index, planes, event, plane, inner, outer, cuts[0], neighbours
                )


@routine
def mutual_neighbour(links: IntArray, hit: int, direction: int) -> int:
    """Returns a hit's neighbour INWARD or OUTWARD if that has chosen it too, and else NONE."""
    other, opposite = links[hit, direction], OUTWARD if direction == INWARD else INWARD
    return int(other if other != NONE and links[other, opposite] == hit else NONE)


@kernel
def find_tracklets(
    hit_index: HitIndex,
    rows: RecordArray[PadRow],
    neighbours: HitNeighbours,
    tracklets: RecordArray[Tracklet],
) -> int:
    """Writes each chain of mutual neighbours that is long enough, and returns their number.

    That number also counts those for which `tracklets` has no room.
    """
    links, count = neighbours.links, 0
    for event in range(len(hit_index.patches)):
        for plane, row in enumerate(rows):
            for outermost in hits_on_plane(hit_index, hit_index.patches[event, plane]):
                has_links = links[outermost, INWARD] != NONE
                if not has_links or mutual_neighbour(links, outermost, OUTWARD) != NONE:
                    continue  # It is not the outer end of a chain.
                hit, hit_count, chi2 = outermost, 0, 0.0
                while hit != NONE:
                    hit_count, chi2 = hit_count + 1, chi2 + neighbours.kink_chi2[hit]
                    hit = mutual_neighbour(links, hit, INWARD)
                if hit_count >= MIN_TRACKLET_HITS:
                    tracklet = Tracklet(event, row.sector, outermost, hit_count, chi2)
                    count = append(tracklets, count, tracklet)
    return count
