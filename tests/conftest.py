"""Settings for the whole suite, and the problems that many files share."""

import os

# Read at import, and inherited by the worker processes that tests start.
os.environ.update(
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
    MPLBACKEND="Agg",
    SCIPY_ARRAY_API="1",  # without it scikit-learn skips its array API check
)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from cmtf_sklearn import CMTF, CMTFALS
from cmtf_sklearn.datasets import make_coupled

# A pytest plugin may have loaded BLAS before this file was read.
threadpool_limits(1)

SIZES = {"A": 20, "B": 8, "C": 7, "V": 6, "W": 9}
LAYOUTS = {
    "scenario1": {"X": "ABC", "Y": "AV"},
    "scenario2": {"X": "ABC", "Y": "AVW"},
    "scenario3": {"X": "ABC", "Y": "AV", "Z": "BW"},
    "figure1": {"X": "ABC", "Y": "AV", "Z": "CC"},
    "all_shared": {"X": "ABC", "Y": "AV", "Z": "BV"},
}


@pytest.fixture(params=[CMTF, CMTFALS])
def Estimator(request):
    return request.param


@pytest.fixture
def pair():
    """A 20 x 6 x 5 tensor and a 20 x 4 matrix, of rank 2 with some noise."""
    data, _ = make_coupled(
        [(20, 6, 5), (20, 4)],
        n_components=2,
        weights={"block0": [30, 15], "block1": [20, 10]},
        random_state=0,
    )
    return tuple(data.blocks.values())


@pytest.fixture(params=LAYOUTS)
def layout(request):
    """The name of each way of coupling blocks that the paper mentions."""
    return request.param


@pytest.fixture
def planted():
    """A function that gives data of rank 3 in one of the layouts, and its truth."""

    def make(layout="scenario1", random_state=0, **options):
        modes = {name: tuple(each) for name, each in LAYOUTS[layout].items()}
        weights = {"X": [9, 6, 4], "Y": [5, 4, 2], "Z": [4, -3, 2]}
        return make_coupled(
            {name: [SIZES[mode] for mode in each] for name, each in modes.items()},
            modes=modes,
            weights={name: weights[name] for name in modes},
            random_state=random_state,
            **options,
        )

    return make


@pytest.fixture
def assert_same_factors():
    """A function that compares two fits' factors, signs and order included."""

    def check(first, second, atol=0.0):
        assert first.factors_.keys() == second.factors_.keys()
        for mode, factor in first.factors_.items():
            assert np.isfinite(factor).all()
            assert_allclose(factor, second.factors_[mode], 0, atol, err_msg=mode)

    return check
