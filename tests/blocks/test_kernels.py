"""The Numba kernels against SciPy's, at ranks that fill their vectors or do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn._blocks import kernels_scipy

numba = pytest.importorskip("numba")
from cmtf_sklearn._blocks import kernels_numba  # noqa: E402


@pytest.mark.parametrize("rank", [1, 4, 5, 11, 32])
@pytest.mark.parametrize("shape", [(30, 17), (9, 8, 7)], ids=str)
def test_both_kernels_agree(shape, rank):
    rng = np.random.default_rng(rank)
    coords = [rng.integers(size, size=301, dtype=np.int32) for size in shape]
    values, weights = rng.random((2, 301))
    factors = [rng.normal(size=(size, rank)) for size in shape]

    def results(kernels):
        squares, sums = kernels.products(coords, values, factors, True, weights)
        yield from (squares, *sums, kernels.entries(coords, factors))
        yield from kernels.normal_equations(coords, weights, values, factors, 1)
        yield kernels.times(coords[:2], values, shape[0], factors[1])

    for pair in zip(results(kernels_numba), results(kernels_scipy), strict=True):
        assert_allclose(*pair, atol=1e-10)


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
