import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from trackreco.evaluation.accumulators import CountDistribution


@given(st.lists(st.integers(0, 5) | st.integers(0, 10**6), min_size=1), st.integers(0, 9))
def test_the_median_of_whole_counts_is_exact_in_any_chunks(counts, cut):
    first, second = (
        CountDistribution(np.array(part, int)) for part in (counts[:cut], counts[cut:])
    )
    assert (first + second).summary()["median"] == np.median(counts)
