"""Asking a model by label, against brute force."""

import datetime
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from cmtf_sklearn import CoupledDataset, CoupledFactors, SparseBlock
from cmtf_sklearn._data import queries

LABELS = {
    "user": np.array(["ann", "bo", "cy", "di", "ed"]),
    "film": np.arange(100, 130, 3),
    "day": np.array(["2024-01-01", "2024-03-01"], "M8[D]"),
}
MODES = {"ratings": ("user", "film", "day"), "friends": ("user", "user")}


@pytest.fixture
def model():
    rng = np.random.default_rng(0)
    factors = {mode: rng.integers(-2, 3, (len(n), 2)) for mode, n in LABELS.items()}
    offsets = tuple(rng.integers(2, size=s) for s in [(5, 1, 1), (1, 10, 2)])
    return CoupledFactors(  # in whole numbers, so that there are ties
        factors,
        MODES,
        labels=LABELS,
        offsets={"ratings": offsets},
        links={"ratings": "log"},
    )


def test_a_factor_as_a_frame_is_a_labelled_copy(model):
    frame = model.to_frame("user")
    assert (frame.index.name, frame.columns.name) == ("user", "component")
    assert_array_equal(frame.loc["cy"], model.factors["user"][2])
    frame.iloc[0, 0] = 99
    assert model.factors["user"][0, 0] != 99
    assert model.to_frame("day").index[1] == pd.Timestamp("2024-03-01")


@pytest.mark.parametrize("library", ["dict", "pandas", "indexed", "polars", "pyarrow"])
def test_predictions_by_label(model, library):
    rows = [4, 0, 4], [9, 2, 3], [1, 1, 0]
    cells = {mode: LABELS[mode][each] for mode, each in zip(LABELS, rows, strict=True)}
    frame = pd.DataFrame(cells).assign(stars=1)[["day", "stars", "film", "user"]]
    if library in ("polars", "pyarrow"):
        module = pytest.importorskip(library)
        cells = (module.from_pandas if library == "polars" else module.table)(frame)
    elif library != "dict":
        cells = frame if library == "pandas" else frame.set_index(["film", "user"])
    expected = model.reconstruct("ratings")[rows]
    assert_allclose(model.predict("ratings", cells), expected)
    best = model.top("ratings", "film", cells, k=1)  # each query has one candidate
    assert type(best) is type(frame if library == "dict" else cells)
    assert_allclose(np.asarray(best["prediction"]), expected)


def test_a_repeated_mode_has_a_prime_and_one_label_stands_for_all(model):
    found = model.predict("friends", {"user": "bo", "user'": ["ed", "ann"]})
    assert_allclose(found, model.reconstruct("friends")[1, [4, 0]])
    best = model.top("friends", "user'", {"user": "bo"}, k=1)
    assert best["prediction"].item() == model.reconstruct("friends")[1].max()


@pytest.mark.parametrize("storage", [None, "dense", "missing", "zero"])
@pytest.mark.parametrize("k", [1, 4, 50])
def test_top_is_a_stable_sort(model, storage, k, monkeypatch):
    monkeypatch.setattr(queries, "_CHUNK", 25)
    seen = np.random.default_rng(1).random((5, 10, 2)) < 0.4 * bool(storage)
    # With other axes, another order of users, and one whom the model does not know.
    turned = np.concatenate([seen[::-1], seen[:1]]).transpose(1, 2, 0)
    block = np.where(turned, 1.0, np.nan)
    if storage in ("missing", "zero"):
        block = SparseBlock(
            turned.nonzero(), block[turned], block.shape, absent=storage
        )
    exclude = storage and CoupledDataset(
        {"ratings": block},
        modes={"ratings": ("film", "day", "user")},
        labels=LABELS | {"user": [*LABELS["user"][::-1], "flo"]},
    )
    users, days, dense = [3, 0, 3, 3, 1], [0, 1, 1, 0, 0], model.reconstruct("ratings")
    given = {"user": LABELS["user"][users], "day": LABELS["day"][days]}
    found = model.top("ratings", "film", given, k, exclude)
    expected = [
        (user, film, day)
        for user, day in zip(users, days, strict=True)
        for film in sorted(
            np.flatnonzero(~seen[user, :, day]), key=lambda f: -dense[user, f, day]
        )[:k]
    ]
    assert list(found) == [*LABELS, "prediction"]
    for mode, rows in zip(LABELS, np.transpose(expected), strict=True):
        assert_array_equal(found[mode].to_numpy(LABELS[mode].dtype), LABELS[mode][rows])
    assert_allclose(found["prediction"], [dense[cell] for cell in expected])


def cells_of(coords):
    return {mode: LABELS[mode][each] for mode, each in zip(LABELS, coords, strict=True)}


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("k", [1, 3, 50])
def test_top_takes_the_best_candidates_that_are_not_excluded(model, table, k):
    rng, dense = np.random.default_rng(2), model.reconstruct("ratings")
    asked, seen = (rng.integers(dense.shape, size=(n, 3)) for n in (70, 25))
    exclude = table(cells_of(seen.T) | {"stars": np.ones(25)})
    given = table(cells_of(asked.T) | {"prediction": np.zeros(70)})
    left = sorted(set(map(tuple, asked)) - set(map(tuple, seen)))
    expected = [
        cell
        for query in dict.fromkeys(map(tuple, asked[:, ::2]))
        for cell in sorted(
            (c for c in left if c[::2] == query), key=lambda c: -dense[c]
        )[:k]
    ]
    found = model.top("ratings", "film", given, k, exclude)
    for mode, labels in cells_of(np.transpose(expected)).items():
        assert_array_equal(np.asarray(found[mode]).astype(labels.dtype), labels)
    assert_allclose(np.asarray(found["prediction"]), [dense[c] for c in expected])


def test_candidates_build_nothing_dense():
    ids = np.arange(100_000)
    model = CoupledFactors(dict.fromkeys("ab", 1.0 + ids[:, None]), {"X": ("a", "b")})
    given, exclude = {"a": ids // 2, "b": ids}, {"a": 0, "b": 1}
    tracemalloc.start()
    found = model.top("X", "b", given, 1, exclude)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(found["b"], [0, *ids[3::2]])
    assert peak < 500 * len(ids)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("is_long", [True, False])
def test_the_training_table_is_excluded(Estimator, table, is_long):
    rows = {"user": list("aabbcc"), "film": list("xyyzzx"), "stars": [5, 4, 3, 1, 2, 4]}
    if not is_long:
        rows = {
            "user": list("abc"),
            "x": [5, None, 4],
            "y": [4, 3, None],
            "z": [None, 1, 2],
        }
    data = CoupledDataset.from_frames(
        {"X": table(rows)},
        modes={"X": ("user", "film")},
        values={"X": "stars" if is_long else None},
    )
    fit = Estimator(1, alpha=0.1).fit(data).decomposition_
    found = fit.top("X", "film", {"user": list("abc")}, exclude=table(rows))
    assert found["film"].tolist() == list("zxy")
    with pytest.raises(ValueError, match="exclude needs a column for mode 'film'"):
        fit.top(
            "X", "film", {"user": "a"}, exclude=table({"user": ["a"], "movie": ["x"]})
        )


def test_unknown_labels_in_exclude_are_ignored_unless_all_are(model):
    given = {"user": "bo"}
    exclude = pd.DataFrame(
        {"user": ["bo", "bo", "flo", None], "user'": ["cy", "flo", "di", None]}
    )
    with warnings.catch_warnings(action="error"):
        found = model.top("friends", "user'", given, exclude=exclude)
    assert sorted(found["user'"]) == ["ann", "bo", "di", "ed"]
    with pytest.warns(UserWarning, match="skips nothing of block 'friends'.*'ann'"):
        model.top("friends", "user'", given, exclude={"user": "bo", "user'": [1, 2]})


@pytest.mark.parametrize(
    "given", [{"user": "bo"}, {"user": "bo", "user'": ["cy", "di"]}]
)
def test_dense_zeros_and_ones_as_exclude_are_warned_of(model, given):
    def ask(block):
        data = CoupledDataset({"friends": block}, modes={"friends": MODES["friends"]})
        return model.top("friends", "user'", given, 2, data)

    with pytest.warns(UserWarning, match="'friends'.*zero in a dense block.*sparse"):
        assert ask(np.eye(5)).empty
    with warnings.catch_warnings(action="error"):
        assert len(ask(scipy.sparse.eye_array(5))) == 2


DAYS = [datetime.date(2024, 3, 1), datetime.date(2024, 1, 1)]
USERS = ["di", "bo"]
TYPED = {
    "pandas": pd.DataFrame({"user": pd.Categorical(USERS, ["x", *USERS]), "day": DAYS}),
    "polars": pl.DataFrame({"user": USERS, "day": DAYS}).cast({"user": pl.Categorical}),
    "enum": pl.DataFrame({"user": USERS, "day": DAYS}).cast(
        {"user": pl.Enum(USERS), "day": pl.Datetime("ms")}
    ),
    "arrow": pa.table({"user": pa.array(USERS).dictionary_encode(), "day": DAYS}),
    "view": pa.table({"user": pa.array(USERS, pa.string_view()), "day": DAYS}),
}


@pytest.mark.parametrize("name", TYPED)
@pytest.mark.parametrize("size", [2, 0])
def test_top_keeps_the_types_of_given(model, name, size):
    given = TYPED[name][:size]
    found = model.top("ratings", "film", given, k=2)
    for column in ("user", "day"):
        ours, theirs = found[column], given[column]
        attribute = "type" if isinstance(given, pa.Table) else "dtype"
        assert getattr(ours, attribute) == getattr(theirs, attribute)
        assert list(ours)[::2] == list(theirs)
    assert_allclose(model.predict("ratings", found), np.asarray(found["prediction"]))


MONTHS = pd.period_range("2024-01", periods=3, freq="M")
STARTS = list(MONTHS.to_timestamp().to_pydatetime())


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (np.arange("2024-01", "2024-04", dtype="M8[M]"), [t.date() for t in STARTS]),
        (pl.Series([t.date() for t in STARTS]), [t.date() for t in STARTS]),
        (np.array(STARTS, "M8[h]"), STARTS),
        (MONTHS, STARTS),
        (np.arange(3).astype("m8[D]"), [datetime.timedelta(n) for n in range(3)]),
        (pd.interval_range(0, 3), ["(0, 1]", "(1, 2]", "(2, 3]"]),
        ([1, "b", 3], ["1", "b", "3"]),
    ],
)
def test_top_writes_any_labels_into_any_table(table, labels, expected):
    factors = {"a": [[1.0]], "b": [[3.0], [2.0], [1.0]]}
    model = CoupledFactors(factors, {"X": ("a", "b")}, labels={"b": labels})
    found = model.top("X", "b", table({"a": [0]}))
    assert pl.DataFrame(found)["b"].to_list() == expected
    if not isinstance(expected[0], str):
        assert model.predict("X", found).tolist() == [3, 2, 1]


def test_no_rows_give_no_answers(model):
    assert model.predict("friends", {"user": [], "user'": []}).shape == (0,)
    assert model.top("friends", "user", {"user'": []}).shape == (0, 3)
    nothing = {"user": [], "user'": []}
    assert model.top("friends", "user", nothing, exclude=nothing).shape == (0, 3)


CELL = {"user": "ann", "film": 100, "day": LABELS["day"][0]}


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.to_frame("films"), "'films'.*Did you mean 'film'"),
        (lambda m: m.predict("rating", CELL), "'rating'.*Did you mean 'ratings'"),
        (lambda m: m.top("ratings", "Film", CELL), "'Film'.*Did you mean 'film'"),
        (lambda m: m.predict("ratings", CELL | {"user": "Anne"}), "'Anne'.* is 'ann'"),
        (lambda m: m.predict("ratings", CELL | {"film": 111}), "111.* is 112"),
        (lambda m: m.predict("ratings", CELL | {"film": "103"}), "'103'.* is 103"),
        (lambda m: m.predict("friends", {"users": "bo"}), "'user'.* is 'users'"),
        (lambda m: m.top("ratings", "film", CELL, k=0), "k == 0"),
        (
            lambda m: m.predict("friends", {"user": ["bo"] * 2, "user'": ["bo"] * 3}),
            "differ in length",
        ),
        (
            lambda m: m.predict(
                "friends", pd.DataFrame({"user": [None], "user'": "bo"})
            ),
            "empty label",
        ),
    ],
)
def test_what_is_unknown_is_shown_with_the_nearest_known(model, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(model)
