"""The neighbour finder and its evolution (Gorbunov 5.3): chains of hits that choose each other."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Vector, dot
from trackreco.detector.planes import to_local
from trackreco.events import NONE
from trackreco.finding.grid import Grid, columns_near, hits_near, hits_of
from trackreco.formula import append, load
from trackreco.jit import Array, Record, kernel, routine

SHORTEST = 3
STRAIGHT = 12.0  # the χ² of the kink between a hit's two neighbours
BENDING = 0.002  # 1/mm; the kink of such a curvature counts as 1 σ
AIMED_SLOPE, ANY_SLOPE = 1.2, 2.5

TRACKLET = np.dtype(
    [("event", "i8"), ("sector", "i8"), ("last", "i8"), ("length", "i8"), ("chi2", "f8")]
)


class _Tracklet(NamedTuple):
    event: int
    sector: int
    last: int
    length: int
    chi2: float


@routine
def _offset(row: Record, other: Record) -> Vector:
    return to_local(row, load(other.centre))


@routine
def _link(
    grid: Grid, planes: Array, patches: Array, index: int, inner: int, outer: int, cuts: Record,
    links: Array, kinks: Array,
) -> int:  # fmt: skip
    """For each free hit of a row, the pair on the rows to both sides that is straightest."""
    hits, row, tried = grid.hits, planes[index], 0
    down, up = _offset(row, planes[inner]), _offset(row, planes[outer])
    ratio, gap, source = down[2] / up[2], abs(up[2]), to_local(row, load(cuts.source))
    noise, bend = 1 + ratio**2 + (1 - ratio) ** 2, (BENDING * down[2] * (down[2] - up[2]) / 2) ** 2
    variance_u = noise * (row.sigma[0] ** 2 + hits.misalignment) + bend
    variance_v = noise * (row.sigma[1] ** 2 + hits.misalignment) + bend
    near_u, near_v = np.sqrt(STRAIGHT * variance_u), np.sqrt(STRAIGHT * variance_v)
    # The field bends tracks in the coordinate that lies across it.
    along = int(abs(dot(load(row.axes)[1], load(cuts.frame)[2])) > 0.5)
    spread = np.sqrt(dot(load(row.axes)[along], dot(load(cuts.target), load(row.axes)[along])))
    for hit in hits_of(grid, patches[index]):
        if grid.taken[hit]:
            continue
        u, v, best = hits.u[hit], hits.v[hit], STRAIGHT
        aim, narrow, wide = 0.0, ANY_SLOPE * gap, ANY_SLOPE * gap
        if cuts.aims:
            aim = 1.2 * (source[along] - (v if along else u)) / source[2] * up[2]
            narrow, wide = 0.3 * abs(aim) + 3 * spread * gap / abs(source[2]), AIMED_SLOPE * gap
        middle_u, middle_v = u - up[0] + aim * (1 - along), v - up[1] + aim * along
        reach_u = (wide if along else narrow) + near_u / 2
        reach_v = (narrow if along else wide) + near_v / 2
        for column in columns_near(patches[outer], middle_u, reach_u):
            for after in hits_near(grid, patches[outer], column, middle_v, reach_v):
                off_u, off_v = abs(hits.u[after] - middle_u), abs(hits.v[after] - middle_v)
                if off_u > reach_u or off_v > reach_v or grid.taken[after]:
                    continue
                back_u = u + ratio * (hits.u[after] + up[0] - u) - down[0]
                back_v = v + ratio * (hits.v[after] + up[1] - v) - down[1]
                for other in columns_near(patches[inner], back_u, near_u):
                    for before in hits_near(grid, patches[inner], other, back_v, near_v):
                        chi2 = (hits.u[before] - back_u) ** 2 / variance_u
                        chi2 += (hits.v[before] - back_v) ** 2 / variance_v
                        tried += 1
                        if chi2 < best and not grid.taken[before]:
                            best, links[hit, 0], links[hit, 1] = chi2, before, after
        kinks[hit] = best
    return tried


@kernel
def find_neighbours(
    grid: Grid, planes: Array, rows: Array, cuts: Array, work: Array, links: Array, kinks: Array
) -> None:
    """`links` gets each hit's inner and outer neighbour."""
    for event, patches in enumerate(grid.patches):
        for index, row in enumerate(rows):
            inner, outer = row.onward
            if patches[index].hits and min(row.sector, inner, outer) != NONE and work[event] > 0:
                work[event] -= _link(
                    grid, planes, patches, index, inner, outer, cuts[0], links, kinks
                )


@routine
def mutual(links: Array, hit: int, way: int) -> int:
    """A hit's neighbour, if that has chosen it too. `way` is 0 for inward and 1 for outward."""
    other = links[hit, way]
    return int(other if other != NONE and links[other, 1 - way] == hit else NONE)


@kernel
def find_chains(grid: Grid, rows: Array, links: Array, kinks: Array, out: Array) -> int:
    count = 0
    for event, patches in enumerate(grid.patches):
        for index, row in enumerate(rows):
            for last in hits_of(grid, patches[index]):
                if links[last, 0] == NONE or mutual(links, last, 1) != NONE:
                    continue
                hit, length, chi2 = last, 0, 0.0
                while hit != NONE:
                    hit, length, chi2 = mutual(links, hit, 0), length + 1, chi2 + kinks[hit]
                if length >= SHORTEST:
                    count = append(out, count, _Tracklet(event, row.sector, last, length, chi2))
    return count
