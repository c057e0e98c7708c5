"""Preconditioned L-BFGS, with projection onto the constraints where there are any.

SciPy's L-BFGS-B takes no preconditioner, and calls a second BLAS whose threads
fight NumPy's.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._model.objective.constraints import Face
from ..._model.objective.preconditioner import Preconditioner
from ..._utils.algebra import TINY
from ..._utils.support import Array
from .line_search import more_thuente, projected_search
from .point import Evaluator, Point

MEMORY = 6
# The iterations that one preconditioner serves.
_REUSE = 5


def lbfgs(evaluate: Evaluator, x: Array, damping: float) -> Iterator[Point]:
    """Yield the iterates of L-BFGS."""
    objective, point = evaluate.objective, evaluate(x)
    yield point
    if not evaluate.memory:
        evaluate.memory.append(_History(x.size))
    history: _History = evaluate.memory[0]
    age = _REUSE
    # Every factor is about to fix the same misfit, each by itself.
    cautious = 1 / max(len(term.modes) for term in objective.terms)
    while True:
        face = objective.face(point.x, point.gradient)
        gradient = face.along(point.gradient) if face else point.gradient
        if age == _REUSE:
            preconditioner = Preconditioner(objective, point.x, damping)
            age, scale = 0, 0.0
        inverse = partial(preconditioner, face=face)
        scale = scale or history.scale(inverse, face)
        direction = history.direction(gradient, inverse, scale or cautious, face)

        if face is None:
            found = more_thuente(evaluate, point, direction, 1.0, flatness=0.9)
            new = found[0] if found else None
        else:
            new = projected_search(evaluate, point, direction)
        if new is None:
            if not history.rows and not age:
                return
            history.rows, age = [], _REUSE
            continue

        history.add(point, new)
        point, age = new, age + 1
        yield replace(point, gradient=face.along(point.gradient)) if face else point


class _History:
    """The last steps, and the changes of the gradient along them."""

    def __init__(self, size: int) -> None:
        self._steps = np.empty((MEMORY, size))
        self._changes = np.empty((MEMORY, size))
        # Each step times each change that is no older; else zero.
        self._products = np.zeros((MEMORY, MEMORY))
        #: The rows that are in use, oldest first.
        self.rows: list[int] = []

    def add(self, old: Point, new: Point) -> None:
        row = self.rows.pop(0) if len(self.rows) == MEMORY else len(self.rows)
        self.rows.append(row)
        np.subtract(new.x, old.x, out=self._steps[row])
        np.subtract(new.gradient, old.gradient, out=self._changes[row])
        count = len(self.rows)
        self._products[row] = 0
        self._products[:count, row] = self._steps[:count] @ self._changes[row]

    def scale(self, inverse: Callable[[Array], Array], face: Face | None) -> float:
        """Return the multiple of an inverse Hessian that suits the last step, or 0."""
        if not self.rows:
            return 0.0
        change = self._changes[self.rows[-1]]
        change = face.along(change) if face else change
        product = float(self._steps[self.rows[-1]] @ change)
        return product / float(change @ inverse(change)) if product > TINY else 0.0

    def direction(
        self,
        gradient: Array,
        inverse: Callable[[Array], Array],
        scale: float,
        face: Face | None,
    ) -> Array:
        """Return the step of the two loops, each done as one triangular solve.

        With the steps S and the changes Y as rows, U the `_products`, D its diagonal
        and H the scaled `inverse`, they are ``U a = S g``, ``r = H (Y'a - g)`` and
        ``U'b = D a + Y r``. The step is ``r - S'b``.
        """
        count = len(self.rows)
        steps, changes = self._steps[:count], self._changes[:count]
        products = self._products[:count, :count]
        if face:
            steps, changes = face.along(steps), face.along(changes)
            products = steps @ changes.T * (products != 0)
        # A pair that shows no positive curvature is left out.
        curvatures = products.diagonal()
        curved = curvatures > TINY
        if not curved.any():
            return inverse(gradient * -scale)
        # Late steps are far shorter than early ones, which would upset the pivots.
        units = curved / np.sqrt(np.where(curved, curvatures, 1))
        units = units * units[:, None]
        solve = np.linalg.inv(products * units + np.diag(~curved)) * units
        weights = solve @ (steps @ gradient)
        direction = weights @ changes
        direction -= gradient
        direction = inverse(direction)
        direction *= scale
        direction -= (curvatures * weights + changes @ direction) @ solve @ steps
        return direction
