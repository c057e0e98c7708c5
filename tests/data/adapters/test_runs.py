"""A list of runs of unequal length is one block, padded with NaN."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFImputer, CMTFRegressor, CoupledDataset
from cmtf_sklearn.preprocessing import BlockScaler

LENGTHS = [9, 6, 12, 7, 12, 8]
MODES = {"runs": ("batch", "time", "sensor")}


@pytest.fixture
def runs():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 7))
    return [rng.normal(rng.normal(size=(n, 2)) @ loadings, 0.01) for n in LENGTHS]


def padded(runs):
    tensor = np.full((len(runs), max(map(len, runs)), runs[0].shape[1]), np.nan)
    for rows, run in zip(tensor, runs, strict=True):
        rows[: len(run)] = run
    return tensor


@pytest.mark.parametrize(
    "convert", [np.asarray, np.ndarray.tolist, pd.DataFrame, np.ma.masked_invalid]
)
@pytest.mark.parametrize("sequence", [list, tuple])
def test_runs_are_padded(runs, convert, sequence):
    runs[1][2, 3] = np.nan
    data = CoupledDataset({"runs": sequence(map(convert, runs))}, modes=MODES)
    assert_array_equal(data.masks["runs"], ~np.isnan(padded(runs)))
    assert_array_equal(data.blocks["runs"], padded(runs))


def test_runs_fit_as_their_padded_tensor_does(runs):
    model, plain = (CMTF(2, varying="block0_1").fit(X) for X in (runs, padded(runs)))
    assert model.r2_ == plain.r2_
    # The longest of these is shorter than the longest that was fitted.
    assert_allclose(model.transform(runs[:2]), plain.transform(padded(runs))[:2], 1e-5)
    data = CoupledDataset([runs])
    assert cross_val_score(CMTF(2, varying="block0_1"), data, cv=2).min() > 0.9


MODELS = [
    CMTF(2),
    CMTFImputer(2, random_state=0),
    CMTFRegressor(),
    make_pipeline(BlockScaler(), CMTF(2)),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("some", [slice(2), slice(1)], ids=["unequal", "alone"])
def test_new_runs_are_padded_to_the_fitted_length(runs, model, some):
    model.fit(runs, LENGTHS)
    assert_allclose(model.transform(runs[some]), model.transform(padded(runs)[some]))


def test_a_longer_run_is_placed_by_its_first_steps_and_cannot_be_filled(runs):
    model = CMTF(2).fit(runs[:2])
    with pytest.warns(UserWarning, match="run of 12 steps, but the longest .* had 9"):
        assert_allclose(model.transform([runs[2]]), model.transform([runs[2][:9]]))
        with pytest.raises(ValueError, match="all the runs into one CoupledDataset"):
            model.impute([runs[2]])


def test_a_tensor_that_held_no_runs_is_not_padded(runs):
    with pytest.raises(ValueError, match="has size 9 in mode 'block0_1'"):
        CMTF(2).fit(padded(runs)).transform(runs[:2])


def test_a_misspelt_column_is_refused_in_runs_of_one_length_too(runs):
    tables = [pd.DataFrame(run[:6], columns=list("abcdefg")) for run in runs]
    with pytest.raises(ValueError, match=r"number 5 has \['A'"):
        CoupledDataset([[*tables[:5], tables[5].rename(columns={"a": "A"})]])
    apart = [table.add_suffix(str(number)) for number, table in enumerate(tables)]
    assert_array_equal(CoupledDataset([apart]).blocks["block0"], padded(runs)[:, :6])


def test_the_columns_of_tables_are_matched_by_name(runs):
    tables = [pd.DataFrame(run, columns=list("abcdefg")) for run in runs]
    tables[3] = tables[3].iloc[:, ::-1]
    data = CoupledDataset({"runs": tables}, modes=MODES)
    assert data.labels["sensor"].tolist() == list("abcdefg")
    assert_array_equal(data.blocks["runs"], padded(runs))


def test_masks_and_weights_may_be_runs_too(runs):
    masks, weights = [run > -1 for run in runs], [run**2 for run in runs]
    data = CoupledDataset([runs], masks=[masks], weights=[weights])
    observed = padded(runs) > -1
    assert_array_equal(data.masks["block0"], observed)
    assert_array_equal(data.weights["block0"][observed], padded(weights)[observed])


def test_a_sample_may_have_no_run(runs):
    runs[2] = np.empty((0, 7))
    assert not CoupledDataset([runs]).masks["block0"][2].any()


def test_wrong_runs_are_refused_by_their_number(runs):
    with pytest.raises(ValueError, match=r"one block: CoupledDataset\(\[runs\]\)"):
        CoupledDataset(runs)
    with pytest.raises(ValueError, match="first has 7 columns and number 5 has 6"):
        CoupledDataset([[*runs[:5], runs[5][:, :6]]])
    tables = [pd.DataFrame(run, columns=list("abcdefg")) for run in runs]
    with pytest.raises(ValueError, match=r"number 5 has \['z'"):
        CoupledDataset([[*tables[:5], tables[5].rename(columns={"a": "z"})]])
    runs[4][0, 0] = np.inf
    with pytest.raises(ValueError, match=r"block0\[4\].*inf"):
        CoupledDataset([runs])
