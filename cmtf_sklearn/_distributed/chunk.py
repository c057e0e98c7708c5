"""One chunk of samples on a worker: an objective in memory, with its rows solved."""

import uuid
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._blocks.base import Block
from .._model.objective.objective import Objective
from .._model.objective.priors import ZERO, Prior
from .._model.objective.variables import Use, Variable
from .._model.variational.expected_loss import ModelVariance, model_variance
from .._model.variational.posterior import Posterior
from .._utils.algebra import times_rows
from .._utils.rows import RowEquations
from .._utils.support import Array


@dataclass(frozen=True)
class SamplePrior(Prior):
    """A `Prior` with its mean row, which no chunk can tell from its own rows."""

    mean_row: Array

    @classmethod
    def of(cls, prior: Prior, mean_row: Array) -> "SamplePrior":
        return cls(prior.length, prior.precision, prior.mean_precision, mean_row)

    def select(self, components: Array) -> "SamplePrior":
        return self.of(super().select(components), self.mean_row[components])


@dataclass(frozen=True, kw_only=True)
class RowPenalty:
    """All that the penalty on the samples' rows follows from, whatever their number."""

    #: Each term's weight.
    weights: Sequence[float]
    #: By the number of a local variable. Without priors there is no penalty.
    priors: Mapping[int, SamplePrior] = field(default_factory=dict)
    #: As in `Approximation`.
    temperatures: Array = field(default_factory=lambda: np.zeros(0))
    cooling: Array = field(default_factory=lambda: np.zeros(0))
    variances: Mapping[Use, Array] = field(default_factory=dict)
    #: The variables' values at the last update.
    values: Sequence[Array] = ()
    #: What the penalty on cancelling components adds to the sample factor's ridge.
    ridge: Array = field(default_factory=lambda: np.zeros(0))
    #: Tells it from every other, also after it has been sent.
    token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)


class _OnRows(NamedTuple):
    """A `RowPenalty` as ``diagonal * rows ** 2 / 2 - target * rows + constant``."""

    token: str
    diagonal: Array
    target: Array
    constant: float
    #: The local variables, with the information that the others' variances add.
    variables: dict[int, Variable]


# On a worker, the last penalty of each chunk. It takes two passes, and serves all the
# evaluations until the next update.
_prepared: weakref.WeakKeyDictionary[Block, _OnRows] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class Request:
    """What every chunk is sent in one round."""

    #: It has no data.
    objective: Objective
    #: The numbers of the *local* variables: the sample factor, and then any offsets
    #: along the samples.
    local: Sequence[int]
    penalty: RowPenalty
    values: Sequence[Array]


class Chunk:
    """`blocks` has this chunk's part of each block of the samples, by its term."""

    def __init__(
        self, request: Request, blocks: Mapping[int, Block], number: int
    ) -> None:
        self.number, self.objective = number, request.objective
        self.local, self.penalty = request.local, request.penalty
        self.terms = {
            n: replace(self.objective.terms[n], block=blocks[n]) for n in blocks
        }
        self._variables = {n: self.objective.variables[n] for n in self.local}
        self._factor = self._variables[self.local[0]]
        use = self._factor.uses[0]
        self.n_samples = blocks[use.term].shape[use.place]
        self.values = self._without_rows(request.values)
        on_rows = _prepared.get(blocks[use.term])
        if on_rows is None or on_rows.token != self.penalty.token:
            on_rows = _prepared[blocks[use.term]] = self._penalty_on_rows()
        _, diagonal, target, constant, self._variables = on_rows
        #: Each sample's row of the factor, and then its offsets.
        self.rows = self._solved(RowEquations.diagonal(diagonal, target))
        #: The penalty on the rows, in standard units.
        self.cost = constant + np.vdot(self.rows, diagonal * self.rows / 2 - target)
        ends = np.cumsum([self.values[n].shape[1] for n in self.local])
        for n, rows in zip(self.local, np.hsplit(self.rows, ends[:-1]), strict=True):
            self.values[n] = rows

    def curvatures(
        self, penalty: RowPenalty, values: Sequence[Array]
    ) -> dict[Use, Array]:
        """Return the terms' weighted `Term.diagonals`."""
        found = {}
        for index, term in self.terms.items():
            diagonals = term.diagonals(term.seen(values))
            for use, each in zip(term.uses, diagonals, strict=True):
                found[use] = penalty.weights[index] * each
        return found

    def posterior(
        self, number: int, penalty: RowPenalty, curvatures: Mapping[Use, Array]
    ) -> Posterior:
        """Return that of a local variable, whose mean so many samples leave certain."""
        given = penalty.priors[number]
        prior = Prior(
            self.n_samples, given.precision, np.full_like(given.precision, ZERO)
        )
        return Posterior.of(
            replace(self._variables[number], prior=prior),
            self.values[number] - given.mean_row,
            curvatures=curvatures,
            temperatures=penalty.temperatures,
            learn=False,
        )

    def model_variances(
        self,
        penalty: RowPenalty,
        values: Sequence[Array],
        curvatures: Mapping[Use, Array],
        of_rows: Mapping[Use, Array],
    ) -> dict[int, ModelVariance]:
        """Return each term's. The rows are certain but for the variances `of_rows`."""
        return {
            index: model_variance(
                replace(term, weight=penalty.weights[index]),
                values,
                variances={**penalty.variances, **of_rows},
                curvatures=curvatures,
                temperature=penalty.temperatures[index],
            )
            for index, term in self.terms.items()
        }

    def _without_rows(self, values: Sequence[Array]) -> list[Array]:
        return [
            np.zeros((self.n_samples, each.shape[1])) if n in self.local else each
            for n, each in enumerate(values)
        ]

    def _penalty_on_rows(self) -> _OnRows:
        penalty = self.penalty
        if not penalty.priors:
            zeros = np.zeros((1, sum(self.values[n].shape[1] for n in self.local)))
            return _OnRows(penalty.token, zeros, zeros, 0.0, self._variables)
        # Neither the curvature along a row nor its ridge depends on the rows.
        values = self._without_rows(penalty.values)
        curvatures = self.curvatures(penalty, values)
        models = self.model_variances(penalty, values, curvatures, {}).values()
        ridges = {use: ridge for each in models for use, ridge in each.ridges.items()}
        diagonals, targets, constant = [], [], 0.0
        for n in self.local:
            posterior, mean = (
                self.posterior(n, penalty, curvatures),
                penalty.priors[n].mean_row,
            )
            each = posterior.shrinkage(
                ridges, temperatures=penalty.temperatures, cooling=penalty.cooling
            )
            self._variables[n] = posterior.updated_variable(ridges)
            diagonals.append(each.total + (penalty.ridge if n == self.local[0] else 0))
            targets.append(each.pull * mean)
            constant += self.n_samples * float(each.average_pull @ mean**2) / 2
        diagonal, target = _side_by_side(diagonals), _side_by_side(targets)
        return _OnRows(penalty.token, diagonal, target, constant, self._variables)

    def _solved(self, penalty: RowEquations) -> Array:
        width, rank = penalty.rhs.shape[1], self.values[0].shape[1]
        if not width:
            return np.zeros((self.n_samples, 0))
        losses = [self._equations(use, width) for use in self._factor.uses]
        is_bounded = (np.arange(width) < rank) & self._factor.constraint.is_bounded
        return RowEquations.total([penalty, *losses]).solve(is_bounded)

    def _equations(self, use: Use, width: int) -> RowEquations:
        """Return those of one term's weighted loss, for the rows with their offsets."""
        term, rank = self.terms[use.term], self.values[0].shape[1]
        seen = term.seen(self.values)
        model = term.model(seen)
        gram, rhs = term.data.normal_equations(use.place, model, term.loss)
        rhs = rhs - times_rows(gram, model[use.place])  # the other offsets are held

        # Where each item of a row is among the model's columns, and times what.
        columns, scales = np.zeros(width, int), np.zeros(width)
        columns[:rank] = range(rank)
        scales[:rank] = term.multiplier(seen) if use.place == len(term.modes) - 1 else 1
        for number, offset in enumerate(term.offset_uses):
            if offset.variable in self.local:
                item = rank + self.local.index(offset.variable) - 1
                columns[item] = rank + term.design.columns.index(number)
                scales[item] = term.offset_units[number]
        gram = gram[:, columns[:, None], columns]
        weight = self.penalty.weights[use.term]
        gram *= weight * np.outer(scales, scales)
        return RowEquations(gram, weight * scales * rhs[:, columns])


def _side_by_side(arrays: Sequence[Array]) -> Array:
    """Join the columns of arrays, of which some have one row for all."""
    length = max(map(len, arrays))
    return np.hstack([np.broadcast_to(a, (length, a.shape[1])) for a in arrays])
