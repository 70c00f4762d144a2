"""The figures of the hits of fitted tracks: their weights, their sides and their residuals."""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U
from trackreco.evaluation.accumulators import Figures, Tally
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.hits import plane_indices
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.traits import HAS_ALTERNATIVES
from trackreco.geometry.sensors.wires import passing_distances
from trackreco.numerics.arrays import BoolArray, IntArray

ACCEPTED_WEIGHT = 0.5  # A hit, or a side of its wire, is accepted if its weight is above this.
MIN_SIGMAS_FROM_WIRE = 3.0  # For a track that passes nearer to a wire, the side hardly matters.


def tally_weights(tally: Tally, events: Events, matching: TrackMatching | None) -> None:
    """Counts the hits that good fits reject, and with truth whether those were the track's own."""
    tracks, track_hits = Collection(events, "track"), Collection(events, "trackhit")
    track = track_hits.links("track", tracks)
    is_good = tracks.integers("status")[track] == Status.GOOD
    is_rejected = track_hits.numbers("weight") <= ACCEPTED_WEIGHT
    tally.count("fitted_hits", is_good)
    tally.count("rejected_hits", is_good & is_rejected)
    if matching is None:
        return
    hit = track_hits.links("hit", matching.hits)
    is_matched = is_good & (matching.particle[track] >= 0)
    is_own = matching.particle_of_hit[hit] == matching.particle[track]
    for name, is_chosen in {"own": is_matched & is_own, "foreign": is_matched & ~is_own}.items():
        tally.count(f"{name}_hits", is_chosen)
        tally.count(f"rejected_{name}_hits", is_chosen & is_rejected)
    if "weight_left" in track_hits:
        _tally_sides(tally, track_hits, hit, is_matched & is_own, matching)


def _tally_sides(
    tally: Tally, track_hits: Collection, hit: IntArray, is_own: BoolArray, matching: TrackMatching
) -> None:
    """Counts how often the fit has chosen the true side of a wire, for a track's own hits."""
    planes, plane = matching.geometry.planes, plane_indices(matching.hits, matching.geometry)[hit]
    crossing = matching.crossing_of_hit[hit]
    rows = np.flatnonzero(is_own & (crossing >= 0) & HAS_ALTERNATIVES[planes["kind"][plane]])
    if len(rows):
        u, du = matching.crossings.matrix(("u", "du"))[crossing[rows]].T
        wire_u = matching.hits.numbers("u")[hit[rows]]
        true_distance = passing_distances(planes, plane[rows], u, du, wire_u)
        is_clear = np.abs(true_distance) > MIN_SIGMAS_FROM_WIRE * planes["sigma"][plane[rows], U]
        left, right = track_hits.matrix(("weight_left", "weight_right"))[rows].T
        true_side_weight = np.where(true_distance > 0, right, left)
        tally.count("clear_hits", is_clear)
        tally.count("correct_sides", is_clear & (true_side_weight > ACCEPTED_WEIGHT))


def weight_figures(tally: Tally) -> Figures:
    """Returns the fractions of the hits that were rejected, and that got the correct side."""
    return {
        "rejected": tally.ratio("rejected_hits", "fitted_hits"),
        "rejected_own": tally.ratio("rejected_own_hits", "own_hits"),
        "rejected_foreign": tally.ratio("rejected_foreign_hits", "foreign_hits"),
        "right_side": tally.ratio("correct_sides", "clear_hits"),
    }


def tally_residuals(tally: Tally, events: Events, geometry: Geometry) -> None:
    """Fills the residuals of the accepted hits by plane. A station goes under its lowest id."""
    tally.sections.add("residuals")
    hits, track_hits = Collection(events, "hit"), Collection(events, "trackhit")
    label_of_plane = geometry.planes["id"].copy()
    for station in geometry.stack.station_planes if geometry.stack else []:
        label_of_plane[station] = label_of_plane[station].min()
    label_of_hit = label_of_plane[plane_indices(hits, geometry)[track_hits.links("hit", hits)]]
    accepted = np.flatnonzero(track_hits.numbers("weight") > ACCEPTED_WEIGHT)
    order = accepted[np.argsort(label_of_hit[accepted], kind="stable")]
    labels, starts = np.unique(label_of_hit[order], return_index=True)
    for name in "uv":
        residuals, errors = track_hits.numbers(f"res_{name}"), track_hits.numbers(f"res_{name}_err")
        for label, rows in zip(labels, np.split(order, starts[1:])):
            if np.isfinite(residuals[rows]).any():
                tally.fill_residuals(
                    "residuals", int(label), name, residuals=residuals[rows], errors=errors[rows]
                )


def residual_figures(tally: Tally) -> Figures:
    """Returns the section `residuals` of the figures, in the order of the planes' ids."""
    return dict(sorted(tally.summaries("residuals").items(), key=lambda item: int(item[0])))
