"""What moves: bodies of one plane or of several, each with its CHANGES in its own axes."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trackreco.alignment.settings import AlignSettings
from trackreco.detector.corrections import CHANGES, CONSTANTS, calibrated, have_constants
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import NO_RELATION, corners
from trackreco.errors import InputError
from trackreco.jit import Array

LEAST_SIZE = 100.0  # mm; a small sensor must not be turned so far that that is no longer linear
MAX_ERROR = 0.3  # mm; a time counts as this much for each time resolution
LINEAR_SPEED = 0.05  # of a signal speed; a larger error of it would not be Gaussian
DRIFT_ERROR = 2.0  # ns, about the resolution of a drift time
MOST_PARAMETERS = 6000  # the equations are dense


class Bodies(NamedTuple):
    names: list[str]
    of_plane: Array  # each plane's body, or −1
    centres: Array
    axes: Array  # those of its first plane
    moves: Array  # which of CHANGES are free
    units: Array  # for each body and each of CHANGES, the mm of shift that one unit counts as
    max_error: float  # in those mm

    @property
    def scales(self) -> Array:
        """The `units` of the parameters."""
        return np.array(self.units[:, self.moves].ravel())

    def changes(self, parameters: Array) -> Array:
        """A row of CHANGES for each body."""
        changes = np.zeros_like(self.units)
        changes[:, self.moves] = parameters.reshape(len(self.names), -1)
        return changes

    def placed(self, planes: Array, parameters: Array) -> Array:
        """The planes, each moved with its body."""
        body = self.of_plane[chosen := self.of_plane >= 0]
        changes = self.changes(parameters)[self.of_plane] * chosen[:, None]
        planes, six = calibrated(planes, changes[:, 6:]), changes[chosen, :6]
        axes, centres = self.axes[body], self.centres[body]
        turn = Rotation.from_rotvec(np.einsum("ni,nij->nj", six[:, 3:], axes))
        shift = np.einsum("ni,nij->nj", six[:, :3], axes)
        planes["centre"][chosen] = centres + shift + turn.apply(planes["centre"][chosen] - centres)
        planes["axes"][chosen] = planes["axes"][chosen] @ turn.as_matrix().swapaxes(1, 2)
        return planes

    def leverage(self, planes: Array) -> Array:
        """For each plane, the derivatives of its own CHANGES by its body's parameters."""
        body, axes = self.of_plane, planes["axes"]
        arms = planes["centre"] - self.centres[body]
        leverage = np.zeros((len(planes), len(CHANGES), len(CHANGES)))
        leverage[:, 6:, 6:] = have_constants(planes)[:, None] * np.eye(len(CONSTANTS))
        leverage[:, :3, :3] = leverage[:, 3:6, 3:6] = axes @ self.axes[body].swapaxes(1, 2)
        leverage[:, :3, 3:6] = axes @ np.cross(self.axes[body], arms[:, None]).swapaxes(1, 2)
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
    of_plane, moves = np.full(len(planes), -1), np.flatnonzero(np.isin(CHANGES, settings.move))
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
    for name, applies in zip(CONSTANTS, have_constants(planes)[of_plane >= 0].T):
        if name in settings.move and not applies.any():
            raise InputError(f"move: no sensor that is free has the constant '{name}'")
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
    coarse = planes["sigma"][(of_plane >= 0) & (planes["coordinates"] > 0), 0].min() / 10
    max_error = settings.max_error or max(MAX_ERROR, coarse)
    units = np.ones((len(members), len(CHANGES)))
    units[:, 3:6] = np.maximum(np.array(reach) / 2, LEAST_SIZE)[:, None]
    units[:, 6:] = [max(MAX_ERROR, coarse) * _delays(planes[some]) for some in members.values()]
    return Bodies(list(members), of_plane, centres, axes, moves, units, max_error)


def _delays(planes: Array) -> Array:
    """By how many time resolutions one unit of each of CONSTANTS delays these planes' hits."""
    errors = planes["sigma_t"] + (planes["relation"] != NO_RELATION) * DRIFT_ERROR
    speed, half = planes["signal_speed"].min(), planes["half"][:, 1].max()
    delays = np.array([1, half / speed**2, 1 / speed] if speed < np.inf else [1, 1, 1])
    return np.array((delays / (errors.max() or 1)).clip([0, 1 / (LINEAR_SPEED * speed), 0]))
