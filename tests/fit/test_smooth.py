"""`smooth`: its algebra against dense formulas, and what it must achieve."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._model.objective.smooth_prior import SmoothPrior
from cmtf_sklearn._model.objective.smoothing import Smoothness
from cmtf_sklearn._utils.roughness import Chains, CoupledRows, Roughness, bending_at

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed")
PLACES = np.array([3.0, 0, 1, 7.5, 4, 5.5, 9, 2.2])


def test_roughness_is_about_the_integral_of_the_squared_second_derivative():
    places = np.random.default_rng(0).permutation(np.linspace(0, 1, 200) ** 1.5)
    K, wave = Roughness.along(places).matrix, np.sin(2 * np.pi * places)
    assert wave @ K @ wave * 199**3 == pytest.approx((2 * np.pi) ** 4 / 2, rel=0.01)
    assert abs(K @ (2 - 3 * places)).max() < 1e-9


def test_the_banded_solves_are_the_dense_ones():
    rng, roughness = np.random.default_rng(0), Roughness.along(PLACES)
    K, stiffness = roughness.matrix.toarray(), np.array([0.5, 30, 0])
    diagonal, rhs = rng.random((8, 3)), rng.normal(size=(8, 3))
    chains = Chains(roughness, diagonal, stiffness)
    for r in range(3):
        inverse = np.linalg.inv(np.diag(diagonal[:, r]) + stiffness[r] * K)
        assert_allclose(chains.variances()[:, r], np.diag(inverse))
        assert_allclose(chains.solve(rhs)[:, r], inverse @ rhs[:, r])
        assert chains.log_determinants[r] == pytest.approx(
            -np.linalg.slogdet(inverse)[1]
        )
    roots = rng.normal(size=(8, 3, 4))
    gram = roots @ roots.swapaxes(1, 2)
    rows = CoupledRows(roughness, gram, stiffness).solve(rhs)
    assert_allclose(np.einsum("irs,is->ir", gram, rows) + stiffness * (K @ rows), rhs)
    fibres = rng.normal(size=(2, 8, 3))
    bent = roughness.in_fibres(fibres.shape, 1).matrix @ fibres.ravel()
    assert_allclose(bent, (K @ fibres).ravel())


@pytest.mark.parametrize("new", [-0.5, 0.4, 4.7, 8, 10])
def test_a_further_row_is_drawn_to_where_it_bends_least(new):
    rows = np.random.default_rng(0).normal(size=(8, 2))
    a, b = bending_at(PLACES, rows, np.array([new]))
    last = Roughness.along(np.append(PLACES, new)).matrix.toarray()[-1]
    assert_allclose((b / a)[0], -last[:-1] @ rows / last[-1])


def test_revising_the_prior_maximises_the_marginal_likelihood():
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 60)
    course, information = (
        Smoothness(Roughness.along(places), None),
        5 + 20 * rng.random(60),
    )
    measured = rng.normal(2 + np.sin(15 * places), information**-0.5)

    def covariance(precision, of_mean, stiffness):
        inner = precision * np.eye(60) + stiffness * course.roughness.matrix.toarray()
        return np.linalg.inv(inner) + 1 / of_mean

    def evidence(*settings):
        total = covariance(*settings) + np.diag(1 / information)
        charge = np.log(settings[2]) / 2  # the parameter that smoothness pays
        return stats.multivariate_normal(cov=total).logpdf(measured) - charge

    prior = SmoothPrior(60, np.ones(1), np.ones(1), course, np.ones(1))
    for _ in range(100):
        settings = np.ravel([prior.precision, prior.mean_precision, prior.stiffness])
        spread = np.linalg.inv(
            np.linalg.inv(covariance(*settings)) + np.diag(information)
        )
        mean, found = (
            spread @ (information * measured),
            prior.marginals(information[:, None]),
        )
        prior = prior.updated(mean[:, None], information[:, None])
    assert_allclose(found.variances[:, 0], np.diag(spread), rtol=1e-5)
    for change in [*(1 + 0.2 * np.eye(3)), *(1 - 0.2 * np.eye(3))]:
        assert evidence(*settings * change) < evidence(*settings)


def visits(smooth=True, share=0.15, noise=0.3, positive=False, offsets=0, seed=0):
    """Return 30 subjects x 8 markers x 60 shuffled days, and the truth."""
    rng = np.random.default_rng(seed)
    days = rng.permutation(np.cumsum(rng.integers(1, 9, 60)))
    time = (
        np.c_[np.sin(days / 40), np.cos(days / 25)]
        if smooth
        else rng.normal(size=(60, 2))
    )
    factors = rng.normal(size=(30, 2)), rng.normal(size=(8, 2)), time
    true = np.einsum("ir,jr,kr->ijk", *(abs(f) if positive else f for f in factors))
    true = true / true.std() + offsets * rng.normal(size=(8, 1)) * (2 + days / 300)
    seen = rng.random((30, 1, 60)) < share
    seen[:, :, :8] = False
    return np.where(seen, rng.normal(true, noise), np.nan), days, true


def dataset(block, days):
    return CoupledDataset(
        {"X": block}, modes={"X": ("subject", "marker", "day")}, labels={"day": days}
    )


def error(fit, true):
    return np.sqrt(np.mean((fit.reconstruct("X") - true) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0},
        {"smooth": {"day": 10}},
        {"nonnegative": True},
        {"offsets": "features", "block_weights": "feature_noise"},
        {"n_components": 4},
    ],
    ids=str,
)
def test_days_without_a_visit_are_interpolated(Estimator, options):
    block, days, true = visits(
        positive="nonnegative" in options, offsets="offsets" in options
    )
    model = Estimator(2, smooth="day").set_params(**options).fit(dataset(block, days))
    plain = (
        Estimator(2).set_params(**options | {"smooth": None}).fit(dataset(block, days))
    )
    assert error(model.decomposition_, true) < min(
        0.2, error(plain.decomposition_, true) / 2
    )
    assert model.n_components_ == 2
    assert options.get("alpha") == 0 or plain.stop_reason_ != "max_iter"
    assert "nonnegative" not in options or model.factors_["day"].min() >= 0


def test_learning_costs_little_where_nothing_is_smooth(Estimator):
    block, days, true = visits(smooth=False, share=0.4)
    fits = (Estimator(2, smooth=s).fit(dataset(block, days)) for s in ("day", None))
    smooth, plain = (error(fit.decomposition_, true) for fit in fits)
    assert smooth < 1.05 * plain


@pytest.mark.slow
@pytest.mark.parametrize("alpha", ["auto", 0])
def test_a_greater_strength_bends_less(Estimator, alpha):
    block, days, _ = visits(share=0.6)
    K, data = Roughness.along(days * 1.0).matrix, dataset(block, days)
    fits = [
        Estimator(2, alpha=alpha, smooth={"day": s}).fit(data) for s in (0.1, 100, 1e4)
    ]
    bent = [np.vdot(f.factors_["day"], K @ f.factors_["day"]) for f in fits]
    assert bent[0] > 2 * bent[1] > 4 * bent[2]


def test_exact_data_stays_exact(Estimator):
    block, days, _ = visits(smooth=False, share=0.7, noise=0)
    assert Estimator(2, smooth="day").fit(dataset(block, days)).r2_["X"] > 1 - 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["sparse", "dask", "dates", "periods", "units", "sorted"]
)
def test_storage_units_and_order_change_nothing(Estimator, kind):
    block, days, _ = visits(share=0.3)
    model, order = Estimator(2, smooth="day"), np.arange(60)
    expected = model.fit(dataset(block, days)).decomposition_.reconstruct("X")
    if kind == "sparse":
        seen = ~np.isnan(block)
        block = SparseBlock(seen.nonzero(), block[seen], block.shape, absent="missing")
    elif kind == "dask":
        block = pytest.importorskip("dask.array").from_array(block, (30, 8, 35))
    elif kind == "periods":
        days = pytest.importorskip("pandas").to_datetime(days, unit="D").to_period("D")
    elif kind == "sorted":
        order = np.argsort(days)
        block, days = block[:, :, order], days[order]
    else:
        days = (
            np.datetime64("2024-01-01") + days if kind == "dates" else days * 1e-7 + 3
        )
    found = model.fit(dataset(block, days)).decomposition_.reconstruct("X")
    assert_allclose(found, expected[:, :, order], atol=0.02)


def test_a_search_takes_smoothness_and_the_model_pickles():
    block, days, _ = visits(share=0.1, noise=0.6)
    data = dataset(block, days)
    search = GridSearchCV(CMTF(2), {"smooth": [None, "day"]}, cv=3).fit(data)
    assert search.best_params_ == {"smooth": "day"}
    copy = pickle.loads(pickle.dumps(search.best_estimator_))
    assert_array_equal(copy.transform(data), search.transform(data))


@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0}, {"offsets": "features"}], ids=str
)
@pytest.mark.parametrize("measured", [False, True])
def test_extend_gives_rows_between_the_fitted_days(options, measured):
    block, days, true = visits(share=0.5, noise=0.1, offsets="offsets" in options)
    old = (np.argsort(np.argsort(days)) % 3 < 2) | (days == days.max())
    model = CMTF(2, smooth="day", **options).fit(dataset(block[:, :, old], days[old]))
    new = dataset(block[:, :, ~old] * (1 if measured else np.nan), days[~old])
    found = model.extend(new).reconstruct("X")[:, :, old.sum() :]
    assert np.sqrt(np.mean((found - true[:, :, ~old]) ** 2)) < 0.08


def test_what_cannot_be_smooth():
    block, days, _ = visits()
    with pytest.raises(
        ValueError, match="numbers or dates as the labels of mode 'day'"
    ):
        CMTF(smooth="day").fit(dataset(block, days.astype(str)))
    with pytest.raises(ValueError, match="finite numbers"):
        CMTF(smooth="day").fit(dataset(block, np.append(days[1:], np.nan)))
    with pytest.raises(ValueError, match="the sample mode 'subject'"):
        CMTF(smooth="subject").fit(dataset(block, days))
    with pytest.raises(ValueError, match="both fixed and smooth"):
        CMTF(1, smooth="day", fixed={"day": days[:, None]}).fit(dataset(block, days))


@pytest.mark.parametrize("offsets", [None, "features"])
def test_pure_noise_leaves_no_component(Estimator, offsets):
    data = dataset(np.random.default_rng(0).normal(size=(20, 6, 15)), np.arange(15))
    with pytest.warns(UserWarning, match="no component"):
        model = Estimator(2, smooth="day", offsets=offsets).fit(data)
    later = dataset(np.full((20, 6, 1), np.nan), [7.5])
    assert abs(model.extend(later).reconstruct("X")).max() < 0.5


def test_a_given_strength_when_no_component_survives(Estimator):
    noise = np.random.default_rng(0).normal(size=(1, 6, 8))
    model = Estimator(smooth={"block0_2": 0.1}, offsets="features")
    with pytest.warns(UserWarning, match="supports no component"):
        assert model.fit(noise).n_components_ == 0


@pytest.mark.parametrize("seed", range(4))
def test_offsets_do_not_take_the_scores_on_days_of_each_samples_own(seed):
    rng = np.random.default_rng(seed)
    scores, seen = rng.normal(size=(40, 1, 1)), rng.random((40, 1, 200)) < 0.025
    X = np.where(seen, rng.normal(scores + np.c_[:4], 0.3, (40, 4, 200)), np.nan)
    model = CMTF(1, offsets="features", smooth="block0_2").fit(X)
    has_data = seen.any(axis=(1, 2))
    found = model.transform(X)[has_data, 0]
    assert abs(np.corrcoef(found, scores[has_data].ravel())[0, 1]) > 0.99
    assert model.n_iter_ < 200
