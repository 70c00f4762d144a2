"""Draws a detector, its field, and one event in it, in three views.

A view is the pair of global axes that run to the right and upward in it. Everything is first
collected as lines and points in space, and then projected into each view. The more there are of
one kind, the fainter or finer they are drawn.
"""

import warnings
from typing import IO, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from trackreco.event_model.events import POSITION, Collection, Events
from trackreco.event_model.hits import read_hits
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import plane_corners
from trackreco.geometry.surfaces.shapes import face_tracks, outlines
from trackreco.numerics.arrays import FloatArray
from trackreco.plotting.curves import track_curves
from trackreco.plotting.hit_marks import drift_circles, hit_marks
from trackreco.plotting.style import BLUE, GREEN, GREY, ORANGE, plot_style, save_figure

BROWN, RED, PURPLE = "#b08968", "#c9184a", "#7b2cbf"
FIELD_COLOURS = LinearSegmentedColormap.from_list("field", ["white", "#fcefbd"])
# The label and the colour of a track, by the sign of its charge. That is 0 if it is not known.
TRACK_STYLES = {1: ("positive track", ORANGE), -1: ("negative track", BLUE), 0: ("track", BLUE)}
FIELD_PIXELS = 160  # Along each side of the picture of the field.
FIELD_DEPTHS = 25  # Seen along the beam, the field is sampled at so many depths.
MIN_ASPECT_RATIO = 0.35  # A view that is flatter than this is stretched.
VIEW_HALF_SIZE = 0.54  # Over the size of what is drawn, which leaves a margin.
MIN_FLAT_SIZE = 1000  # [mm] The least size of a view, along an axis in which all is flat.
MAX_VECTOR_ITEMS = 2000  # More lines or points of one kind are rasterised, to keep files small.


class _LineSet(NamedTuple):
    """Lines in space that are drawn alike."""

    label: str  # Their name in the legend.
    lines: list[FloatArray]  # [mm] The points of each.
    colour: str  # As matplotlib takes it.
    width: float  # [pt] The width of a line.
    alpha: float  # The opacity.


class _PointSet(NamedTuple):
    """Points in space that are drawn alike."""

    label: str  # Their name in the legend.
    points: FloatArray  # [mm] A row for each.
    colour: str  # As matplotlib takes it.
    marker: str  # The symbol, likewise.
    area: float  # [pt²] The size of that.


class _Drawing:
    """All the lines and points of a display."""

    def __init__(self) -> None:
        self.line_sets: list[_LineSet] = []
        self.point_sets: list[_PointSet] = []
        self.reach: FloatArray = np.zeros((0, 3))  # Further points that the views must hold.

    def add_detector(self, geometry: Geometry) -> None:
        """Adds the outlines of all planes, and the wires that are given by their ends."""
        is_sensor, is_wire = (
            geometry.planes["kind"] != SensorKind.PASSIVE,
            face_tracks(geometry.planes),
        )
        kinds = ("sensor", is_sensor & ~is_wire, GREY), ("other plane", ~is_sensor, BROWN)
        for label, chosen, colour in kinds:
            alpha = np.clip(80 / (chosen.sum() + 1) ** 0.95, 0.015, 0.8)
            lines = outlines(geometry.planes[chosen])
            self.line_sets.append(_LineSet(label, lines, colour, 0.5, alpha))
        # Thousands of wires would hide all else, so each is a dot at its middle.
        self.point_sets.append(_PointSet("wire", geometry.planes["centre"][is_wire], GREY, ".", 1))
        self.reach = plane_corners(geometry.planes[is_wire]).reshape(-1, 3)

    def add_event(self, event: Events, geometry: Geometry) -> None:
        """Adds the hits, tracks, vertices and decays that an event has."""
        rows, decays = Collection(event, "hit"), Collection(event, "decay")
        hits = read_hits(rows, geometry) if rows.columns else None
        if hits:
            points, strips = hit_marks(geometry, hits)
            alpha = np.clip(4 / np.sqrt(len(strips) + 1), 0.05, 0.6)
            self.line_sets.append(_LineSet("strip or wire hit", list(strips), GREEN, 0.5, alpha))
            area = np.clip(600 / (len(points) + 1) ** 0.75, 0.3, 25)
            self.point_sets.append(_PointSet("hit", points, "black", ".", area))
        curves, charges = track_curves(event, geometry, hits)
        if hits:
            circles = list(drift_circles(geometry, hits, curves))
            self.line_sets.append(_LineSet("drift circle", circles, "black", 0.4, 0.9))
        width = np.clip(6 / np.sqrt(len(curves) + 1), 0.2, 1.2)
        for sign, (label, colour) in TRACK_STYLES.items():
            of_sign = [curve for curve, charge in zip(curves, charges) if charge == sign]
            self.line_sets.append(_LineSet(label, of_sign, colour, width, 0.9))
        if (vertices := Collection(event, "vertex")).columns:
            self.point_sets.append(_PointSet("vertex", vertices.matrix(POSITION), RED, "*", 90))
        if decays.columns:
            self.point_sets.append(_PointSet("decay", decays.matrix(POSITION), PURPLE, "D", 16))

    def bounding_box(self, point: FloatArray) -> FloatArray:
        """Returns the low and the high limit of x, y and z, around everything and this point."""
        lines = [line for each in self.line_sets for line in each.lines]
        points = np.vstack([point, self.reach, *lines, *(each.points for each in self.point_sets)])
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        size = np.where(high > low, high - low, max((high - low).max(), MIN_FLAT_SIZE))
        return np.array([(low + high) / 2 + side * VIEW_HALF_SIZE * size for side in (-1, 1)]).T

    def draw(self, axes: Axes, view: list[int]) -> None:
        """Draws everything, projected into one view."""
        for _, lines, colour, width, alpha in self.line_sets:
            projected, is_many = [line[:, view] for line in lines], len(lines) > MAX_VECTOR_ITEMS
            axes.add_collection(
                LineCollection(
                    projected, colors=colour, linewidths=width, alpha=alpha, rasterized=is_many
                )
            )
        for _, points, colour, marker, area in self.point_sets:
            (x, y), is_many = points[:, view].T, len(points) > MAX_VECTOR_ITEMS
            axes.scatter(
                x, y, area, colour, marker=marker, linewidths=0, zorder=3, rasterized=is_many
            )

    def legend_handles(self) -> list[Line2D]:
        """Returns an entry of the legend for each set that is not empty."""
        lines = [
            Line2D([], [], color=each.colour, label=each.label)
            for each in self.line_sets
            if each.lines
        ]
        return lines + [
            Line2D([], [], color=each.colour, marker=each.marker, ls="", label=each.label)
            for each in self.point_sets
            if len(each.points)
        ]


def _field_image(geometry: Geometry, limits: FloatArray, view: list[int]) -> FloatArray:
    """Returns |B| over a view, in the plane through the source.

    Seen along the beam, it is the largest value at any depth.
    """
    depth_axis, (low, high) = 3 - sum(view), limits.T
    depths = geometry.source[[depth_axis]]
    if depth_axis == np.abs(geometry.beam_axis).argmax():
        depths = np.linspace(low[depth_axis], high[depth_axis], FIELD_DEPTHS)
    grids = np.meshgrid(*(np.linspace(low[k], high[k], FIELD_PIXELS) for k in view), depths)
    points = np.stack([grids[[*view, depth_axis].index(k)] for k in range(3)], axis=-1)
    return np.array(np.linalg.norm(geometry.field(points), axis=-1).max(axis=2))


def _frame_view(axes: Axes, limits: FloatArray, view: list[int]) -> None:
    """Sets the limits and the labels of a view, and draws it to scale unless it is too flat."""
    (width, height), labels = np.ptp(limits[view], axis=1), [f"{'xyz'[k]} [mm]" for k in view]
    axes.set(xlim=limits[view[0]], ylim=limits[view[1]], xlabel=labels[0], ylabel=labels[1])
    is_to_scale = MIN_ASPECT_RATIO < height / width < 1 / MIN_ASPECT_RATIO
    axes.set_aspect("equal" if is_to_scale else "auto")


def draw_display(
    stream: IO[bytes], image_format: str, geometry: Geometry, event: Events | None
) -> None:
    """Writes the picture of a detector to a stream, with an `event` that is an array of one.

    The beam runs to the right in the first two views, and the third looks along it.
    """
    drawing, beam = _Drawing(), int(np.abs(geometry.beam_axis).argmax())
    drawing.add_detector(geometry)
    if event is not None:
        drawing.add_event(event, geometry)
    # The source is shown unless particles arrive in a beam.
    limits = drawing.bounding_box(
        geometry.source if geometry.arrival_direction is None else geometry.planes["centre"][0]
    )
    transverse = [(beam + 1) % 3, (beam + 2) % 3]
    views = [[beam, transverse[0]], [beam, transverse[1]], transverse]
    fields = [_field_image(geometry, limits, view) for view in views] if geometry.has_field else []
    norm = Normalize(0, max([1e-9, *(field.max() for field in fields)]))
    with plot_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name may be in any script.
        figure = Figure((14, 5.2), layout="constrained")
        figure.suptitle(
            f"{geometry.name:.80}" + ("" if event is None else f", event {event['event'][0]}")
        )
        panels = figure.subplots(1, 3)
        for k, (axes, view) in enumerate(zip(panels, views)):
            if fields:
                image = axes.imshow(
                    fields[k],
                    FIELD_COLOURS,
                    norm,
                    origin="lower",
                    extent=limits[view].ravel(),
                    interpolation="bilinear",
                )
            drawing.draw(axes, view)
            _frame_view(axes, limits, view)
        if fields:
            figure.colorbar(image, ax=panels, label="|B| [T]", shrink=0.6, aspect=30, pad=0.01)
        if handles := drawing.legend_handles():
            figure.legend(
                handles=handles, loc="outside lower center", ncols=len(handles), frameon=False
            )
        save_figure(figure, stream, image_format)
