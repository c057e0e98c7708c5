"""Preconditioned L-BFGS, with projection onto the bounds where there are any.

SciPy's L-BFGS-B takes no preconditioner, and calls a second BLAS whose threads
fight NumPy's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._core.support import Array
from .._objective.preconditioner import Preconditioner
from .line_search import backtrack_within_bounds, more_thuente
from .point import Evaluator, Point

MEMORY = 10

#: A step, the change of the gradient along it, and their inner product.
_Pair = tuple[Array, Array, float]


def lbfgs(evaluate: Evaluator, x: Array, damping: float) -> Iterator[Point]:
    """Yield the iterates of L-BFGS."""
    objective = evaluate.objective
    preconditioner = Preconditioner(objective, x, damping)
    history: list[_Pair] = evaluate.memory
    point, bounds, held = evaluate(x), objective.bounds(x), None
    yield point
    while True:
        gradient, pairs = point.gradient, list(history)
        if any(objective.bounded):
            held = bounds & (point.x <= 0) & (gradient > 0)
            gradient, pairs = gradient * ~held, _on_free_entries(pairs, ~held)
        direction = _direction(gradient, pairs, preconditioner.at(point.x, held))
        if not pairs:
            # Every slot is about to fix the same misfit, each by itself.
            direction /= max(len(term.modes) for term in objective.terms)

        if held is None:
            found = more_thuente(evaluate, point, direction, 1.0, flatness=0.9)
            new = found[0] if found else None
        else:
            new = backtrack_within_bounds(evaluate, point, direction)
        if new is None:
            if not history:
                return
            history.clear()
            continue

        history.extend(_curved(new.x - point.x, new.gradient - point.gradient))
        del history[:-MEMORY]
        point = new
        yield point if held is None else replace(point, gradient=point.gradient * ~held)


def _curved(step: Array, change: Array) -> list[_Pair]:
    """Return the pair if it shows positive curvature, else nothing."""
    product = float(np.vdot(step, change))
    return [(step, change, product)] if product > 1e-200 else []


def _on_free_entries(pairs: Sequence[_Pair], free: Array) -> list[_Pair]:
    return [
        new for step, change, _ in pairs for new in _curved(step * free, change * free)
    ]


def _direction(
    gradient: Array, pairs: Sequence[_Pair], precondition: Callable[[Array], Array]
) -> Array:
    """Return minus the inverse Hessian times the gradient, by the two loops."""
    direction, weights = -gradient, []
    for step, change, product in reversed(pairs):
        weights.append(np.vdot(step, direction) / product)
        direction -= weights[-1] * change
    direction = precondition(direction)
    if pairs:
        _, change, product = pairs[-1]
        direction *= product / np.vdot(change, precondition(change))
    for (step, change, product), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - np.vdot(change, direction) / product) * step
    return direction
