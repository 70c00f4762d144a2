import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from trackreco.numerics.decimal_scaling import rescale


@given(st.integers(1 - 10**15, 10**15 - 1), st.integers(-12, 0), st.integers(-9, 0))
def test_a_decimal_number_is_converted_as_if_it_had_been_typed_so(digits, exponent, shift):
    typed, moved = (float(f"{digits}e{e}") for e in (exponent, exponent + shift))
    assert rescale(np.array([typed]), 10.0**shift)[0] == moved
    assert rescale(np.array([moved]), 10.0**-shift)[0] == typed


@given(st.floats(-1e290, 1e290), st.sampled_from([1e-18, 1e-3, 10.0, 1e9, np.pi / 180, 1e-30]))
def test_any_number_is_right_to_rounding(value, factor):
    values = np.array([value, np.nan, np.inf])
    np.testing.assert_allclose(rescale(values, factor), values * factor, rtol=1e-15, atol=1e-320)
