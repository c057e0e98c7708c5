import pickle

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal

from cmtf_sklearn import CoupledFactors

RNG = np.random.default_rng(0)
FACTORS = {
    mode: RNG.normal(size=(size, 2)) for mode, size in {"a": 5, "b": 4, "c": 3}.items()
}
MODES = {"X": ("a", "b", "c"), "G": ("c", "c")}
WEIGHTS = {"G": [2.0, -3.0]}
EXPECTED = {
    "X": np.einsum("ir,jr,kr->ijk", *FACTORS.values()),
    "G": FACTORS["c"] @ np.diag(WEIGHTS["G"]) @ FACTORS["c"].T,
}


@pytest.mark.parametrize("block", MODES)
def test_every_view_of_a_block_is_its_cp_tensor(block):
    model, expected = CoupledFactors(FACTORS, MODES, WEIGHTS), EXPECTED[block]
    assert_allclose(model.reconstruct(block), expected)
    assert_allclose(tl.cp_to_tensor(model.to_cp_tensor(block)), expected)
    grid = np.indices(expected.shape, sparse=True)
    assert_allclose(model.predict_entries(block, grid), expected)
    assert model.predict_entries(block, [[]] * expected.ndim).shape == (0,)


@pytest.mark.parametrize(
    ("link", "inverse"), [("log", np.exp), ("logit", lambda x: 1 / (1 + np.exp(-x)))]
)
def test_a_link_puts_predictions_on_the_scale_of_the_data(link, inverse):
    model = CoupledFactors(FACTORS, MODES, links={"X": link})
    expected = inverse(EXPECTED["X"])
    assert_allclose(model.reconstruct("X"), expected)
    assert_allclose(model.predict_entries("X", (4, 0, 1)), expected[4, 0, 1])


def test_float32_stays():
    model = CoupledFactors({m: f.astype("f4") for m, f in FACTORS.items()}, MODES)
    assert model.reconstruct("X").dtype == np.float32
    assert model.predict_entries("G", ([0], [1])).dtype == np.float32


def test_a_huge_block_is_predicted_but_not_reconstructed():
    model = CoupledFactors({"a": np.full((10**5, 1), 2.0)}, {"X": ("a", "a", "a")})
    assert model.predict_entries("X", ([0], [99_999], [5])).tolist() == [8]
    with pytest.raises(ValueError, match=r"'X'.*GB.*predict_entries"):
        model.reconstruct("X")


def test_to_xarray_carries_labels_and_copies():
    model = CoupledFactors(FACTORS, MODES, WEIGHTS, labels={"c": ["x", "y", "z"]})
    labelled = model.to_xarray()
    assert_array_equal(labelled["c_factor"].sel(c="y"), FACTORS["c"][1])
    assert_array_equal(labelled["weights"].sel(block="G"), WEIGHTS["G"])
    assert not np.shares_memory(labelled["a_factor"].data, model.factors["a"])


def test_to_xarray_makes_room_for_a_mode_named_component():
    factors = {"component": FACTORS["a"], "block": FACTORS["b"]}
    labelled = CoupledFactors(factors, {"X": tuple(factors)}).to_xarray()
    assert dict(labelled.sizes) == {
        "component": 5,
        "block": 4,
        "component_": 2,
        "block_": 1,
    }


def test_pickle_uses_the_public_name():
    saved = pickle.dumps(CoupledFactors(FACTORS, MODES, WEIGHTS))
    assert b"cmtf_sklearn._" not in saved
    assert_allclose(pickle.loads(saved).reconstruct("G"), EXPECTED["G"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": list(FACTORS.values())}, "factors must be a mapping"),
        ({"factors": {**FACTORS, "a": np.ones((5, 3))}}, "number of columns"),
        ({"factors": {**FACTORS, "a": np.ones(5)}}, "mode 'a' must be 2-D"),
        ({"factors": {**FACTORS, "a": [[np.nan, 1]]}}, "mode 'a' must be finite"),
        ({"modes": {"X": ("a", "b", "q")}}, "'q' of block 'X' has no factor"),
        ({"modes": {"X": ("a", "b")}}, "No block has the mode 'c'"),
        ({"weights": {"X": [1.0]}}, "1 weights for 2 components"),
        ({"weights": {"Z": [1, 1]}}, "unknown block 'Z'"),
        ({"links": {"X": "probit"}}, "link of block 'X'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CoupledFactors(**{"factors": FACTORS, "modes": MODES, **changes})


def test_bad_queries():
    model = CoupledFactors(FACTORS, MODES)
    with pytest.raises(ValueError, match="Unknown block 'Z'"):
        model.reconstruct("Z")
    with pytest.raises(ValueError, match="'G': coordinate -1 is out of range"):
        model.predict_entries("G", ([0], [-1]))
    with pytest.raises(ValueError, match="needs 3 index arrays"):
        model.predict_entries("X", ([0], [1]))
