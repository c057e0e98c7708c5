"""What pandas, polars and Arrow tables must do alike."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.model_selection import select_rank
from cmtf_sklearn.preprocessing import BlockScaler

LONG = {"Subject": ["b", "a", "a"], "day ": [1, 1, 2], "\ufeffTitre": [0.5, None, 2.0]}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 2)) @ RNG.normal(size=(2, 7)) + RNG.normal(0, 0.1, (30, 7))
COLUMNS = dict(zip("abcdefg", X.T, strict=True))
REVERSED = dict(reversed(COLUMNS.items()))


@pytest.fixture(
    params=[pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"]
)
def table(request):
    return request.param


def read(frame, values=None):
    modes = {"X": ("subject", "day")}
    return CoupledDataset.from_frames({"X": frame}, modes=modes, values={"X": values})


def test_column_names_match_whatever_their_case_and_spaces(table):
    data = read(table(LONG), "titre")
    assert data.labels["subject"].tolist() == ["a", "b"]
    assert_array_equal(data.blocks["X"], [[np.nan, 2], [0.5, np.nan]])
    wide = read(table({"x": [1, 2], " SUBJECT": ["q", "p"]}))
    assert wide.labels["subject"].tolist() == ["q", "p"]
    with pytest.raises(ValueError, match="two columns 'Subject' and 'SUBJECT'"):
        read(table(LONG | {"SUBJECT": ["p", "q", "r"]}), "titre")
    exact = read(table(LONG | {"subject": ["p", "q", "r"]}), "titre")
    assert exact.labels["subject"].tolist() == ["p", "q", "r"]


def test_types_of_values(table):
    columns = {"subject": ["p", "q"], "flag": [True, None], "count": [None, 3]}
    data = read(
        table(columns | {"price": [Decimal("1.5"), None], "none": [None, None]})
    )
    assert_array_equal(
        data.blocks["X"], [[1, np.nan, 1.5, np.nan], [np.nan, 3, np.nan, np.nan]]
    )
    single = table({"x": np.ones(2, np.float32)})
    assert CoupledDataset([single]).blocks["block0"].dtype == np.float32


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"\ufeffTitre": ["1", "<LOD", None]}, "holds text such as '<LOD'"),
        ({"Subject": [None, "a", "a"]}, "empty label in column 'subject', in row 0"),
        ({"Subject": ["b", "a", " "]}, "empty label in column 'subject', in row 2"),
        ({"day ": [1.0, 1.0, np.nan]}, "empty label in column 'day'"),
        ({"day ": [1, 1, 1]}, r"\(subject='a', day=1\) more than once"),
        ({"Subject": ["b", "a", "A"]}, "differ only in case"),
    ],
)
def test_bad_long_tables(table, changes, match):
    with pytest.raises(ValueError, match=match):
        read(table(LONG | changes), "titre")


def test_categories_keep_their_order_and_a_lazy_table_is_refused():
    frame = pl.DataFrame(LONG)
    enum = frame.cast({"Subject": pl.Enum(["z", "b", "a"])})
    assert read(enum, "titre").labels["subject"].tolist() == ["b", "a"]
    plain = frame.cast({"Subject": pl.Categorical})
    for other in (plain, plain.to_arrow()):
        assert read(other, "titre").labels["subject"].tolist() == ["a", "b"]
    with pytest.raises(TypeError, match="collect"):
        CMTF().fit(frame.lazy())


def as_pandas(table):
    return pd.DataFrame(
        {
            name: pd.arrays.ArrowExtensionArray(table[name])
            for name in table.column_names
        }
    )


@pytest.mark.parametrize("wrap", [pa.table, as_pandas])
def test_a_dictionary_keeps_its_type_and_any_order(wrap, tmp_path):
    days = [0, 7, 14, 28]
    rows = pa.table({"subject": ["a"] * 4, "day": days, "titre": [1.0, 2, 3, 4]})
    pq.write_to_dataset(rows, tmp_path, partition_cols=["day"])
    data = read(wrap(pq.read_table(tmp_path)), "titre")
    assert data.labels["day"].tolist() == days
    assert data.blocks["X"].tolist() == [[1, 2, 3, 4]]

    names = ["low", "unused", "mid", "high"]
    chunks = [
        pa.DictionaryArray.from_arrays(codes, names, ordered=True)
        for codes in ([3, None], [0, 2])
    ]
    titres = pa.array([3, None, 1, 2]).dictionary_encode()
    rows = {"subject": ["a"] * 4, "day": pa.chunked_array(chunks), "titre": titres}
    data = read(wrap(pa.table(rows)), "titre")
    assert data.labels["day"].tolist() == ["low", "mid", "high"]
    assert data.blocks["X"].tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("wrap", [pa.table, as_pandas])
def test_views_of_text_are_text(wrap):
    views = pa.array(LONG["Subject"], pa.string_view())
    data = read(wrap(pa.table(LONG | {"Subject": views})), "titre")
    assert data.labels["subject"].tolist() == ["a", "b"]
    assert_array_equal(data.blocks["X"], [[np.nan, 2], [0.5, np.nan]])
    wide = read(wrap(pa.table({"subject": views[:2], "x": [1, 2]})))
    assert wide.labels["subject"].tolist() == ["b", "a"]


INDEXES = {
    "filtered": pd.Index(np.arange(30) ** 2),
    "sliced": pd.RangeIndex(5, 35),
    "text": pd.Index([f"s{n}" for n in range(30)]),
    "named": pd.Index(np.arange(30) ** 2, name="patient"),
    "levels": pd.MultiIndex.from_product([range(10), list("xyz")], names=["n", "arm"]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_an_index_that_pandas_stored_in_arrow_is_the_index(Estimator, index):
    frame = pd.DataFrame(COLUMNS, INDEXES[index])
    frame["g"] = pd.array([None, *frame["g"].round()[1:]], "Int64")
    stored = pa.Table.from_pandas(frame)
    model = Estimator().set_output(transform="pandas").fit(stored)
    expected = Estimator().fit(frame)
    assert model.n_features_in_ == 7
    assert model.transform(stored).index.tolist() == frame.index.tolist()
    assert_allclose(model.transform(stored), expected.transform(frame))
    pd.testing.assert_frame_equal(
        model.impute(stored).to_pandas(), expected.impute(frame)
    )
    assert read(stored).labels["subject"].tolist() == frame.index.tolist()


def test_a_stored_index_in_polars_and_in_a_long_table():
    frame = pd.DataFrame(COLUMNS, INDEXES["filtered"])
    stored = pl.from_arrow(pa.Table.from_pandas(frame))
    assert read(stored).labels["subject"].tolist() == frame.index.tolist()
    scaled = BlockScaler().fit_transform(stored)
    assert scaled["__index_level_0__"].to_list() == frame.index.tolist()
    assert_allclose(scaled[:, :7].to_numpy(), BlockScaler().fit_transform(frame))
    long = pa.Table.from_pandas(pd.DataFrame(LONG).set_index(["Subject", "day "]))
    assert_array_equal(read(long, "titre").blocks["X"], [[np.nan, 2], [0.5, np.nan]])


@pytest.mark.parametrize("name", ["sample", "Sample "])
def test_numbers_as_ids_are_no_feature_in_any_rows(Estimator, name):
    columns = {name: 1000 + np.arange(30)} | COLUMNS
    frame, expected = pd.DataFrame(columns), cross_val_score(Estimator(), X, cv=3)
    assert_allclose(cross_val_score(Estimator(), frame, cv=3), expected)
    kept = X[:, 0] > 0
    for rows in (
        frame[kept],
        pd.concat(
            [frame[:15][kept[:15]], frame[15:].reset_index(drop=True)[kept[15:]]]
        ),
        frame[kept]
        .set_index(name, drop=False)
        .rename_axis("sample")
        .rename(columns={name: "sample"}),
        pa.Table.from_pandas(frame[kept]),
        pl.DataFrame(columns).filter(kept),
    ):
        scores = Estimator().set_output(transform="pandas").fit_transform(rows)
        assert scores.index.tolist() == columns[name][kept].tolist()
        assert_allclose(scores, Estimator().fit_transform(X[kept]), atol=1e-6)


def test_a_column_named_as_the_mode_is_a_feature_beside_an_index_of_labels():
    frame = pd.DataFrame(COLUMNS, INDEXES["text"]).rename(columns={"a": "sample"})
    assert_array_equal(CoupledDataset([frame]).blocks["block0"], X)


@pytest.mark.parametrize("space", [" ", "\xa0"])
def test_numbers_with_outer_spaces_are_to_be_stripped(table, space):
    with pytest.raises(ValueError, match=r"'X' holds text such as '.+2\.5'.*Strip"):
        read(table(LONG | {"\ufeffTitre": ["1", f"{space}2.5", None]}), "titre")
    with pytest.raises(ValueError, match=r"' <LOD'.*na_values"):
        read(table(LONG | {"\ufeffTitre": [" 1", " <LOD", None]}), "titre")


def test_reordered_columns_give_the_same_scores(table, Estimator):
    model = make_pipeline(BlockScaler(), Estimator()).fit(table(COLUMNS))
    assert_allclose(model.transform(table(REVERSED)), model.transform(table(COLUMNS)))
    given, turned = (CoupledDataset([table(each)]) for each in (COLUMNS, REVERSED))
    model = Estimator().fit(given)
    assert_allclose(model.transform(turned), model.transform(given))
    with pytest.raises(ValueError, match="same order"):  # as scikit-learn demands
        Estimator().fit(pd.DataFrame(COLUMNS)).transform(pd.DataFrame(REVERSED))


def test_inverse_transform_takes_columns_by_name(table):
    model = CMTF(2).fit(X)
    scores = dict(zip(model.get_feature_names_out(), model.transform(X).T, strict=True))
    found = model.inverse_transform(table(dict(reversed(scores.items()))))
    assert_allclose(found, model.inverse_transform(model.transform(X)))


@pytest.mark.parametrize("output", ["pandas", "default"])
def test_a_union_has_each_column_under_its_own_name(output):
    union = make_union(BlockScaler()).set_output(transform=output)
    expected = union.fit_transform(pd.DataFrame(COLUMNS))
    found = union.transform(pd.DataFrame(REVERSED))
    pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected))


def test_select_rank_leaves_a_table_to_the_first_step():
    columns = make_column_transformer((StandardScaler(), list("abcdef")))
    found = select_rank(
        make_pipeline(columns, CMTF()), pl.DataFrame(COLUMNS), [1, 2], cv=2
    )
    assert found.recommended_rank == 2


@pytest.mark.parametrize("name", ["Total", "Gesamt"])
def test_a_total_is_warned_of(table, name):
    values, ids = RNG.random((5, 4)), [*"pqrst", name]
    with_row = np.vstack([values, values.sum(axis=0)])
    with pytest.warns(UserWarning, match=f"The row '{name}' of block 'X'"):
        read(table({"subject": ids} | dict(zip("abcd", with_row.T, strict=True))))
    columns = dict(zip("abcd", values.T, strict=True))
    with pytest.warns(UserWarning, match=f"The column '{name}'"):
        CoupledDataset([table(columns | {name: values.sum(axis=1)})])
    assert len(read(table(columns | {name: values.max(axis=1)}))) == 5  # no warning
