"""What moves: bodies of one plane or of several, each with six numbers in its own axes."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trackreco.alignment.settings import AlignSettings
from trackreco.detector.corrections import MOVES
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import corners
from trackreco.errors import InputError
from trackreco.jit import Array

LEAST_SIZE = 100.0  # mm; a small sensor must not be turned so far that that is no longer linear
MOST_PARAMETERS = 6000  # the equations are dense


class Bodies(NamedTuple):
    names: list[str]
    of_plane: Array  # each plane's body, or −1
    centres: Array
    axes: Array  # those of its first plane
    sizes: Array  # the length at which a rotation counts as a shift
    moves: Array  # which of MOVES are free

    @property
    def scales(self) -> Array:
        """For each parameter, the mm that one unit of it moves its body."""
        return np.where(self.moves < 3, 1.0, self.sizes[:, None]).ravel()

    def all_six(self, parameters: Array) -> Array:
        six = np.zeros((len(self.names), 6))
        six[:, self.moves] = parameters.reshape(len(self.names), -1)
        return six

    def placed(self, planes: Array, parameters: Array) -> Array:
        """The planes, each moved with its body."""
        planes, body = planes.copy(), self.of_plane[chosen := self.of_plane >= 0]
        six, axes, centres = self.all_six(parameters)[body], self.axes[body], self.centres[body]
        turn = Rotation.from_rotvec(np.einsum("ni,nij->nj", six[:, 3:], axes))
        shift = np.einsum("ni,nij->nj", six[:, :3], axes)
        planes["centre"][chosen] = centres + shift + turn.apply(planes["centre"][chosen] - centres)
        planes["axes"][chosen] = planes["axes"][chosen] @ turn.as_matrix().swapaxes(1, 2)
        return planes

    def leverage(self, planes: Array) -> Array:
        """For each plane, the derivatives of its own six MOVES by its body's parameters."""
        body, axes = self.of_plane, planes["axes"]
        arms = planes["centre"] - self.centres[body]
        leverage = np.zeros((len(planes), 6, 6))
        leverage[:, :3, :3] = leverage[:, 3:, 3:] = axes @ self.axes[body].swapaxes(1, 2)
        leverage[:, :3, 3:] = axes @ np.cross(self.axes[body], arms[:, None]).swapaxes(1, 2)
        return np.array(leverage[:, :, self.moves] * (body >= 0)[:, None, None])


def find_bodies(geometry: Geometry, settings: AlignSettings) -> Bodies:
    planes = geometry.planes

    def called(names: tuple[str, ...] | list[str]) -> Array:
        found = [geometry.planes_called(name.strip()) for name in names]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *found]))

    fixed, sensors = called(settings.fix), np.flatnonzero(planes["coordinates"])
    single = called(settings.planes) if settings.planes or settings.group else sensors
    members = {
        str(planes["id"][k]): np.array([k])
        for k in np.setdiff1d(np.intersect1d(single, sensors), fixed)
    }
    for name in settings.group:
        if not np.isin(group := called(name.split("+")), fixed).any():
            members[name] = group[planes["id"][group] >= 0]
    of_plane, moves = np.full(len(planes), -1), np.flatnonzero(np.isin(MOVES, settings.move))
    for body, (name, some) in enumerate(members.items()):
        if not np.isin(some, sensors).any():
            raise InputError(f"group: '{name}' has no sensor")
        if (taken := of_plane[some] >= 0).any():
            raise InputError(
                f"the plane {planes['id'][some[taken][0]]} is in '{name}', and moves already"
            )
        of_plane[some] = body
    if not members:
        raise InputError("no sensor is free to move")
    if (size := len(members) * len(moves)) > MOST_PARAMETERS:
        count = f"{size:,} parameters exceed the limit of {MOST_PARAMETERS:,}"
        raise InputError(f"{count}; choose with --planes or --group")
    centres, points = (
        np.array([planes["centre"][some].mean(axis=0) for some in members.values()]),
        corners(planes),
    )
    reach = [
        np.linalg.norm(points[some] - centre, axis=-1).max()
        for some, centre in zip(members.values(), centres)
    ]
    axes = planes["axes"][[some[0] for some in members.values()]]
    return Bodies(
        list(members), of_plane, centres, axes, np.maximum(np.array(reach) / 2, LEAST_SIZE), moves
    )
