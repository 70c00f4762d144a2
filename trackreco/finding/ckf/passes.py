"""The passes of the combinatorial finder. The geometry decides what no setting does."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import corners
from trackreco.events import grouped
from trackreco.finding.ckf import strategies
from trackreco.finding.ckf.layers import find_layers
from trackreco.finding.ckf.seed_fit import SIGMAS
from trackreco.finding.search import cuts_of
from trackreco.finding.settings import LEAST_MOMENTUM, FindSettings
from trackreco.jit import Array
from trackreco.particles import Species
from trackreco.units import CURVATURE

UNKNOWN_TARGET = 0.1, 0.5  # its size, over the radius and the half length of the innermost layer


class _Level(NamedTuple):
    softness: float  # its largest q/p, over that of the softest track
    astray: float  # rad by which a track may point past the target
    spread: float  # without one, its largest slope over that of `max_angle`
    scatters: float  # a factor on the variance, for particles that are slower than pions
    min_score: float


_TIGHT = _Level(0.12, 0.0, 0.2, 1.0, 15.0)
_MEDIUM = _Level(0.35, 0.002, 0.5, 1.0, 10.0)
_LOOSE = _Level(1.0, 0.01, 1.0, 2.0, 2.0)
_WIDE = _Level(0.7, 0.2, 1.0, 3.0, 2.0)
_LEVELS = [_LOOSE], [_MEDIUM, _LOOSE], [_MEDIUM, _LOOSE, _WIDE], [_TIGHT, _MEDIUM, _LOOSE, _WIDE]


class Pass(NamedTuple):
    cuts: Array
    species: Species
    strategies: list[strategies.Strategy]


def make_passes(geometry: Geometry, settings: FindSettings) -> list[Pass]:
    """From stiff tracks that point to the target, to soft ones, to those that start anywhere."""
    chosen = geometry.derived(strategies.derived)
    if settings.strategies:
        chosen = strategies.written(geometry, settings.strategies)
    species, axis = settings.assumed(geometry).species, geometry.course
    lowest = settings.momentum and settings.momentum / 2
    lowest = settings.min_momentum or lowest or _lowest_momentum(geometry)
    passes = []
    for number, level in enumerate(_LEVELS[settings.passes - 1]):
        cuts = cuts_of(geometry, settings, number)
        one = cuts[0]
        one.largest_qop = level.softness / lowest if geometry.has_field else 0.0
        if one.max_inverse_pt < np.inf:
            one.largest_qop = one.max_inverse_pt * geometry.has_field
        one.min_score = level.min_score if settings.min_score is None else one.min_score
        one.x0s, one.aims = geometry.derived(find_layers).x0s, axis is None
        if axis is None:
            window = np.array([one.max_d0, one.max_d0, one.max_z0]) / SIGMAS
            one.astray = 0.0 if np.isfinite(window).all() else level.astray
            window = np.where(window < np.inf, window, 0)[:, None] * one.frame
            one.target = _target_spread(geometry)
            one.window = one.target + window.T @ window
        else:
            one.axis, one.astray = axis, level.spread * np.tan(settings.max_angle) / SIGMAS
        some = chosen[: settings.first_strategies] if number == 0 else chosen
        passes.append(Pass(cuts, species._replace(scatters=level.scatters), some))
    return passes


def _target_spread(geometry: Geometry) -> Array:
    if geometry.target:
        return geometry.target_covariance
    inner = geometry.planes[np.isin(geometry.derived(find_layers).group, (0, 1))]
    normals, points = inner["axes"][:, 2], corners(inner).reshape(-1, 3) - geometry.source
    axis = np.linalg.eigh(normals.T @ normals)[1][:, 0]
    across = UNKNOWN_TARGET[0] * geometry.derived(find_layers).crossings["path"].min()
    along = UNKNOWN_TARGET[1] * np.abs(points @ axis).max()
    return np.array(across**2 * np.eye(3) + along**2 * np.outer(axis, axis))


def strength_of(geometry: Geometry) -> float:
    """The largest curvature of a track of 1 GeV/c, on its way to a sensor."""
    shares = np.linspace(0, 1, 8)[:, None, None]
    points = geometry.source + shares * (geometry.planes["centre"] - geometry.source)
    return float(CURVATURE * np.linalg.norm(geometry.field(points), axis=-1).max())


def _lowest_momentum(geometry: Geometry) -> float:
    """That which turns by about a radian, on its way through the sensors that a fit needs."""
    layers = geometry.derived(find_layers)
    met, offsets = layers.crossings, grouped(layers.crossings["probe"], len(layers.probes))
    total = np.cumsum(geometry.planes["coordinates"][met["plane"]])
    first = offsets[met["probe"]]
    enough = np.flatnonzero(total - np.append(0, total)[first] > geometry.parameters)
    enough = enough[np.unique(met["probe"][enough], return_index=True)[1]]
    start = 0 if geometry.course is None else met["path"][first[enough]]
    length = np.median(met["path"][enough] - start) if len(enough) else 0.0
    return float(max(0.75 * geometry.derived(strength_of) * length, LEAST_MOMENTUM))
