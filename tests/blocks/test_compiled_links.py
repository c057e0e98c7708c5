"""The compiled losses with a link, and the threads that share their tiles."""

from concurrent.futures import ThreadPoolExecutor
from threading import get_ident

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from cmtf_sklearn import CMTF
from cmtf_sklearn._blocks import elementary
from cmtf_sklearn._blocks.losses import LOSSES
from cmtf_sklearn._blocks.threads import each_tile, tiles_in_parallel

LINKED = "poisson", "negative_binomial", "bernoulli"
SHAPE = 150, 200


def blas_threads():
    return {
        each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
    }


def test_exp_and_log1p_are_as_accurate_as_numpy():
    rng = np.random.default_rng(0)
    x = rng.uniform(-700, 700, SHAPE)
    assert elementary.kernels_for(x)
    for values in x, x / 700:
        assert_allclose(elementary.exp(values), np.exp(values), rtol=1e-15)
    for values in np.exp(x), np.exp(x / 100), np.expm1(-abs(x) / 25), x / 701, 0 * x:
        assert_allclose(elementary.log1p(values), np.log1p(values), rtol=1e-15)
    assert np.isnan([elementary.exp(np.nan * x), elementary.log1p(np.nan * x)]).all()


@pytest.mark.parametrize("name", LINKED)
@pytest.mark.parametrize("kind", [None, bool, float])
@pytest.mark.parametrize("spread", [2, 30])  # the larger passes the limit of exp
def test_one_pass_gives_the_plain_formulas(name, kind, spread, monkeypatch):
    rng, loss = np.random.default_rng(0), LOSSES[name]
    x = rng.poisson(2, SHAPE).clip(0, 1 if name == "bernoulli" else None).astype(float)
    m, theta = rng.normal(0, spread, SHAPE), [rng.lognormal(size=(1, SHAPE[1]))]
    theta *= name == "negative_binomial"
    weights = kind and rng.integers(3, size=SHAPE).astype(kind)
    total, slopes = loss.weighted(x, m.copy(), weights, *theta)
    monkeypatch.setattr(elementary, "compiled_module", lambda name: None)
    by = 1 if weights is None else weights
    costs = loss.value(x, m, *theta) - loss.constant(x, *theta)
    assert total == pytest.approx(np.sum(by * costs), rel=1e-11)
    assert_allclose(slopes, by * loss.derivative(x, m, *theta), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("loss", LINKED)
def test_a_fit_is_the_same_on_any_number_of_threads(loss):
    rng = np.random.default_rng(0)
    X = rng.poisson(np.exp(rng.normal(size=(400, 1)) * rng.normal(0, 0.5, (1, 300))))
    X = np.where(rng.random(X.shape) < 0.1, np.nan, X > 0 if loss == "bernoulli" else X)
    found = []
    for count in 1, 3:
        with threadpool_limits(count):
            before = blas_threads()
            found.append(CMTF(1, loss=loss, offsets="features").fit(X).loss_curve_)
            assert blas_threads() == before
    assert_array_equal(*found)


def test_the_threads_are_given_back_after_an_error_and_beside_another_fit():
    def another_fit():
        with tiles_in_parallel():
            return set(each_tile(lambda _: get_ident(), range(50))) == {get_ident()}

    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before = blas_threads()
        with pytest.raises(ZeroDivisionError), tiles_in_parallel():
            assert other.submit(another_fit).result()
            assert blas_threads() == {1}
            assert get_ident() not in each_tile(lambda _: get_ident(), range(50))
            list(each_tile(lambda n: 1 / n, range(50)))
        assert blas_threads() == before
