"""One chunk of samples on a worker: an objective in memory, with its rows solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._blocks.base import Block
from .._model.objective.objective import Objective
from .._model.variational.expected_loss import ModelVariance, model_variance
from .._model.variational.posterior import Posterior
from .._model.variational.priors import ZERO, Prior
from .._utils.algebra import times_rows, total
from .._utils.rows import solve_rows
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


@dataclass(frozen=True)
class RowPenalty:
    """All that the penalty on the samples' rows follows from, whatever their number.

    Mappings go by the number of a *local* slot: the sample factor, or an offset along
    the samples. Without `priors` there is no penalty.
    """

    #: For each term, as in `Approximation`.
    weights: Sequence[float]
    temperatures: Array
    cooling: Array
    variances: Sequence[Sequence[Array]]
    #: The slots at the last update.
    slots: Sequence[Array]
    priors: Mapping[int, SamplePrior]
    #: What the penalty on cancelling components adds to the sample factor's ridge.
    ridge: Array


class Chunk:
    """`objective` has no data; `blocks` has this chunk's, by the number of its term."""

    def __init__(
        self,
        objective: Objective,
        local: Sequence[int],
        penalty: RowPenalty,
        slots: Sequence[Array],
        blocks: Mapping[int, Block],
        number: int,
    ) -> None:
        self.number = number
        self.objective, self.local, self.penalty = objective, local, penalty
        self.terms = {n: replace(objective.terms[n], block=blocks[n]) for n in blocks}
        index, axis = objective.users[local[0]][0]
        self.n_samples = blocks[index].shape[axis]
        self.slots = self._without_rows(slots)
        #: By local slot, the information that the other slots' variances add.
        self._ridges: dict[int, Array] = {}
        diagonal, target, constant = self._penalty_on_rows()
        self.rows = self._solved(diagonal, target)
        #: The penalty on the rows, in standard units.
        self.cost = constant + np.vdot(self.rows, diagonal * self.rows / 2 - target)
        widths = np.cumsum([self.slots[slot].shape[1] for slot in local])
        for slot, rows in zip(local, np.hsplit(self.rows, widths[:-1]), strict=True):
            self.slots[slot] = rows

    def seen(self, index: int) -> list[Array]:
        """Return the slots of one term."""
        return self.objective.seen(index, self.slots)

    def curvatures(
        self, penalty: RowPenalty, slots: Sequence[Array] = ()
    ) -> dict[int, list[Array]]:
        """Return each term's weighted `Term.diagonals`."""
        found = {}
        for index, term in self.terms.items():
            seen = self.objective.seen(index, slots or self.slots)
            diagonals = term.diagonals(seen, [each * each for each in seen])
            found[index] = [penalty.weights[index] * each for each in diagonals]
        return found

    def posterior(
        self, slot: int, penalty: RowPenalty, curvatures: Mapping[int, list[Array]]
    ) -> Posterior:
        """Return that of a local slot. So many samples leave no doubt of their mean."""
        uses, precision = self.objective.users[slot], penalty.priors[slot].precision
        return Posterior.of(
            self.slots[slot] - penalty.priors[slot].mean_row,
            Prior(self.n_samples, precision, np.full_like(precision, ZERO)),
            [curvatures[index][place] for index, place in uses],
            self._ridges.get(slot, np.zeros(1)),
            [None] * len(uses),
            penalty.temperatures[[index for index, _ in uses]],
            learn=False,
        )

    def model_variances(
        self,
        penalty: RowPenalty,
        slots: Sequence[Array],
        curvatures: Mapping[int, list[Array]],
        posteriors: Mapping[int, Posterior],
    ) -> dict[int, ModelVariance]:
        """Return each term's. The rows are certain unless they have `posteriors`."""
        objective, found = self.objective, {}
        for index, term in self.terms.items():
            pairs = zip(
                objective.all_slots[index], penalty.variances[index], strict=True
            )
            found[index] = model_variance(
                replace(term, weight=penalty.weights[index]),
                objective.seen(index, slots),
                [
                    posteriors[s].seen_variances[0] if s in posteriors else v
                    for s, v in pairs
                ],
                curvatures[index],
                penalty.temperatures[index],
            )
        return found

    def _without_rows(self, slots: Sequence[Array]) -> list[Array]:
        return [
            np.zeros((self.n_samples, each.shape[1])) if slot in self.local else each
            for slot, each in enumerate(slots)
        ]

    def _penalty_on_rows(self) -> tuple[Array, Array, float]:
        """Return it as ``diagonal * rows ** 2 / 2 - target * rows + constant``."""
        penalty = self.penalty
        if not penalty.priors:
            zeros = np.zeros((1, sum(self.slots[slot].shape[1] for slot in self.local)))
            return zeros, zeros, 0.0
        # Neither the curvature along a row nor its ridge depends on the rows.
        slots = self._without_rows(penalty.slots)
        curvatures = self.curvatures(penalty, slots)
        models = self.model_variances(penalty, slots, curvatures, {})
        diagonals, targets, constant = [], [], 0.0
        for slot in self.local:
            uses, mean = self.objective.users[slot], penalty.priors[slot].mean_row
            users, is_factor = [index for index, _ in uses], slot == self.local[0]
            posterior = self.posterior(slot, penalty, curvatures)
            ridges = [models[index].ridges[place] for index, place in uses]
            cooling = penalty.cooling[users] if is_factor else None
            about_mean = self.objective.uses_about_mean(slot)
            each = posterior.shrinkage(
                penalty.temperatures[users], cooling, ridges, about_mean
            )
            self._ridges[slot] = total(ridges) / posterior.temperature
            diagonals.append(each.total + (penalty.ridge if is_factor else 0))
            targets.append(each.pull * mean)
            constant += self.n_samples * float(each.averages[0] @ mean**2) / 2
        return _side_by_side(diagonals), _side_by_side(targets), constant

    def _solved(self, diagonal: Array, target: Array) -> Array:
        """Return each sample's row of the factor, and then its offsets."""
        width, rank = diagonal.shape[1], self.slots[0].shape[1]
        rhs = np.zeros((self.n_samples, width)) + target
        if not width:
            return rhs
        gram = diagonal[:, :, None] * np.eye(width)
        for index, axis in self.objective.users[self.local[0]]:
            term = self.terms[index]
            model = term.model(self.seen(index))
            grams, sides = term.data.normal_equations(axis, model, term.loss)
            sides = sides - times_rows(grams, model[axis])  # the other offsets are held
            picks, scales = self._columns(index, axis, width)
            grams = grams[:, picks[:, None], picks]
            grams *= (weight := self.penalty.weights[index]) * np.outer(scales, scales)
            gram, rhs = gram + grams, rhs + weight * scales * sides[:, picks]
        bounded = (np.arange(width) < rank) & self.objective.bounded[self.local[0]]
        return solve_rows(gram, rhs, bounded)

    def _columns(self, index: int, axis: int, width: int) -> tuple[Array, Array]:
        """Return where each item of a row is in a term's model, and times what."""
        term, rank = self.terms[index], self.slots[0].shape[1]
        picks, scales = np.zeros(width, int), np.zeros(width)
        picks[:rank], is_last = range(rank), axis == len(term.modes) - 1
        scales[:rank] = term.multiplier(self.seen(index)) if is_last else 1.0
        for number, slot in enumerate(self.objective.offset_slots[index]):
            if slot in self.local:
                item = rank + self.local.index(slot) - 1
                picks[item] = rank + term.design.columns.index(number)
                scales[item] = term.offset_units[number]
        return picks, scales


def _side_by_side(arrays: Sequence[Array]) -> Array:
    """Join the columns of arrays, of which some have one row for all."""
    length = max(map(len, arrays))
    return np.hstack([np.broadcast_to(a, (length, a.shape[1])) for a in arrays])
