"""How a table of covariates is read, matched to the samples, and sliced with them."""

import datetime
import decimal
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings("error")

IDS = pd.Index(list("uvwxyz"), name="sample")
BLOCK = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), IDS)
TABLE = pd.DataFrame(
    {
        "site": ["Oslo", "Bern", "Oslo", None, "Lyon", "Bern"],
        "age": [30, 41, np.nan, 52, 30, 67],
        "smokes": [True, False, False, True, True, False],
        "plate": pd.Categorical([3, 3, 1, 1, 2, 2], categories=[3, 2, 1, 0]),
        "drawn": pd.date_range("2020-01-01", periods=6, tz="Europe/Berlin"),
    },
    IDS,
)


def read(table, block=BLOCK):
    return CoupledDataset([block], covariates=table).covariates


def test_text_flags_and_categoricals_are_levels_and_the_rest_are_slopes():
    found = read(TABLE)
    levels = {
        name: list(found[name].cat.categories) for name in ("site", "smokes", "plate")
    }
    assert levels == {
        "site": ["Bern", "Lyon", "Oslo"],
        "smokes": [False, True],
        "plate": [3, 2, 1],
    }
    assert found.site.isna().tolist() == TABLE.site.isna().tolist()
    assert found.age.equals(TABLE.age) and (found.drawn == TABLE.drawn).all()
    assert_frame_equal(read(found), found)
    summary = repr(CoupledDataset([BLOCK], covariates=TABLE))
    assert "covariates: site (3 levels), age (slope), smokes (2 levels)" in summary
    assert CoupledDataset([BLOCK]).covariates is None


@pytest.mark.parametrize(
    "table",
    [
        TABLE[::-1],
        TABLE[::-1].reset_index(),
        TABLE.reset_index(drop=True),
        pd.concat([TABLE.rename(str.upper), TABLE]),
        TABLE.reindex([*IDS, np.nan, np.nan]).astype({"smokes": "boolean"}),
        TABLE.assign(site=["Oslo ", "Bern", "Oslo", " ", "Lyon", " Bern"]),
    ],
    ids=["reversed", "id column", "by position", "more rows", "blank rows", "spaces"],
)
def test_a_table_as_it_is_saved_gives_the_clean_one(table):
    assert_frame_equal(read(table), read(TABLE))


def test_numbers_that_label_the_samples_are_matched_too():
    block, table = BLOCK.reset_index(drop=True), TABLE.reset_index(drop=True)
    assert_frame_equal(read(table[::-1], block), read(table, block))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries(library):
    module, table = pytest.importorskip(library), TABLE[["site", "age", "smokes"]]
    columns = table[::-1].reset_index().replace({np.nan: None}).to_dict("list")
    given = module.DataFrame(columns) if library == "polars" else module.table(columns)
    assert_frame_equal(read(given), read(table))


def test_decimals_and_dates_are_slopes():
    table = pd.DataFrame(
        {
            "dose": [decimal.Decimal(n) / 4 for n in range(6)],
            "born": [datetime.date(1990 + n, 1, 1) for n in range(6)],
        }
    )
    assert "dose (slope), born (slope)" in repr(
        CoupledDataset([BLOCK], covariates=table)
    )


def test_slices_steps_and_pickles_keep_them():
    data = CoupledDataset([BLOCK], covariates=TABLE)
    some = data[[4, 0, 0]].covariates
    assert some.site.tolist() == ["Lyon", "Oslo", "Oslo"]
    assert list(some.site.cat.categories) == ["Lyon", "Oslo"]
    for other in BlockScaler().fit_transform(data), pickle.loads(pickle.dumps(data)):
        assert_frame_equal(other.covariates, data.covariates)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[:0], "no row with a sample's label"),
        (TABLE[1:], "no row for the sample 'u'"),
        (TABLE[1:].reset_index(drop=True), "5 rows, but there are 6 samples"),
        (pd.concat([TABLE, TABLE[:1]]), "label 'u' twice"),
        (TABLE[::-1].rename_axis("id").reset_index(), "'id' .* the samples' labels"),
        (TABLE.assign(age=np.inf), "'age' of covariates holds inf"),
        (TABLE[["age", "age"]], "two columns 'age'"),
        (TABLE.assign(site=["Oslo", "oslo"] * 3), "differ only in .* a categorical"),
        (TABLE.to_numpy(), "must be a pandas, polars or Arrow table"),
    ],
)
def test_a_bad_table_is_refused_by_its_cause(table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(table)


def test_a_word_among_many_numbers_is_refused():
    ages = pd.Series([*map(str, range(20, 39)), "unknown"], name="age")
    with pytest.raises(ValueError, match="holds numbers, but also the text 'unknown'"):
        read(ages, np.ones((20, 2)))


def test_from_frames_joins_by_label_alone():
    def join(table):
        frames, modes = {"assay": BLOCK}, {"assay": ("sample", "marker")}
        return CoupledDataset.from_frames(frames, modes=modes, covariates=table)

    found = join(TABLE[:0:-1].reset_index()).covariates
    assert found.loc["u"].isna().all() and found.age["z"] == 67
    with pytest.raises(ValueError, match="only row numbers"):
        join(TABLE.reset_index(drop=True))
    with pytest.raises(ValueError, match="seems to hold the samples' labels"):
        join(TABLE.rename_axis("id").reset_index().sort_values("age"))
    with pytest.raises(ValueError, match="no row for the sample 'u'"):
        join(TABLE.rename(str.upper))


def test_from_mudata_takes_columns_of_obs():
    anndata, mudata = map(pytest.importorskip, ("anndata", "mudata"))
    with warnings.catch_warnings(action="ignore"):  # of MuData's own changes
        mdata = mudata.MuData({"rna": anndata.AnnData(BLOCK.to_numpy(), BLOCK[[]])})
    mdata.obs["site"] = TABLE.site
    for names in "site", ["site"]:
        found = CoupledDataset.from_mudata(mdata, covariates=names).covariates
        assert_frame_equal(found, read(TABLE.site))
    with pytest.raises(ValueError, match="obs has no column 'donor'"):
        CoupledDataset.from_mudata(mdata, covariates=["donor"])
