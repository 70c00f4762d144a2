"""Describes a geometry, and what the stages make of it, for `trackreco info`."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from trackreco.core.errors import MAX_LISTED_CHOICES, InputError
from trackreco.finding.iterations.ckf import make_ckf_iterations
from trackreco.finding.iterations.general import make_general_plan
from trackreco.finding.seeding.sensor_layers import GROUPS_PER_LAYER, find_sensor_layers
from trackreco.finding.settings import FindSettings
from trackreco.finding.stage import method_for, method_in_words
from trackreco.fitting.fitters.vector import station_table
from trackreco.fitting.fitters.vector.suitability import handover_reason
from trackreco.geometry.detector import Geometry
from trackreco.geometry.fields.kinds import FieldKind
from trackreco.geometry.layers.chambers import find_chambers
from trackreco.geometry.layers.sectors import find_pad_rows
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.shapes import middle_points
from trackreco.io.root.header import Header
from trackreco.numerics.arrays import IntArray
from trackreco.pipeline import stages
from trackreco.simulation.presets import presets_of


def _format_vector(values: Iterable[float]) -> str:
    """Formats a vector to four decimals. Adding 0 turns −0 into 0."""
    return f"({', '.join(f'{round(value, 4) + 0:g}' for value in values)})"


def describe_geometry(geometry: Geometry) -> dict[str, str]:
    """Returns the lines of a geometry's description, each under its label.

    It also checks all the presets and defaults, of which each stage reads only a part.
    """
    for stage in stages.NAMES:
        for part in stages.layers_in_file(stage, geometry.document.part("defaults")):
            stages.settings_class_of(stage).read(part)
    # The faces of the volumes are the last planes, and are not the user's own.
    faces = np.sum(geometry.volumes["hole_stop"] - geometry.volumes["first"])
    own = geometry.planes[: len(geometry.planes) - faces]
    facts = {
        "geometry": ": ".join(filter(None, (geometry.name, geometry.description))),
        "planes": _count_kinds(own["kind"][(own["radius"] == 0) & (own["is_line"] == 0)]),
        **({"wires": f"{np.count_nonzero(own['is_line']):,}"} if geometry.has_lines else {}),
        **(
            {"cylinders": _count_kinds(own["kind"][own["radius"] > 0])}
            if geometry.has_cylinders
            else {}
        ),
        "field": _describe_field(geometry),
        "medium": geometry.medium_name,
        "target": _format_vector(geometry.target.centre) if geometry.target else "none",
    }
    if listed := len(geometry.volumes) - len(geometry.thick_planes):
        facts["medium"] += f", and {listed} volume(s) of other material"
    if len(geometry.thick_planes):
        facts["planes"] += f"; {len(geometry.thick_planes):,} thick, and crossed as volumes"
    if not geometry.planes["coordinates"].any():
        return facts | {"use": "with no sensor, it serves only for imported tracks"}
    if geometry.has(SensorKind.WIRE) and not geometry.has_lines:
        layers = Counter(np.diff(geometry.derived(find_chambers).offsets).tolist())
        facts["chambers"] = ", ".join(f"{n:,} of {size} layer(s)" for size, n in layers.items())
    if geometry.planes_by_name:
        names = list(geometry.planes_by_name)
        facts["names"] = ", ".join(names[:MAX_LISTED_CHOICES])
        if len(names) > MAX_LISTED_CHOICES:
            facts["names"] += f", and {len(names) - MAX_LISTED_CHOICES:,} more"
    if stack := geometry.stack:
        x_over_x0 = geometry.planes["thickness"] * geometry.planes["material"]["inverse_x0"]
        total = sum(x_over_x0[members].max() for members in stack.station_planes)
        total += np.ptp(stack.z) * geometry.detector.volumes["medium"]["inverse_x0"][0]
        facts["stack"] = (
            f"{len(stack.z)} stations, crossed along {_format_vector(geometry.beam_axis)}, "
            f"of {100 * total:.3g} % X0"
        )
    try:
        facts |= _describe_finder(geometry)
    except InputError as refusal:
        facts["find"] = f"only --method truth: {refusal}"
    if reason := station_table.unsupported_reason(geometry):
        facts["fit"] = f"general engine: {reason}"
    elif reason := handover_reason(geometry, geometry.derived(station_table.make_station_table)):
        facts["fit"] = f"general engine {reason}"
    else:
        error = geometry.derived(station_table.make_station_table).field_error
        facts["fit"] = "vector engine" + (
            f", with field polynomials good to {100 * error:.2g} %" if error else ""
        )
    return facts | {"presets": ", ".join(presets_of(geometry))}


def _count_kinds(kinds: IntArray) -> str:
    """Says how many surfaces there are with each kind of sensor."""
    counts = Counter(SensorKind(kind).name.lower() for kind in kinds)
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items()) or "none"


def _describe_finder(geometry: Geometry) -> dict[str, str]:
    """Returns the lines about the finder that the geometry gets, and its seeds or sectors."""
    settings = stages.layered_settings("find", Header(geometry), None, ())
    facts, method = {"find": method_in_words(geometry, settings)}, method_for(geometry, settings)
    if method == "ckf":
        texts = [
            strategy.text for strategy in make_ckf_iterations(geometry, settings)[-1].strategies
        ]
        facts["seeds"] = f"in {len(texts[0])} layers: {' '.join(texts)}"
    if method == "general":
        facts |= _describe_search(geometry, settings)
    if method == "tpc":
        sizes = Counter(np.bincount(find_pad_rows(geometry)["sector"] + 1)[1:].tolist())
        facts["sectors"] = ", ".join(f"{count} of {rows} rows" for rows, count in sizes.items())
    return facts


def _describe_search(geometry: Geometry, settings: FindSettings) -> dict[str, str]:
    """Returns the lines about where the general finder expects tracks, and the layers they meet."""
    source = geometry.derived(make_general_plan, settings).source[0]
    expected = f"along {_format_vector(source.beam)}"
    if source.is_point:
        expected = f"from {_format_vector(source.position)}"
    facts = {"tracks": f"first {expected}, and then from anywhere"}
    if geometry.has_lines or geometry.measures_on_cylinders:
        return facts
    groups = geometry.derived(find_sensor_layers).group
    sizes = np.bincount(groups[groups >= 0] // GROUPS_PER_LAYER)
    return facts | {"layers": f"{len(sizes)}, of {', '.join(map('{:,}'.format, sizes))} sensors"}


def _describe_field(geometry: Geometry) -> str:
    """Returns the kind and the strength of the magnetic field, in words."""
    header = geometry.magnet.header[0]
    if not geometry.has_field:
        return "none"
    if geometry.magnet.is_uniform:
        return f"uniform, {_format_vector(header.b_field)} T"
    points = middle_points(geometry.planes) if len(geometry.planes) else geometry.source[None]
    strength = np.linalg.norm(geometry.field(points), axis=1)
    field_kind = FieldKind(geometry.magnet.header["kind"][0])
    kind = field_kind.name.lower().replace("_", " ")
    if field_kind == FieldKind.TOROID:
        return f"{kind}, of up to {np.abs(geometry.magnet.table[:, 0]).max():.3g} T"
    if geometry.field_map:
        kind += f" from {_format_vector(header.low)} to {_format_vector(header.high)} mm"
    if len(geometry.planes) == 0:
        return f"{kind}, {strength[0]:.3g} T at {_format_vector(geometry.source)}"
    return f"{kind}, {strength.min():.3g} to {strength.max():.3g} T at the planes' centres"
