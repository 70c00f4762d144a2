"""Reads and writes geometries: built in, as YAML files, or in the header of a ROOT file."""

import os
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.maps import UNSTATED
from trackreco.documents import Document, parse_yaml, read_yaml, to_yaml
from trackreco.errors import InputError, unknown
from trackreco.io.field_maps import COLUMNS, DIMENSIONS, read_map, restore_map
from trackreco.io.streams import STANDARD, is_pipe, writing


def restore_geometry(stored: dict[str, Any], source: str) -> Geometry:
    document = Document(stored["yaml"], f"the geometry in {source}")
    return Geometry(document, lambda _: restore_map(stored["field_map"]))


def built_in_geometries() -> dict[str, Any]:
    files = sorted(resources.files("trackreco.geometries").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".yaml"): file for file in files if file.name.endswith(".yaml")}


def load_geometry(name: str | os.PathLike[str]) -> Geometry:
    """A built-in detector by its name, or the detector in a YAML file."""
    path, built_in = Path(name), built_in_geometries()
    if isinstance(name, str) and name in built_in:
        document = parse_yaml(built_in[name].read_text("utf-8"), f"built-in {name}.yaml")
    elif path.exists():
        document = read_yaml(path)
    else:
        raise InputError(
            f"{name}: no such file, and {unknown('built-in detector', name, built_in)}"
        )
    return Geometry(document, lambda file: read_map(path.parent / file))


def write_geometry(geometry: Geometry, path: str) -> None:
    """A field map goes beside it, since the map's own file may be gone or somewhere else."""
    data = dict(geometry.document.data)
    with writing(path) as stream:
        if field_map := geometry.field_map:
            if path == STANDARD or is_pipe(path):
                raise InputError("a geometry with a field map needs a file; name one with -o")
            beside = Path(path).with_suffix(".field.txt")
            grid = np.stack(np.meshgrid(*field_map.knots, indexing="ij"), axis=-1).reshape(-1, 3)
            with writing(str(beside)) as table:
                units = [field_map.units.get(dimension, UNSTATED) for dimension in DIMENSIONS]
                names = [
                    n if unit == UNSTATED else f"{n}[{unit}]" for n, unit in zip(COLUMNS, units)
                ]
                np.savetxt(
                    table,
                    np.hstack([grid, field_map.values]),
                    "%.17g",
                    header=" ".join(names),
                    encoding="utf-8",
                )
            key = next(key for key in data if key.lower() == "field")
            data[key] = {k: beside.name if k.lower() == "file" else x for k, x in data[key].items()}
        stream.write(to_yaml(data).encode())
