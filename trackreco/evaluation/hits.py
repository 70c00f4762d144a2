"""Figures of the hits of fitted tracks: their weights, their sides and their residuals."""

from typing import Any

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.tally import Tally
from trackreco.events import Collection, Events

CLEAR_OF_WIRE = 3.0  # σ; nearer to a wire than this, the side of a hit hardly matters


def tally_weights(tally: Tally, events: Events, truth: Matching | None) -> None:
    """Of good fits. A hit or a side is taken if its weight is above a half."""
    tracks, links = Collection(events, "track"), Collection(events, "trackhit")
    owner = links.links("track", tracks)
    good, rejected = tracks.integers("status")[owner] == Status.GOOD, links.numbers("weight") <= 0.5
    tally.count("fitted_hits", good)
    tally.count("rejected_hits", good & rejected)
    if truth is None:
        return
    hit, matched = links.links("hit", truth.hits), good & (truth.particle[owner] >= 0)
    own = truth.makers[hit] == truth.particle[owner]
    for name, chosen in {"own": matched & own, "foreign": matched & ~own}.items():
        tally.count(f"{name}_hits", chosen)
        tally.count(f"rejected_{name}_hits", chosen & rejected)
    if "weight_left" not in links:
        return
    planes, plane = truth.geometry.planes, plane_indices(truth.hits, truth.geometry)[hit]
    crossing = truth.crossing_of_hit[hit]
    rows = np.flatnonzero(matched & own & (crossing >= 0) & (planes["kind"][plane] == Kind.WIRE))
    if len(rows):
        u, du = truth.crossings.matrix(("u", "du"))[crossing[rows]].T
        distance = (u - truth.hits.numbers("u")[hit[rows]]) / np.hypot(1, du)
        clear = np.abs(distance) > CLEAR_OF_WIRE * planes["sigma"][plane[rows], 0]
        left, right = links.matrix(("weight_left", "weight_right"))[rows].T
        tally.count("clear_hits", clear)
        tally.count("right_sides", clear & (np.where(distance > 0, right, left) > 0.5))


def weight_figures(tally: Tally) -> dict[str, Any]:
    return {
        "rejected": tally.ratio("rejected_hits", "fitted_hits"),
        "rejected_own": tally.ratio("rejected_own_hits", "own_hits"),
        "rejected_foreign": tally.ratio("rejected_foreign_hits", "foreign_hits"),
        "right_side": tally.ratio("right_sides", "clear_hits"),
    }


def tally_residuals(tally: Tally, events: Events, geometry: Geometry) -> None:
    """Of the hits that are taken, by plane. The tiles of a station go under their lowest id."""
    tally.sections.add("residuals")
    hits, links = Collection(events, "hit"), Collection(events, "trackhit")
    labels = geometry.planes["id"].copy()
    for members in geometry.stack.members if geometry.stack else []:
        labels[members] = labels[members].min()
    label = labels[plane_indices(hits, geometry)[links.links("hit", hits)]]
    taken = np.flatnonzero(links.numbers("weight") > 0.5)
    order = taken[np.argsort(label[taken], kind="stable")]
    names, starts = np.unique(label[order], return_index=True)
    for coordinate in "uv":
        residuals, errors = (
            links.numbers(f"res_{coordinate}"),
            links.numbers(f"res_{coordinate}_err"),
        )
        for name, rows in zip(names, np.split(order, starts[1:])):
            if np.isfinite(residuals[rows]).any():
                tally.compare(
                    "residuals",
                    int(name),
                    coordinate,
                    residuals=residuals[rows],
                    errors=errors[rows],
                )
