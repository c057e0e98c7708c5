"""Run a solver until a stopping rule is met."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._model.objective.objective import Objective
from ..._utils.support import Array
from .point import Evaluator, Point, Solver

# Below this, the objective counts as zero when judging how much it changed.
_EXACT = 1e-8


@dataclass
class Run:
    """A solver with its stopping rules, and what it has spent of them so far."""

    solver: Solver
    tol: float
    max_iter: int
    gtol: float = 0.0
    max_fun: float = np.inf
    #: Called after each iteration with its number and the objective.
    report: Callable[[int, float], None] | None = None

    n_fun: int = field(default=0, init=False)
    #: The objective after each iteration, in standard units.
    curve: list[float] = field(default_factory=list, init=False)
    #: Why the last call to `minimize` ended.
    reason: str = field(default="", init=False)
    #: By how much it lowered the objective, in standard units.
    gain: float = field(default=0.0, init=False)
    _evaluate: Evaluator | None = field(default=None, init=False)
    _last: Array | None = field(default=None, init=False)

    @property
    def exhausted(self) -> bool:
        """Whether the iterations or evaluations have run out."""
        return len(self.curve) >= self.max_iter or self.n_fun >= self.max_fun

    def minimize(
        self,
        objective: Objective,
        x: Array,
        *,
        rough: float = 0.0,
        patience: float = np.inf,
        damping: float = 0.0,
        enough: float = 0.0,
        of_the_fit: bool = False,
    ) -> Point:
        """Improve `x` until a rule is met, or for `patience` iterations.

        `rough` stands in for `tol` if it is larger. A decrease of less than `enough`,
        in standard units, meets it too. With `of_the_fit`, so does as small a change in
        the losses alone.
        """
        tol = max(self.tol, rough)
        if self.tol:  # a tol of zero asks for every iteration
            tol = max(tol, objective.precision)
        if x is not self._last:
            self.forget()
        evaluate = self._evaluate = Evaluator(objective, self._evaluate)
        spent, last = self.n_fun, len(self.curve) + patience
        points = self.solver(evaluate, x, damping)
        point, self.reason = next(points), "precision"
        first, self.gain = point.value, 0.0
        if self.exhausted:
            self.reason = self._what_ran_out()
            return point
        weights = [term.weight for term in objective.terms]
        for new in points:
            change = (
                abs(np.subtract(new.losses, point.losses)) @ weights
                if of_the_fit
                else np.inf
            )
            decrease, point = point.value - new.value, new
            if min(decrease * objective.unit, change) <= enough:
                decrease = 0.0
            self.n_fun = spent + evaluate.calls
            self.curve.append(point.value * objective.unit)
            if self.report:
                self.report(len(self.curve), self.curve[-1])
            if reason := self._rule_met(point, decrease, tol, last):
                self.reason = reason
                break
        self.gain = (first - point.value) * objective.unit
        self._last = None if damping else point.x
        return point

    def forget(self) -> None:
        """Drop what the solver kept in order to go on from where it stopped."""
        self._evaluate = self._last = None

    def _rule_met(self, point: Point, decrease: float, tol: float, last: float) -> str:
        if decrease <= tol * max(point.value, _EXACT):
            return "tol"
        if self.gtol and point.gradient.size:
            per_entry = (point.gradient @ point.gradient) ** 0.5 / point.gradient.size
            if per_entry <= self.gtol * point.value:
                return "gtol"
        if self.exhausted:
            return self._what_ran_out()
        return "patience" if len(self.curve) >= last else ""

    def _what_ran_out(self) -> str:
        return "max_iter" if len(self.curve) >= self.max_iter else "max_fun"
