"""The threads of the Numba kernels."""

import pytest

numba = pytest.importorskip("numba")
from cmtf_sklearn._blocks import kernels_numba  # noqa: E402


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="there is one core")
def test_set_num_threads_is_honoured():
    def shares():
        return kernels_numba._sum_over_threads(lambda part: [1], 10**6, 10)[0]

    assert shares() > 1
    numba.set_num_threads(1)
    try:
        assert shares() == 1
    finally:
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
