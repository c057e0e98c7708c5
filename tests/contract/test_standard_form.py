"""The order and signs of the components depend on nothing but the data's content."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn import CoupledDataset

pytestmark = pytest.mark.filterwarnings("error")

# Two fits that round differently stop at slightly different points.
CLOSE = 1.5e-3


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_every_order_and_the_unit_at_once(Estimator, planted, layout, missing):
    seed = sum(layout.encode()) + int(10 * missing)
    data, _ = planted(layout, missing=missing, random_state=seed)
    first, rng = Estimator(3).fit(data), np.random.default_rng(seed)
    rows = {mode: rng.permutation(len(f)) for mode, f in first.factors_.items()}
    unit, blocks, modes = 1e12 if missing else 1e-12, {}, {}
    for name, given in reversed(data.modes.items()):
        block = unit * data.blocks[name][np.ix_(*(rows[mode] for mode in given))]
        # A repeated mode keeps its order, or the block would be another.
        axes = np.roll(np.arange(len(given)), int(len(set(given)) == len(given)))
        blocks[name] = block.transpose(axes).copy()
        modes[name] = tuple(given[axis] for axis in axes)
    other = CoupledDataset(blocks, modes=modes, sample_mode="A")
    second = Estimator(3).fit(other)

    for mode, factor in first.factors_.items():
        assert_allclose(second.factors_[mode], factor[rows[mode]], atol=CLOSE)
    for name, weights in first.weights_.items():
        assert_allclose(second.weights_[name] / unit, weights, rtol=10 * CLOSE)
    assert second.loss_ / unit**2 == pytest.approx(first.loss_, rel=CLOSE)
    assert second.r2_ == pytest.approx(first.r2_, abs=CLOSE)
    scores = first.transform(data)[rows["A"]]
    assert_allclose(second.transform(other) / unit, scores, atol=10 * CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("init", ["svd", "given"])
def test_n_jobs(Estimator, planted, assert_same_factors, init):
    data, truth = planted(missing=0.2)
    options = {"init": truth if init == "given" else init, "n_init": 3}
    serial, again, parallel = (
        Estimator(3, n_jobs=n_jobs, random_state=5, **options).fit(data)
        for n_jobs in (None, 1, 2)
    )
    assert_same_factors(serial, again)
    assert_same_factors(serial, parallel, atol=1e-9)
    assert serial.n_iter_ == parallel.n_iter_


def test_svd_start_does_not_depend_on_the_seed(Estimator, pair, assert_same_factors):
    fits = (Estimator(random_state=seed).fit(CoupledDataset(pair)) for seed in (0, 1))
    assert_same_factors(*fits)
