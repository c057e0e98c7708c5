"""The effects of covariates: what a fit finds, and how every prediction uses them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.model_selection import GridSearchCV

from cmtf_sklearn import (
    CMTF,
    CMTFClassifier,
    CMTFImputer,
    CMTFRegressor,
    CoupledDataset,
    SparseBlock,
)
from cmtf_sklearn.inspection import (
    component_associations,
    core_consistency,
    factor_intervals,
)

pytestmark = pytest.mark.filterwarnings("error")


def study(shape=(90, 8, 5), seed=0, size=1.0, noise=0.1):
    """Return a block of rank 2 with three sites and an age, its table and scores."""
    rng = np.random.default_rng(seed)
    sites, ages = rng.integers(3, size=shape[0]), rng.normal(50, 10, shape[0])
    X = scores = rng.normal(size=(shape[0], 2))
    for length in shape[1:]:
        X = X[..., None, :] * rng.normal(size=(length, 2))
    columns = np.c_[np.eye(3)[sites], ages / 10]
    X = X.sum(-1) + size * np.tensordot(columns, rng.normal(size=(4, *shape[1:])), 1)
    table = pd.DataFrame({"site": np.array(list("abc"))[sites], "age": ages})
    return rng.normal(X, noise), table, scores


def columns_of(table):
    return pd.get_dummies(table, dtype=float)[["site_a", "site_b", "site_c", "age"]]


def holed(X, share=0.3):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_strong_effects_are_those_of_least_squares(Estimator, alpha):
    X, table, _ = study()
    fit = Estimator(2, alpha=alpha).fit(CoupledDataset([X], covariates=table))
    columns = columns_of(table).to_numpy()
    slopes = np.linalg.lstsq(columns, X.reshape(90, -1), rcond=None)[0].reshape(4, 8, 5)
    levels = slopes[:3] - np.tensordot(columns[:, :3].mean(axis=0), slopes[:3], 1)
    effects = fit.decomposition_.effects["block0"]
    assert_allclose(effects["site"], levels, atol=0.01)
    assert_allclose(effects["age"], slopes[3:], atol=0.001)
    assert_allclose(
        fit.decomposition_.offsets["block0"][0][0], X.mean(axis=0), atol=0.01
    )


def test_the_effects_lie_on_the_samples_axis_wherever_that_is():
    X, table, _ = study()
    first = CMTF(2).fit(CoupledDataset([X], covariates=table)).decomposition_
    data = CoupledDataset(
        [np.moveaxis(X, 0, 1)],
        modes=[("a", "s", "b")],
        sample_mode="s",
        covariates=table,
    )
    second = CMTF(2).fit(data).decomposition_
    for name, effect in second.effects["block0"].items():
        assert_allclose(
            np.moveaxis(effect, 1, 0), first.effects["block0"][name], atol=1e-3
        )
    cells = np.nonzero(np.ones(data.blocks["block0"].shape))
    assert_allclose(
        second.predict_entries("block0", cells), second.reconstruct("block0").ravel()
    )
    exported = second.to_xarray()
    assert exported.block0_effect_age.dims == ("a", "b")
    assert_array_equal(
        exported.block0_effect_site.sel(site="b"),
        second.effects["block0"]["site"][:, 1],
    )


def test_a_search_finds_the_rank_and_new_scores_are_free_of_the_covariates():
    X, table, _ = study((1200, 8, 5))
    data = CoupledDataset([X], covariates=table)
    search = GridSearchCV(CMTF(), {"n_components": range(1, 5)}, cv=3).fit(data[:600])
    assert search.best_params_ == {"n_components": 2}
    assert component_associations(search, data[600:], table[600:]).r2.max() < 0.02


def test_an_effect_along_the_loadings_leaves_the_scores():
    rng = np.random.default_rng(0)
    sites = pd.Series(np.arange(120) % 4, dtype="category", name="site")
    scores = rng.normal(size=(120, 2)) + 3 * rng.normal(size=(4, 2))[sites]
    X = rng.normal(scores @ rng.normal(size=(2, 30)), 0.1)
    data = CoupledDataset([X], covariates=sites)
    model = CMTF(2).fit(data)
    assert component_associations(model, data, sites).r2.max() < 0.01
    assert np.std(model.decomposition_.reconstruct("block0") - X) < 0.1


def test_an_idle_covariate_is_shrunk_away():
    X, _, _ = study(size=0, noise=0.5)
    idle = pd.Series(np.arange(90) % 15, dtype="category", name="idle")
    errors = []
    for table in None, idle:
        data = CoupledDataset([holed(X)], covariates=table)
        model = CMTF(2, offsets="features").fit(data[:60])
        errors.append(np.linalg.norm(model.impute(data).blocks["block0"] - X))
    assert errors[1] < 1.01 * errors[0]
    assert model.decomposition_.effects["block0"]["idle"].std() < 0.05


def test_inverse_transform_gives_the_data_at_typical_covariates():
    X, table, _ = study()
    data = CoupledDataset([X], covariates=table)
    model = CMTF(2).fit(data)
    rebuilt = model.inverse_transform(model.transform(data))
    columns = columns_of(table).to_numpy()
    explained = np.tensordot(columns @ np.linalg.pinv(columns), X, 1)
    assert np.std(rebuilt.blocks["block0"] - (X - explained + X.mean(axis=0))) < 0.1
    assert rebuilt.covariates is None


def test_a_slope_keeps_its_origin_and_its_unit_for_new_samples():
    X, table, _ = study()
    days = (100 * table.age).round().astype(int)
    found = []
    for age in days, pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D"):
        model = CMTF(2).fit(CoupledDataset([X], covariates=table.assign(age=age)))
        alone = CoupledDataset([X[-1:]], covariates=table.assign(age=age)[-1:])
        assert_allclose(
            model.transform(alone)[0],
            model.transform(CoupledDataset([X], covariates=table.assign(age=age)))[-1],
        )
        found.append(model.decomposition_.effects["block0"]["age"])
    assert_allclose(*found, atol=1e-6)


def sparse_dask(X):
    chunked = pytest.importorskip("dask.array").from_array(X, (40, -1))
    return chunked.map_blocks(csr_array, meta=csr_array((0, 0)))


STORES = {
    "zeros": csr_array,
    "entries": lambda X: SparseBlock(
        np.indices(X.shape).reshape(2, -1), X.ravel(), X.shape, absent="missing"
    ),
    "dask": lambda X: pytest.importorskip("dask.array").from_array(X, (40, -1)),
    "dask, cut twice": lambda X: pytest.importorskip("dask.array").from_array(
        X, (40, 5)
    ),
    "sparse dask": sparse_dask,
    "torch": lambda X: pytest.importorskip("torch").tensor(X),
}


@pytest.mark.parametrize("store", STORES)
def test_every_storage_gives_the_same_fit(store):
    X, table, _ = study((90, 12))
    X[X < 0] = 0
    weights = [np.r_[0, np.ones(88), 2][:, None]]
    datasets = [
        CoupledDataset([each], weights=weights, covariates=table)
        for each in (X, STORES[store](X))
    ]
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        with pytest.warns(UserWarning, match="Nothing is observed"):
            first, second = (CMTF(2).fit(each) for each in datasets)
        assert_allclose(
            second.transform(datasets[1][1:]),
            first.transform(datasets[0][1:]),
            atol=0.1,  # a matrix leaves the rotation almost open
        )
        assert second.score(datasets[1]) == pytest.approx(
            first.score(datasets[0]), abs=1e-4
        )
    assert_allclose(
        *(m.decomposition_.reconstruct("block0") for m in (first, second)), atol=0.02
    )


def test_a_sparse_matrix_with_many_levels_is_never_written_out():
    rng, (n, p) = np.random.default_rng(0), (20_000, 1000)
    cells = rng.integers(n, size=100_000), rng.integers(p, size=100_000)
    X = csr_array((np.ones(100_000), cells), (n, p))
    donors = pd.Series(np.arange(n) % 50, dtype="category")
    model = CMTF(2, alpha=0.1, tol=1e-2).fit(
        X
    )  # so that the kernels have been compiled
    tracemalloc.start()
    model.fit(CoupledDataset([X], covariates=donors))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 3


@pytest.mark.parametrize("loss", ["poisson", "bernoulli"])
def test_effects_are_on_the_scale_of_the_link(loss):
    rng = np.random.default_rng(0)
    sites, effects = np.arange(900) % 2 == 0, rng.normal(size=20)
    model = rng.normal(size=(900, 1)) * rng.normal(0, 0.5, 20) + np.outer(
        sites, effects
    )
    X = rng.poisson(np.exp(model)) if loss == "poisson" else rng.logistic(model) > 0
    data = CoupledDataset([1.0 * X], covariates=pd.Series(sites, name="site"))
    found = CMTF(2, loss=loss).fit(data).decomposition_.effects["block0"]["site"]
    assert np.std(found[1] - found[0] - effects) < 0.25


def test_extend_and_top_use_the_effects():
    X, table, _ = study((90, 12))
    frame = pd.DataFrame(X, [f"s{n}" for n in range(90)], list("abcdefghijkl"))
    data = CoupledDataset(
        [frame], modes=[("s", "f")], covariates=table.set_axis(frame.index)
    )
    model = CMTF(2).fit(data[:70])
    with pytest.warns(UserWarning, match="extend has ignored"):
        grown = model.extend(data[::-1])
    rows = frame.loc[grown.labels["s"]]
    assert np.std(grown.reconstruct("block0") - rows.to_numpy()) < 0.12
    best = grown.top("block0", "f", {"s": rows.index}, k=1)
    assert_allclose(best.prediction, grown.reconstruct("block0").max(axis=1))

    typical = model.inverse_transform(model.transform(data[:70])).blocks["block0"]
    new = pd.DataFrame({"z": typical[:, 0]}, frame.index[:70])
    wider = model.extend(CoupledDataset([new], modes=[("s", "f")]))
    assert not wider.effects["block0"]["site"][:, -1].any()
    assert_allclose(wider.reconstruct("block0")[:, -1], new.z, atol=0.05)


def test_the_checks_of_a_fit_see_the_data_less_the_effects():
    X, table, _ = study()
    data = CoupledDataset([X], covariates=table)
    model = CMTF(2).fit(data)
    assert core_consistency(model, data) > 99
    found = factor_intervals(model, data, n_resamples=10, random_state=0)
    assert np.max(found.high["block0_1"] - found.low["block0_1"]) < 0.1


def test_the_imputer_fills_a_sample_without_data_from_its_covariates():
    X, table, _ = study((150, 12), size=5)
    shown = holed(X, 0.1)
    shown[:20] = np.nan
    data = CoupledDataset([shown], covariates=table)
    imputer = CMTFImputer(random_state=0).fit(data)
    errors = (imputer.transform(data).blocks["block0"] - X)[:20]
    assert errors.std() < 0.4 * X.std(axis=0).mean()
    assert (
        np.mean(abs(errors) < 1.645 * imputer.transform_std(data).blocks["block0"][:20])
        > 0.8
    )


@pytest.mark.parametrize("estimator", [CMTFRegressor, CMTFClassifier])
def test_an_outcome_is_predicted_from_the_data_less_the_effects(estimator):
    X, table, scores = study((200, 30), size=3)
    data = CoupledDataset([holed(X, 0.1)], covariates=table)
    model = estimator(random_state=0).fit(data[:150], scores[:150, 0] > 0)
    assert model.score(data[150:], scores[150:, 0] > 0) > 0.5 + 0.35 * (
        estimator is CMTFClassifier
    )
    by_site = (table.site == "a").to_numpy()
    with pytest.warns(UserWarning, match="'site' explains most of y"):
        model = CMTFRegressor(random_state=0).fit(data[:150], by_site[:150])
    assert model.score(data[150:], by_site[150:]) < 0.1


@pytest.mark.parametrize("constant", ["a", 1.5])
def test_a_constant_covariate_changes_nothing(constant):
    X, table, _ = study((90, 12))
    for given in table[[]], table:
        tables = given if given.size else None, given.assign(c=constant)
        datasets = [CoupledDataset([X], covariates=each) for each in tables]
        model = CMTF(2)
        assert_allclose(*map(model.fit_transform, datasets), atol=1e-9)
        assert not model.decomposition_.effects["block0"]["c"].any()


def test_the_second_of_two_that_are_the_same_is_left_out():
    X, table, _ = study((90, 12))
    table["old"] = table.age > 50
    expected = CMTF(2).fit_transform(CoupledDataset([X], covariates=table))
    twins = {
        "site": table.site.map({"a": "z", "b": "x", "c": "y"}),
        "age": 2020 - 12 * table.age,
        "old": 1 - table.old,
    }
    for name, twin in twins.items():
        data = CoupledDataset([X], covariates=table.assign(twin=twin))
        with pytest.warns(UserWarning, match=f"'{name}' and 'twin' say the same"):
            assert_allclose(CMTF(2).fit_transform(data), expected, atol=1e-9)


def test_what_cannot_have_effects_is_refused():
    X, table, _ = study()
    ids = table.assign(barcode=[f"s{n}" for n in range(90)])
    with pytest.raises(ValueError, match="'barcode' has a level for each sample"):
        CMTF().fit(CoupledDataset([X], covariates=ids))
    with pytest.raises(ValueError, match="does not work with covariates"):
        CMTF(varying="block0_1").fit(CoupledDataset([X], covariates=table))
    graph = CoupledDataset([np.eye(90)], modes=[("s", "s")], covariates=table)
    with pytest.raises(ValueError, match="covariates can have no effect"):
        CMTF().fit(graph)


def test_new_samples_whose_covariates_are_not_the_fitted_ones():
    X, table, _ = study((90, 12), size=0.3)
    model = CMTF(2).fit(CoupledDataset([X], covariates=table.age))
    typical = pd.Series(table.age.mean(), table.index, name="age")
    expected = model.transform(CoupledDataset([X], covariates=typical))
    with pytest.warns(UserWarning, match="'age' was given in fit, but X lacks it"):
        assert_allclose(model.transform(X), expected, atol=1e-9)
    with pytest.warns(UserWarning, match="'site' was not given in fit"):
        model.transform(CoupledDataset([X], covariates=table))
    with pytest.raises(ValueError, match="'age' held numbers or dates"):
        model.transform(CoupledDataset([X], covariates=table.site.rename("age")))


@pytest.mark.parametrize("names", [["sex", "subject"], ["subject", "sex"]])
def test_a_trait_of_the_subjects_gets_its_part_of_their_effects(names):
    X, _, _ = study((120, 12), size=0)
    rng, subjects = np.random.default_rng(0), np.arange(120) // 4
    table = pd.DataFrame(
        {"subject": pd.Categorical(subjects), "sex": subjects % 3 == 0}
    )
    X += rng.normal(size=(30, 12))[subjects] + np.outer(table.sex, np.arange(12) == 0)
    fit = CMTF(2).fit(CoupledDataset([X], covariates=table[names])).decomposition_
    effects, model = fit.effects["block0"]["sex"], fit.reconstruct("block0")
    assert_allclose(
        effects[1] - effects[0], X[table.sex].mean(0) - X[~table.sex].mean(0), atol=0.02
    )
    assert np.std(model - X) < 0.1


def test_what_the_data_cannot_tell_is_warned_of():
    X, table, _ = study((90, 12))
    other = np.where((table.site == "b").to_numpy()[:, None], np.nan, X)
    with pytest.warns(
        UserWarning, match="'b', none of whose samples has block 'block1'"
    ):
        CMTF(2).fit(CoupledDataset([X, other], covariates=table))
    table.loc[3, "age"] = 999
    with pytest.warns(UserWarning, match="'age' has the value 999"):
        CMTF(2).fit(CoupledDataset([X], covariates=table))


def test_a_warm_start_takes_a_new_batch_in_silence():
    X, table, _ = study((90, 12))
    data = CoupledDataset([X], covariates=table)
    model = CMTF(2, warm_start=True).fit(data[(table.site != "a").to_numpy()]).fit(data)
    assert np.std(model.decomposition_.reconstruct("block0") - X) < 0.1
