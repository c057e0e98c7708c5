"""The contract that every kind of block passes, against naive dense formulas."""

import pickle
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from problems import make_block
from scipy.sparse import csr_array

from cmtf_sklearn import SparseBlock
from cmtf_sklearn._blocks import dense, kernels_scipy, sparse
from cmtf_sklearn._blocks.base import Block, carry_out, in_numpy
from cmtf_sklearn._blocks.in_memory import dense_block
from cmtf_sklearn._blocks.losses import SQUARED, Bernoulli, Huber, Poisson
from cmtf_sklearn._blocks.patterned import PatternedBlock
from cmtf_sklearn._blocks.patterns import Fibres, Holes, pattern_of
from cmtf_sklearn._utils.algebra import sorting

RANK = 3
LOSSES = [SQUARED, Huber(0.7), Poisson(), Bernoulli()]
#: Each kind's storage, what its absent cells mean, and how that storage varies.
KINDS = {
    "complete": ("numpy", None, None),
    "masked": ("numpy", "missing", None),
    "entries-scipy": ("sparse", "missing", "scipy"),
    "entries-numba": ("sparse", "missing", "numba"),
    "zeros-scipy": ("sparse", "zero", "scipy"),
    "zeros-numba": ("sparse", "zero", "numba"),
    "dask-first": ("dask", None, [0]),
    "dask-all": ("dask", None, [0, 1, 2, 3]),
    "dask-nan-last": ("dask", "missing", [-1]),
    "dask-nan-all": ("dask", "missing", [0, 1, 2, 3]),
    "torch": ("torch", None, None),
    "torch-masked": ("torch", "missing", None),
}
LAYOUTS = {
    "matrix": ((9, 14), np.float64),
    "3-way": ((13, 5, 6), np.float64),
    "3-way-float32": ((5, 13, 6), np.float32),
    "4-way": ((4, 1, 7, 5), np.float64),
}


@dataclass
class Case:
    block: Block
    #: In float64, with zeros where missing.
    data: Any
    observed: Any
    factors: list
    losses: list
    #: Empty, or the one array that is added to the CP tensor.
    shift: Any = ()
    weights: Any = 1.0
    #: Empty, or the effects, which follow the shift. With them goes a dense basis.
    effects: Any = ()
    basis: Any = None

    @property
    def given(self):
        return [*self.factors, *self.shift, *self.effects]

    @property
    def axes(self):
        return range(self.data.ndim)

    @property
    def model(self):
        return tl_numpy(tl.cp_to_tensor, (None, self.factors)) + self.added

    @property
    def added(self):
        of_effects = (np.tensordot(self.basis, each, 1) for each in self.effects)
        return sum(self.shift) + sum(of_effects)

    def cells(self, term):
        return self.observed * self.weights * tl_numpy(term, self.data, self.model)

    def check(self, found, expected):
        tolerance = 1e-10 if self.block.dtype == np.float64 else 3e-5
        assert isinstance(found, float | np.ndarray)
        assert np.asarray(found).dtype == np.float64
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=0, atol=tolerance * np.max(abs(expected)))


def tl_numpy(function, *arguments):
    return in_numpy(function)(*arguments)


def unfold(array, axis):
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def design(factors, axis):
    """Return the Khatri-Rao product of all factors but one."""
    operands = [x for i, f in enumerate(factors) if i != axis for x in (f, [i, 9])]
    others = [i for i in range(len(factors)) if i != axis]
    return np.einsum(*operands, [*others, 9]).reshape(-1, factors[0].shape[1])


def kernels_named(name):
    if name == "scipy":
        return kernels_scipy
    pytest.importorskip("numba")
    from cmtf_sklearn._blocks import kernels_numba

    return kernels_numba


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def build(kind, monkeypatch):
    """Return a function that stores some data as one kind of block."""
    storage, absent, variant = kind
    monkeypatch.setattr(dense, "TILE_CELLS", (20, 20))  # so that there are several
    monkeypatch.setattr(dense, "TILE_WIDTH", 7)

    def make(values, stored, weights=None, shift_axes=0):
        mask = stored if absent == "missing" else None
        if storage == "sparse":
            values = SparseBlock(
                np.nonzero(stored), values[stored], values.shape, absent=absent
            )
            weights = (
                None if weights is None else values._replace(values=weights[stored])
            )
            return make_block("X", values, None, SQUARED, weights, shift_axes)
        if mask is not None:
            values = np.where(mask, values, np.nan)
        if storage == "dask":
            cut = {axis % values.ndim for axis in variant}
            chunks = [
                (3, 0, size - 3) if axis in cut and size > 3 else size
                for axis, size in enumerate(values.shape)
            ]
            values, mask = dask_array.from_array(values, tuple(chunks)), None
        if storage == "torch":
            values = tl.tensor(values)
        return make_block("X", values, mask, SQUARED, weights, shift_axes)

    if storage == "sparse":
        kernels = kernels_named(variant)
        monkeypatch.setattr(sparse, "choose_kernels", lambda n_entries: kernels)
    if storage == "dask":
        dask_array = pytest.importorskip("dask.array")
        context = pytest.importorskip("dask").config.set(scheduler="synchronous")
    elif storage == "torch":
        pytest.importorskip("torch", reason="PyTorch is not installed")
        context = tl.backend_context("pytorch")
    else:
        context = tl.backend_context("numpy")
    with context:
        yield make


def make_case(build, kind, shape, dtype, share=0.6, weighted=False, shift_axes=0):
    rng = np.random.default_rng(0)
    absent = kind[1]
    stored = rng.random(shape) < share
    if 0 < share < 1:
        stored[(slice(3),) * len(shape)] = False  # a whole chunk
        stored[-1] = False  # and a whole slice
    # In [0, 1], where every loss is defined.
    values = rng.random(shape).astype(dtype)
    data = values * stored if absent else values
    weights = np.where(stored | (absent != "zero"), 0.2 + 3 * rng.random(shape), 1)
    extras = (
        (weights if weighted else None, shift_axes) if weighted or shift_axes else ()
    )
    return Case(
        build(data, stored, *extras),
        data.astype(float),
        stored if absent == "missing" else np.ones(shape, bool),
        [0.8 * rng.standard_normal((size, RANK)) for size in shape],
        [SQUARED] if absent == "zero" else LOSSES,
        [rng.standard_normal(shape[-shift_axes:])] if shift_axes else [],
        weights if weighted else 1.0,
    )


@pytest.fixture(params=LAYOUTS)
def case(request, build, kind):
    shape, dtype = LAYOUTS[request.param]
    case = make_case(build, kind, shape, dtype)
    assert case.block.dtype == dtype
    return case


def check_description(case):
    block = case.block
    assert block.shape == case.data.shape
    assert block.n_observed == case.observed.sum()
    assert block.density == case.observed.mean()
    case.check(float(block.sum_of_squares), (case.weights * case.data**2).sum())
    for axis in case.axes:
        case.check(block.row_counts[axis], unfold(case.observed, axis).sum(axis=1))


def check_products(case, found, cells, matrices, power=1):
    for axis, product in zip(case.axes, found, strict=False):
        expected = unfold(cells, axis) @ design(matrices, axis)
        case.check(np.broadcast_to(product, expected.shape), expected)
    if case.effects:
        *found, by_level = found
        case.check(by_level, np.tensordot(case.basis.T**power, cells, 1))
    for shift, sums in zip(case.shift, found[case.data.ndim :], strict=True):
        case.check(sums, cells.reshape(-1, *shift.shape).sum(axis=0))


def check_curvature_products(case):
    matrices = [np.tile(np.cos(factor), 2) for factor in case.factors]
    for loss in case.losses:
        found = case.block.curvature_products(case.given, loss, matrices)
        check_products(case, found, case.cells(loss.curvature), matrices, power=2)


def check_loss_and_gradients(case):
    for loss in case.losses:
        value, gradients = case.block.loss_and_gradients(case.given, loss)
        case.check(value, case.cells(loss.value).sum())
        case.check(case.block.loss(case.given, loss), case.cells(loss.value).sum())
        check_products(case, gradients, case.cells(loss.derivative), case.factors)


def check_normal_equations(case):
    for loss in case.losses:
        weights, slope = case.cells(loss.curvature), case.cells(loss.derivative)
        for axis in case.axes:
            gram, rhs = case.block.normal_equations(axis, case.given, loss)
            k = design(case.factors, axis)
            hessian = np.einsum("ic,cr,cs->irs", unfold(weights, axis), k, k)
            case.check(np.broadcast_to(gram, hessian.shape), hessian)
            case.check(
                rhs, unfold(weights * (case.model - case.added) - slope, axis) @ k
            )


def check_sums(case):
    terms = [loss.value for loss in case.losses]
    for term in [*terms, lambda x, m: x * x, lambda x, m: x != 0]:
        expected = case.cells(term)
        case.check(case.block.total(term, case.given), expected.sum())
        for axis in case.axes:
            found = case.block.row_sums(axis, term, case.given)
            case.check(found, unfold(expected, axis).sum(axis=1))
        for axis, found in enumerate(case.block.marginal_sums(term, case.given)):
            case.check(found, unfold(expected, axis).sum(axis=1))
    case.check(
        case.block.total(lambda x, m: x + m * m), (case.weights * case.data).sum()
    )


def check_start_products(case):
    for axis in case.axes:
        gram = unfold(case.data, axis) @ unfold(case.data, axis).T
        case.check(case.block.gram_product(axis, None), gram)
        # Narrower and wider than a chunk is long.
        for basis in case.factors[axis][:, :2], np.tile(case.factors[axis], 4):
            case.check(case.block.gram_product(axis, basis), gram @ basis)
    bases = [factor[:, : 1 + axis] for axis, factor in enumerate(case.factors)]
    core = case.block.project(bases)
    transposed = [basis.T for basis in bases]
    case.check(core, tl_numpy(tl.tenalg.multi_mode_dot, case.data, transposed))


CHECKS = [
    check_description,
    check_loss_and_gradients,
    check_normal_equations,
    check_curvature_products,
    check_sums,
    check_start_products,
]


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_contract(case, check):
    factors = [factor.copy() for factor in case.factors]
    check(case)
    for before, after in zip(factors, case.factors, strict=True):
        assert_array_equal(before, after)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weighted", "shift_axes"), [(True, 0), (False, 2), (True, 2), (False, 3)]
)
def test_contract_with_weights_and_a_shift(build, kind, weighted, shift_axes):
    case = make_case(build, kind, (5, 2, 7, 4), np.float64, 0.6, weighted, shift_axes)
    case.losses = case.losses[::2]
    for check in CHECKS[:-1]:
        check(case)
    if weighted:
        mean = case.weights[case.observed].mean()
        assert case.block.mean_weight == pytest.approx(mean)
        data = case.data * np.sqrt(np.minimum(case.weights, 1))
        faded = Case(
            case.block.faded(1.0), data, case.observed, case.factors, [SQUARED]
        )
        check_description(faded)
        check_start_products(faded)


@pytest.mark.parametrize("axis", range(3))
def test_contract_of_zeros_whose_slices_have_weights(axis):
    def build(values, stored):
        block = SparseBlock(
            np.nonzero(stored), values[stored], (5, 4, 6), absent="zero"
        )
        return make_block("X", block, None, SQUARED, weights)

    weights = np.arange((5, 4, 6)[axis]).reshape(np.where(np.arange(3) == axis, -1, 1))
    case = make_case(build, KINDS["zeros-scipy"], (5, 4, 6), np.float64)
    case.weights, case.observed = weights, case.observed & (weights > 0)
    assert isinstance(case.block, sparse.EntriesBlock)
    for check in CHECKS[:-1]:
        check(case)
    mean = np.broadcast_to(weights, (5, 4, 6))[case.observed].mean()
    assert case.block.mean_weight == pytest.approx(mean)


def test_near_an_exact_fit_the_gram_form_is_not_tried_again(monkeypatch):
    factors = list(np.random.default_rng(0).random((2, 6, RANK)))
    block, tries = make_block("X", factors[0] @ factors[1].T, None, SQUARED), []
    away = block.loss([factors[0], 2 * factors[1]], SQUARED)
    by_grams = block._by_grams
    monkeypatch.setattr(block, "_by_grams", lambda *a: tries.append(1) or by_grams(*a))
    for _ in range(3):
        block.loss_and_gradients(factors, SQUARED)
    assert len(tries) == 1
    assert block.loss([factors[0], 2 * factors[1]], SQUARED) == away


def test_map_takes_arrays_that_broadcast(build, kind):
    case = make_case(build, kind, (6, 4, 5), np.float64)
    rng = np.random.default_rng(0)
    arrays = rng.random((6, 1, 1)), rng.random((1, 4, 5))
    block = case.block.map(lambda x, a, b: x * a * b, *arrays)
    data = case.data * arrays[0] * arrays[1]
    mapped = Case(block, data, case.observed, case.factors, [SQUARED])
    check_description(mapped)
    check_loss_and_gradients(mapped)


@pytest.mark.parametrize("share", [0, 1], ids=["no-entry", "every-entry"])
def test_contract_at_the_extremes(build, kind, share):
    case = make_case(build, kind, (5, 3, 2), np.float64, share)
    case.losses = case.losses[::2]
    for check in CHECKS:
        check(case)


def test_gradients_are_tensorlys_and_the_slope_of_the_loss(build, kind):
    case = make_case(build, kind, (6, 4, 5), np.float64)
    residual = case.observed * (case.model - case.data)
    value, gradients = case.block.loss_and_gradients(case.factors, SQUARED)
    case.check(value, (residual**2).sum() / 2)
    for axis in case.axes:
        mttkrp = tl.tenalg.unfolding_dot_khatri_rao
        expected = tl_numpy(mttkrp, residual, (None, case.factors), axis)
        case.check(gradients[axis], expected)

    steps = [np.cos(factor) for factor in case.factors]
    for loss in case.losses:
        ahead, behind = (
            case.block.loss(
                [f + h * s for f, s in zip(case.factors, steps, strict=True)], loss
            )
            for h in (1e-6, -1e-6)
        )
        gradients = case.block.loss_and_gradients(case.factors, loss)[1]
        slope = sum(map(np.vdot, gradients, steps))
        assert (ahead - behind) / 2e-6 == pytest.approx(slope, rel=1e-6)


def test_map_changes_the_observed_cells_of_a_copy(build, kind):
    case = make_case(build, kind, (6, 4, 5), np.float64)
    functions = [lambda x: x, lambda x: tl.clip(x, None, 0.5)]
    if kind[1] != "zero":
        functions.append(lambda x: tl.log(x + 0.5))  # missing cells must stay zero
    for function in functions:
        data = case.observed * tl_numpy(function, case.data)
        block = case.block.map(function)
        mapped = Case(block, data, case.observed, case.factors, [SQUARED])
        check_description(mapped)
        check_loss_and_gradients(mapped)
        case.check(block.gram_product(0, None), unfold(data, 0) @ unfold(data, 0).T)
    check_description(case)
    check_loss_and_gradients(case)


def test_plans_are_carried_out_beside_finished_results(build, kind):
    case = make_case(build, kind, (6, 4, 5), np.float64)
    plan = case.block.plan_loss_and_gradients(case.factors, SQUARED)
    (value, gradients), other = carry_out([plan, (1.0, [])])
    case.check(value, case.cells(SQUARED.value).sum())
    slope = unfold(case.cells(SQUARED.derivative), 1)
    case.check(gradients[1], slope @ design(case.factors, 1))
    assert other == (1.0, [])
    assert all(gradient.flags.writeable for gradient in gradients)


def test_any_layout_of_factors_and_a_pickled_block(build, kind):
    case = make_case(build, kind, (6, 4, 5), np.float64)
    case.block, case.losses = pickle.loads(pickle.dumps(case.block)), [SQUARED]
    case.factors[0] = np.asfortranarray(case.factors[0])
    case.factors[1].flags.writeable = False  # as in a memory-mapped model
    check_loss_and_gradients(case)
    check_normal_equations(case)


def test_an_exact_model_has_no_loss(build, kind):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, RANK)) for size in (6, 4, 5)]
    data = np.einsum("ir,jr,kr->ijk", *factors)
    block = build(data, np.ones(data.shape, bool))
    # Only a zero-filled block cannot fall back on its residuals.
    limit = (1e-14 if kind[1] == "zero" else 1e-28) * (data**2).sum()
    assert 0 <= block.loss(factors, SQUARED) < limit
    assert 0 <= block.loss_and_gradients(factors, SQUARED)[0] < limit


@pytest.mark.parametrize("name", ["scipy", "numba"])
def test_kernels_add_up_many_parts(name, monkeypatch):
    kernels = kernels_named(name)
    if name == "numba":
        monkeypatch.setattr(kernels.numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr(sparse, "choose_kernels", lambda n_entries: kernels)

    def build(values, stored):
        return sparse.EntriesBlock(np.nonzero(stored), values[stored], values.shape)

    case = make_case(build, KINDS["entries-scipy"], (60, 90, 55), np.float64)
    case.losses = [SQUARED, Bernoulli()]
    assert case.block.n_observed > 150_000  # enough for three threads
    check_loss_and_gradients(case)
    check_normal_equations(case)
    check_start_products(case)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("missing", "pattern"),
    [
        (np.s_[:3], Fibres),
        (np.s_[:, :, 4], Fibres),
        (np.s_[[0, 2, 2], :, [1, 1, 5]], Fibres),
        (np.s_[[0, 3, 3], [1, 1, 8], [2, 0, 0]], Holes),
    ],
)
def test_contract_of_masks_with_a_pattern(missing, pattern, dtype):
    observed = np.ones((7, 9, 8), bool)
    observed[missing] = False
    assert type(pattern_of(observed)) is pattern

    def build(values, stored):
        return make_block("X", values, observed, SQUARED)

    case = make_case(build, KINDS["complete"], observed.shape, dtype)
    case.data, case.observed = case.data * observed, observed
    assert type(case.block) is PatternedBlock
    for check in CHECKS:
        check(case)


@pytest.mark.parametrize("largest", [5, 2**40, 2**62])
def test_keys_are_sorted_stably_however_large(largest):
    rng = np.random.default_rng(0)
    keys = rng.choice(rng.integers(largest, size=20), 300)
    assert_array_equal(sorting(keys), np.argsort(keys, kind="stable"))


def test_storage_follows_the_share_that_is_observed():
    values = np.random.default_rng(0).random((100, 70, 30))
    assert type(make_block("X", values, None, SQUARED)) is PatternedBlock
    assert type(make_block("X", values, values < 0.5, SQUARED)) is dense.DenseBlock
    few = make_block("X", values, values < 0.01, SQUARED)
    assert type(few) is sparse.EntriesBlock
    assert few.sum_of_squares == pytest.approx((values[values < 0.01] ** 2).sum())


@pytest.mark.parametrize("loss", LOSSES[1:], ids=lambda loss: loss.name)
def test_absent_zeros_count_under_every_loss(loss):
    def build(values, stored):
        block = SparseBlock(np.nonzero(stored), values[stored], (6, 5), absent="zero")
        return make_block("X", block, None, loss)

    case = make_case(build, KINDS["zeros-scipy"], (6, 5), np.float64)
    case.losses = [loss]
    check_loss_and_gradients(case)


def test_an_unaligned_array_is_copied_once_and_an_aligned_one_never():
    X = np.random.default_rng(0).random((6, 5))
    sent = np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)
    assert not sent.flags.aligned
    held = dense_block(sent).unfolding(0)
    assert held.flags.aligned
    assert_array_equal(held, X)
    assert np.shares_memory(dense_block(X).unfolding(0), X)


def with_effects(case):
    """Add three levels, which some samples lack, and a slope."""
    rng, (n_samples, *features) = np.random.default_rng(1), case.data.shape
    levels = np.eye(4, 3)[rng.integers(4, size=n_samples)]
    basis = np.c_[levels, rng.standard_normal(n_samples)]
    block, effects = (
        case.block.with_basis(csr_array(basis)),
        rng.normal(size=(4, *features)),
    )
    return replace(case, block=block, basis=basis, effects=[effects / 4])


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(9, 14), (13, 5, 6)])
def test_effects(build, kind, shape, weighted):
    case = make_case(build, kind, shape, np.float64, 0.6, weighted, len(shape) - 1)
    case = with_effects(replace(case, shift=case.shift * (len(shape) > 2)))
    check_loss_and_gradients(case)
    check_curvature_products(case)
    check_normal_equations(case)
    check_sums(case)


def test_a_block_less_its_offsets_and_effects(build, kind):
    case = with_effects(make_case(build, kind, (9, 14), np.float64))
    offset = np.linspace(0, 1, 14)[None]
    block = case.block.less([offset], *case.effects)
    data = (case.data - offset - case.added) * case.observed
    case = replace(case, block=block, data=data, effects=(), losses=[SQUARED])
    case.check(float(block.sum_of_squares), np.sum(data**2))
    check_loss_and_gradients(case)
    check_start_products(case)
