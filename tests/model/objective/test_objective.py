"""One contract for every loss and penalty, in every layout of blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import DRAW, EXTRAS, LAYOUTS, PENALTIES, RANK, SIZES, problem
from scipy import special, stats

from cmtf_sklearn._blocks.losses import LOSSES, Huber
from cmtf_sklearn._data.align import axis_order
from cmtf_sklearn._fit.results.conversion import (
    canonical,
    to_factors,
    to_point,
)
from cmtf_sklearn._model.objective import penalties
from cmtf_sklearn._model.objective.equations import normal_equations
from cmtf_sklearn._model.preparation.occupancy import Occupancy
from cmtf_sklearn._model.variational.identifiability import with_plain_offsets
from cmtf_sklearn._utils.algebra import along


def as_model(data, objective, x):
    values = objective.split(with_plain_offsets(objective, x))
    return to_factors(objective, values, data, rank=RANK, occupancy=whole(objective))


def whole(objective):
    return Occupancy({mode: np.ones(SIZES[mode], bool) for mode in objective.modes})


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


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradient_of_each_loss(layout, extra, loss):
    assert_gradient_is_right(*problem(layout, loss=loss, **EXTRAS[extra])[1:])


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["plain", "everything"])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradient_of_each_penalty(layout, penalty, extra):
    options = PENALTIES[penalty] | EXTRAS[extra]
    assert_gradient_is_right(*problem(layout, **options)[1:])


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("extra", ["plain", "modes", "everything"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradient_through_maps(layout, extra, loss):
    options = PENALTIES["smooth, learned"] | EXTRAS[extra]
    assert_gradient_is_right(*problem(layout, loss=loss, mapped=True, **options)[1:])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("extra", ["features", "modes", "everything"])
@pytest.mark.parametrize("layout", ["figure 1", "four-way, twice coupled"])
def test_gradient_with_effects(layout, extra, loss):
    options = EXTRAS[extra] | (PENALTIES["smooth, learned"] if extra == "modes" else {})
    _, objective, x = problem(layout, loss=loss, covariates=True, **options)
    assert_gradient_is_right(objective, x / 4)  # or the exponentials would be huge


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_value_is_the_weighted_sum_of_squared_residuals(layout, extra):
    data, objective, x = problem(layout, **EXTRAS[extra])
    model, expected = as_model(data, objective, x), 0
    for term in objective.terms:
        name, modes = term.name, data.modes[term.name]
        letters = "ijkl"[: len(modes)]
        formula = f"r,{','.join(letter + 'r' for letter in letters)}->{letters}"
        full = np.einsum(formula, model.weights[name], *map(model.factors.get, modes))
        squares = (data.blocks[name] - full - sum(model.offsets.get(name, ()))) ** 2
        squares *= data.masks[name] * data.weights.get(name, 1)
        for axis, whitening in term.design.whitening.items():
            place = axis_order(modes, term.modes)[axis]
            squares = squares * along(whitening, place, len(modes)) ** 2
        expected += term.weight / 2 * squares.sum()
    assert objective.value(x)[0] * objective.unit == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_normal_equations_have_the_gradient_as_their_residual(layout, extra, loss):
    _, objective, x = problem(layout, loss=loss, **PENALTIES["all"], **EXTRAS[extra])
    gradients = objective.split(objective.value_and_gradient(x)[1])
    for variable, rows in zip(objective.variables, objective.split(x), strict=True):
        found = normal_equations(objective, variable, x)
        residual = (found.gram @ rows[:, :, None])[:, :, 0] - found.rhs
        assert_allclose(residual, gradients[variable.number], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("layout", ["all shared", "four-way, twice coupled"])
@pytest.mark.parametrize("mapped", [False, True])
def test_diagonals_are_the_second_derivatives(layout, extra, loss, mapped):
    _, objective, x = problem(layout, loss=loss, mapped=mapped, **EXTRAS[extra])
    # A centred factor's diagonals leave out that one row moves the mean a little.
    objective = objective.with_whole_factors()
    found = np.zeros_like(x)
    for use, part in objective.diagonals(x).items():
        weight = objective.terms[use.term].weight / objective.unit
        objective.split(found)[use.variable] += weight * use.curvature(part)
    expected = [
        (
            objective.value_and_gradient(x + h)[1]
            - objective.value_and_gradient(x - h)[1]
        )
        @ h
        / 2e-12
        for h in 1e-6 * np.eye(x.size)
    ]
    assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("offsets", [None, "features", "modes"])
@pytest.mark.parametrize("penalty", ["none", "ridge", "sparsity"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_value_depends_on_the_model_alone(layout, penalty, offsets):
    data, objective, x = problem(layout, offsets=offsets, **PENALTIES[penalty])
    model = as_model(data, objective, canonical(objective, x)[0])
    rescaled = to_point(objective, model, whole(objective))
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
        penalties.degeneracy(ONE),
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


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("largest", [3.0, 60.0], ids=["tame", "wild"])
def test_one_pass_gives_the_value_and_the_derivative(name, largest):
    loss, rng = LOSSES[name], np.random.default_rng(0)
    x = rng.integers(2 if name == "bernoulli" else 30, size=200) * 1.0
    m = np.linspace(-largest, largest, 200)
    theta = [rng.uniform(0.1, 1e4, 200)] if loss.first_theta else []
    values, slopes = loss.evaluate(x, m.copy(), *theta)
    expected = loss.value(x, m, *theta)
    assert_allclose(values + loss.constant(x, *theta), expected, 1e-10, 1e-11)
    assert_allclose(slopes, loss.derivative(x, m, *theta), 1e-10, 1e-12)
