"""Data that would mislead gets a warning whose advice works, and sound data none."""

import numpy as np
import pandas as pd
import pytest
from contract.storages import STORAGES
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFImputer, CoupledDataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Nothing is observed", "ignore:The data supports no component"
)


def with_a_typing_error(store=np.asarray):
    """The tensor has its samples last, and an empty index before the error."""
    data, truth = make_coupled([(40, 8, 6), (40, 9)], random_state=0)
    X, Y = (100 * block for block in data.blocks.values())
    X[:, 0], X[11, 5, 2] = np.nan, 1000 * X.std()
    data = CoupledDataset(
        {"Y": Y, "X": store(X.transpose(2, 1, 0))},
        modes={"Y": ("subject", "gene"), "X": ("day", "lab", "subject")},
        labels={"lab": list("abcdefgh"), "subject": [f"S{n}" for n in range(40)]},
    )
    return data, 100 * truth.reconstruct("block0").transpose(2, 1, 0)


@pytest.mark.parametrize("storage", ["array", "float32", "sparse", "dask"])
@pytest.mark.parametrize("weights", [None, "feature_noise"])
def test_a_gross_error_is_named(Estimator, storage, weights):
    data, _ = with_a_typing_error(STORAGES[storage])
    model = Estimator(1, offsets="features", block_weights=weights, tol=0.01)
    with pytest.warns(UserWarning, match="block 'X'.*loss='huber'") as caught:
        model.fit(data)
    (message,) = (str(w.message) for w in caught if "huber" in str(w.message))
    assert all(label in message for label in ("subject 'S11'", "lab 'f'", "day 2"))


def test_hubers_loss_cures_a_gross_error():
    data, truth = with_a_typing_error()
    fitted = CMTF(3, loss="huber").fit(data).decomposition_.reconstruct("X")
    assert np.std((fitted - truth)[:, 1:]) < 0.05 * truth.std()


def test_a_gross_error_is_named_where_each_sample_has_days_of_its_own():
    rng = np.random.default_rng(0)
    X = rng.normal(rng.normal(size=(40, 1, 1)) + 10, 0.3, (40, 3, 200))
    X = np.where(rng.random((40, 1, 200)) < 0.03, X, np.nan)
    X[7, 1, 50] = 1100
    with pytest.warns(UserWarning) as caught:
        CMTF(1, offsets="features", tol=0.01).fit(X)
    wanted = "1100 at sample 7, block0_1 1, block0_2 50"
    assert any(wanted in str(each.message) for each in caught)


def test_the_imputer_names_a_gross_error_once():
    X = np.random.default_rng(0).normal(size=(50, 2)) @ np.arange(12.0).reshape(2, 6)
    X[3, 4] = 1e5
    with pytest.warns(UserWarning) as caught:
        CMTFImputer(3, random_state=0).fit(X)
    assert sum("lies far from" in str(each.message) for each in caught) == 1


def test_a_rare_flag_and_a_heavy_tail_are_no_gross_errors():
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(60, 1)) * rng.lognormal(0, 0.3, (60, 5))
    assert CMTF(1).fit(np.c_[X, 100.0 * (np.arange(60) == 7)]).n_components_ == 1


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial", "bernoulli"])
def test_a_bound_on_the_logs_that_the_data_lies_under_is_warned_of(loss):
    rng = np.random.default_rng(0)
    parts = rng.gamma(0.5, size=(60, 2)) @ rng.gamma(0.5, size=(2, 30))
    under, above = (rng.poisson(each) for each in (3 * parts, np.exp(np.sqrt(parts))))
    if loss == "bernoulli":
        under, above = under > 0, rng.logistic(np.sqrt(parts) + 0.3) > 0
    model = CMTF(2, loss=loss, nonnegative=True, tol=1e-5)
    with pytest.warns(UserWarning, match="bounds the log.*under (1|0.5).*'squared'"):
        model.fit(under)
    model.fit(above)
    fitted = model.set_params(offsets="features").fit(under).decomposition_
    assert fitted.reconstruct("block0").mean() == pytest.approx(under.mean(), rel=0.05)


@pytest.mark.parametrize("weights", [None, "feature_noise"])
def test_a_cohort_in_a_block_of_its_own_is_warned_of(weights):
    rng = np.random.default_rng(0)
    means = rng.normal(8, 2, 100)
    first, second = rng.normal(means, size=(2, 40, 100))
    modes = {"a": ("patient", "gene"), "b": ("other", "gene")}
    data = CoupledDataset({"a": first, "b": second}, modes=modes)
    model = CMTF(3, offsets="features", block_weights=weights)
    with pytest.warns(UserWarning, match="'b' has the same means along mode 'gene'"):
        model.fit(data)
    assert (
        model.set_params(offsets={"a": "features", "b": "modes"}).fit(data).r2_["b"]
        < 0.1
    )
    # A side table whose genes differ in level for reasons of its own is sound.
    side = CoupledDataset({"a": first, "b": rng.permutation(second.T).T}, modes=modes)
    model.set_params(offsets="features").fit(side)


def destinations(rows, columns):
    rng = np.random.default_rng(0)
    values = rng.normal(100 + 20 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 9)))
    table = pd.DataFrame(values, [f"d{n}" for n in range(40)], list("abcdefghi"))
    return CoupledDataset({"x": table.iloc[rows, columns]}, modes={"x": ("day", "to")})


def test_data_that_has_skipped_the_scaler_is_warned_of():
    old, new = (destinations(rows, slice(8)) for rows in (slice(30), slice(30, None)))
    pipeline = make_pipeline(BlockScaler(), CMTF(2)).fit(old)
    for method in pipeline[-1].extend, pipeline[-1].transform, pipeline[-1].impute:
        with pytest.warns(UserWarning, match=r"mode 'day'.*pipeline\[:-1\].transform"):
            method(new)
        method(pipeline[:-1].transform(new))


def test_the_scalers_advice_for_new_labels_works():
    old, whole = destinations(slice(30), slice(8)), destinations(slice(40), slice(9))
    with pytest.raises(ValueError, match=r"label 'i'.*leave this step out.*offsets="):
        BlockScaler().fit(old).transform(whole)
    model = CMTF(2, offsets="features", block_weights="balanced").fit(old)
    with pytest.warns(UserWarning, match="extend has ignored 240"):
        grown = model.extend(whole)
    assert np.std(grown.reconstruct("x") - whole.blocks["x"]) < 1.2
