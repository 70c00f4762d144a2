"""Strategies: the groups of sensors whose hits make a seed, as written or as derived."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import grouped, offsets_of
from trackreco.finding.ckf.layers import Layers, find_layers
from trackreco.jit import Array

SEED_COORDINATES = 5
MOST_STRATEGIES = 40
MOST_ROUTES = 100
SKIPS = 3  # groups that a seed may pass over
LOSS = 0.1  # how much less a track counts for each hit that it lacks
SHORT = 0.02  # and if it starts late or ends early
UNCOVERED = 1e-3  # the share of all such tracks that may have no seed
LEAST_PIVOT, GOOD_PIVOT = 1e-4, 0.1
WEAKEST = 0.25, 0.05  # of the best seed's pivot, for one that is derived or written


class Strategy(NamedTuple):
    text: str
    depth: int  # groups before its first
    offsets: Array  # of the planes for each hit
    planes: Array


def _strategy(layers: Layers, groups: list[int], allowed: Array | None = None) -> Strategy:
    members = [np.flatnonzero(layers.group == group) for group in groups]
    members = [planes if allowed is None else np.intersect1d(planes, allowed) for planes in members]
    letters = [(2 * k in groups) + 2 * (2 * k + 1 in groups) for k in range(layers.depth)]
    offsets = offsets_of(np.array([len(planes) for planes in members]))
    depth = int(np.sum(np.unique(layers.group[layers.group >= 0]) < groups[0]))
    return Strategy("".join("0ASB"[k] for k in letters), depth, offsets, np.concatenate(members))


def written(geometry: Geometry, texts: tuple[str, ...]) -> list[Strategy]:
    """Such as 000BBS0, or 000BBS0@top for only the planes of that name."""
    layers, strategies = geometry.derived(find_layers), dict[tuple[str, str], Strategy]()
    least = _least_pivot(geometry, WEAKEST[1])
    for text in texts:
        letters, _, name = text.partition("@")
        if len(letters) != layers.depth or set(letters.upper()) - set("0ASB"):
            raise InputError(
                f"strategies: '{text}' must have one of 0, A, S and B for each of the "
                f"{layers.depth} layers of '{geometry.name}'"
            )
        allowed = geometry.planes_called(name) if name else np.arange(len(layers.group))
        groups = []
        for k, letter in enumerate(letters.upper()):
            sides = {"0": (), "A": (0,), "S": (1,), "B": (0, 1)}[letter]
            own = [2 * k + side for side in sides if 2 * k + side in layers.group[allowed]]
            if sides and not own:
                raise InputError(f"strategies: for '{text}', layer {k + 1} has no such sensor")
            groups += own
        total = sum(_coordinates(geometry, layers, group) for group in groups)
        if not SEED_COORDINATES <= total <= SEED_COORDINATES + (len(groups) < SEED_COORDINATES):
            raise InputError(f"strategies: '{text}' has {total} coordinates, and a seed takes 5")
        routes = [route for route in geometry.derived(_routes) if route.worth.keys() >= set(groups)]
        if not (routes and routes[0].pivot(geometry, tuple(groups)) > least):
            raise InputError(
                f"strategies: no track crosses the sensors of '{text}' so that they determine it; "
                "with axial strips along the bend, take three stereo and two axial"
            )
        strategies[letters.upper(), name] = _strategy(layers, groups, allowed)
    return list(strategies.values())


def _coordinates(geometry: Geometry, layers: Layers, group: int) -> int:
    return int(geometry.planes["coordinates"][layers.group == group].min())


def _pivot(geometry: Geometry, probe: Array, met: Array) -> float:
    """How well hits on these crossings fix a line, and in a field a parabola (Johnson 12)."""
    planes, direction = geometry.planes[met["plane"]], probe["direction"]
    s = (met["path"] - met["path"].mean()) / max(np.ptp(met["path"]), 1e-9)
    normals = np.cross(planes["axes"][:, [1, 0]], direction)
    kept = np.arange(2) < planes["coordinates"][:, None]
    normals, s = normals[kept], np.broadcast_to(s[:, None], kept.shape)[kept][:, None]
    rows, needed = np.c_[normals, normals * s], 4
    points = (
        probe["position"] + np.linspace(met["path"][0], met["path"][-1], 5)[:, None] * direction
    )
    if (
        size := np.linalg.norm(bend := np.cross(direction, geometry.field(points).sum(axis=0)))
    ) > 0:
        rows, needed = np.c_[rows, (normals * s**2) @ bend / size], 5
    return float(np.linalg.svd(rows, compute_uv=False)[needed - 1])


class _Route(NamedTuple):
    """The groups that some probes cross."""

    probes: int
    probe: Array  # one of them
    crossings: Array  # its first of each group
    worth: dict[int, int]  # each group's coordinates

    def pivot(self, geometry: Geometry, seed: tuple[int, ...]) -> float:
        return _pivot(geometry, self.probe, self.crossings[np.isin(list(self.worth), seed)])


def _routes(geometry: Geometry) -> list[_Route]:
    """The commonest."""
    layers, routes = geometry.derived(find_layers), []
    met = layers.crossings[layers.group[layers.crossings["plane"]] >= 0]
    masks, offsets = np.zeros(len(layers.probes), int), grouped(met["probe"], len(layers.probes))
    np.bitwise_or.at(masks, met["probe"], 1 << layers.group[met["plane"]])
    _, probes, counts = np.unique(masks, return_index=True, return_counts=True)
    for route in np.argsort(-counts, kind="stable")[:MOST_ROUTES]:
        own = met[offsets[probes[route]] : offsets[probes[route] + 1]]
        groups, first = np.unique(layers.group[own["plane"]], return_index=True)
        worth = geometry.planes["coordinates"][own["plane"][first]]
        worth = dict(zip(groups.tolist(), worth.tolist()))
        routes.append(_Route(counts[route], layers.probes[probes[route]], own[first], worth))
    return routes


def _pivots(geometry: Geometry) -> dict[tuple[int, ...], float]:
    """Of every seed that may be derived."""
    pivots = {}
    for route in geometry.derived(_routes):
        for seed in _windows(route.worth):
            if seed not in pivots:
                pivots[seed] = route.pivot(geometry, seed)
    return pivots


def _least_pivot(geometry: Geometry, share: float) -> float:
    """Pixels among the sensors do not set the standard for strips."""
    pivots = geometry.derived(_pivots)
    longest = max(map(len, pivots), default=0)
    best = max((pivot for seed, pivot in pivots.items() if len(seed) == longest), default=0)
    return max(share * min(best, GOOD_PIVOT), LEAST_PIVOT)


def _windows(worth: dict[int, int]) -> Iterator[tuple[int, ...]]:
    """Choices of groups that are near each other, and have just enough coordinates."""
    groups = list(worth)
    for k, first in enumerate(groups):
        for more in range(2, SEED_COORDINATES):
            for rest in combinations(groups[k + 1 :][: more + SKIPS], more):
                total = sum(worth[group] for group in (first, *rest))
                if total - worth[rest[-1]] < SEED_COORDINATES <= total:
                    yield first, *rest


def derived(geometry: Geometry) -> list[Strategy]:
    """Few strategies, that still leave a seed for a track which is short or lacks some hits."""
    cases, least = dict[int, float](), _least_pivot(geometry, WEAKEST[0])
    seeds = [seed for seed, pivot in geometry.derived(_pivots).items() if pivot > least]
    for count, _, _, worth in geometry.derived(_routes):
        groups = list(worth)
        variants = [(set(lost), LOSS**n) for n in range(3) for lost in combinations(groups, n)]
        for cut in range(3, len(groups)):
            variants += [(set(groups[:cut]), SHORT), (set(groups[-cut:]), SHORT)]
        for lost, weight in variants:
            left = [group for group in groups if group not in lost]
            if sum(worth[group] for group in left) > geometry.parameters:
                mask = sum(1 << group for group in left)
                cases[mask] = cases.get(mask, 0) + count * weight
    ordered = sorted(seeds, key=lambda seed: (seed[-1] - seed[0], seed))
    masks = np.array([sum(1 << group for group in seed) for seed in ordered], int)[:, None]
    covers, weights = (np.array(list(cases), int) & masks) == masks, np.array(list(cases.values()))
    weights, chosen = weights * covers.any(axis=0), list[Strategy]()
    enough = UNCOVERED * weights.sum()
    while weights.sum() > enough and len(chosen) < MOST_STRATEGIES:
        gains = covers @ weights
        best = int(np.argmax(gains > 0.9 * gains.max()))  # the most compact of the good ones
        weights[covers[best]] = 0
        chosen.append(_strategy(geometry.derived(find_layers), list(ordered[best])))
    return chosen
