"""The solvers and their parts, against SciPy and against their own definitions."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import EXTRAS, LAYOUTS, PENALTIES, problem
from scipy import optimize
from tensorly.decomposition._cmtf_als import coupled_matrix_tensor_3d_factorization

from cmtf_sklearn import CMTF, CMTFALS
from cmtf_sklearn._blocks.losses import SQUARED
from cmtf_sklearn._fit.solvers.als import als
from cmtf_sklearn._fit.solvers.lbfgs import MEMORY, _History, lbfgs
from cmtf_sklearn._fit.solvers.line_search import more_thuente
from cmtf_sklearn._fit.solvers.ncg import ncg
from cmtf_sklearn._fit.solvers.point import Evaluator
from cmtf_sklearn._fit.solvers.stopping import Run
from cmtf_sklearn._fit.starts.singular_vectors import leading_spectra
from cmtf_sklearn._model.objective.constraints import NONNEGATIVE
from cmtf_sklearn._model.objective.objective import Objective
from cmtf_sklearn._model.preparation.terms import make_terms
from cmtf_sklearn._utils.rows import solve_rows
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import factor_match_score


def evaluator(value, gradient):
    return Evaluator(
        SimpleNamespace(
            slopes=lambda x: [],
            value_and_gradient=lambda x, slopes: (value(x), gradient(x), []),
            precision=1e-15,
        )
    )


# The first two test functions of More and Thuente, and one that overflows.
LINES = {
    "rational": (lambda a: -a / (a**2 + 2), lambda a: (a**2 - 2) / (a**2 + 2) ** 2),
    "quintic": (
        lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
        lambda a: 5 * (a + 0.004) ** 4 - 8 * (a + 0.004) ** 3,
    ),
    "wall": (lambda a: (a - 1) ** 2 if a < 5 else np.inf, lambda a: 2 * (a - 1)),
}


@pytest.mark.parametrize("first", [1e-3, 0.1, 10, 1000])
@pytest.mark.parametrize("line", LINES)
def test_line_search_meets_the_strong_wolfe_conditions(line, first):
    value, slope = LINES[line]
    evaluate = evaluator(lambda x: value(x[0]), slope)
    _, step = more_thuente(
        evaluate, evaluate(np.zeros(1)), np.ones(1), first, flatness=0.1
    )
    assert value(step) <= value(0) + 1e-4 * step * slope(0)
    assert abs(slope(step)) <= 0.1 * abs(slope(0))
    assert evaluate.calls <= 15


@pytest.mark.parametrize("count", [1, 3, MEMORY + 4])
def test_the_history_gives_the_step_of_the_bfgs_updates(count):
    rng = np.random.default_rng(0)
    hessian, first = (root @ root.T for root in rng.standard_normal((2, 9, 12)))
    places = rng.standard_normal((count + 1, 9)) * 0.3 ** np.arange(count + 1)[:, None]
    points = [SimpleNamespace(x=x, gradient=hessian @ x) for x in places]
    history, inverse, pairs = _History(9), 0.7 * first, list(itertools.pairwise(points))
    for old, new in pairs:
        history.add(old, new)
    for old, new in pairs[-MEMORY:]:
        step, change = new.x - old.x, new.gradient - old.gradient
        across = np.eye(9) - np.outer(step, change) / (step @ change)
        inverse = across @ inverse @ across.T + np.outer(step, step) / (step @ change)
    gradient = rng.standard_normal(9)
    found = history.direction(gradient, first.dot, 0.7, None)
    assert_allclose(found, -inverse @ gradient, rtol=1e-8)


def test_ncg_makes_hestenes_stiefel_directions():
    evaluate = evaluator(optimize.rosen, optimize.rosen_der)
    points = list(itertools.islice(ncg(evaluate, np.linspace(-1, 0.5, 6), 0), 12))
    direction, conjugated = -points[0].gradient, 0
    for old, new in itertools.pairwise(points):
        step = new.x - old.x
        assert_allclose(
            step / np.linalg.norm(step), direction / np.linalg.norm(direction)
        )
        change = new.gradient - old.gradient
        beta = max(new.gradient @ change / (direction @ change), 0)
        direction, conjugated = beta * direction - new.gradient, conjugated + (beta > 0)
    assert conjugated > 5


@pytest.mark.slow
@pytest.mark.parametrize("solver", [lbfgs, ncg, als])
@pytest.mark.parametrize("extra", ["plain", "masked", "modes", "everything"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_solvers_descend_to_a_stationary_point(layout, extra, solver):
    _, objective, x = problem(layout, shrinkage=True, **EXTRAS[extra])
    run = Run(solver, tol=1e-11, max_iter=2000)
    point = run.minimize(objective, x)
    assert np.diff(run.curve).max() <= 0
    assert abs(objective.value_and_gradient(point.x)[1]).max() < 1e-4


@pytest.mark.parametrize("damping", [0, 1])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_als_does_not_stall_or_rise_far_from_the_optimum(layout, damping):
    _, objective, x = problem(layout, True, **PENALTIES["ridge"])
    values = [
        p.value for p in itertools.islice(als(Evaluator(objective), x, damping), 6)
    ]
    assert len(values) == 6
    assert np.diff(values).max() < 0


@pytest.mark.parametrize("solver", [lbfgs, als])
@pytest.mark.parametrize("layout", ["scenario 1", "figure 1"])
def test_bounded_solvers_meet_the_optimality_conditions(layout, solver):
    _, free, x = problem(layout, True, **PENALTIES["degeneracy"])
    objective = Objective(free.terms, constraints=dict.fromkeys("ABV", NONNEGATIVE))
    x = Run(solver, tol=1e-12, max_iter=2000).minimize(objective, abs(x)).x
    gradient = objective.value_and_gradient(x)[1]
    is_bounded = objective.project(-np.ones_like(x)) == 0
    at_bound = is_bounded & (x < 1e-12)
    assert x[is_bounded].min() == 0
    assert gradient[at_bound].min() > -1e-4
    assert abs(gradient[~at_bound]).max() < 1e-4


@pytest.mark.parametrize("shared", [False, True])
def test_nonnegative_rows_match_scipy(shared):
    rng = np.random.default_rng(0)
    designs = rng.standard_normal((1 if shared else 200, 12, 8)) + 2 * rng.random(
        (12, 1)
    )
    targets = rng.standard_normal((200, 12))
    rows = solve_rows(
        designs.swapaxes(1, 2) @ designs, (targets[:, None] @ designs)[:, 0], True
    )
    pairs = zip(itertools.cycle(designs), targets, strict=False)
    assert_allclose(rows, [optimize.nnls(a, b)[0] for a, b in pairs], atol=1e-8)


@pytest.mark.parametrize("size", [40, 400], ids=["exact", "iterated"])
def test_subspaces_are_those_of_the_unfoldings_side_by_side(size):
    data, _ = make_coupled(
        [(9, size, 8), (size, 7)], modes=[tuple("ABC"), tuple("BV")], random_state=0
    )
    objective = Objective(make_terms(data, dict.fromkeys(data.blocks, SQUARED), {})[0])
    tensor, matrix = data.blocks.values()
    unfoldings = np.hstack([tensor.swapaxes(0, 1).reshape(size, -1), matrix])
    expected = np.linalg.svd(unfoldings, full_matrices=False)[0][:, :3]
    found = leading_spectra(objective, 3, objective.modes[1:2])[0].vectors[:, :3]
    assert_allclose(abs(expected.T @ found), np.eye(3), atol=1e-3)


@pytest.mark.parametrize(
    "model", [CMTF(3), CMTF(3, solver="ncg"), CMTFALS(3)], ids=repr
)
def test_unpenalized_fits_reach_the_loss_of_tensorly(model):
    data, _ = make_coupled([(15, 12, 10), (15, 8)], random_state=0)
    *_, errors = coupled_matrix_tensor_3d_factorization(
        *data.blocks.values(), 3, tol=1e-12, n_iter_max=500
    )
    assert model.set_params(alpha=0).fit(data).loss_ == pytest.approx(
        errors[-1] / 2, rel=1e-6
    )


@pytest.mark.parametrize("estimator", [CMTF, CMTFALS])
@pytest.mark.parametrize("missing", [0, 0.5])
def test_the_svd_start_saves_iterations(estimator, missing):
    data, truth = make_coupled(
        [(70, 60, 50), (70, 30)], n_components=4, missing=missing, random_state=1
    )
    model = estimator(4).fit(data)
    assert model.n_iter_ < estimator(4, init="random", random_state=0).fit(data).n_iter_
    assert factor_match_score(estimator(4, init=truth).fit(data), model) > 0.999
