"""Writes a geometry as a YAML file."""

from pathlib import Path

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.documents import to_yaml
from trackreco.errors import InputError
from trackreco.io.streams import STANDARD, is_pipe, writing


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
                np.savetxt(table, np.hstack([grid, field_map.values]), "%.17g")
            key = next(key for key in data if key.lower() == "field")
            data[key] = {k: beside.name if k.lower() == "file" else x for k, x in data[key].items()}
        stream.write(to_yaml(data).encode())
