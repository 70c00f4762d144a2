"""What the stages make of a geometry, in words."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from trackreco.detector.chambers import find_chambers
from trackreco.detector.field_kinds import Shape
from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError
from trackreco.finding.ckf.passes import make_passes
from trackreco.finding.stage import method_for, method_in_words
from trackreco.finding.tpc.rows import find_rows
from trackreco.fitting.vector import layout
from trackreco.io.header import Header
from trackreco.pipeline import stages
from trackreco.simulation.presets import presets_of


def _triple(values: Iterable[float]) -> str:
    return f"({', '.join(f'{round(value, 4) + 0:g}' for value in values)})"


def describe(geometry: Geometry) -> dict[str, str]:
    """It also checks the presets and defaults, which each stage reads only in part."""
    for stage in stages.NAMES:
        for part in stages.parts_for(stage, geometry.document.part("defaults")):
            stages.model_of(stage).read(part)
    faces = np.sum(geometry.volumes["stop"] - geometry.volumes["first"])
    kinds = Counter(
        Kind(k).name.lower() for k in geometry.planes["kind"][: len(geometry.planes) - faces]
    )
    facts = {
        "geometry": ": ".join(filter(None, (geometry.name, geometry.description))),
        "planes": ", ".join(f"{count:,} {kind}" for kind, count in kinds.items()) or "none",
        "field": _field(geometry),
        "medium": geometry.medium_name,
        "target": _triple(geometry.target.centre) if geometry.target else "none",
    }
    if len(geometry.volumes):
        facts["medium"] += f", and {len(geometry.volumes)} volume(s) of other material"
    if not geometry.planes["coordinates"].any():
        return facts | {"use": "with no sensor, it serves only for imported tracks"}
    if geometry.has(Kind.WIRE):
        layers = Counter(np.diff(geometry.derived(find_chambers).offsets).tolist())
        facts["chambers"] = ", ".join(f"{n:,} of {size} layer(s)" for size, n in layers.items())
    if geometry.named:
        facts["names"] = ", ".join(geometry.named)
    if stack := geometry.stack:
        x0s = geometry.planes["thickness"] * geometry.planes["material"]["inverse_x0"]
        total = sum(x0s[members].max() for members in stack.members)
        total += np.ptp(stack.z) * geometry.detector.world["medium"]["inverse_x0"][0]
        facts["stack"] = (
            f"{len(stack.z)} stations, crossed along {_triple(geometry.beam_axis)}, "
            f"of {100 * total:.3g} % X0"
        )
    try:
        facts |= _finding(geometry)
    except InputError as refusal:
        facts["find"] = f"only --method truth: {refusal}"
    if reason := layout.obstacle(geometry):
        facts["fit"] = f"general engine: {reason}"
    else:
        error = geometry.derived(layout.stack_layout).field_error
        facts["fit"] = "vector engine" + (
            f", with field polynomials good to {100 * error:.2g} %" if error else ""
        )
    return facts | {"presets": ", ".join(presets_of(geometry))}


def _finding(geometry: Geometry) -> dict[str, str]:
    settings = stages.layered("find", Header(geometry), None, ())
    facts, method = {"find": method_in_words(geometry, settings)}, method_for(geometry, settings)
    if method == "ckf":
        texts = [strategy.text for strategy in make_passes(geometry, settings)[-1].strategies]
        facts["seeds"] = f"in {len(texts[0])} layers: {' '.join(texts)}"
    if method == "tpc":
        sizes = Counter(np.bincount(find_rows(geometry)["sector"] + 1)[1:].tolist())
        facts["sectors"] = ", ".join(f"{count} of {rows} rows" for rows, count in sizes.items())
    return facts


def _field(geometry: Geometry) -> str:
    header = geometry.magnet.header[0]
    if not geometry.has_field:
        return "none"
    if geometry.magnet.is_uniform:
        return f"uniform, {_triple(header.b)} T"
    points = geometry.planes["centre"] if len(geometry.planes) else geometry.source[None]
    strength = np.linalg.norm(geometry.field(points), axis=1)
    kind = Shape(header["shape"]).name.lower()
    if header["shape"] == Shape.TOROID:
        return f"{kind}, of up to {np.abs(geometry.magnet.table[:, 0]).max():.3g} T"
    if geometry.field_map:
        kind += f" from {_triple(header.low)} to {_triple(header.high)} mm"
    if len(geometry.planes) == 0:
        return f"{kind}, {strength[0]:.3g} T at {_triple(geometry.source)}"
    return f"{kind}, {strength.min():.3g} to {strength.max():.3g} T at the planes' centres"
