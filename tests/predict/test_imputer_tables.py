"""`CMTFImputer` on tables as they come: constants, exact sums, limits and names."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import truncnorm
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFImputer, CoupledDataset
from cmtf_sklearn._predict.imputation import joint
from cmtf_sklearn._predict.imputation.bounds import truncated_moments

pytestmark = pytest.mark.filterwarnings("error")


def table(n_samples=300, n_features=8, seed=0):
    """Return a table of rank 2 with noise of 0.3, and True at cells to hide."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_samples, 2)) @ rng.normal(size=(2, n_features))
    return rng.normal(X, 0.3), rng.random(X.shape) < 0.15


def holed(X, hidden):
    return np.where(hidden, np.nan, X)


def imputer(**options):
    return CMTFImputer(4, random_state=0, **options)


def coverage(model, X, hidden):
    shown = holed(X, hidden)
    errors, deviations = model.transform(shown) - X, model.transform_std(shown)
    return np.sum(hidden & (abs(errors) <= 1.645 * deviations), axis=0) / hidden.sum(0)


def test_the_conditionals_are_those_of_dense_algebra():
    X, hidden = table(60, 5)
    blocks = {"a": holed(X, hidden)[:, :2], "b": holed(X, hidden)[:, 2:]}
    start = {name: np.zeros_like(block) for name, block in blocks.items()}
    gaussian = joint.fit_gaussian(blocks, joint.narrow_cells(blocks), start)
    means, variances = map(
        np.hstack, zip(*joint.conditionals(gaussian, blocks).values(), strict=True)
    )
    spreads, centres = gaussian["spreads"], gaussian["means"]
    S = np.linalg.inv(gaussian["precision"]) * np.outer(spreads, spreads)
    assert_allclose(S, np.cov(X.T), atol=0.15 * X.var())
    for i, h in enumerate(hidden):
        gains = np.linalg.solve(S[~h][:, ~h], S[~h][:, h])
        assert_allclose(means[i, h], centres[h] + (X[i] - centres)[~h] @ gains)
        left = np.diag(S[h][:, h] - S[h][:, ~h] @ gains)
        assert_allclose(variances[i, h], left * gaussian["inflation"][h])


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_rows_of_a_skewed_panel_are_filled_well(seed):
    rng = np.random.default_rng(seed)
    sizes = np.append([300, 200, 50], rng.lognormal(size=117))
    growth = rng.normal(0.02, 0.01, (120, 1)) + rng.normal(0, 0.001, (120, 30))
    X = sizes[:, None] * np.exp(growth.cumsum(axis=1))
    hidden = rng.random(X.shape) < 0.1
    hidden[:3] = False
    hidden[0, 20] = hidden[1, 5] = True
    filled = CMTFImputer(random_state=0).fit_transform(holed(X, hidden))
    assert_allclose(filled[:2], X[:2], rtol=0.1)


def test_truncated_moments_are_scipys():
    limits = [-np.inf, -40, -3, -0.1, 0, 0.5, 7, np.inf]
    low, high = np.transpose([(a, b) for a in limits for b in limits if a < b])
    assert_allclose(
        truncated_moments(low, high), truncnorm.stats(low, high), 1e-5, 1e-12
    )
    means, variances = truncated_moments(np.array([2.0, 1e9]), np.array([2.0, np.inf]))
    assert means[0] == 2 and means[1] >= 1e6 and variances.max() < 1e-11


@pytest.mark.parametrize("n_features", [12, 120])
def test_a_constant_column_has_no_effect_even_if_it_changes(n_features):
    X, hidden = table(300, n_features)
    shown, ones = holed(X, hidden), np.where(hidden[:, :1], np.nan, 1)
    plain, model = (imputer().fit(each[:150]) for each in (shown, np.c_[shown, ones]))
    assert_array_equal(model.transform(np.c_[shown, ones])[:, -1], 1)
    errors = [
        np.std((filled[150:, :n_features] - X[150:])[hidden[150:]])
        for filled in (plain.transform(shown), model.transform(np.c_[shown, 0 * ones]))
    ]
    assert errors[1] < 1.03 * errors[0] < 0.45
    shares = coverage(model, np.c_[X, np.ones(300)], np.c_[hidden, hidden[:, 0]])
    assert 0.85 < shares[:-1].mean() < 0.95


@pytest.mark.parametrize("split", [8, 4])
def test_an_exact_sum_is_filled_exactly_and_spoils_no_other_column(split):
    X, hidden = table(400)
    X[:, 7] = X[:, 0] + X[:, 1]
    shown = holed(X, hidden)
    data = CoupledDataset([each for each in np.hsplit(shown, [split]) if each.size])
    model = imputer().fit(data)
    filled, deviations = (
        np.hstack(list(method(data).blocks.values()))
        for method in (model.transform, model.transform_std)
    )
    alone = hidden[:, 7] & ~hidden[:, :2].any(axis=1)
    assert_allclose(filled[alone, 7], X[alone, 7], atol=0.01)
    assert deviations[alone, 7].max() < 0.02
    assert (
        0.83
        < np.mean((abs(filled - X) < 1.645 * deviations)[:, 2:7][hidden[:, 2:7]])
        < 0.96
    )


@pytest.mark.parametrize("n_features", [2, 4])
def test_the_error_bars_of_few_columns(n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, n_features))
    X[:, 1] = rng.normal(0.9 * X[:, 0], 0.43)
    X[:100, 1] = np.nan
    assert np.median(imputer().fit(X).transform_std(X)[:100, 1]) == pytest.approx(
        0.43, 0.2
    )


def test_each_feature_has_error_bars_of_its_own():
    X, hidden = table(1500, 6)
    rng = np.random.default_rng(0)
    X[:, 0], X[:, 1] = rng.lognormal(0, 1.5, 1500), rng.random(1500)
    shares = coverage(imputer().fit(holed(X, hidden)), X, hidden)
    assert shares.min() > 0.8 and shares.max() < 0.98


@pytest.mark.parametrize("n_values", [0, 1])
def test_a_column_without_a_spread_is_warned_of(n_values):
    X = table()[0] + [1, 66, 60, 70, 50, 80, 66, 66]
    shown = pd.DataFrame(X, columns=list("abcdefgh"), copy=True)
    shown.iloc[n_values:, 0] = np.nan
    with pytest.warns(UserWarning, match="feature 'a' has no value, or too few"):
        model = imputer().fit(shown)
    errors = model.transform(shown).a - X[:, 0]
    assert (abs(errors) <= model.transform_std(shown).a).all()


@pytest.mark.parametrize("estimator", [None, CMTF(nonnegative=True)], ids=repr)
def test_what_was_never_negative_gets_no_negative_fill(estimator):
    X, hidden = table()
    shown = holed(np.exp(X), hidden)
    assert imputer(estimator=estimator).fit_transform(shown).min() == 0
    assert (
        imputer(estimator=estimator, min_value=-np.inf).fit_transform(shown).min() < 0
    )


def test_a_flag_gets_no_fill_above_one():
    X, hidden = table()
    X[:, 0] = X[:, 0] > 0
    X[:, 1] = (X[:, 1] / X[:, 1].std() + 0.5).clip(0, 1)  # a share, which is no flag
    shown = holed(X, hidden)
    free = imputer(max_value=np.inf).fit_transform(shown)
    assert free[:, 0].max() > 1.1
    free[:, 0] = free[:, 0].clip(max=1)
    assert_allclose(imputer().fit_transform(shown), free)
    assert imputer(min_value=2).fit_transform(shown)[hidden].min() >= 2


def test_limits_for_only_some_columns_need_nan_for_the_others():
    X = pd.DataFrame(holed(*table()), columns=list("abcdefgh"))
    with pytest.raises(ValueError, match=r"no value for 'b'.*NaN where it has no lim"):
        imputer(max_value=pd.Series({"a": 0.0})).fit(X)


def test_a_detection_limit():
    X = pd.DataFrame(table()[0], columns=list("abcdefgh"))
    limits = X.quantile(0.25)
    hidden = X.lt(limits).to_numpy()
    model = imputer(max_value=limits[::-1]).fit(X.mask(hidden))  # matched by name
    filled = model.transform(X.mask(hidden))
    assert filled.lt(limits).to_numpy()[hidden].all()
    ours, limit = ((each - X).to_numpy()[hidden] for each in (filled, limits))
    assert np.linalg.norm(ours) < 0.8 * np.linalg.norm(limit)


@pytest.mark.parametrize("kind", ["flags", "counts", "skewed"])
def test_a_floor_is_no_detection_limit(kind):
    X, hidden = table()
    counts = np.random.default_rng(0).poisson(np.exp(X / X.std(axis=0) - 1.5))
    X = {"flags": counts > 0, "counts": counts, "skewed": np.exp(X / X.std(axis=0))}
    shown = holed(X[kind], hidden)
    plain, bounded = imputer().fit(shown), imputer(min_value=0).fit(shown)
    assert_array_equal(bounded.transform(shown), plain.transform(shown))
    assert_array_equal(bounded.transform_std(shown), plain.transform_std(shown))


def test_the_least_observed_value_can_be_the_detection_limit():
    X = table()[0]
    hidden = np.quantile(X, 0.25, axis=0) > X
    limits = np.nanmin(holed(X, hidden), axis=0)
    filled = imputer(min_value=-99, max_value=limits).fit_transform(holed(X, hidden))
    assert (filled < limits)[hidden].all()


def test_limits_by_block_broadcast_against_a_sample(pair):
    X, Y = pair
    X[:5, :, 0], Y[:5, 0] = np.nan, np.nan
    modes = {"X": ("marker", "sample", "day"), "Y": ("sample", "gene")}
    data = CoupledDataset(
        {"X": X.swapaxes(0, 1), "Y": Y}, modes=modes, sample_mode="sample"
    )
    low = np.array([9, 9, 9, np.nan, np.nan, np.nan])[:, None]
    filled = (
        imputer(min_value={"X": low}, max_value={"Y": -9}).fit_transform(data).blocks
    )
    assert filled["X"][:3, :5, 0].min() >= 9 > filled["X"][3:, :5, 0].max()
    assert filled["Y"][:5, 0].max() <= -9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_value": [1, 2]}, r"shape \(2,\).*block 'block0', of shape \(8,\)"),
        ({"min_value": 2, "max_value": 1}, "min_value is above max_value"),
        ({"min_value": {"block": 0}}, "'block0'"),
        ({"min_value": "low"}, "min_value holds text"),
    ],
)
def test_bad_limits_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        imputer(**options).fit(table(20)[0])


@pytest.mark.parametrize("library", ["pandas", "pyarrow"])
@pytest.mark.parametrize("levels", [["x", "y", "z"], [10, 30, 20]])
def test_a_category_is_refused_with_advice_that_keeps_its_holes(levels, library):
    rng = np.random.default_rng(0)
    kinds, hidden = rng.integers(3, size=200), rng.random(200) < 0.25
    frame = pd.DataFrame(rng.normal(4 * np.eye(3)[kinds]), columns=list("abc"))
    column = pd.Series(pd.Categorical.from_codes(np.where(hidden, -1, kinds), levels))
    given = frame.assign(kind=column)
    if library == "pyarrow":
        given = pytest.importorskip("pyarrow").Table.from_pandas(given)
    with pytest.raises(TypeError, match="Column 'kind' of block") as error:
        imputer().fit(given)
    advice = re.search(r"pandas.get_dummies.*isna\(\)\)", str(error.value))[0]
    flags = eval(advice, {"pandas": pd, "column": column})
    filled = imputer().fit_transform(frame.join(flags.add_prefix("kind ")))
    assert np.mean(filled.to_numpy()[hidden, 3:].argmax(axis=1) == kinds[hidden]) > 0.9


def test_ordered_categories_and_those_of_two_levels_are_numbers():
    X = np.c_[np.arange(30) % 2, np.arange(30) % 5]
    frame = pd.DataFrame(
        {
            "flag": pd.Categorical(X[:, 0]),
            "grade": pd.Categorical(X[:, 1], ordered=True),
        }
    )
    assert_array_equal(CoupledDataset([frame]).blocks["block0"], X)


def test_pandas_output_keeps_each_value_under_its_name():
    X = pd.DataFrame(holed(*table(40, 3)), columns=list("abc"))
    X.insert(0, "sample", [f"s{n}" for n in range(40)])
    model = imputer().set_output(transform="pandas").fit(X)
    expected = model.transform(X)
    for columns in ["a", "b", "sample", "c"], ["a", "b", "c"]:
        pd.testing.assert_frame_equal(model.transform(X[columns]), expected[columns])


def test_pandas_output_of_a_pipeline_on_coupled_blocks(pair):
    pipeline = make_pipeline(imputer(), CMTF()).set_output(transform="pandas")
    assert list(pipeline.fit_transform(CoupledDataset(pair))) == ["cmtf0", "cmtf1"]


@pytest.mark.parametrize("convert", [lambda each: each, lambda each: each.to_series()])
def test_labelled_limits_find_their_mode(pair, convert):
    xr, X = pytest.importorskip("xarray"), pair[0]
    X[:5, :, 0] = np.nan
    X = xr.DataArray(X, {"s": range(20), "marker": list("abcdef"), "day": range(5)})
    limits = xr.DataArray(-9.0 - np.arange(6), {"marker": list("fedcba")})
    filled = imputer(max_value=convert(limits)).fit_transform(X)[:5, :, 0]
    assert_allclose(filled, np.tile(limits[::-1], (5, 1)), atol=0.1)


def test_a_typing_error_is_named():
    X, hidden = table()
    frame = pd.DataFrame(holed(X, hidden), columns=list("abcdefgh"))
    frame.loc[7, "c"] = 9999
    with pytest.warns(UserWarning, match="value 9999 at sample 7, .* 'c' lies far"):
        imputer().fit(frame)


def test_skewed_features_and_a_rare_flag_are_not_taken_for_typing_errors():
    X, hidden = table()
    X = np.exp(X / X.std(axis=0))
    X[:, 0], hidden[5] = np.arange(len(X)) == 5, False
    assert np.isfinite(imputer().fit_transform(holed(X, hidden))).all()
