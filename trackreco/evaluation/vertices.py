"""Figures of primary vertices."""

from typing import Any

import numpy as np

from trackreco.evaluation.matching import Matching, ancestors
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.tally import Tally
from trackreco.events import POSITION, Collection
from trackreco.jit import Array

MISPLACED = 5.0  # σ in any coordinate
FEWEST_TRACKS = 2  # findable primaries, of a findable collision


def tally_vertices(
    tally: Tally, vertices: Collection, truth: Matching | None, settings: EvaluateSettings
) -> None:
    tally.sections.add("vertex")
    exists, particles = np.diff(vertices.offsets) > 0, Collection(vertices.events, "mc")
    main = vertices.offsets[:-1][exists]
    tally.count("main_vertices", exists)
    tally.count("vertices", len(vertices))
    for column in "ntracks", "chi2", "ndf":
        tally.count(("vertex", column), vertices.numbers(column)[main])
    if not {*POSITION, "parent"} <= set(particles.columns):
        return
    collision, links = _collisions(particles), Collection(vertices.events, "vertextrack")
    if truth and links.columns:
        source = _sources(vertices, links, np.append(collision, -1)[truth.particle])
    else:  # all that can be said is that the main vertex should be the first collision
        source, has_one = np.full(len(vertices), -1), exists & (np.diff(particles.offsets) > 0)
        source[vertices.offsets[:-1][has_one]] = collision[particles.offsets[:-1][has_one]]
    true, rows = np.unique(source, return_index=True)
    true, rows = true[true >= 0], rows[true >= 0]
    residuals = vertices.matrix(POSITION)[rows] - particles.matrix(POSITION)[true]
    errors = np.sqrt(vertices.matrix(f"cov_{name}_{name}" for name in POSITION)[rows])
    for k, name in enumerate(POSITION):
        tally.compare("vertex", name, residuals=residuals[:, k], errors=errors[:, k])
    if truth and links.columns:
        seen = truth.findable(settings) & (particles.integers("parent") < 0)
        findable = np.bincount(collision[seen], minlength=len(particles)) >= FEWEST_TRACKS
        is_placed = (np.abs(residuals) < MISPLACED * errors).all(axis=1)
        tally.count(("vertex", "findable"), findable)
        tally.count(("vertex", "placed"), findable[true] & is_placed)
        tally.count(("vertex", "misplaced"), ~is_placed)
        tally.count(("vertex", "extra"), len(vertices) - len(rows))


def _collisions(particles: Collection) -> Array:
    """For each particle, the first primary of its collision. Those of one start at one point."""
    starts = np.c_[particles.event, particles.matrix(POSITION)][ancestors(particles)]
    _, first, inverse = np.unique(starts, axis=0, return_index=True, return_inverse=True)
    return np.array(ancestors(particles)[first][inverse.ravel()])


def _sources(vertices: Collection, links: Collection, collision: Array) -> Array:
    """For each vertex, the collision that most of its tracks descend from, or −1."""
    owner, of_link = (
        links.links("vertex", vertices),
        collision[links.links("track", Collection(links.events, "track"))],
    )
    pairs, inverse = np.unique(np.c_[owner, of_link][of_link >= 0], axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), links.numbers("weight")[of_link >= 0], len(pairs))
    source, order = np.full(len(vertices), -1), np.argsort(weights, kind="stable")
    source[pairs[order, 0]] = pairs[order, 1]  # the last to be written is the heaviest
    return source


def vertex_figures(tally: Tally) -> dict[str, Any]:
    return {
        "found": tally.counts["main_vertices"],
        "vertices": tally.counts["vertices"],
        "mean_tracks": tally.ratio(("vertex", "ntracks"), "main_vertices"),
        "chi2_over_ndf": tally.ratio(("vertex", "chi2"), ("vertex", "ndf")),
        "efficiency": tally.ratio(("vertex", "placed"), ("vertex", "findable")),
        **{name: tally.counts.get(("vertex", name)) for name in ("findable", "misplaced", "extra")},
        **tally.summaries("vertex"),
    }
