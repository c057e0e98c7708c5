"""One contract for every loss and penalty, in every layout of blocks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn._fitting.conversion import canonical, to_factors, to_point
from cmtf_sklearn._fitting.terms import make_terms
from cmtf_sklearn._losses import LOSSES, Huber
from cmtf_sklearn._objective import penalties
from cmtf_sklearn._objective.objective import Objective

RANK = 2
SIZES = dict(zip("ABCVW", (6, 5, 4, 3, 4), strict=True))
LAYOUTS = {
    "scenario 1": ["ABC", "AV"],
    "scenario 2": ["ABC", "AVW"],
    "scenario 3": ["ABC", "AV", "BW"],
    "figure 1": ["ABC", "AV", "CC"],
    "all shared": ["ABC", "AV", "BV"],
    "four-way, twice coupled": ["ABCW", "CVA"],
    "mode repeated in a tensor": ["AVA", "AB"],
}
PENALTIES = {
    "none": {},
    "ridge": {"alpha": 0.05},
    "adaptive ridge": {"noise": 0.02},
    "sparsity": {"sparsity": 0.05},
    "all": {"alpha": 0.05, "noise": 0.02, "sparsity": 0.05},
}
DRAW = {
    "squared": lambda rng, shape: rng.standard_normal(shape),
    "huber": lambda rng, shape: rng.standard_t(2, shape),
    "poisson": lambda rng, shape: 1.0 * rng.poisson(2, shape),
    "bernoulli": lambda rng, shape: 1.0 * rng.integers(2, size=shape),
}


def problem(layout, masked=False, loss="squared", sparsity=0.0, **settings):
    rng = np.random.default_rng(0)
    modes = {name: tuple(name) for name in LAYOUTS[layout]}
    blocks = {name: DRAW[loss](rng, [SIZES[m] for m in name]) for name in modes}
    masks = {name: rng.random(b.shape) > 0.3 * masked for name, b in blocks.items()}
    data = CoupledDataset(blocks, modes=modes, masks=masks)
    terms, _ = make_terms(data, dict.fromkeys(modes, LOSSES[loss]))
    terms = [replace(t, weight=1.0 + i, **settings) for i, t in enumerate(terms)]
    objective = Objective(terms, sparsity=sparsity)
    return data, objective, 0.4 * rng.standard_normal((objective.lengths.sum(), RANK))


def finite_differences(function, x, step=1e-6):
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [
        (function(x + nudge) - function(x - nudge)) / (2 * step) for nudge in nudges
    ]
    return np.reshape(slopes, x.shape)


def assert_gradient_is_right(objective, x):
    value, gradient, _ = objective.value_and_gradient(x)
    assert value == pytest.approx(objective.value(x)[0], rel=1e-10)
    expected = finite_differences(lambda y: objective.value(y)[0], x)
    assert_allclose(gradient, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradient_of_each_loss(layout, masked, loss):
    assert_gradient_is_right(*problem(layout, masked, loss)[1:])


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradient_of_each_penalty(layout, penalty):
    assert_gradient_is_right(*problem(layout, **PENALTIES[penalty])[1:])


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_value_is_the_weighted_sum_of_squared_residuals(layout, masked):
    data, objective, x = problem(layout, masked)
    model = to_factors(objective, x, data.modes, {})
    expected = 0
    for term in objective.terms:
        letters = "ijkl"[: len(term.modes)]
        formula = f"r,{','.join(letter + 'r' for letter in letters)}->{letters}"
        full = np.einsum(
            formula, model.weights[term.name], *map(model.factors.get, term.modes)
        )
        residual = data.masks[term.name] * (data.blocks[term.name] - full)
        expected += term.weight / 2 * np.sum(residual**2)
    assert objective.value(x)[0] * objective.unit == pytest.approx(expected)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_normal_equations_have_the_gradient_as_their_residual(layout, masked, loss):
    _, objective, x = problem(layout, masked, loss, **PENALTIES["all"])
    gradients = objective.split(objective.value_and_gradient(x)[1])
    for slot, factor in enumerate(objective.split(x)):
        gram, rhs = objective.normal_equations(slot, x)
        assert_allclose(
            (gram @ factor[:, :, None])[:, :, 0] - rhs, gradients[slot], atol=1e-10
        )


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_value_depends_on_the_model_alone(layout, penalty):
    data, objective, x = problem(layout, **PENALTIES[penalty])
    model = to_factors(objective, canonical(objective, x), data.modes, {})
    rescaled = to_point(objective, model)
    assert not np.allclose(abs(rescaled), abs(x))
    assert objective.value(rescaled)[0] == pytest.approx(objective.value(x)[0])


@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_is_convex_least_at_the_data_and_finite_far_out(name):
    loss = Huber(0.7) if name == "huber" else LOSSES[name]
    x = DRAW[name](np.random.default_rng(0), (30, 1))
    m = np.linspace(-5, 5, 201)
    values = loss.value(x, m)
    assert values.min() > -1e-12
    assert np.diff(values, 2).min() > -1e-12
    assert_allclose(np.sign(loss.derivative(x, m)), np.sign(loss.prediction(m) - x))
    second = (loss.derivative(x, m + 1e-6) - loss.derivative(x, m - 1e-6)) / 2e-6
    assert np.all(loss.curvature(x, m) >= second - 1e-6)
    far = np.array([-1e6, 1e6])
    for function in (loss.value, loss.derivative, loss.curvature):
        assert np.isfinite(function(x, far)).all()
    assert not loss.outside_domain(x).any()


def test_losses_match_scipy():
    rng = np.random.default_rng(0)
    m, counts, flags = (
        rng.normal(0, 2, 99),
        rng.poisson(2, 99),
        rng.integers(2, size=99),
    )
    assert_allclose(
        LOSSES["poisson"].value(counts, m),
        stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, np.exp(m)),
    )
    assert_allclose(
        LOSSES["bernoulli"].value(flags, m),
        -stats.bernoulli.logpmf(flags, special.expit(m)),
    )
    assert_allclose(Huber(0.7).value(counts, m), special.huber(0.7, counts - m))


ONE = np.ones((1, 1))


@pytest.mark.parametrize(
    "penalty",
    [
        penalties.ridge(ONE, 2 * ONE),
        penalties.ridge(ONE, 4 * ONE),
        penalties.adaptive_ridge(ONE, 0.01 * ONE, 3 * ONE),
        penalties.lasso(ONE),
    ],
)
def test_each_penalty_starts_at_zero_rises_and_lies_below_its_tangents(penalty):
    squares = np.linspace(0, 4, 50)[None]
    values, slopes = penalty(squares)
    assert values[0, 0] == pytest.approx(0, abs=1e-15)
    assert slopes.min() > 0
    # This is what keeps a sweep of ALS from raising the objective.
    assert np.all(values + slopes * (squares.T - squares) >= values.T - 1e-12)


def test_ridge_is_the_plain_ridge_of_balanced_columns():
    value, _ = penalties.ridge(0.1 * ONE, 3 * ONE)(ONE * (2.0 * 4 * 8) ** 2)
    assert value.item() == pytest.approx(0.1 / 2 * 3 * 4**2, rel=1e-3)
