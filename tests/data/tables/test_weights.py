"""Weights from a column of a long table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn import CoupledDataset

NAN = np.nan
MODES = {"X": ("id", "u")}
ROWS = {"id": list("aab"), "u": list("xyx"), "y": [1.0, 2, 3], "w": [1.0, 2, 3]}
every_storage = pytest.mark.parametrize("sparse", [False, "missing", "zero"])


def read(table, weights="w", **options):
    options = {
        "modes": MODES,
        "values": {"X": "y"},
        "weights": {"X": weights},
    } | options
    return CoupledDataset.from_frames({"X": table}, **options)


@every_storage
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_column_gives_the_fit_of_an_array_of_weights(Estimator, pair, table, sparse):
    X, rng = pair[0].reshape(20, -1), np.random.default_rng(0)
    cells = np.unravel_index(rng.permutation(X.size)[:500], X.shape)
    y, w = X[cells], rng.choice([0, 0.5, 4], 500, p=[0.1, 0.5, 0.4])
    if sparse != "zero":
        y[:9] = w[:4] = NAN
    dense, weights = (
        np.full(X.shape, 0.0 if sparse == "zero" else NAN),
        np.ones(X.shape),
    )
    dense[cells], weights[cells] = y, np.nan_to_num(w)
    data = read(table({"id": cells[0], "u": cells[1], "y": y, "w": w}), sparse=sparse)
    expected = CoupledDataset({"X": dense}, modes=MODES, weights={"X": weights})
    first, second = (
        Estimator(alpha=0, tol=1e-12).fit(each) for each in (data, expected)
    )
    assert first.loss_ == pytest.approx(second.loss_)
    assert_allclose(first.transform(data), first.transform(expected))


@every_storage
@pytest.mark.parametrize(
    ("aggregate", "value", "weight"), [("mean", 4, 4), ("sum", 6, 3 / 4)]
)
def test_repeated_cells_combine_as_inverse_variances(sparse, aggregate, value, weight):
    more = [("a", "x", 5, 3), ("a", "x", 99, 0), ("a", "y", NAN, 7), ("b", "y", 9, 0)]
    table = pd.concat([pd.DataFrame(ROWS), pd.DataFrame(more, columns=list(ROWS))])
    data = read(table, aggregate=aggregate, sparse=sparse)
    assert_allclose(data.to_xarray()["X"], [[value, 2], [3, NAN]])
    assert_allclose(np.ravel(data.weights["X"])[:3], [weight, 2, 3])


@pytest.mark.parametrize("weight", [-1, NAN, np.inf])
def test_a_bad_weight_is_shown_by_its_labels(weight):
    with pytest.raises(ValueError, match=r"'X' has the weight.*id='a', u='y'.*finite"):
        read(pd.DataFrame(ROWS | {"w": [1, weight, 1]}))


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"weights": "v"}, "'X' has no column 'v'.*weights="),
        ({"weights": "ID"}, "'X' has its labels in column 'ID'"),
        ({"weights": "note"}, "Column 'note' of block 'X' holds text"),
        ({"weights": np.ones(3)}, "'X' must be the name of a column"),
        ({"values": None}, "weights is for long tables, but block 'X'"),
    ],
)
def test_bad_columns_are_refused(options, match):
    with pytest.raises((ValueError, TypeError), match=match):
        read(pd.DataFrame(ROWS).assign(note="heavy"), **options)
