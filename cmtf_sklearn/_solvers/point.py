"""What solvers yield."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from .._objective.objective import Objective
from .._support import Array


@dataclass(frozen=True)
class Point:
    """A point, and what is known of the objective there."""

    x: Array
    value: float
    #: Each block's loss, in the data's units.
    losses: list[float]
    #: None for a solver that uses no gradients.
    gradient: Array | None = None


class Evaluator:
    """Turns arrays into points, and counts how often."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.calls = 0

    def __call__(self, x: Array) -> Point:
        """Return the point with its gradient."""
        self.calls += 1
        value, gradient, losses = self.objective.value_and_gradient(x)
        return Point(x, value, losses, gradient)

    def without_gradient(self, x: Array) -> Point:
        """Return the point alone, at about half the cost."""
        self.calls += 1
        return Point(x, *self.objective.value(x))


#: Yields the start, then one point for each iteration.
Solver: TypeAlias = Callable[[Evaluator, Array], Iterator[Point]]
