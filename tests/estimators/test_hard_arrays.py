"""Awkward arrays, as the estimators meet them."""

import copy
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from cmtf_sklearn import CoupledDataset, CoupledFactors
from cmtf_sklearn.datasets import make_coupled

# A warning that a test does not ask for is a defect.
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def may_stop_early():
    warnings.simplefilter("ignore", ConvergenceWarning)


def random_mask(block, seed=0):
    return np.random.default_rng(seed).random(block.shape) > 0.25


def assert_typical(rows, empty, alpha):
    """Empty rows are zero, or by the evidence a shrunken mean of the others."""
    shares = rows[empty] / np.delete(rows, empty, axis=0).mean(axis=0)
    assert (shares == shares[0]).all()
    assert not shares.any() if alpha == 0 else 0 < shares.min() <= shares.max() < 1.001


def assert_finite_fit(model, data):
    results = [
        *model.factors_.values(),
        *model.weights_.values(),
        *model.r2_.values(),
        *model.impute(data).blocks.values(),
        *model.inverse_transform(model.transform(data)).blocks.values(),
        model.loss_curve_,
        model.score(data),
    ]
    assert all(np.isfinite(each).all() for each in results)
    for factor in model.factors_.values():
        assert_allclose(np.linalg.norm(factor, axis=0), 1, rtol=1e-5)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("filler", [1e9, np.inf, np.nan])
def test_masked_cells_never_leak(Estimator, pair, assert_same_factors, filler, init):
    masks = [random_mask(block) for block in pair]
    zeros, other = (
        CoupledDataset(
            [np.where(m, b, value) for m, b in zip(masks, pair, strict=True)],
            masks=masks,
        )
        for value in (0, filler)
    )
    first, second = (
        Estimator(init=init, random_state=0).fit(d) for d in (zeros, other)
    )
    assert_same_factors(first, second)
    assert_array_equal(first.loss_curve_, second.loss_curve_)
    assert_array_equal(first.transform(zeros), first.transform(other))
    assert first.score(zeros) == first.score(other)
    for name, block in first.impute(zeros).blocks.items():
        assert_array_equal(block, first.impute(other).blocks[name])


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: CoupledDataset([x])])
def test_masked_array_is_honoured(Estimator, pair, assert_same_factors, wrap):
    X, seen = pair[0], random_mask(pair[0])
    masked = wrap(np.ma.array(np.where(seen, X, 1e9), mask=~seen))
    with_nan = wrap(np.where(seen, X, np.nan))
    model = Estimator().fit(masked)
    assert_same_factors(model, Estimator().fit(with_nan))
    assert_array_equal(model.transform(masked), model.transform(with_nan))


def test_list_of_masked_arrays_is_honoured(Estimator, pair, assert_same_factors):
    X, seen = pair[0], random_mask(pair[0])
    samples = list(np.ma.array(np.where(seen, X, 1e9), mask=~seen))
    assert_same_factors(
        Estimator().fit(samples), Estimator().fit(np.where(seen, X, np.nan))
    )


def with_cell(X, value):
    X = X.copy()
    X[3, 2, 1] = value
    return X


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: with_cell(X, -np.inf), r"'block0'.*inf.*\(3, 2, 1\).*NaN"),
        (lambda X: X + 1j, "[Cc]omplex"),
        (lambda X: X.astype(str), "'block0' holds text"),
        (lambda X: with_cell(X.astype(object), "1.5"), "'block0'.*text.*'1.5'"),
        (lambda X: X[:, :, :0], "'block0'.*empty axis"),
        (lambda X: X[:0], "0 sample"),
        (lambda X: X[:, 0, 0], "[Rr]eshape"),
        (lambda X: {"X": X}, "CoupledDataset"),
        (lambda X: [X, X[:, 0]], "CoupledDataset"),
        (lambda X: X * np.nan, "'block0' has no observed entry.*Leave it out"),
        (lambda X: X * 1e200, "'block0'.*too large.*Rescale"),
        (lambda X: X * 1e-200, "'block0'.*too small.*Rescale"),
        (lambda X: CoupledDataset([X, X * np.nan]), "'block1' has no observed"),
        (
            lambda X: CoupledDataset([X, X], masks=[None, np.zeros(X.shape)]),
            "'block1' has no observed.*1 means observed",
        ),
    ],
)
def test_bad_data_is_refused_and_leaves_the_fit(Estimator, pair, spoil, message):
    data = CoupledDataset(pair)
    model = Estimator().fit(data)
    state, scores = dict(vars(model)), model.transform(data)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(spoil(pair[0]))
    assert vars(model).keys() == state.keys()
    assert all(getattr(model, name) is value for name, value in state.items())
    assert_array_equal(model.transform(data), scores)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("method", ["fit", "transform", "impute", "score"])
def test_block_spoiled_after_its_dataset_was_made(Estimator, pair, method, value):
    data = CoupledDataset(pair)
    model = Estimator().fit(data)
    pair[1][0, 0] = value
    with pytest.raises(ValueError, match="'block1'"):
        getattr(model, method)(data)


def strided(block, path):
    return np.repeat(block, 2, axis=1)[:, ::2]


def memory_map(block, path):
    np.save(path, block)
    return np.load(path, mmap_mode="r")


FORMS = {
    "int8": lambda block, path: block.astype(np.int8),
    "float16": lambda block, path: block.astype(np.float16),
    "big-endian": lambda block, path: block.astype(">f8"),
    "list": lambda block, path: block.tolist(),
    "fortran": lambda block, path: np.asfortranarray(block),
    "reversed": lambda block, path: block[::-1].copy()[::-1],
    "strided": strided,
    "memory map": memory_map,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_is_as_its_float_copy(
    Estimator, pair, assert_same_factors, tmp_path, form
):
    plain = [np.round(3 * block) for block in pair]
    other = [FORMS[form](b, tmp_path / f"{i}.npy") for i, b in enumerate(plain)]
    for wrap in (CoupledDataset, lambda blocks: blocks[0]):
        expected, model = Estimator().fit(wrap(plain)), Estimator().fit(wrap(other))
        assert_same_factors(model, expected, atol=1e-6)
        assert_allclose(
            expected.transform(wrap(other)), expected.transform(wrap(plain)), atol=1e-9
        )
        assert expected.score(wrap(other)) == pytest.approx(expected.score(wrap(plain)))


def test_booleans_are_zeros_and_ones(Estimator, pair, assert_same_factors):
    assert_same_factors(
        Estimator().fit(CoupledDataset([block > 0 for block in pair])),
        Estimator().fit(CoupledDataset([(block > 0) * 1.0 for block in pair])),
    )


@pytest.mark.parametrize("order", "CF")
def test_input_is_never_written_to(Estimator, pair, order):
    X, Y = (np.array(block, order=order) for block in pair)
    X[0, 0, 0], mask = np.nan, random_mask(X)
    for array in (X, Y, mask):
        array.flags.writeable = False  # a write would raise
    data = CoupledDataset([X, Y], masks=[mask, None])
    model = Estimator().fit(data)
    assert_finite_fit(model, data)
    filled = model.impute(data).blocks
    assert not np.shares_memory(filled["block0"], X)
    assert not np.shares_memory(filled["block1"], Y)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("masked", [False, True])
def test_float32_stays_float32(Estimator, pair, assert_same_factors, scale, masked):
    masks = [random_mask(block) for block in pair] if masked else None
    data = CoupledDataset([np.float32(scale * block) for block in pair], masks=masks)
    model = Estimator().fit(data)
    scores = model.transform(data)
    results = [
        scores,
        *model.factors_.values(),
        *model.weights_.values(),
        *model.impute(data).blocks.values(),
        *model.inverse_transform(scores).blocks.values(),
    ]
    assert {each.dtype for each in results} == {np.dtype(np.float32)}
    assert_finite_fit(model, data)
    assert_same_factors(model, Estimator().fit(CoupledDataset(pair, masks=masks)), 5e-3)


def test_mixed_precisions_give_float64(Estimator, pair):
    data = CoupledDataset([pair[0].astype(np.float32), pair[1]])
    model = Estimator().fit(data)
    assert model.transform(data).dtype == model.factors_["sample"].dtype == np.float64
    assert model.impute(data).blocks["block0"].dtype == np.float32


@pytest.mark.parametrize("scales", [(1e6, 1), (1, 1e6)])
def test_lopsided_blocks(Estimator, pair, assert_same_factors, scales):
    data = CoupledDataset([s * block for s, block in zip(scales, pair, strict=True)])
    larger = f"block{np.argmax(scales)}"
    with pytest.warns(UserWarning, match=f"Block '{larger}'.*block_weights") as caught:
        Estimator().fit(data)
    assert [warning.filename for warning in caught] == [__file__]
    assert_same_factors(
        Estimator(block_weights="balanced").fit(data),
        Estimator(block_weights="balanced").fit(CoupledDataset(pair)),
        atol=1e-6,
    )


DEGENERATE = {
    "constant": lambda X, Y: ([np.full_like(X, 3), np.full_like(Y, -2)], 2),
    "one constant": lambda X, Y: ([X, np.ones_like(Y)], 2),
    "zero": lambda X, Y: ([0 * X, 0 * Y], 2),
    "zero tensor": lambda X, Y: ([0 * X, Y], 2),
    "zero matrix": lambda X, Y: ([X, 0 * Y], 2),
    "rank above a mode": lambda X, Y: ([X, Y], 7),
    "rank above every mode": lambda X, Y: ([X[:3, :2, :2], Y[:3, :2]], 5),
    "modes of size 1": lambda X, Y: ([X[:, :1], Y[:, :1]], 2),
    "one sample": lambda X, Y: ([X[:1], Y[:1]], 2),
    "one cell": lambda X, Y: ([X[:1, :1, :1], Y[:1, :1]], 2),
}


@pytest.mark.usefixtures("may_stop_early")
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0, "init": "random", "block_weights": "balanced"}]
)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_gives_a_finite_fit(Estimator, pair, case, options):
    warnings.filterwarnings("ignore", "The (fit is degenerate|data supports no)")
    blocks, rank = DEGENERATE[case](*pair)
    data = CoupledDataset(blocks)
    model = Estimator(rank, max_iter=60, random_state=0, **options).fit(data)
    assert_finite_fit(model, data)
    assert model.transform(data).shape == (len(data), rank)
    assert all(0 <= r2 <= 1 for r2 in model.r2_.values())


@pytest.mark.parametrize("absent", [0, 1])
def test_sample_absent_from_one_block(Estimator, pair, absent):
    complete = Estimator().fit_transform(CoupledDataset(pair))
    strongest = np.linalg.norm(complete, axis=1).argmax()
    pair[absent][strongest] = np.nan
    scores = Estimator().fit_transform(CoupledDataset(pair))
    error = np.linalg.norm(scores[strongest] - complete[strongest])
    assert error < 0.15 * np.linalg.norm(complete[strongest])


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_sample_observed_nowhere(Estimator, pair, alpha):
    for block in pair:
        block[[3, 11]] = np.nan
    data = CoupledDataset(pair)
    with pytest.warns(UserWarning, match="sample 3, 11 of mode 'sample'"):
        model = Estimator(alpha=alpha).fit(data)
    with pytest.warns(UserWarning, match="sample 3, 11 of mode 'sample'"):
        scores = model.transform(data)
    for rows in (scores, model.factors_["sample"]):
        assert_typical(rows, [3, 11], alpha)


@pytest.mark.parametrize("options", [{}, {"init": "random", "alpha": 0}])
def test_slice_observed_nowhere(Estimator, pair, options):
    pair[0][:, 4] = np.nan
    with pytest.warns(UserWarning, match="slice 4 of mode 'block0_1'"):
        model = Estimator(random_state=0, **options).fit(CoupledDataset(pair))
    assert_typical(model.factors_["block0_1"], [4], model.alpha)


@pytest.mark.parametrize("method", ["transform", "impute", "score"])
def test_new_data_must_have_the_fitted_layout(Estimator, pair, method):
    X, Y = pair
    call = getattr(Estimator().fit(CoupledDataset({"X": X, "Y": Y})), method)
    with pytest.raises(ValueError, match=r"'Y' has size 3.*size 4.*NaN"):
        call(CoupledDataset({"X": X, "Y": Y[:, :3]}))
    with pytest.raises(ValueError, match=r"Unknown block 'Z'.*\['X', 'Y'\]"):
        call(CoupledDataset({"X": X, "Z": Y}))
    with pytest.raises(ValueError, match="'X' has the modes"):
        call(CoupledDataset({"X": Y, "Y": X}))
    with pytest.raises(ValueError, match="sample_mode='sample'"):
        call(CoupledDataset({"X": X, "Y": Y}, sample_mode="X_1"))
    with pytest.raises(ValueError, match=r"\['X', 'Y'\].*CoupledDataset"):
        call(X)


def test_new_array_must_have_the_fitted_sizes(Estimator, pair):
    model = Estimator().fit(pair[0])
    with pytest.raises(ValueError, match=r"size 4.*size 5"):
        model.transform(pair[0][:, :, :4])
    with pytest.raises(ValueError, match=r"5 features.*6 features"):
        model.transform(pair[0][:, :5])


def test_new_blocks_may_come_in_another_order(Estimator, pair):
    X, Y = pair
    data, swapped = CoupledDataset({"X": X, "Y": Y}), CoupledDataset({"Y": Y, "X": X})
    model = Estimator().fit(data)
    assert_array_equal(model.transform(swapped), model.transform(data))
    assert model.score(swapped) == model.score(data)
    assert list(model.impute(swapped).blocks) == ["Y", "X"]


def test_init_is_not_modified(Estimator, planted):
    data, truth = planted("all_shared")
    before = copy.deepcopy(truth)
    model = Estimator(3, init=truth).fit(data)
    assert model.init is truth
    for part in ("factors", "weights"):
        for name, array in getattr(truth, part).items():
            assert_array_equal(array, getattr(before, part)[name])
            assert not np.shares_memory(array, getattr(model, f"{part}_")[name])


@pytest.mark.parametrize("alpha", ["auto", 0])
@pytest.mark.parametrize("max_iter", [1, 3])
def test_running_out_of_iterations_warns(Estimator, planted, max_iter, alpha):
    with pytest.warns(ConvergenceWarning, match=f"max_iter={max_iter}"):
        model = Estimator(3, max_iter=max_iter, alpha=alpha).fit(planted()[0])
    assert (model.n_iter_, model.stop_reason_) == (max_iter, "max_iter")


@pytest.mark.usefixtures("may_stop_early")
def test_cancelling_components_warn(Estimator):
    # This tensor has rank 3 but is a limit of tensors of rank 2, so no fit is best.
    rng = np.random.default_rng(0)
    columns = [[0, 0, 1], [0, 1, 0], [1, 0, 0]]
    factors = {
        mode: np.linalg.qr(rng.standard_normal((size, 2)))[0][:, each]
        for mode, size, each in zip("ABC", (20, 6, 5), columns, strict=True)
    }
    X = CoupledFactors(factors, {"X": ("A", "B", "C")}).reconstruct("X")
    options = {"init": "random", "random_state": 0, "max_iter": 300}
    with pytest.warns(UserWarning, match="degenera.*alpha"):
        Estimator(alpha=0, **options).fit(X)
    # The remedy that the warning gives ends it.
    assert Estimator(alpha=0.01, **options).fit(X).r2_["block0"] > 0.9


@pytest.mark.usefixtures("may_stop_early")
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("shape", [(256, 3, 3, 256), (30_000, 5, 4)])
def test_memory_is_in_proportion_to_the_input(Estimator, shape, missing):
    data, _ = make_coupled(
        [shape, (shape[0], 4)],
        n_components=2,
        missing={"block0": missing},
        random_state=0,
    )
    size = sum(block.nbytes for block in data.blocks.values())
    tracemalloc.start()
    try:
        model = Estimator(max_iter=3).fit(data)
        model.transform(data), model.score(data), model.impute(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * size
