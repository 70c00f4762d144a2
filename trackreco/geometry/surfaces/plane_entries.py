"""Reads the sections `planes:`, `cylinders:`, `wires:` and `sensors:` into one array."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from trackreco.core.errors import unknown_name_message, warn
from trackreco.core.indices import U, V
from trackreco.core.schema import (
    Length,
    NotNegative,
    OneOrMore,
    OneOrTwo,
    Positive,
    Triple,
    check_magnitudes,
    key_error,
)
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.materials import Material, find_material
from trackreco.geometry.replication import (
    LayersEntry,
    RepeatEntry,
    TilesEntry,
    make_layers,
    make_repeats,
    make_tiles,
)
from trackreco.geometry.sensors.drift import DriftTable
from trackreco.geometry.sensors.kinds import SensorEntry, SensorKind, SlabEntry
from trackreco.geometry.surfaces.cylinder_entries import (
    CylinderEntry,
    bend_prototype,
    refuse_coincident,
)
from trackreco.geometry.surfaces.lines import orient_lines
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.geometry.surfaces.plane_tables import place_rows
from trackreco.geometry.surfaces.planes import (
    CORNER_SIGNS,
    INNER_RADIUS,
    MAX_CORNERS,
    NO_ID,
    OUTER_RADIUS,
    Plane,
    blank_planes,
    set_outline,
)
from trackreco.geometry.surfaces.polygons import is_convex
from trackreco.geometry.surfaces.tables import (
    MAX_PLANES,
    FirstId,
    SurfaceTable,
    TableEntry,
    Tables,
    table_key,
)
from trackreco.geometry.surfaces.wire_entries import (
    FIRST_END,
    MIN_WIRE_LENGTH,
    SECOND_END,
    WireEntry,
    stretch_lines,
    wire_sensor,
)
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.records import RecordArray, as_records, records


class PlanesSection(NamedTuple):
    """What the `planes:` section of a geometry file comes to."""

    planes: RecordArray[Plane]  # All planes, in the order of the file.
    by_name: dict[str, IntArray]  # For each name of a plane or a sensor, the indices of its planes.
    drift_tables: RecordArray[DriftTable]  # One for each sensor that has a `drift`.


class PlaneEntry(PlacedEntry, SlabEntry):
    """One entry of the `planes:` section. It describes a plane, and perhaps many copies of it."""

    id: FirstId | None = None
    """The number by which hits name the plane. Its copies count up from this."""
    name: str | None = None
    """A name for settings to refer to, which several planes may share."""
    sensor: str | None = None
    """The name of an entry of `sensors:`. A plane without one is passive."""
    centre: Triple[Length]
    """The point from which its u and v count."""
    size: OneOrTwo[Positive[Length]] | None = None
    """The full width along u and v."""
    corners: (
        Annotated[tuple[tuple[Length, Length], ...], Field(min_length=3, max_length=MAX_CORNERS)]
        | None
    ) = None
    """The corners (u, v) of a convex outline, in place of `size`."""
    ring: tuple[NotNegative[Length], Positive[Length]] | None = None
    """Only what lies between these two radii from the centre exists."""
    thin: bool = False
    """It keeps a passive plane a thin scatterer however thick it is, which is faster."""
    tiles: TilesEntry | None = None
    """It cuts the plane into smaller ones."""
    layers: LayersEntry | None = None
    """It makes several planes, one behind the other."""
    repeat: OneOrMore[RepeatEntry] = ()
    """Each makes copies of all that came before it."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuses keys that are missing, contradict each other, or leave nothing of the plane."""
        if (self.size is None) == (self.corners is None):
            raise key_error("size", "give either this key or 'corners'")
        if not is_convex(self.outline):
            raise key_error("corners", "must go round a convex shape, in order")
        if self.sensor is not None and self.id is None:
            raise key_error("id", "a plane with a sensor needs an id")
        if self.sensor is None and self.material is None and self.name is None:
            raise key_error("sensor", "give a sensor or, for a passive plane, a material or a name")
        if self.ring and self.ring[INNER_RADIUS] >= min(
            self.ring[OUTER_RADIUS], np.hypot(*self.outline.T).max()
        ):
            raise key_error("ring", "leaves nothing of the plane; write [inner, outer] radius")
        if self.tiles and self.layers:
            raise key_error("layers", "a plane has either tiles or layers")
        if any(any(r.grow) for r in self.repeat) and (self.corners or self.tiles or self.layers):
            raise key_error("repeat", "only a plain rectangle can 'grow'")
        shrinking = sum(np.minimum(r.grow, 0) * (r.count - 1) for r in self.repeat)
        if self.size and (np.array(self.size) + shrinking <= 0).any():
            raise key_error("repeat", "'grow' leaves nothing of the last copy")
        return self

    @property
    def outline(self) -> FloatArray:
        """Returns the corners (u, v) of the plane, in order."""
        return np.array(self.corners or CORNER_SIGNS * np.array(self.size) / 2, float)

    @property
    def max_copies(self) -> float:
        """Returns an upper bound on the number of planes that it makes, without making them."""
        parts = float(len(self.layers.angles) if self.layers else 1)
        if self.tiles:
            size = 2 * np.abs(self.outline).max(axis=0)
            rows = size[V] / self.tiles.lengths[-1] + 2 * len(self.tiles.lengths)
            parts = (size[U] / self.tiles.width + 2) * rows
        return parts * math.prod(repeat.count for repeat in self.repeat)


def read_planes(
    document: YamlDocument,
    materials: Mapping[str, Material],
    tables: Tables,
    beam: FloatArray,
) -> PlanesSection:
    """Returns a geometry's planes, its cylinders and its wires, in this order with all copies."""
    check_magnitudes(document.part("planes"))
    sensors_section, cylinders = document.part("sensors"), blank_planes(0)
    sensors = {name: SensorEntry.read(sensors_section.part(name)) for name in sensors_section.data}
    for name, sensor in sensors.items():  # A wrong material is reported where it is written.
        material_key = sensors_section.part(name).part("material")
        find_material(materials, sensor.material or "vacuum", material_key)
    drift_tables = {name: sensor.drift.table() for name, sensor in sensors.items() if sensor.drift}
    groups, by_name, used_ids, total = [blank_planes(0)], dict[str, list[int]](), set[int](), 0
    sections = document.part("planes"), document.part("cylinders"), document.part("wires")
    for section, index in ((each, k) for each in sections for k in range(len(each.data))):
        source = section.part(index)
        table = tables.get(table_key(source))
        cylinder = CylinderEntry.read(source) if section is sections[1] else None
        is_wire, entry_class = section is sections[2], TableEntry if table else PlaneEntry
        entry: PlaneEntry | TableEntry | WireEntry
        if is_wire and not table:
            entry = WireEntry.read(source)
        else:
            entry = _unrolled(cylinder) if cylinder else entry_class.read(source)
        count = len(table or ()) if isinstance(entry, TableEntry) else entry.max_copies
        if total + count > MAX_PLANES:
            raise source.error(f"this makes more than the limit of {MAX_PLANES:,} planes")
        if entry.sensor is not None and entry.sensor not in sensors:
            raise source.error(unknown_name_message("sensor", entry.sensor, sensors), "sensor")
        if isinstance(entry, PlaneEntry):
            prototype = _make_prototype(entry, sensors.get(entry.sensor or ""), materials, source)
            if cylinder:
                bend_prototype(prototype, cylinder, sensors, source)
            group = _replicate(entry, prototype)
            if cylinder:
                refuse_coincident(group, cylinders, source)
                cylinders = as_records(Plane, np.concatenate([cylinders, group]))
            rows_of = {(entry.sensor, entry.name): list(range(len(group)))}
        elif isinstance(entry, WireEntry):
            group = _wires_of_entry(entry, sensors, materials, source)
            rows_of = {(entry.sensor, entry.name): list(range(len(group)))}
        else:
            assert table
            of_table = _wires_of_table if is_wire else _planes_of_table
            group = of_table(entry, table, sensors, materials, source)
            _give_ids(group, entry, table, source)
            rows_of = _rows_by_key(
                table.text("sensor", entry.sensor), table.text("name", entry.name)
            )
        if is_wire:
            orient_lines(group, beam)
        elif any(sensors[name].radius for name, _ in rows_of if name):
            raise source.error("a sensor with a 'radius' is for an entry of 'wires'", "sensor")
        if entry.id is not None:
            group["id"] = entry.id + np.arange(len(group))
        if clash := used_ids.intersection(ids := group["id"].tolist()) - {NO_ID}:
            place = table.row(ids.index(min(clash))) if table and entry.id is None else source
            raise place.error(f"the id {min(clash)} belongs to an earlier plane", "id")
        used_ids.update(ids)
        for (sensor_name, own_name), rows in rows_of.items():
            if sensor_name in drift_tables:
                group["drift_table"][rows] = list(drift_tables).index(sensor_name)
            for name in dict.fromkeys(filter(None, (sensor_name, own_name))):
                by_name.setdefault(name, []).extend(total + row for row in rows)
        groups.append(group)
        total += len(group)
    relations = [records(DriftTable, 0), *drift_tables.values()]
    return PlanesSection(
        as_records(Plane, np.concatenate(groups, dtype=groups[0].dtype)),
        {name: np.array(sorted(indices)) for name, indices in by_name.items()},
        as_records(DriftTable, np.concatenate(relations, dtype=relations[0].dtype)),
    )


def _unrolled(cylinder: CylinderEntry) -> PlaneEntry:
    """Returns the entry of the plane that a cylinder is bent from."""
    shared = {key: x for key, x in cylinder if key in PlaneEntry.model_fields}
    return PlaneEntry.model_construct(size=cylinder.unrolled_size, **shared)


def _rows_by_key(*columns: list[Any]) -> dict[tuple[Any, ...], list[int]]:
    """Returns the rows that have each combination of the values of some columns."""
    rows_of: dict[tuple[Any, ...], list[int]] = {}
    for row, key in enumerate(zip(*columns)):
        rows_of.setdefault(key, []).append(row)
    return rows_of


def _planes_of_table(
    entry: TableEntry,
    table: SurfaceTable,
    sensors: Mapping[str, SensorEntry],
    materials: Mapping[str, Material],
    source: YamlDocument,
) -> RecordArray[Plane]:
    """Returns a plane for each row of a table. Rows of one sensor and material share a prototype.

    A row's own values take precedence over the entry's, and those over its sensor's.
    """
    find_material(materials, entry.material or "vacuum", source.part("material"))
    planes, thickness = blank_planes(len(table)), table.column("thickness")
    table.refuse(thickness < 0, "must not be negative", "thickness")
    keys = table.text("sensor", entry.sensor), table.text("material", entry.material)
    for (name, material, is_own), rows in _rows_by_key(*keys, (thickness >= 0).tolist()).items():
        if name is not None and name not in sensors:
            raise table.row(rows[0]).error(unknown_name_message("sensor", name, sensors), "sensor")
        sensor = sensors.get(name or "")
        if is_own and not (material or (sensor and sensor.material)):
            is_own = False
            if table.lines is not None:  # Whoever made a ROOT file has been told already.
                warn(f"{table.source}: a thickness is not used where a plane has no material")
        # If any row is too thin for its sensor, the thinnest is.
        thinnest = rows[thickness[rows].argmin()]
        shared = _unit_square(material, thickness[thinnest] if is_own else entry.thickness)
        planes[rows] = _make_prototype(shared, sensor, materials, table.row(thinnest))
        if is_own:
            planes["thickness"][rows] = thickness[rows]
    place_rows(table, planes)
    is_described = np.array(list(map(any, zip(*keys, table.text("name", entry.name)))))
    table.refuse(~is_described, "give a sensor or, for a passive plane, a material or a name")
    return planes


def _give_ids(
    planes: RecordArray[Plane], entry: TableEntry, table: SurfaceTable, source: YamlDocument
) -> None:
    """Gives the surfaces of a table its ids, and checks that every sensor gets one."""
    if table.ids is not None and entry.id is not None:
        raise source.error("the table has its own ids", "id")
    is_sensor = planes["kind"] != SensorKind.PASSIVE
    if table.ids is not None:
        planes["id"] = table.ids
        table.refuse(is_sensor & (table.ids == NO_ID), "a plane with a sensor needs an id", "id")
    elif entry.id is None and is_sensor.any():
        raise source.error("the table has no column 'id', so give the id of its first row", "id")


def _wires_of_entry(
    entry: WireEntry,
    sensors: Mapping[str, SensorEntry],
    materials: Mapping[str, Material],
    source: YamlDocument,
) -> RecordArray[Plane]:
    """Returns the wire of an entry, and all its copies."""
    sensor = wire_sensor(entry.sensor, sensors, source)
    group = _make_prototype(_unit_square(), sensor, materials, source)
    stretch_lines(group, np.array([entry.start], float), np.array([entry.to], float))
    for repeat in entry.repeat:
        group = make_repeats(group, repeat)
    return group


def _wires_of_table(
    entry: TableEntry,
    table: SurfaceTable,
    sensors: Mapping[str, SensorEntry],
    materials: Mapping[str, Material],
    source: YamlDocument,
) -> RecordArray[Plane]:
    """Returns a wire for each row of a table."""
    if entry.material is not None or entry.thickness is not None:
        raise source.error("the material of a wire is that of its sensor", "material")
    lines = blank_planes(len(table))
    for (name,), rows in _rows_by_key(table.text("sensor", entry.sensor)).items():
        place = source if name == entry.sensor else table.row(rows[0])
        sensor = wire_sensor(name, sensors, place)
        lines[rows] = _make_prototype(_unit_square(), sensor, materials, place)
    starts, ends = table.vectors(*FIRST_END), table.vectors(*SECOND_END)
    is_point = np.linalg.norm(ends - starts, axis=1) < MIN_WIRE_LENGTH
    table.refuse(is_point, "the two ends of a wire must differ")
    stretch_lines(lines, starts, ends)
    return lines


def _unit_square(material: str | None = None, thickness: float | None = None) -> PlaneEntry:
    """Returns the entry of a prototype that will get its place and its size later."""
    return PlaneEntry.model_construct(
        centre=(0, 0, 0), size=(1, 1), material=material, thickness=thickness
    )


def _make_prototype(
    entry: PlaneEntry,
    sensor: SensorEntry | None,
    materials: Mapping[str, Material],
    source: YamlDocument,
) -> RecordArray[Plane]:
    """Returns an array of the one plane that an entry describes, before any copies are made.

    The plane's own material and thickness take precedence over its sensor's. `source` is the entry
    as it was written, to which errors point.
    """
    slabs = [slab for slab in (entry, sensor) if slab]
    material_name = next((slab.material for slab in slabs if slab.material is not None), None)
    thickness = next((slab.thickness for slab in slabs if slab.thickness is not None), None)
    if (material_name is None) != (thickness is None):
        raise source.error("material and thickness go together, in the plane or in its sensor")
    if entry.layers and entry.layers.offsets and not (sensor and sensor.kind == "wire"):
        raise source.error("only layers of wires have offsets", "layers", "offsets")
    if entry.tiles and sensor and sensor.fan:
        raise source.error("each tile would have a focus of its own; repeat a wedge", "tiles")
    plane = blank_planes(1)
    plane["centre"], plane["axes"] = entry.centre, entry.axes
    plane["half_size"] = entry.outline.max(axis=0)
    if entry.corners:
        set_outline(plane, entry.outline)
    if entry.ring:
        plane["ring_radii"] = entry.ring[INNER_RADIUS] or -np.inf, entry.ring[OUTER_RADIUS]
    plane["thickness"], plane["stays_thin"] = thickness or 0, entry.thin
    material = find_material(materials, material_name or "vacuum", source.part("material"))
    plane["material"] = material.constants()
    if sensor:
        plane["kind"], plane["coordinates"] = sensor.sensor_kind, sensor.coordinates
        if sensor.fan:
            plane["fan_focus"], plane["fan_radius"] = sensor.fan.focus, sensor.fan.radius
        plane["sigma"], plane["stereo"] = sensor.errors, sensor.stereo or 0
        plane["sigma_t"], plane["offset"] = sensor.time_error, sensor.offset or 0
        plane["signal_speed"] = (sensor.drift or sensor).signal_speed or np.inf
        plane["pitch"], plane["depth"] = sensor.cell_width, sensor.depth or sensor.cell_width
        plane["amp_variance"], plane["energy_is_corrected"] = (
            sensor.amp_variance,
            bool(sensor.corrected),
        )
        if sensor.amp_resolution and not (thickness or 0) * material.density > 0:
            raise source.error("a sensor with an amp_resolution needs a material and a thickness")
    return plane


def _replicate(entry: PlaneEntry, prototype: RecordArray[Plane]) -> RecordArray[Plane]:
    """Returns all the planes of an entry: its tiles or layers, and the repeats of those."""
    group = prototype
    if entry.tiles:
        group = make_tiles(group, entry.tiles)
    if entry.layers:
        group = make_layers(group, entry.outline, entry.layers)
    for repeat in entry.repeat:
        group = make_repeats(group, repeat)
    return group
