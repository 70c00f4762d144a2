"""Seed strategies: the groups of sensors from which a seed takes its hits.

A user writes a strategy as in Johnson 2, with a letter for each layer: A for its axial side, S for
its stereo side, B for both, and 0 for neither. Otherwise strategies are chosen from the geometry,
so that nearly every track has a seed even if it is short or has holes.

The hits of a strategy must determine a track. The measure of that is the smallest singular value
of the design matrix of the seed's linear fit. The thresholds below are empirical.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import U, V
from trackreco.finding.seeding.sensor_layers import (
    GROUPS_PER_LAYER,
    HitPattern,
    SensorLayers,
    find_sensor_layers,
)
from trackreco.geometry.caching import cached_for_large_detectors
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE, offsets_from_counts

Groups: TypeAlias = tuple[int, ...]  # The groups of one seed, in rising order.

SEED_COORDINATES = 5  # A seed measures so many, or one more if it ends with a pixel.
MIN_SEED_HITS = 3  # So many pixels are enough.
MAX_STRATEGIES = 40  # At most so many are chosen from the geometry.
MAX_SKIPPED_GROUPS = 3  # A seed may pass over so many groups.
MAX_HOLES = 2  # Tracks with up to so many holes should have a seed.
HOLE_WEIGHT = 0.1  # The factor on a track's weight for each of its holes.
SHORT_TRACK_WEIGHT = 0.02  # The weight of a track that starts late or ends early.
UNCOVERED_FRACTION = 1e-3  # The share of the weight of all such tracks that may have no seed.
NEARLY_BEST = 0.9  # Of the strategies that cover this share of the most, the most compact is taken.
MIN_SINGULAR_VALUE = 1e-4  # Below this, hits never determine a track.
GOOD_SINGULAR_VALUE = 0.1  # A higher value does not raise the standard for other seeds.
DEFAULT_SINGULAR_FRACTION = 0.25  # A chosen strategy needs this share of the best seed's value.
WRITTEN_SINGULAR_FRACTION = 0.05  # One that a user has written needs this share.
MIN_SEED_LENGTH = 1e-9  # [mm] It keeps the design matrix finite if a seed's sensors coincide.
FIELD_SAMPLES = 5  # Along a seed, for the direction in which it bends.
LINE_PARAMETERS = 4  # A straight line has so many, and a parabola one more.

AXIAL, STEREO = range(GROUPS_PER_LAYER)
_SIDES_OF_LETTER = {"0": (), "A": (AXIAL,), "S": (STEREO,), "B": (AXIAL, STEREO)}
_LETTER_OF_SIDES = {sides: letter for letter, sides in _SIDES_OF_LETTER.items()}


class SeedStrategy(NamedTuple):
    """The planes on which a seed looks for each of its hits."""

    text: str  # Its letters, such as 000BBS0.
    groups_before: int  # How many groups of sensors lie before its first.
    offsets: IntArray  # For each hit, its range of `planes`.
    planes: IntArray  # The planes of one group after another.


def parse_strategies(geometry: Geometry, texts: tuple[str, ...]) -> list[SeedStrategy]:
    """Returns the strategies that a user has written, without repeats.

    A text is such as 000BBS0, or 000BBS0@top for only the planes of that name.
    """
    layers, strategies = geometry.derived(find_sensor_layers), dict[tuple[str, str], SeedStrategy]()
    threshold = _singular_value_threshold(geometry, WRITTEN_SINGULAR_FRACTION)
    for text in texts:
        letters, _, name = text.partition("@")
        if len(letters) != layers.layer_count or set(letters.upper()) - set(_SIDES_OF_LETTER):
            raise InputError(
                f"strategies: '{text}' must have one of 0, A, S and B for each of the "
                f"{layers.layer_count} layers of '{geometry.name}'"
            )
        allowed = geometry.planes_called(name) if name else np.arange(len(layers.group))
        groups: Groups = ()
        for layer, letter in enumerate(letters.upper()):
            wanted = [GROUPS_PER_LAYER * layer + side for side in _SIDES_OF_LETTER[letter]]
            present = tuple(group for group in wanted if group in layers.group[allowed])
            if wanted and not present:
                raise InputError(f"strategies: for '{text}', layer {layer + 1} has no such sensor")
            groups += present
        _check_determines_track(geometry, text, groups, threshold)
        strategies[letters.upper(), name] = _make_strategy(layers, groups, allowed)
    return list(strategies.values())


def _check_determines_track(
    geometry: Geometry, text: str, groups: Groups, threshold: float
) -> None:
    """Raises an InputError unless these groups have just enough coordinates, and fix a track."""
    group_of_plane = geometry.derived(find_sensor_layers).group
    coordinates = geometry.planes["coordinates"]
    total = sum(int(coordinates[group_of_plane == group].min()) for group in groups)
    has_pixel = len(groups) < SEED_COORDINATES  # If it has enough coordinates in so few groups.
    if not SEED_COORDINATES <= total <= SEED_COORDINATES + (1 if has_pixel else 0):
        raise InputError(f"strategies: '{text}' has {total} coordinates, and a seed takes 5")
    patterns = [
        p
        for p in geometry.derived(find_sensor_layers).patterns
        if p.coordinates.keys() >= set(groups)
    ]
    if not (patterns and _smallest_singular_value(geometry, patterns[0], groups) > threshold):
        raise InputError(
            f"strategies: no track crosses the sensors of '{text}' so that they determine it; "
            "with axial strips along the bend, take three stereo and two axial"
        )


@cached_for_large_detectors
def default_strategies(geometry: Geometry) -> list[SeedStrategy]:
    """Returns few strategies that still leave a seed for a track which is short or has holes.

    This is a greedy set cover. Each strategy is the one that gives a seed to about the largest
    weight of the tracks that have none yet.
    """
    threshold = _singular_value_threshold(geometry, DEFAULT_SINGULAR_FRACTION)
    values = geometry.derived(_singular_values)
    seeds = [groups for groups, value in values.items() if value > threshold]
    seeds.sort(key=lambda groups: (groups[-1] - groups[0], groups))  # The most compact come first.
    seed_masks = np.array([_bit_mask(groups) for groups in seeds], int)[:, None]
    tracks = _track_weights(geometry)
    # For each seed and kind of track, whether the track has hits in all the seed's groups.
    covers = (np.array(list(tracks), int) & seed_masks) == seed_masks
    weights = np.array(list(tracks.values())) * covers.any(axis=0)
    tolerated, strategies = UNCOVERED_FRACTION * weights.sum(), list[SeedStrategy]()
    while weights.sum() > tolerated and len(strategies) < MAX_STRATEGIES:
        gains = covers @ weights
        best = int(np.argmax(gains > NEARLY_BEST * gains.max()))  # The first that is true.
        weights[covers[best]] = 0
        strategies.append(_make_strategy(geometry.derived(find_sensor_layers), seeds[best]))
    return strategies


def _bit_mask(groups: Groups) -> int:
    """Returns an integer with one bit set for each group."""
    return sum(1 << group for group in groups)


def _track_weights(geometry: Geometry) -> dict[int, float]:
    """Returns how common each kind of track is, by the bit mask of the groups with its hits.

    A track has a probe's hit pattern, less a few holes or less one end. It counts only if it has
    more coordinates than parameters.
    """
    weights = dict[int, float]()
    for pattern in geometry.derived(find_sensor_layers).patterns:
        groups = list(pattern.coordinates)
        losses = [
            (set(holes), HOLE_WEIGHT**count)
            for count in range(MAX_HOLES + 1)
            for holes in combinations(groups, count)
        ]
        for count in range(MAX_HOLES + 1, len(groups)):
            losses += [(set(end), SHORT_TRACK_WEIGHT) for end in (groups[:count], groups[-count:])]
        for lost, weight in losses:
            left = tuple(group for group in groups if group not in lost)
            if sum(pattern.coordinates[group] for group in left) > geometry.measurable_parameters:
                mask = _bit_mask(left)
                weights[mask] = weights.get(mask, 0) + pattern.probe_count * weight
    return weights


def _make_strategy(
    layers: SensorLayers, groups: Groups, allowed: IntArray | None = None
) -> SeedStrategy:
    """Returns the strategy with these groups, on all their planes or only on the `allowed` ones."""
    planes = [np.flatnonzero(layers.group == group) for group in groups]
    if allowed is not None:
        planes = [np.intersect1d(of_group, allowed) for of_group in planes]
    sides = (
        tuple(side for side in (AXIAL, STEREO) if GROUPS_PER_LAYER * layer + side in groups)
        for layer in range(layers.layer_count)
    )
    return SeedStrategy(
        "".join(_LETTER_OF_SIDES[of_layer] for of_layer in sides),
        int(np.sum(np.unique(layers.group[layers.group != NONE]) < groups[0])),
        offsets_from_counts(np.array([len(of_group) for of_group in planes])),
        np.concatenate(planes),
    )


def _possible_seeds(coordinates: dict[int, int]) -> Iterator[Groups]:
    """Yields the choices of groups that are near each other, and have just enough coordinates."""
    groups = list(coordinates)
    for k, first in enumerate(groups):
        for count in range(MIN_SEED_HITS - 1, SEED_COORDINATES):  # The groups after the first.
            for rest in combinations(groups[k + 1 :][: count + MAX_SKIPPED_GROUPS], count):
                total = sum(coordinates[group] for group in (first, *rest))
                if total - coordinates[rest[-1]] < SEED_COORDINATES <= total:
                    yield first, *rest


def _singular_values(geometry: Geometry) -> dict[Groups, float]:
    """Returns the smallest singular value of every possible seed, on its commonest hit pattern."""
    values = {}
    for pattern in geometry.derived(find_sensor_layers).patterns:
        for groups in _possible_seeds(pattern.coordinates):
            if groups not in values:
                values[groups] = _smallest_singular_value(geometry, pattern, groups)
    return values


def _singular_value_threshold(geometry: Geometry, fraction: float) -> float:
    """Returns a fraction of the best value among the seeds that have the most hits.

    Seeds with fewer hits have pixels, which must not set the standard for strips.
    """
    values = geometry.derived(_singular_values)
    most_hits = max(map(len, values), default=0)
    best = max((value for groups, value in values.items() if len(groups) == most_hits), default=0)
    return max(fraction * min(best, GOOD_SINGULAR_VALUE), MIN_SINGULAR_VALUE)


def _smallest_singular_value(geometry: Geometry, pattern: HitPattern, groups: Groups) -> float:
    """Returns how well hits in these groups fix a line, and in a field a parabola (Johnson 12).

    A track near the probe is displaced by a + b s + c s² k, where s is the path in units of the
    seed's length, and k the direction of bending. A coordinate measures that displacement along
    n, which is normal to the probe and to the strip: along v × t for u, and u × t for v, where t is
    the probe's direction. So its row of the design matrix is (n, n s, n·k s²). Only the parts of a
    and b across the probe are measured, so the result is the fifth singular value, or without a
    field the fourth.
    """
    crossed = pattern.crossings[np.isin(list(pattern.coordinates), groups)]
    planes, path, probe = geometry.planes[crossed["plane"]], crossed["path"], pattern.probes[0]
    s = (path - path.mean()) / max(np.ptp(path), MIN_SEED_LENGTH)
    normals = np.cross(planes["axes"][:, [V, U]], probe.direction)
    is_measured = np.arange(2) < planes["coordinates"][:, None]
    normals = normals[is_measured]
    s = np.broadcast_to(s[:, None], is_measured.shape)[is_measured][:, None]
    design, rank = np.c_[normals, normals * s], LINE_PARAMETERS
    points = (
        probe.position + np.linspace(path[0], path[-1], FIELD_SAMPLES)[:, None] * probe.direction
    )
    bend = np.cross(probe.direction, geometry.field(points).sum(axis=0))
    if (bend_norm := np.linalg.norm(bend)) > 0:
        design, rank = np.c_[design, (normals * s**2) @ bend / bend_norm], LINE_PARAMETERS + 1
    return float(np.linalg.svd(design, compute_uv=False)[rank - 1])
