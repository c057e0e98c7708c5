"""Asking a model by label, against brute force."""

import numpy as np
import pandas as pd
import pytest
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
    assert_allclose(model.predict("ratings", cells), model.reconstruct("ratings")[rows])
    best = model.top("ratings", "film", cells, k=1)
    assert type(best) is type(frame if library == "dict" else cells)
    highest = model.reconstruct("ratings").max(axis=1)[rows[0], rows[2]]
    assert_allclose(np.asarray(best["prediction"]), highest)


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


def test_no_rows_give_no_answers(model):
    assert model.predict("friends", {"user": [], "user'": []}).shape == (0,)
    assert model.top("friends", "user", {"user'": []}).shape == (0, 3)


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
