"""Labelled tables, as the estimators meet them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal
from sklearn import config_context
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings("error")

SUBJECTS = pd.Index([f"é{number:02}" for number in range(20)], name="subject")
ANTIGENS, SUGARS = list("abcdef"), ["G0", "G1", "G2", "Fuc"]
DAYS = pd.date_range("2024-01-01", periods=5)
MODES = {"binding": ("subject", "antigen", "day"), "glycans": ("subject", "sugar")}


@pytest.fixture
def tables(pair):
    """The tensor as a long table and the matrix as a wide one."""
    cells = pd.MultiIndex.from_product(
        [SUBJECTS, ANTIGENS, DAYS], names=MODES["binding"]
    )
    long = pd.DataFrame({"value": pair[0].ravel()}, cells).reset_index()
    return long, pd.DataFrame(pair[1], SUBJECTS, SUGARS)


def joined(long, wide, **options):
    return CoupledDataset.from_frames(
        {"binding": long, "glycans": wide},
        modes=MODES,
        values={"binding": "value"},
        **options,
    )


def by_position(X, Y):
    return CoupledDataset({"binding": X, "glycans": Y}, modes=MODES)


def test_tables_are_joined_by_label(Estimator, tables, pair, assert_same_factors):
    long, wide = tables
    data = joined(
        long[long["subject"] != "é02"].sample(frac=1, random_state=0),
        wide.drop(["é05", "é07"]).sample(frac=1, random_state=1),
    )
    pair[0][2] = pair[1][[5, 7]] = np.nan
    model = Estimator().fit(data)
    assert_same_factors(model, Estimator().fit(by_position(*pair)), atol=1e-6)
    factor = model.decomposition_.to_xarray()["sugar_factor"]
    assert_array_equal(factor.sel(sugar="Fuc"), model.factors_["sugar"][3])


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_types_and_empty_rows_change_nothing(
    Estimator, tables, assert_same_factors, backend
):
    long, wide = tables
    long.loc[7, "value"] = wide.iloc[3, 1] = np.nan
    expected = Estimator().fit(joined(long, wide))
    typed = joined(
        long.reindex(range(len(long) + 2))
        .convert_dtypes(dtype_backend=backend)
        .astype({"antigen": "category"}),
        wide.convert_dtypes(dtype_backend=backend),
    )
    assert_same_factors(Estimator().fit(typed), expected, atol=1e-6)
    assert_allclose(expected.transform(typed), expected.transform(joined(long, wide)))
    alone = wide.convert_dtypes(dtype_backend=backend)
    assert_allclose(
        Estimator().fit(alone).impute(alone), Estimator().fit(wide).impute(wide)
    )


@pytest.mark.parametrize("sparse", [False, "missing"])
def test_new_data_is_aligned_by_label(Estimator, tables, sparse):
    long, wide = tables
    long, wide.iloc[3, 1] = long.drop([7, 100]), np.nan
    data = joined(long, wide)
    model = Estimator().fit(data)
    backwards = pd.CategoricalDtype(ANTIGENS[::-1])
    turned = joined(
        long.astype({"antigen": backwards, "day": "datetime64[s]"}),
        wide[["G2", "G0", "Fuc", "G1"]],
        sparse=sparse,
    )
    assert turned.labels["antigen"].tolist() == ANTIGENS[::-1]
    assert_allclose(model.transform(turned), model.transform(data))
    assert model.score(turned) == pytest.approx(model.score(data))
    filled, expected = model.impute(turned), model.impute(data).blocks
    assert filled.labels["sugar"].tolist() == ["G2", "G0", "Fuc", "G1"]
    assert_allclose(filled.blocks["binding"], expected["binding"][:, ::-1])
    assert_allclose(filled.blocks["glycans"], expected["glycans"][:, [2, 0, 3, 1]])


def test_a_label_that_new_data_lacks_is_missing(Estimator, tables, pair):
    long, wide = tables
    model = Estimator().fit(joined(long, wide))
    wide.iloc[0, 0] = np.nan
    fewer = joined(long[long["antigen"] != "c"], wide[["Fuc", "G0", "G2"]])
    X, Y = pair
    X[:, 2] = Y[:, 1] = Y[0, 0] = np.nan
    assert_allclose(model.transform(fewer), model.transform(by_position(X, Y)))
    assert model.score(fewer) == pytest.approx(model.score(by_position(X, Y)))
    assert_allclose(
        model.impute(fewer).blocks["glycans"],
        model.impute(by_position(X, Y)).blocks["glycans"][:, [3, 0, 2]],
    )


@pytest.mark.parametrize("method", ["transform", "impute", "score"])
@pytest.mark.parametrize("label", ["Man", "fuc"])
def test_an_unseen_feature_label_is_refused(Estimator, tables, method, label):
    long, wide = tables
    call = getattr(Estimator().fit(joined(long, wide)), method)
    with pytest.raises(ValueError, match=f"'glycans'.*'{label}'.*'sugar'.*rename"):
        call(joined(long, wide.rename(columns={"Fuc": label})))


def test_xarray_is_aligned_by_name_and_label(Estimator, tables):
    long, wide = tables
    data = joined(long.drop([7, 100]), wide)
    study = data.to_xarray()
    model = Estimator().fit(study)
    turned = study.isel(antigen=[3, 1, 0, 2, 5, 4]).transpose("day", "sugar", ...)
    turned.attrs = {}  # so that nothing says which mode is the sample mode
    assert_allclose(model.transform(turned), model.transform(data))
    assert model.score(turned) == pytest.approx(model.score(data))
    filled = model.impute(turned)["binding"]
    assert filled.dims == turned["binding"].dims
    assert_allclose(
        filled.sel(antigen=ANTIGENS).transpose(*MODES["binding"]),
        model.impute(data).blocks["binding"],
    )


def test_a_dataarray_is_aligned_by_name_and_label(Estimator, tables):
    array = joined(*tables).to_xarray()["binding"]
    model = Estimator().set_output(transform="pandas").fit(array)
    turned = array.isel(day=[4, 0, 1, 2, 3]).transpose("day", "subject", "antigen")
    assert_frame_equal(model.transform(turned), model.transform(array))
    assert_index_equal(model.transform(turned).index, SUBJECTS)


@pytest.mark.parametrize("columns", [[10, 20, 30, 40], range(4), DAYS[:4]])
def test_one_frame_is_aligned_by_label(Estimator, pair, columns):
    frame = pd.DataFrame(pair[1], columns=columns)
    frame.iloc[0, 0] = np.nan
    model, turned = Estimator().fit(frame), frame.iloc[:, [2, 0, 3, 1]]
    assert_allclose(model.transform(turned), model.transform(frame))
    assert_frame_equal(model.impute(turned), model.impute(frame)[turned.columns])
    assert_allclose(
        Estimator().fit(turned).transform(frame), Estimator().fit_transform(turned)
    )


@pytest.mark.parametrize("wrap", [pd.DataFrame, pa.table], ids=["pandas", "arrow"])
def test_one_table_with_named_columns_follows_scikit_learn(Estimator, pair, wrap):
    columns = dict(zip(SUGARS, pair[1].T, strict=True))
    turned = wrap(dict(reversed(columns.items())))
    if not hasattr(StandardScaler().fit(turned), "feature_names_in_"):
        pytest.skip("this scikit-learn does not read the names")
    with pytest.raises(ValueError, match="same order"):
        Estimator().fit(wrap(columns)).transform(turned)


def test_text_in_one_frame_is_shown(Estimator, tables):
    wide = tables[1].astype({"G1": object})
    wide.loc["é04", "G1"] = "<LOD"
    with pytest.raises(TypeError, match=r"'<LOD'.*'G1'|'G1'.*'<LOD'"):
        Estimator().fit(wide)


def test_warnings_give_labels(Estimator, tables):
    long, wide = tables
    wide.loc["é99"] = 1.0
    data = joined(long, wide)
    model = Estimator().fit(data)
    only_binding = CoupledDataset.from_xarray(data.to_xarray()[["binding"]])
    with pytest.warns(UserWarning, match="sample 'é99' of mode 'subject'"):
        model.transform(only_binding)


@pytest.mark.parametrize("form", [lambda data: data, CoupledDataset.to_xarray])
def test_pandas_output_has_the_sample_labels(Estimator, tables, form):
    data = joined(*tables)
    model = Estimator().set_output(transform="pandas")
    scores = model.fit_transform(form(data))
    assert_index_equal(scores.index, SUBJECTS)
    assert list(scores.columns) == list(model.get_feature_names_out())
    assert_array_equal(scores, Estimator().fit_transform(data))
    assert_frame_equal(model.transform(form(data[[9, 2, 4]])), scores.iloc[[9, 2, 4]])
    with config_context(transform_output="pandas"):
        assert_frame_equal(Estimator().fit_transform(form(data)), scores)
    back = model.inverse_transform(scores.iloc[[9, 2]])
    back = (
        back if isinstance(back, CoupledDataset) else CoupledDataset.from_xarray(back)
    )
    assert back.labels["subject"].tolist() == ["é09", "é02"]
    assert back.labels["sugar"].tolist() == SUGARS


def test_a_bootstrap_sample_repeats_its_labels(Estimator, tables):
    rows = [0, 0, *range(5, 20)]
    data = joined(*tables)[rows]
    model = Estimator(warm_start=True).set_output(transform="pandas").fit(data)
    assert_index_equal(model.fit_transform(data).index, SUBJECTS[rows])
    assert model.impute(data).labels["subject"].tolist() == list(SUBJECTS[rows])


def test_labels_of_several_levels_come_back_as_such(Estimator, pair):
    index = pd.MultiIndex.from_product([["north", "south"], range(10)])
    frame = pd.DataFrame(pair[1], index)
    model = Estimator().set_output(transform="pandas")
    assert_index_equal(
        model.fit_transform(CoupledDataset([pair[0], frame])).index, index
    )
    scores = model.fit_transform(frame)
    assert_index_equal(model.inverse_transform(scores).index, index)


def test_pandas_output_in_a_pipeline(Estimator, tables):
    data = joined(*tables)[::-1]
    pipeline = make_pipeline(BlockScaler(), Estimator(), StandardScaler())
    expected = pipeline.fit_transform(data)
    pipeline.set_output(transform="pandas")
    for scores in (pipeline.fit_transform(data), pipeline.transform(data)):
        assert_index_equal(scores.index, SUBJECTS[::-1])
        assert_allclose(scores, expected, atol=1e-10)


def test_pandas_output_in_a_feature_union(Estimator, tables):
    def glycans(data):
        return pd.DataFrame(data.blocks["glycans"], data.labels["subject"], SUGARS)

    data = joined(*tables)[::-1]
    raw = FunctionTransformer(glycans, feature_names_out=lambda *_: SUGARS)
    union = make_union(Estimator(1), Estimator(2), raw).set_output(transform="pandas")
    for scores in (union.fit_transform(data), union.transform(data)):
        assert scores.shape == (20, 7)
        assert list(scores.index) == list(SUBJECTS[::-1])
        assert_array_equal(scores.iloc[:, 1:3], Estimator(2).fit_transform(data))
        assert_array_equal(scores.iloc[:, 3:], tables[1][::-1])


@pytest.mark.parametrize("index", ["user", ["user", "film"], "row"])
def test_a_long_table_may_have_any_named_index(index):
    table = pd.DataFrame({"user": list("aabb"), "film": list("xyxy"), "row": range(4)})
    data = CoupledDataset.from_frames(
        {"stars": table.assign(stars=[1.0, 2, 3, 4]).set_index(index)},
        modes={"stars": ("user", "film")},
        values={"stars": "stars"},
    )
    assert_array_equal(data.blocks["stars"], [[1, 2], [3, 4]])
