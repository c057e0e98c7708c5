"""Nonlinear conjugate gradients, as in Acar, Kolda and Dunlavy (2011)."""

from collections.abc import Iterator

import numpy as np

from ..._utils.support import Array
from .line_search import more_thuente
from .point import Evaluator, Point


def ncg(evaluate: Evaluator, x: Array, damping: float) -> Iterator[Point]:
    """Yield the iterates of Hestenes-Stiefel updates with a More-Thuente search.

    It has no normal matrices, so there is nothing to damp.
    """
    point = evaluate(x)
    yield point
    direction, step, beta = -point.gradient, 1.0, 0.0
    while True:
        found = more_thuente(evaluate, point, direction, step, flatness=0.01)
        if found is None:
            if beta == 0:
                return
            direction, step, beta = -point.gradient, 1.0, 0.0
            continue
        new, step = found
        change = new.gradient - point.gradient
        curvature = float(np.vdot(direction, change))
        # A negative beta is replaced by a restart, which keeps the method convergent.
        beta = max(np.vdot(new.gradient, change) / curvature, 0) if curvature > 0 else 0
        point, direction = new, beta * direction - new.gradient
        yield point
