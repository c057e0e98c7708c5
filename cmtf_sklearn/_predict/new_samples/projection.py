"""Solve for the samples' rows with every other factor fixed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..._model.objective.constraints import FREE
from ..._model.objective.shrinkage import Say, Shrinkage, prior_pull
from ..._model.objective.unimodality import Unimodal
from ..._utils.algebra import TINY, total
from ..._utils.rows import RowEquations
from ..._utils.support import Array

_MAX_STEPS = 500
_MAX_HALVINGS = 60
_TOL, _PEAK_TOL = 1e-7, 1e-5
# Beyond the squared loss, the shrinkage depends a little on the rows that it gives.
_ROUNDS = 4


class RowLoss(ABC):
    """A weighted loss that is a sum of one part for each row."""

    @property
    @abstractmethod
    def is_quadratic(self) -> bool:
        """Whether its `equations` and its `say` are the same at all rows."""

    @abstractmethod
    def costs(self, rows: Array) -> Array:
        """Return each row's part."""

    @abstractmethod
    def equations(self, rows: Array) -> RowEquations:
        """Return the normal equations of a Newton step from these rows."""

    @abstractmethod
    def say(self, rows: Array) -> Say:
        """Return what the shrinkage of the rows depends on."""


@dataclass(frozen=True)
class QuadraticLoss(RowLoss):
    """A loss whose equations are known, so that it needs no pass over any data."""

    known_equations: RowEquations
    known_say: Say

    @property
    def is_quadratic(self) -> bool:
        return True

    def costs(self, rows: Array) -> Array:
        return self.known_equations.costs(rows)

    def equations(self, rows: Array) -> RowEquations:
        return self.known_equations

    def say(self, rows: Array) -> Say:
        return self.known_say


@dataclass(frozen=True)
class RowPrior:
    """What is assumed of a sample's row. Each array has an item for each column.

    The `ridge` and the `precision` may also have a row for each sample.
    """

    ridge: Array
    nonnegative: Array
    typical: Array
    #: The inverse variance about the typical row, or None if there is no such pull.
    precision: Array | None

    def equations(self, losses: Sequence[RowLoss], rows: Array) -> RowEquations:
        """Return the penalty as the fit had it, with the typical row as the mean."""
        return RowEquations.diagonal(*self.penalty(losses, rows))

    def penalty(self, losses: Sequence[RowLoss], rows: Array) -> tuple[Array, Array]:
        """Return the diagonal and the right-hand side of its `equations`."""
        ridge, zeros = np.atleast_2d(self.ridge), np.zeros_like(self.typical)
        if self.precision is None:
            return ridge, zeros[None]
        says = [each.say(rows) for each in losses]
        pull = prior_pull(says, self.precision, total(say.curvature for say in says))
        shrinkage = Shrinkage.of(says, length=len(rows), pull=pull, mean_pull=zeros)
        return ridge + shrinkage.total, shrinkage.pull * self.typical

    def precisions(self, losses: Sequence[RowLoss], rows: Array) -> Array:
        """Return the posterior's inverse variances, at a temperature of one."""
        curvature = total(each.say(rows).curvature for each in losses)
        return np.broadcast_to(
            curvature + self.penalty(losses, rows)[0] + TINY, rows.shape
        )


@dataclass(frozen=True)
class RowProblem:
    """Some losses plus a penalty, to be made least for each row by itself."""

    losses: Sequence[RowLoss]
    penalty: RowEquations
    nonnegative: Array

    def solved(self, rows: Array) -> Array:
        """Return the best rows, from a start."""
        is_quadratic = all(each.is_quadratic for each in self.losses)
        return self.newton(rows) if is_quadratic else self.descend(rows)

    def costs(self, rows: Array) -> Array:
        """Return each row's losses and penalty."""
        return self.penalty.costs(rows) + sum(each.costs(rows) for each in self.losses)

    def newton(self, rows: Array) -> Array:
        """Return the rows after one Newton step."""
        of_losses = (each.equations(rows) for each in self.losses)
        equations = RowEquations.total(chain([self.penalty], of_losses))
        return equations.solve(self.nonnegative)

    def with_peaks(self, rows: Array, peaks: Unimodal, count: int) -> Array:
        """Return the best rows whose first columns are unimodal, from a start."""
        for _ in range(_MAX_STEPS):
            equations = RowEquations.total(
                [self.penalty, *(e.equations(rows) for e in self.losses)]
            )
            before, rows = rows, rows.copy()
            for own, constraint in (slice(count), peaks), (slice(count, None), FREE):
                if rows[:, own].size:
                    rows[:, own] = constraint.solve(
                        equations.of_columns(own, rows), rows[:, own]
                    )
            if abs(rows - before).max() <= _PEAK_TOL * abs(rows).max():
                break
        return rows

    def descend(self, rows: Array) -> Array:
        """Let each row have its own step length and stop, so none affects another."""
        cost, moving = self.costs(rows), np.ones(len(rows), bool)
        for _ in range(_MAX_STEPS):
            step = self.newton(rows) - rows
            searching, moving = moving, np.zeros(len(rows), bool)
            for _ in range(_MAX_HALVINGS):
                searching &= abs(step).max(axis=1) > _TOL * abs(rows).max(axis=1)
                if not searching.any():
                    break
                trial_cost = self.costs(rows + step)
                better = searching & (trial_cost < cost)
                rows[better] += step[better]
                cost[better] = trial_cost[better]
                moving |= better
                searching &= ~better
                step /= 2
            if not moving.any():
                break
        return rows


def project(
    losses: Sequence[RowLoss],
    prior: RowPrior,
    n_samples: int,
    *,
    extra: RowEquations | None = None,
    solve: Callable[[RowProblem, Array], Array] = RowProblem.solved,
) -> Array:
    """Return the rows that minimise the losses, the penalty and any `extra` cost."""
    rows = np.tile(prior.typical, (n_samples, 1))
    if not losses or not rows.size:
        return rows
    is_quadratic = all(each.is_quadratic for each in losses)
    for _ in range(1 if is_quadratic or prior.precision is None else _ROUNDS):
        penalty = prior.equations(losses, rows)
        if extra is not None:
            penalty += extra
        rows = solve(RowProblem(losses, penalty, prior.nonnegative), rows)
    return rows
