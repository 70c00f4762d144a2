"""The passes of the search in drift chambers, and the candidates that each starts from."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.events import NONE, offsets_of
from trackreco.finding.settings import FindSettings
from trackreco.finding.shells import Shells, behind, find_shells
from trackreco.finding.wires.following import Step
from trackreco.finding.wires.segments import ANY, CANDIDATE, Cuts
from trackreco.jit import Array, records
from trackreco.transport.material import HIGHLAND
from trackreco.units import CURVATURE

SOFTEST = 0.075  # GeV/c, unless a setting says otherwise
SLOWNESS = 1.6, 1.0  # the mean and the spread of 1/β
UPSTREAM_X0 = 0.002  # of material that may lie before the first chamber, beside the medium
ASTRAY = 0.08  # rad by which a secondary may point past the target
HANDICAP = 8.0  # by which a score may lag behind the demand, less 1 for each degree of freedom
LEAST_GAIN = -3.5  # in score, from one chamber
LEAST_HITS = 4  # of a candidate that has crossed twice as many layers as it has parameters


class _Kind(NamedTuple):
    softness: float  # its largest q/p, over that of the softest track
    astray: float
    tolerance: float  # the factor on χ² cuts
    demand: float  # the least score, for each degree of freedom of a whole track
    quota: int
    misses: int  # that a candidate may have before its hits test it


_KINDS = (
    _Kind(0.2, 0.0, 1.0, 2.1, 1, 0),
    _Kind(0.2, 0.0, 1.0, 1.4, 2, 0),
    _Kind(1.0, 0.0, 1.0, 1.0, 2, 0),
    _Kind(1.0, 0.0, 1.0, 0.55, 2, 1),
    _Kind(1.0, ASTRAY, 1.5, 1.0, 2, 1),
    _Kind(1.0, 0.0, 1.5, 0.2, 3, 2),
)


class Stage(NamedTuple):
    """What one pass does in one shell."""

    step: Step
    cuts: Cuts
    is_required: bool
    is_single: bool  # whether its chambers have one layer each
    quota: int  # candidates that a hit carries on; 0 while they are too short to be compared
    least_hits: int


class Pass(NamedTuple):
    starts: Array  # a CANDIDATE for each chamber of its first shell
    stages: list[Stage]
    least_score: float


def make_passes(geometry: Geometry, settings: FindSettings) -> list[Pass]:
    """From clean stiff tracks to soft ones, to secondaries, and to those with few hits.

    The last looks for tracks that have no hits in the first shell.
    """
    passes = [_pass(geometry, settings, kind, 0) for kind in _KINDS]
    if len(passes[0].stages) > 1 and not passes[0].stages[0].is_required:
        passes.append(_pass(geometry, settings, _KINDS[3], 1))
    return passes


def _pass(geometry: Geometry, settings: FindSettings, kind: _Kind, first: int) -> Pass:
    shells, (species, stated) = geometry.derived(find_shells), settings.assumed(geometry)
    stated, order = stated or species.least_qop, range(first, len(shells.members))
    largest_qop = stated or kind.softness / (settings.min_momentum or SOFTEST)
    measured = np.cumsum([shells.coordinates(geometry, shell) for shell in order])
    least_score, stages = kind.demand * float(measured[-1] - geometry.parameters), list[Stage]()
    required = np.concatenate([[], *map(geometry.planes_called, settings.required)])
    for shell, so_far in zip(order, measured):
        cuts, quota = Cuts(kind.tolerance * settings.chi2_cut, -np.inf, -np.inf, kind.misses), 0
        if so_far >= geometry.parameters + (0 if geometry.target else 2):
            handicap = HANDICAP * (1 if geometry.target else 2) - (so_far - geometry.parameters)
            floor = least_score * so_far / measured[-1] - max(handicap, 0)
            cuts, quota = Cuts(cuts.chi2, floor, LEAST_GAIN if stages else -np.inf, ANY), kind.quota
        routes = geometry.derived(_routes, shell)
        step = Step(shells.chambers, *routes, species._replace(least_qop=stated), largest_qop)
        planes = shells.planes_of(shell)
        is_required, is_single = (
            np.isin(planes, required).all(),
            len(planes) == len(shells.members[shell]),
        )
        least_hits = LEAST_HITS if so_far >= 2 * geometry.parameters else min(quota, 1)
        stages.append(Stage(step, cuts, bool(is_required), is_single, quota, least_hits))
    astray = kind.astray if geometry.target else np.tan(settings.max_angle) / 2
    return Pass(_starts(geometry, shells, first, largest_qop, astray), stages, least_score)


def _routes(geometry: Geometry, shell: int) -> tuple[Array, Array]:
    """For each chamber of the two shells before, those of this one that it leads to."""
    shells = geometry.derived(find_shells)
    successors = [np.zeros(0, np.int64)] * len(shells.middles)
    for chamber in chain(*shells.members[max(shell - 2, 0) : shell]):
        successors[chamber] = behind(geometry, shells, chamber, shell)
    return offsets_of(np.array([len(some) for some in successors])), np.concatenate(successors)


def _starts(
    geometry: Geometry, shells: Shells, shell: int, largest_qop: float, astray: float
) -> Array:
    """Anywhere on the chamber, and pointing back to the source within these limits."""
    starts = records(CANDIDATE, len(shells.members[shell]))
    starts["chamber"], starts["parent"], starts["point"] = (
        shells.members[shell],
        NONE,
        geometry.source,
    )
    for start, plane in zip(starts, geometry.planes[shells.middles[shells.members[shell]]]):
        way = plane.centre - geometry.source
        length, (*across, height) = np.linalg.norm(way), plane.axes @ way
        height = np.copysign(max(abs(height), 0.1 * length, 1e-3), height)
        slopes, aims = np.array(across) / height, bool(geometry.target)
        ways = np.zeros((4, 6))  # each row is one σ of an independent way to differ
        ways[:2, :2], ways[:2, 2:4] = np.diag(plane.half), np.diag(plane.half / height * aims)
        shares = np.linspace(0.05, 0.95, 10)[:, None]
        field = (shares * geometry.field(geometry.source + shares * way)).mean(axis=0)
        bend = plane.axes[:2] @ np.cross(way, field) * CURVATURE * np.sign(height)
        ways[2, 2:5] = np.append(bend, 1) * largest_qop / 2 * geometry.has_field
        ways[3, 5] = SLOWNESS[1]
        target = geometry.target_errors @ plane.axes.T / height
        blur = np.zeros((3, 6))
        blur[:, 2:4] = target[:, :2] - target[:, 2:] * slopes
        x0s = UPSTREAM_X0 + length * geometry.detector.world["medium"]["inverse_x0"][0]
        spread = astray**2 + (HIGHLAND * largest_qop) ** 2 * x0s + ways[2, 2:4] @ ways[2, 2:4] / 4
        spread += (target[:, 2] @ target[:, 2]) * (plane.half / height / 2) ** 2
        start.state = 0, 0, *slopes * aims, 0 if geometry.has_field else largest_qop, SLOWNESS[0]
        start.covariance = ways.T @ ways + blur.T @ blur + np.diag([0, 0, *spread, 0, 0])
        start.sense = np.sign(height)
    return starts
