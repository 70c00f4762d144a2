import re
import sys

from helpers import ROOT, run


def test_damaged_input_is_read_or_refused_within_the_caps(tmp_path):
    line = f"{sys.executable} {ROOT}/benchmarks/fuzz.py --cases 400"
    said = run(f"{line} >&2", tmp_path, OPENBLAS_NUM_THREADS="1").stderr
    assert len(re.findall(r": [1-9]\d* read, [1-9]\d* refused, 0 failed", said)) == 6
