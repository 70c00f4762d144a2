import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackreco import InputError
from trackreco.core.particles import particle_by_name
from trackreco.core.units import UNITS, parse_quantity


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [
        ("300 um", "length", 0.3),
        ("300µm", "length", 0.3),
        ("1e-3", "length", 1e-3),
        ("10 kG", "field", 1),
        ("90°", "angle", math.pi / 2),
        ("250 MeV/c", "momentum", 0.25),
        ("100 ps", "time", 0.1),
        ("99.5 %", "fraction", 0.995),
    ],
)
def test_units(text, dimension, value):
    assert parse_quantity(text, dimension) == pytest.approx(value)


@given(st.floats(-1e9, 1e9), st.sampled_from(list(UNITS["length"])), st.sampled_from(["", " "]))
def test_any_number_may_carry_a_unit(number, unit, space):
    assert parse_quantity(f"{number!r}{space}{unit}", "length") == number * UNITS["length"][unit]


@pytest.mark.parametrize(
    ("value", "dimension", "cause"),
    [
        (7.5, "angle", "needs a unit"),
        ("3 T", "length", "unknown unit of length 'T'"),
        ("1,5", "length", "ambiguous"),
        (float("nan"), "length", "finite number"),
        (True, "length", "finite number"),
    ],
)
def test_what_is_no_quantity_is_refused(value, dimension, cause):
    with pytest.raises(InputError, match=cause):
        parse_quantity(value, dimension)


def test_masses_are_in_gev_and_those_of_nuclei():
    assert particle_by_name("K0S").mass == pytest.approx(0.497611, abs=2e-5)
    assert particle_by_name("deuteron").mass == pytest.approx(1.875613, abs=1e-6)
    assert particle_by_name("-211") == particle_by_name("pi-")
