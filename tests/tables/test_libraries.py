"""What pandas, polars and Arrow tables must do alike."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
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
    for other in (frame.cast({"Subject": pl.Categorical}), enum.to_arrow()):
        assert read(other, "titre").labels["subject"].tolist() == ["a", "b"]
    with pytest.raises(TypeError, match="collect"):
        CMTF().fit(frame.lazy())


def test_reordered_columns_give_the_same_scores(table, Estimator):
    model = make_pipeline(BlockScaler(), Estimator()).fit(table(COLUMNS))
    assert_allclose(model.transform(table(REVERSED)), model.transform(table(COLUMNS)))
    given, turned = (CoupledDataset([table(each)]) for each in (COLUMNS, REVERSED))
    model = Estimator().fit(given)
    assert_allclose(model.transform(turned), model.transform(given))
    with pytest.raises(ValueError, match="same order"):  # as scikit-learn demands
        Estimator().fit(pd.DataFrame(COLUMNS)).transform(pd.DataFrame(REVERSED))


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
