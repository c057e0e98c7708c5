"""What solvers yield."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..._model.objective.objective import Objective, Slope
from ..._utils.support import Array


@dataclass(frozen=True)
class Point:
    """A point, and what is known of the objective there."""

    x: Array
    value: float
    #: Each block's loss, in standard units.
    losses: list[float]
    #: Empty for a solver that uses no gradients.
    gradient: Array = field(default_factory=lambda: np.empty(0))


class Evaluator:
    """Turns arrays into points, and counts how often."""

    def __init__(self, objective: Objective, before: "Evaluator | None" = None) -> None:
        """Go on from `before`, the evaluator of an objective much like this one."""
        self.objective, self.calls = objective, 0
        #: What a solver has learned, for its next run.
        self.memory: list[Any] = before.memory if before else []
        self._last: tuple[Array, list[Slope]] | None = None
        if before and objective.has_the_slopes_of(before.objective):
            self._last = before._last

    def __call__(self, x: Array) -> Point:
        """Return the point with its gradient."""
        # A trial step may overflow; the line search then takes a shorter one.
        with np.errstate(over="ignore", invalid="ignore"):
            if self._last is None or self._last[0] is not x:
                self._last = None  # to free its memory first
                self._last, self.calls = (x, self.objective.slopes(x)), self.calls + 1
            value, gradient, losses = self.objective.value_and_gradient(*self._last)
        return Point(x, value, losses, gradient)

    def without_gradient(self, x: Array) -> Point:
        """Return the point alone, at about half the cost."""
        self.calls += 1
        return Point(x, *self.objective.value(x))


#: Takes a start and a damping; yields the start, then a point for each iteration.
#: The damping slows weak components. It is added to the diagonal of each factor's
#: normal matrix, as a share of the largest entry there.
Solver: TypeAlias = Callable[[Evaluator, Array, float], Iterator[Point]]
