"""The figures of primary vertices: their size and χ², and with truth their efficiency and pulls.

A simulated collision is identified by the row of `mc` of its first primary particle.
"""

import numpy as np

from trackreco.evaluation.accumulators import Figures, Tally
from trackreco.evaluation.matching import TrackMatching, primary_ancestors
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.event_model.events import POSITION, Collection
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE

MAX_PULL = 5.0  # A vertex is misplaced if it is this many σ from the truth in any coordinate.
MIN_FINDABLE_TRACKS = 2  # A collision is findable if it has this many findable primary particles.


def tally_vertices(
    tally: Tally, vertices: Collection, matching: TrackMatching | None, settings: EvaluateSettings
) -> None:
    """Counts the vertices, and compares the first of each collision with its true position."""
    tally.sections.add("vertex")
    has_vertex, particles = np.diff(vertices.offsets) > 0, Collection(vertices.events, "mc")
    main_rows = vertices.offsets[:-1][has_vertex]
    tally.count("main_vertices", has_vertex)
    tally.count("vertices", len(vertices))
    for column in "ntracks", "chi2", "ndf":
        tally.count(("vertex", column), vertices.numbers(column)[main_rows])
    if not {*POSITION, "parent"} <= set(particles.columns):
        return

    of_particle = _collisions_of_particles(particles)
    links = Collection(vertices.events, "vertextrack")
    if matching and links.columns:
        of_track = np.append(of_particle, NONE)[matching.particle]
        of_vertex = _collisions_of_vertices(vertices, links, of_track)
    else:  # All that can be said is that the main vertex should be the first collision.
        of_vertex = np.full(len(vertices), NONE)
        has_both = has_vertex & (np.diff(particles.offsets) > 0)
        of_vertex[vertices.offsets[:-1][has_both]] = of_particle[particles.offsets[:-1][has_both]]
    collisions, rows = np.unique(of_vertex, return_index=True)
    collisions, rows = collisions[collisions >= 0], rows[collisions >= 0]
    residuals = vertices.matrix(POSITION)[rows] - particles.matrix(POSITION)[collisions]
    errors = np.sqrt(vertices.matrix(f"cov_{name}_{name}" for name in POSITION)[rows])
    for k, name in enumerate(POSITION):
        if not (len(errors) and np.isinf(errors[:, k]).all()):  # Else it is not measured.
            tally.fill_residuals("vertex", name, residuals=residuals[:, k], errors=errors[:, k])

    if matching and links.columns:
        is_findable_primary = matching.findable(settings) & (particles.integers("parent") < 0)
        track_counts = np.bincount(of_particle[is_findable_primary], minlength=len(particles))
        is_findable = track_counts >= MIN_FINDABLE_TRACKS
        is_placed = (np.abs(residuals) < MAX_PULL * errors).all(axis=1)
        tally.count(("vertex", "findable"), is_findable)
        tally.count(("vertex", "placed"), is_findable[collisions] & is_placed)
        tally.count(("vertex", "misplaced"), ~is_placed)
        tally.count(("vertex", "extra"), len(vertices) - len(rows))


def _collisions_of_particles(particles: Collection) -> IntArray:
    """Returns the collision of each particle. The primaries of one collision start at one point."""
    ancestors = primary_ancestors(particles)
    starts = np.c_[particles.event, particles.matrix(POSITION)][ancestors]
    _, first, inverse = np.unique(starts, axis=0, return_index=True, return_inverse=True)
    return np.array(ancestors[first][inverse.ravel()])


def _collisions_of_vertices(
    vertices: Collection, links: Collection, of_track: IntArray
) -> IntArray:
    """Returns for each vertex the collision whose tracks have the most weight in it, or NONE."""
    vertex = links.links("vertex", vertices)
    collision = of_track[links.links("track", Collection(links.events, "track"))]
    is_known = collision >= 0
    distinct, inverse = np.unique(np.c_[vertex, collision][is_known], axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), links.numbers("weight")[is_known], len(distinct))
    vertex, collision = distinct[np.argsort(weights, kind="stable")].T
    of_vertex = np.full(len(vertices), NONE)
    of_vertex[vertex] = collision  # The last to be written has the most weight.
    return of_vertex


def vertex_figures(tally: Tally) -> Figures:
    """Returns the section `vertex` of the figures."""
    return {
        "found": tally.counts["main_vertices"],
        "vertices": tally.counts["vertices"],
        "mean_tracks": tally.ratio(("vertex", "ntracks"), "main_vertices"),
        "chi2_over_ndf": tally.ratio(("vertex", "chi2"), ("vertex", "ndf")),
        "efficiency": tally.ratio(("vertex", "placed"), ("vertex", "findable")),
        **{name: tally.counts.get(("vertex", name)) for name in ("findable", "misplaced", "extra")},
        **tally.summaries("vertex"),
    }
