"""Draws a detector, its field, and one event in it, in three views."""

import warnings
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import read_hits
from trackreco.detector.planes import corners
from trackreco.detector.sensors import Kind
from trackreco.events import POSITION, Collection, Events
from trackreco.jit import Array
from trackreco.pictures.curves import hit_marks, track_curves
from trackreco.pictures.style import BLUE, GREEN, GREY, ORANGE, save, styled

FIELD_COLOURS = LinearSegmentedColormap.from_list("field", ["white", "#fcefbd"])
TRACKS = {1: ("positive track", ORANGE), -1: ("negative track", BLUE), 0: ("track", BLUE)}
GRID = 160
SLIMMEST = 0.35  # a view that is flatter than this is stretched


def _outlines(planes: Array) -> list[Array]:
    """A closed line for each. Its corners are where its edges meet, if it is no rectangle."""
    if len(planes) == 0:
        return []
    points = corners(planes)
    shaped = np.flatnonzero(np.isfinite(planes["edges"][:, 2, 2]))
    lines = list(points[:, [0, 1, 2, 3, 0]])
    for k, plane in zip(shaped, planes[shaped]):
        edges = plane["edges"][np.isfinite(plane["edges"][:, 2])]
        pairs = np.stack([edges, np.roll(edges, -1, axis=0)], axis=1)
        local = np.linalg.solve(pairs[..., :2], pairs[..., 2:])[..., 0]
        lines[k] = plane["centre"] + np.vstack([local, local[:1]]) @ plane["axes"][:2]
    return lines


class _Scene:
    """Lines and points in space, each with its style and its name."""

    def __init__(self) -> None:
        self.lines: list[tuple[str, list[Array], str, float, float]] = []
        self.points: list[tuple[str, Array, str, str, float]] = []

    def add_detector(self, geometry: Geometry) -> None:
        is_sensor = geometry.planes["kind"] != Kind.PASSIVE
        for name, chosen, colour in (
            ("sensor", is_sensor, GREY),
            ("other plane", ~is_sensor, "#b08968"),
        ):
            alpha = np.clip(80 / (chosen.sum() + 1) ** 0.95, 0.015, 0.8)
            self.lines.append((name, _outlines(geometry.planes[chosen]), colour, 0.5, alpha))

    def add_event(self, event: Events, geometry: Geometry) -> None:
        rows, decays = Collection(event, "hit"), Collection(event, "decay")
        hits = read_hits(rows, geometry) if rows.columns else None
        if hits:
            points, strips = hit_marks(geometry, hits)
            alpha = np.clip(4 / np.sqrt(len(strips) + 1), 0.05, 0.6)
            self.lines.append(("strip or wire hit", list(strips), GREEN, 0.5, alpha))
            self.points.append(
                ("hit", points, "black", ".", np.clip(600 / (len(points) + 1) ** 0.75, 0.3, 25))
            )
        curves, charges = track_curves(event, geometry, hits)
        for charge, (name, colour) in TRACKS.items():
            own = [curve for curve, q in zip(curves, charges) if q == charge]
            self.lines.append(
                (name, own, colour, np.clip(6 / np.sqrt(len(curves) + 1), 0.2, 1.2), 0.9)
            )
        if (vertices := Collection(event, "vertex")).columns:
            self.points.append(("vertex", vertices.matrix(POSITION), "#c9184a", "*", 90))
        if decays.columns:
            self.points.append(("decay", decays.matrix(POSITION), "#7b2cbf", "D", 16))

    def box(self, point: Array) -> Array:
        parts = [part for _, lines, *_ in self.lines for part in lines]
        points = np.vstack([point, *parts, *(points for _, points, *_ in self.points)])
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        size = np.where(high > low, high - low, max((high - low).max(), 1000))
        return np.array([(low + high) / 2 + way * 0.54 * size for way in (-1, 1)]).T

    def draw(self, axes: Axes, view: list[int]) -> None:
        for _, lines, colour, width, alpha in self.lines:
            flat = [line[:, view] for line in lines]
            axes.add_collection(
                LineCollection(
                    flat, colors=colour, linewidths=width, alpha=alpha, rasterized=len(flat) > 2000
                )
            )
        for _, points, colour, marker, size in self.points:
            x, y = points[:, view].T
            axes.scatter(
                x, y, size, colour, marker=marker, linewidths=0, zorder=3, rasterized=len(x) > 2000
            )

    def legend(self) -> list[Line2D]:
        lines = [
            Line2D([], [], color=colour, label=name) for name, own, colour, *_ in self.lines if own
        ]
        return lines + [
            Line2D([], [], color=colour, marker=marker, ls="", label=name)
            for name, points, colour, marker, _ in self.points
            if len(points)
        ]


def _strength(geometry: Geometry, box: Array, view: list[int]) -> Array:
    """In the plane through the source. Seen along the beam, it is the most at any depth."""
    depth, (low, high) = 3 - sum(view), box.T
    is_along_beam = depth == np.abs(geometry.beam_axis).argmax()
    depths = np.linspace(low[depth], high[depth], 25) if is_along_beam else [geometry.source[depth]]
    grids = np.meshgrid(*(np.linspace(low[k], high[k], GRID) for k in view), depths)
    points = np.stack([grids[[*view, depth].index(k)] for k in range(3)], axis=-1)
    return np.array(np.linalg.norm(geometry.field(points), axis=-1).max(axis=2))


def display(stream: IO[bytes], kind: str, geometry: Geometry, event: Events | None) -> None:
    """`event` is an array of one. The beam runs to the right in the first two views."""
    scene, beam = _Scene(), int(np.abs(geometry.beam_axis).argmax())
    scene.add_detector(geometry)
    if event is not None:
        scene.add_event(event, geometry)
    box, across = (
        scene.box(geometry.source if geometry.course is None else geometry.planes["centre"][0]),
        [(beam + 1) % 3, (beam + 2) % 3],
    )
    views = [[beam, across[0]], [beam, across[1]], across]
    fields = [_strength(geometry, box, view) for view in views] if geometry.has_field else []
    norm = Normalize(0, max([1e-9, *(field.max() for field in fields)]))
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((14, 5.2), layout="constrained")
        figure.suptitle(
            f"{geometry.name:.80}" + ("" if event is None else f", event {event['event'][0]}")
        )
        panels = figure.subplots(1, 3)
        for k, (axes, view) in enumerate(zip(panels, views)):
            (width, height), names = np.ptp(box[view], axis=1), [f"{'xyz'[i]} [mm]" for i in view]
            is_true = SLIMMEST < height / width < 1 / SLIMMEST
            if fields:
                image = axes.imshow(
                    fields[k],
                    FIELD_COLOURS,
                    norm,
                    origin="lower",
                    extent=box[view].ravel(),
                    interpolation="bilinear",
                )
            scene.draw(axes, view)
            axes.set(xlim=box[view[0]], ylim=box[view[1]], xlabel=names[0], ylabel=names[1])
            axes.set_aspect("equal" if is_true else "auto")
        if fields:
            figure.colorbar(image, ax=panels, label="|B| [T]", shrink=0.6, aspect=30, pad=0.01)
        if handles := scene.legend():
            figure.legend(
                handles=handles, loc="outside lower center", ncols=len(handles), frameon=False
            )
        save(figure, stream, kind)
