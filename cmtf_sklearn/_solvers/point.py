"""What solvers yield."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._core.support import Array
from .._objective.objective import Objective


@dataclass(frozen=True)
class Point:
    """A point, and what is known of the objective there."""

    x: Array
    value: float
    #: Each block's loss, in the data's units.
    losses: list[float]
    #: Empty for a solver that uses no gradients.
    gradient: Array = field(default_factory=lambda: np.empty(0))


class Evaluator:
    """Turns arrays into points, and counts how often."""

    def __init__(self, objective: Objective, memory: list[Any] | None = None) -> None:
        self.objective = objective
        #: What a solver has learned, for its next run on an objective much like this.
        self.memory = [] if memory is None else memory
        self.calls = 0

    def __call__(self, x: Array) -> Point:
        """Return the point with its gradient."""
        self.calls += 1
        # A trial step may overflow; the line search then takes a shorter one.
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient, losses = self.objective.value_and_gradient(x)
        return Point(x, value, losses, gradient)

    def without_gradient(self, x: Array) -> Point:
        """Return the point alone, at about half the cost."""
        self.calls += 1
        return Point(x, *self.objective.value(x))


#: Takes a start and a damping; yields the start, then a point for each iteration.
#: The damping slows weak components. It is added to the diagonal of each slot's
#: normal matrix, as a share of the largest entry there.
Solver: TypeAlias = Callable[[Evaluator, Array, float], Iterator[Point]]
