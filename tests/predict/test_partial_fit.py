"""`partial_fit`: further entries, with the posterior so far as their prior."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.special import expit

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock


def low_rank(shape, seed=0, rank=2):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])), rng


def named(X, rows=None, columns=None, **options):
    rows = np.arange(len(X)) if rows is None else rows
    columns = np.arange(X.shape[1]) if columns is None else columns
    labels = {"user": np.add(rows, 100), "film": [f"f{n}" for n in columns]}
    return CoupledDataset(
        {"X": X}, modes={"X": ("user", "film")}, labels=labels, **options
    )


def long_table(values, is_given, sparse="missing"):
    users, films = np.nonzero(is_given)
    table = pd.DataFrame(
        {"user": users + 100, "film": films, "value": values[is_given]}
    )
    return CoupledDataset.from_frames(
        {"X": table},
        modes={"X": ("user", "film")},
        values={"X": "value"},
        sparse=sparse,
    )


def predicted(model, shape):
    users, films = np.indices(shape).reshape(2, -1)
    return model.decomposition_.predict(
        "X", {"user": users + 100, "film": films}
    ).reshape(shape)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_the_first_call_is_fit(Estimator, pair, assert_same_factors):
    data = CoupledDataset(pair)
    assert_same_factors(Estimator().partial_fit(data), Estimator().fit(data))


@pytest.mark.filterwarnings("ignore:.*count twice")
@pytest.mark.parametrize("weight", [1, 3])
def test_replicates_give_the_least_squares_of_all_entries(Estimator, weight):
    """With known loadings that is exact. An entry that is given twice counts twice."""
    rng = np.random.default_rng(0)
    loadings, (first, second) = rng.normal(size=(7, 3)), rng.normal(size=(2, 5, 7))
    model = Estimator(3, alpha=0, fixed={"film": loadings}, tol=1e-14)
    model.fit(named(first, weights={"X": np.full((1, 1), weight)}))
    fixed = model.factors_["film"]
    model.partial_fit(named(second)).partial_fit(named(second))
    mean = (weight * first + 2 * second) / (weight + 2)
    expected = mean @ np.linalg.pinv(loadings.T) @ loadings.T
    assert_allclose(model.decomposition_.reconstruct("X"), expected, atol=1e-5)
    assert_array_equal(model.factors_["film"], fixed)


def test_loadings_are_the_regression_on_all_scores():
    X, rng = low_rank((60, 8))
    X += rng.normal(1, 0.5, X.shape)
    model = CMTF(2, alpha=0, offsets="features", tol=1e-14).fit(X[:20])
    model.partial_fit(X[20:40]).partial_fit(X[40:])
    scores = np.c_[model.factors_["sample"], np.ones(60)]
    expected = scores @ np.linalg.lstsq(scores, X, rcond=None)[0]
    assert_allclose(model.decomposition_.reconstruct("block0"), expected, atol=1e-4)


DRAWS = {
    "squared": lambda rng, m: (m, rng.normal(m, 0.7)),
    "huber": lambda rng, m: (m, m + 0.4 * rng.standard_t(2, m.shape)),
    "poisson": lambda rng, m: (np.exp(m / 3 + 1), 1.0 * rng.poisson(np.exp(m / 3 + 1))),
    "negative_binomial": lambda rng, m: (
        np.exp(m / 3 + 1),
        1.0 * rng.poisson(rng.gamma(8, np.exp(m / 3 + 1) / 8)),
    ),
    "bernoulli": lambda rng, m: (
        expit(2 * m),
        1.0 * (rng.random(m.shape) < expit(2 * m)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("loss", DRAWS)
def test_a_stream_gains_most_of_what_a_new_fit_does(loss):
    signal, rng = low_rank((120, 80))
    mean, values = DRAWS[loss](rng, signal)
    when = rng.integers(10, size=signal.shape)
    when[110:], when[:, 75:] = when[110:].clip(3), when[:, 75:].clip(3)  # new labels
    model = CMTF(2, loss=loss, offsets="modes").fit(long_table(values, when < 3))
    old = np.s_[:110, :75]
    before = rms(predicted(model, (110, 75)) - mean[old])
    for call in range(3, 10):
        model.partial_fit(long_table(values, when == call))
    after = predicted(model, mean.shape) - mean
    best = predicted(model.fit(long_table(values, when < 10)), mean.shape) - mean
    assert before - rms(after[old]) > 0.7 * (before - rms(best[old]))
    assert rms(after) < 1.5 * rms(best)


@pytest.mark.parametrize("weights", [None, "feature_noise", "mode_noise"])
@pytest.mark.parametrize("alpha", ["auto", 0.01])
def test_only_rows_with_new_entries_move(Estimator, weights, alpha):
    X, rng = low_rank((30, 12))
    model = Estimator(3, offsets="modes", block_weights=weights, alpha=alpha)
    before = model.fit(named(rng.normal(X, 0.3))).decomposition_
    kept = pickle.dumps(before)
    news = np.array([[np.nan, X[4, 2] + 3], [np.nan, np.nan]])
    after = model.partial_fit(named(news, [4, 5], [1, 2])).decomposition_
    assert pickle.dumps(before) == kept
    change = after.reconstruct("X") - before.reconstruct("X")
    assert 0.1 < change[4, 2] < 3
    assert not np.delete(np.delete(change, 4, 0), 2, 1).any()
    for mode, moved in ("user", 4), ("film", 2):
        differs = (after.factors[mode] != before.factors[mode]).any(axis=1)
        assert np.flatnonzero(differs).tolist() == [moved]


def test_it_stores_no_entries():
    X, rng = low_rank((30, 12))
    model = CMTF(2, offsets="modes").fit(named(rng.normal(X, 0.3)))
    sizes = [
        len(pickle.dumps(model.partial_fit(named(rng.normal(X, 0.3)))))
        for _ in range(9)
    ]
    assert sizes[-1] == sizes[0]


def test_a_call_that_fails_changes_nothing():
    X, rng = low_rank((30, 12))
    counts = 1.0 * rng.poisson(np.exp(X / 3))
    model = CMTF(2, loss="poisson", offsets="features").fit(named(counts))
    kept = pickle.dumps(model)
    typo = named(counts[:2])
    typo.labels["film"] = np.char.upper(typo.labels["film"].astype(str))
    for match, data in {
        "only counts": named(-counts, np.arange(30) + 20),
        "differ only in case": typo,
        "Unknown block": CoupledDataset({"Y": counts}),
        "partial_fit needs labels": CoupledDataset(
            {"X": counts[:, :5]}, modes=typo.modes
        ),
    }.items():
        with pytest.raises(ValueError, match=match):
            model.partial_fit(data)
    assert pickle.dumps(model) == kept


def test_samples_without_labels_are_new_ones():
    X, rng = low_rank((10, 6))
    X = rng.normal(X, 0.1)
    table, ids = pd.DataFrame(X, columns=list("abcdef")), [f"s{n}" for n in range(10)]
    model = CMTF(2).fit(table).partial_fit(table)
    assert (
        len(model.factors_["sample"]) == 20
        and "sample" not in model.decomposition_.labels
    )
    model = CMTF(2).fit(table.set_axis(ids)).partial_fit(table[:2])
    model = pickle.loads(pickle.dumps(model)).partial_fit(
        table[:2].set_axis(["s1", "new"])
    )
    assert model.decomposition_.labels["sample"].tolist() == [*ids, None, None, "new"]
    assert len(model.decomposition_.to_frame("sample")) == 13
    model = CMTF(2).fit(table[:5]).partial_fit(table[5:]).partial_fit(table[8:])
    assert model.decomposition_.labels["sample"].tolist() == list(range(10))


def test_a_new_feature_is_known_to_transform():
    X, rng = low_rank((30, 12))
    model = CMTF(2).fit(named(rng.normal(X, 0.1)[:, :10]))
    model.partial_fit(named(rng.normal(X, 0.1)[:, 10:], columns=[10, 11]))
    assert model.n_features_in_ == 12
    holed = named(np.where(np.arange(12) == 11, np.nan, X))
    assert rms(model.impute(holed).blocks["X"] - X) < 0.05


def test_a_feature_that_was_constant_is_learned_once_it_varies():
    X, rng = low_rank((200, 8))
    noisy = rng.normal(X, 0.1) * np.r_[1e5, np.ones(7)]
    noisy[:10, 0] = 0
    model = CMTF(2, offsets="features", block_weights="feature_noise")
    for rows in np.split(np.arange(200), [10, 100]):
        model.partial_fit(noisy[rows])
    filled = model.impute(np.where(np.arange(8) == 0, np.nan, X))
    assert rms(filled[:, 0] / 1e5 - X[:, 0]) < 0.2 * X[:, 0].std()


def test_zeros_between_known_labels_are_not_counted_again():
    signal, rng = low_rank((80, 40))
    clicks = 1.0 * (rng.random(signal.shape) < expit(2 * signal - 2))
    clicks[:, 0] = clicks[0] = 1  # so that the table names all of them
    is_late = (clicks > 0) & (rng.random(clicks.shape) < 0.03)
    is_late[:, 0] = is_late[0] = False
    is_late[75:], is_late[:, 38:] = clicks[75:] > 0, clicks[:, 38:] > 0
    model = CMTF(3).fit(long_table(clicks, (clicks > 0) & ~is_late, "zero"))
    found = predicted(
        model.partial_fit(long_table(clicks, is_late, "zero")), clicks.shape
    )
    best = predicted(model.fit(long_table(clicks, clicks > 0, "zero")), clicks.shape)
    assert rms(found - best) < 0.04
    assert rms((found - best)[75:]) < 0.04 and rms((found - best)[:, 38:]) < 0.04


def test_sparse_samples_are_learned_as_dense_ones():
    X = np.exp(low_rank((60, 12))[0]).round()
    dense, sparse = (CMTF(3, offsets="features").fit(X[:30]) for _ in range(2))
    dense.partial_fit(X[30:])
    sparse.partial_fit(csr_array(X[30:]))
    assert_allclose(dense.transform(X), sparse.transform(X), atol=1e-6)


def test_a_graph_places_a_new_user():
    rng = np.random.default_rng(0)
    users, films = rng.normal(size=(30, 2)), rng.normal(size=(10, 2))
    X, graph = rng.normal(users @ films.T, 0.05), rng.normal(users @ users.T, 0.05)
    modes, ids = {"X": ("user", "film"), "G": ("user", "user")}, np.arange(30) + 100
    first = CoupledDataset(
        {"X": X[:28], "G": graph[:28, :28].copy()},
        modes=modes,
        labels={"user": ids[:28]},
    )
    graph[:28, :28] = np.nan
    seen = ~np.isnan(graph)
    edges = SparseBlock(seen.nonzero(), graph[seen], graph.shape, absent="missing")
    news = CoupledDataset({"G": edges}, modes={"G": modes["G"]}, labels={"user": ids})
    model = CMTF(2).fit(first)
    with pytest.warns(UserWarning, match="ignored 116 of the entries of block 'G'"):
        model.extend(news)
    assert (
        rms(model.partial_fit(news).decomposition_.reconstruct("X")[28:] - X[28:]) < 0.1
    )


def test_constraints_still_hold(Estimator):
    rng, times = np.random.default_rng(0), np.arange(20.0)[:, None]
    peaks, spectra = np.exp(-((times - [6, 12]) ** 2) / 8), rng.random((9, 2))
    X = rng.normal(np.einsum("ir,jr,kr->ijk", rng.random((30, 2)), peaks, spectra), 0.1)
    options = {
        "nonnegative": True,
        "unimodal": "block0_1",
        "fixed": {"block0_2": spectra[:, :1]},
    }
    model = Estimator(2, **options).fit(X[:10])
    before = copy.deepcopy(model.factors_)
    after = model.partial_fit(X[10:]).factors_
    assert min(each.min() for each in after.values()) >= 0
    assert_array_equal(after["block0_2"][:, 0], before["block0_2"][:, 0])
    assert (after["block0_2"][:, 1] != before["block0_2"][:, 1]).any()
    for column in after["block0_1"].T:
        steps = np.diff(column)
        assert (steps[: column.argmax()] >= 0).all() and (
            steps[column.argmax() :] <= 0
        ).all()


def test_extend_warns_only_of_entries_that_it_ignores(recwarn):
    X, rng = low_rank((30, 12))
    model = CMTF(2, offsets="modes").fit(named(rng.normal(X, 0.1)[:20]))
    model.extend(named(X[20:], np.arange(20, 30)))
    assert not recwarn
    with pytest.warns(UserWarning, match=r"ignored 24 of the entries.*use partial_fit"):
        model.extend(named(X[18:], np.arange(18, 30)))


def test_a_new_feature_has_no_effects_and_says_so():
    X, rng = low_rank((30, 12))
    table = pd.DataFrame({"site": list("ab") * 15}, index=np.arange(30) + 100)
    model = CMTF(2).fit(named(rng.normal(X, 0.1)[:, :11], covariates=table))
    with pytest.warns(UserWarning, match="new labels in mode 'film'.*no effect"):
        model.partial_fit(named(X[:, 11:], columns=[11]))


@pytest.mark.parametrize("weights", [None, "feature_noise"])
def test_a_new_assay_may_come_day_by_day(weights):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 2)) for size in (60, 5, 6)]
    truth = np.einsum("ir,jr,kr->ijk", *factors) + rng.normal(0, 5, (5, 6))
    X, names = rng.normal(truth, 0.2), np.array(list("abcde"))

    def some(assays, days):
        labels = {
            "sample": np.arange(60) + 1,
            "block0_1": names[assays],
            "block0_2": np.arange(6)[days] + 1,
        }
        return CoupledDataset([X[:, assays, days]], labels=labels)

    model = CMTF(2, offsets="features", block_weights=weights).fit(
        some(np.s_[:4], np.s_[:])
    )
    for day in range(6):
        model.partial_fit(some(np.s_[4:], np.s_[day : day + 1]))
    assert rms((model.decomposition_.reconstruct("block0") - truth)[:, 4]) < 0.1


@pytest.mark.parametrize("weights", [None, "feature_noise", "mode_noise"])
def test_a_batch_that_would_be_misread_is_warned_of(weights, recwarn):
    X, rng = low_rank((90, 12))
    table = pd.DataFrame(rng.normal(X + 3, 0.5)).add_prefix("q")
    model = CMTF(2, offsets="features", block_weights=weights).fit(table[:30])
    model.partial_fit(table[30:60])
    assert not recwarn
    for batch in 10 * table[60:], table[60:].mask(rng.random((30, 12)) < 0.01, -999):
        with pytest.warns(
            UserWarning, match="far from the scale of the fit: they miss"
        ):
            copy.copy(model).partial_fit(batch)
    with pytest.warns(
        UserWarning, match="29 known samples, such as 1, have had before"
    ):
        model.partial_fit(table[60:].reset_index(drop=True)[1:])
