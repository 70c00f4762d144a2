"""Sorts chambers into shells, which a track crosses one after another."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.chambers import Chambers, find_chambers
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import SIGNS
from trackreco.jit import Array

MOST_CHAMBERS = 2000
SHELL_DEPTH = 0.05  # of its distance from the source
_SAMPLES = np.vstack([(0, 0), *(share * SIGNS for share in (0.3, 0.6, 0.9))])


class Shells(NamedTuple):
    chambers: Chambers
    middles: Array  # the middle layer of each chamber
    members: list[Array]  # the chambers of each shell, from the source outward

    def planes_of(self, shell: int) -> Array:
        return np.flatnonzero(np.isin(self.chambers.of_plane, self.members[shell]))

    def coordinates(self, geometry: Geometry, shell: int) -> float:
        """How many a track measures in it."""
        return float(
            geometry.planes["coordinates"][self.planes_of(shell)].sum() / len(self.members[shell])
        )


def too_many_chambers(geometry: Geometry) -> str | None:
    count = len(geometry.derived(find_chambers).offsets) - 1
    return (
        f"it has {count:,} chambers, and the limit is {MOST_CHAMBERS:,}"
        if count > MOST_CHAMBERS
        else None
    )


def find_shells(geometry: Geometry) -> Shells:
    """The chambers of a shell are about equally far from the source, and do not hide each other."""
    chambers = geometry.derived(find_chambers)
    middles = chambers.layers[(chambers.offsets[:-1] + chambers.offsets[1:]) // 2]
    planes, members = geometry.planes[middles], list[list[int]]()
    offsets = planes["centre"] - geometry.source
    distances = (
        offsets @ geometry.stack.axes[2] if geometry.stack else np.linalg.norm(offsets, axis=1)
    )
    for chamber in np.argsort(distances.round(6), kind="stable"):
        shell = members[-1] if members else []
        near = shell and distances[chamber] - distances[shell[0]] < SHELL_DEPTH * abs(
            distances[chamber]
        )
        if near and not in_line(geometry, planes[shell], planes["centre"][[chamber]]).any():
            shell.append(chamber)
        else:
            members.append([chamber])
    return Shells(chambers, middles, [np.array(shell) for shell in members])


def in_line(geometry: Geometry, planes: Array, points: Array) -> Array:
    """For each plane and point, whether the ray from the source through the point meets it."""
    rays = np.einsum("pij,nj->pni", planes["axes"], points - geometry.source)
    source = np.einsum("pij,pj->pi", planes["axes"], geometry.source - planes["centre"])[:, None]
    with np.errstate(all="ignore"):
        reach = -source[..., 2:] / rays[..., 2:]
        spots = (source + rays * reach)[..., :2]
        edges = (
            np.einsum("pei,pni->pne", planes["edges"][..., :2], spots)
            - planes["edges"][:, None, :, 2]
        )
        inside = (np.abs(spots) <= planes["half"][:, None]).all(axis=-1) & (edges <= 0).all(axis=-1)
    return np.array(inside & (reach[..., 0] > 0))


def behind(geometry: Geometry, shells: Shells, chamber: int, shell: int) -> Array:
    """The chambers of a later shell that lie behind this one, or else the nearest."""
    later = shells.members[shell]
    this = geometry.planes[shells.middles[[chamber]]]
    others = geometry.planes[shells.middles[later]]
    points = this["centre"] + (_SAMPLES * this["half"]) @ this["axes"][0, :2]
    points = points[in_line(geometry, this, points)[0]]
    hidden = (
        in_line(geometry, others, points).any(axis=1) | in_line(geometry, this, others["centre"])[0]
    )
    hidden[np.linalg.norm(others["centre"] - this["centre"], axis=1).argmin()] |= not hidden.any()
    return np.array(later[hidden])
