"""Records: their layout, their use in kernels, and what mypy makes of them."""

import ast
import importlib
import pkgutil
import sys
from collections import Counter
from typing import Annotated

import numpy as np
import pytest

import trackreco
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import append, scratch, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import (
    Int32,
    Record,
    StateMatrix,
    Vector3,
    collect_records,
    records,
    stored,
)

from helpers import ROOT, run

SOURCES = sorted((ROOT / "trackreco").rglob("*.py"))
MISUSE = """
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray

class Vertex(Record):
    tracks: int

@kernel
def count(vertices: RecordArray[Vertex], chosen: IntArray) -> None:
    vertices[0].tracks = vertices[1:][0].tracks + 1
    vertices["tracks"]
    vertices[chosen[0]].traks
    vertices["track"]
    vertices[0].tracks = 0.5
"""


class Point(Record):
    position: Vector3
    hit: Int32


class Estimate(Record):
    point: Point
    covariance: StateMatrix
    extra: Annotated[Vector, stored(2, element=np.float32)]


def test_the_class_gives_the_layout():
    point = [("position", "f8", 3), ("hit", "i4")]
    assert Estimate.dtype == [("point", point), ("covariance", "f8", (5, 5)), ("extra", "f4", 2)]

    class Timed(Estimate, state_size=7):
        t: float

    class Padded(Point, aligned=True):
        pass

    class Lanes(Estimate, lanes=("extra", "point.position")):
        count: int

    assert Timed.dtype["covariance"].shape == (7, 7)
    assert Timed._fields == Timed.dtype.names == ("point", "covariance", "extra", "t")
    assert (Point.dtype.itemsize, Padded.dtype.itemsize) == (28, 32)
    assert Lanes.dtype == [
        ("extra", "f4", (2, 16)),
        ("point", [("position", "f8", (3, 8))]),
        ("count", "i8"),
    ]
    assert all(records(Lanes, count).ctypes.data % 64 == 0 for count in range(1, 9))


@kernel
def points_on_a_line(count, points):
    last, written = scratch(Point), 0
    for k in range(count):
        store(last, Point((1.0 * k, 0.0, 2.0), k))
        written = append(points, written, Point((last.position[0], 1.0, 2.0), last.hit + 1))
    return written


def test_a_kernel_makes_records_as_tuples_and_gets_room_for_all():
    points = collect_records(Point, 1, lambda points: points_on_a_line(100, points))
    np.testing.assert_array_equal(points["position"], [[k, 1, 2] for k in range(100)])
    np.testing.assert_array_equal(points["hit"], np.arange(1, 101))


def test_no_field_hides_behind_an_attribute_of_numpy():
    """Without compilation, `record.size` would be NumPy's size and not the field."""
    for module in pkgutil.walk_packages(trackreco.__path__, "trackreco."):
        importlib.import_module(module.name)
    classes, hidden = [Record], []
    for record in classes:
        classes += record.__subclasses__()
        hidden += [(record, name) for name in record.dtype.names if hasattr(np.record, name)]
    assert len(classes) > 80
    assert hidden == []


def test_no_two_classes_have_one_name():
    trees = (ast.parse(file.read_text()) for file in SOURCES)
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_field_says_what_it_means():
    silent = []
    for file in SOURCES:
        lines = (text := file.read_text()).splitlines()
        for node in ast.parse(text).body:
            if isinstance(node, ast.ClassDef) and {"Record", "NamedTuple"} & set(
                map(ast.unparse, node.bases)
            ):
                silent += [
                    f"{node.name}.{field.target.id}"
                    for field in node.body
                    if isinstance(field, ast.AnnAssign)
                    and "  # " not in lines[field.end_lineno - 1]
                    and not lines[field.lineno - 2].lstrip().startswith("#")
                ]
    assert silent == []


@pytest.mark.validation
def test_mypy_finds_the_misuse_of_fields(tmp_path):
    pytest.importorskip("mypy", reason="`make lint` installs mypy")
    (tmp_path / "misuse.py").write_text(MISUSE)
    report = run(f"{sys.executable} -m mypy {tmp_path / 'misuse.py'}", ROOT, status=1).stdout
    errors = [line for line in report.splitlines() if "misuse.py:" in line and ": error: " in line]
    assert [int(line.split(":")[1]) for line in errors] == [13, 14, 15]
