from typing import Annotated

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackreco.numerics.algebra import curvilinear_axes, invert, norm, normalise, where
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula, store
from trackreco.numerics.gather_scatter import gather, scatter
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import (
    Float32Lanes,
    Int32,
    Matrix3,
    Record,
    records,
    stored,
    stored_in_lanes,
)
from trackreco.numerics.simd import FLOAT32_LANES


class Results(Record):
    inverse: Matrix3
    jacobian: Matrix3
    logarithm: float


class Problem(Results):
    matrix: Matrix3


class ProblemInSingles(Record):
    inverse: Annotated[Matrix, stored_in_lanes(3, 3)]
    jacobian: Annotated[Matrix, stored_in_lanes(3, 3)]
    logarithm: Float32Lanes
    matrix: Annotated[Matrix, stored_in_lanes(3, 3)]


def curved(x):
    return normalise(x) / (1 + x[0] ** 2) - x / 3


@formula
def mixed(row):
    first = row.matrix[0, 0]
    logarithm = where(first > 4, np.log(first * 1e-9), -np.log(norm(row.matrix[1])))
    return Results(invert(row.matrix)[0], differentiate(curved, row.matrix[0])[1], logarithm)


@kernel
def apply(rows):
    for row in rows:
        store(row, mixed(row))


def test_one_formula_gives_the_same_in_python_in_scalars_and_in_lanes():
    roots = np.random.default_rng(1).normal(size=(FLOAT32_LANES, 3, 3))
    scalars = records(Problem, FLOAT32_LANES)
    lanes = records(ProblemInSingles, 1)
    scalars["matrix"] = roots @ roots.transpose(0, 2, 1) + np.eye(3)
    lanes["matrix"] = np.moveaxis(scalars["matrix"], 0, -1)
    apply(scalars)
    apply(lanes)
    np.testing.assert_allclose(scalars["inverse"], np.linalg.inv(scalars["matrix"]), atol=1e-13)
    for name, expected in zip(Results._fields, zip(*map(mixed, scalars))):
        np.testing.assert_allclose(scalars[name], np.array(expected, float), atol=1e-13)
        np.testing.assert_allclose(
            np.moveaxis(lanes[name][0], -1, 0), scalars[name], rtol=1e-6, atol=2e-6
        )


@given(st.tuples(*[st.floats(0.1, 3)] * 3))
def test_dual_numbers_match_finite_differences(point):
    x, h = np.array(point), 1e-6
    numeric = np.array([(curved(x + h * e) - curved(x - h * e)) / (2 * h) for e in np.eye(3)]).T
    np.testing.assert_allclose(differentiate(curved, x)[1], numeric, atol=1e-7)


@pytest.mark.parametrize("normal", [*np.eye(3), *-np.eye(3), normalise(np.array([1.0, -5, 2]))])
def test_axes_have_no_pole(normal):
    axes = curvilinear_axes(normal)
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-15)
    np.testing.assert_allclose(np.cross(axes[0], axes[1]), normal, atol=1e-15)


class Nested(Record):
    c: Annotated[Matrix, stored(2, 2)]


class Row(Record):
    id: Int32
    a: Annotated[Vector, stored(11)]
    gap: float
    b: Nested


class Block(Row, lanes=("a", "b")):
    pass


@formula
def logarithms(block):
    return np.array([np.log(x) for x in block.a])


@kernel
def through_lanes(rows, sources, goals, blocks):
    gather(blocks[0], rows, sources)
    blocks[1] = blocks[0]
    store(blocks[1].a, logarithms(blocks[0]))
    scatter(blocks[1], rows, goals, "a")


def test_rows_go_into_lanes_of_doubles_and_back():
    rows, blocks, random = records(Row, 20), records(Block, 2), np.random.default_rng(2)
    rows["a"], rows["b"]["c"] = np.exp(random.normal(0, 30, (20, 11))), random.random((20, 2, 2))
    before, sources, goals = rows.copy(), np.array([3, 3, 19, 0, -1, 7, 8, 2]), np.arange(10, 18)
    goals[4] = -1
    through_lanes(rows, sources, goals, blocks)
    gathered = np.moveaxis(blocks["b"]["c"][0], -1, 0)
    np.testing.assert_array_equal(
        gathered, before["b"]["c"][sources] * (sources >= 0)[:, None, None]
    )
    before["a"][goals[goals >= 0]] = np.log(before["a"][sources[goals >= 0]])
    np.testing.assert_allclose(rows["a"], before["a"], rtol=1e-15)
    assert (rows[["id", "gap", "b"]] == before[["id", "gap", "b"]]).all()
