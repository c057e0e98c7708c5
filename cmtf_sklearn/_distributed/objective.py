"""The objective at its least over the samples' rows, as a function of all else."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np

from .._blocks.base import Block
from .._model.objective.objective import Objective, Slope
from .._utils.algebra import column_means, column_sums, total
from .._utils.support import Array
from .chunk import Chunk, RowPenalty

#: What a chunk answers. Items of one key are summed over the chunks.
Sums: TypeAlias = dict[Any, Any]


class ProjectedObjective(Objective):
    """A point holds a *sketch* in place of the samples' rows: a few rows of equal Gram.

    That is all that the preconditioner and the pruning need of them. No solver moves
    the sketch, and every round writes the present one into its point.
    """

    #: The slots that have a row for each sample: the factor, and then any offsets.
    local: list[int]
    row_penalty: RowPenalty
    #: The objective that has the rows.
    whole: Objective

    @classmethod
    def of(
        cls, whole: Objective, sample_mode: str, slots: Sequence[Array]
    ) -> tuple[Self, Array]:
        """Return it, without a penalty on the rows, and the point of some slots."""
        factor, self = whole.modes.index(sample_mode), object.__new__(cls)
        self.whole, self.local = whole, [factor]
        for index, axis in whole.users[factor]:
            offsets = zip(
                whole.offset_slots[index],
                whole.terms[index].design.offsets,
                strict=True,
            )
            self.local += [slot for slot, axes in offsets if axes == (axis,)]
        size = sum(slots[slot].shape[1] for slot in self.local)
        vars(self).update(vars(whole.resized(dict.fromkeys(self.local, size))))
        self.held = set(self.local)
        self.bounded = [b and s not in self.held for s, b in enumerate(whole.bounded)]
        self.centred = [slot for slot in whole.centred if slot != factor]
        sketches = [
            np.eye(size, each.shape[1]) * np.linalg.norm(each, axis=0)
            if slot in self.held
            else each
            for slot, each in enumerate(slots)
        ]
        weights, none = [term.weight for term in whole.terms], np.zeros(0)
        self.row_penalty = RowPenalty(weights, none, none, (), (), {}, none)
        return self, self.join(sketches)

    def with_row_penalty(self, penalty: RowPenalty) -> Self:
        """Return the objective of rows under another penalty."""
        other = copy.copy(self)
        other.row_penalty = penalty
        return other

    def with_components(self, components: Array) -> Self:
        old, factor = self.row_penalty, self.local[0]
        variances = [
            [
                v[:, components] if s < self.n_wide else v
                for s, v in zip(own, each, strict=True)
            ]
            for own, each in zip(self.all_slots, old.variances, strict=True)
        ]
        penalty = replace(
            old,
            cooling=old.cooling[:, components],
            variances=variances,
            slots=self.select(old.slots, components),
            priors={**old.priors, factor: old.priors[factor].select(components)},
            ridge=old.ridge[components],
        )
        return self.with_row_penalty(penalty)

    def has_the_slopes_of(self, other: Any) -> bool:
        same = self.row_penalty is other.row_penalty
        return same and super().has_the_slopes_of(other)

    def ask(
        self, x: Array, question: Callable[[Chunk], Sums], is_large: bool = False
    ) -> Sums:
        """Return the sums of the chunks' answers, from one round."""
        from .._blocks.chunked.sums import sum_over_samples

        slots = self.split(x)
        chunks = {n: self.terms[n].block.chunks for n, _ in self.users[self.local[0]]}
        work = partial(
            _answer, self._without_data(), self.local, self.row_penalty, slots, question
        )
        sums = sum_over_samples(chunks, work, is_large)
        widths = np.cumsum([slots[slot].shape[1] for slot in self.local])[:-1]
        sketch = np.hsplit(_root(sums["gram"], len(slots[self.local[0]])), widths)
        for slot, part in zip(self.local, sketch, strict=True):
            slots[slot][:] = part
        return sums

    def _without_data(self) -> Objective:
        bare: Any = copy.copy(self.whole)
        bare.terms = [replace(t, block=None, first_offsets=()) for t in self.terms]  # type: ignore[arg-type]
        bare._diagonals = None
        return bare

    def by_place(self, sums: Sums, name: str, index: int) -> list[Array]:
        """Return an array for each of a term's slots; for local ones, the mean row."""
        return [
            sums[name, index, place] / (self.lengths[slot] if slot in self.local else 1)
            for place, slot in enumerate(self.all_slots[index])
        ]

    def _each_term(self, x: Array) -> Iterator[tuple[int, Any, list[Array] | None]]:
        """Yield each term, with its slots unless it has the samples."""
        slots = self.split(x)
        for index, term in enumerate(self.terms):
            is_local = self.local[0] in self.slots[index]
            yield index, term, None if is_local else self.seen(index, slots)

    def _losses_and_cost(self, x: Array) -> tuple[list[float], float]:
        sums = self.ask(x, _losses)
        return [
            term.data.loss(term.model(seen), term.loss) if seen else sums["loss", index]
            for index, term, seen in self._each_term(x)
        ], sums["cost"]

    def losses(self, x: Array) -> list[float]:
        return self._losses_and_cost(x)[0]

    def value(self, x: Array) -> tuple[float, list[float]]:
        losses, cost = self._losses_and_cost(x)
        weighted = np.dot([term.weight for term in self.terms], losses) + cost
        return float(weighted / self.unit + self.penalty(x)[0]), losses

    def slopes(self, x: Array) -> list[Slope]:
        """Return those of the terms, and last the penalty on the rows.

        The rows are at their optimum, so their moving along adds nothing to a slope.
        """
        sums = self.ask(x, _slopes)
        slopes = [
            term.slope(seen)
            if seen
            else (sums["loss", index], self.by_place(sums, "slope", index))
            for index, term, seen in self._each_term(x)
        ]
        return [*slopes, (sums["cost"], [])]

    def value_and_gradient(
        self, x: Array, slopes: list[Slope] | None = None
    ) -> tuple[float, Array, list[float]]:
        *slopes, (cost, _) = slopes or self.slopes(x)
        value, gradient, losses = super().value_and_gradient(x, slopes)
        return value + cost / self.unit, gradient, losses

    def diagonals(self, x: Array) -> list[list[Array]]:
        if self._diagonals is None or self._diagonals[0] is not x:
            self.curvature_sums(x)
        return super().diagonals(x)

    def curvature_sums(self, x: Array) -> Sums:
        """Find the `diagonals`, and return the sums that the rows' priors need."""
        sums, weights = self.ask(x, _curvatures), self.row_penalty.weights
        self._diagonals = (
            x,
            [
                term.diagonals(seen, [each * each for each in seen])
                if seen
                else [
                    each / weights[index]
                    for each in self.by_place(sums, "curvature", index)
                ]
                for index, term, seen in self._each_term(x)
            ],
        )
        return sums

    def equations(self, index: int, place: int, x: Array) -> tuple[Array, Array]:
        if self.local[0] not in self.slots[index]:
            return super().equations(index, place, x)
        sums = self.ask(x, partial(_equations, index=index, place=place))
        return sums["normal"], sums["rhs"]


def summed(chunk: Chunk, name: str, index: int, parts: Sequence[Array]) -> Sums:
    """Return an array for each of a term's slots, with the samples' rows added up."""
    slots, n = chunk.objective.all_slots[index], chunk.n_samples
    return {
        (name, index, place): n * column_means(part)[None]
        if slot in chunk.local
        else part
        for place, (slot, part) in enumerate(zip(slots, parts, strict=True))
    }


def _answer(
    objective: Objective,
    local: list[int],
    penalty: RowPenalty,
    slots: list[Array],
    question: Callable[[Chunk], Sums],
    blocks: dict[int, Block],
    number: int,
) -> Sums:
    with np.errstate(over="ignore", invalid="ignore"):  # as in a wild trial step
        chunk = Chunk(objective, local, penalty, slots, blocks, number)
        return {"gram": chunk.rows.T @ chunk.rows, "cost": chunk.cost} | question(chunk)


def _losses(chunk: Chunk) -> Sums:
    return {
        ("loss", index): term.data.loss(term.model(chunk.seen(index)), term.loss)
        for index, term in chunk.terms.items()
    }


def _slopes(chunk: Chunk) -> Sums:
    sums: Sums = {}
    for index, term in chunk.terms.items():
        sums["loss", index], parts = term.slope(chunk.seen(index))
        sums |= summed(chunk, "slope", index, parts)
    return sums


def _curvatures(chunk: Chunk) -> Sums:
    curvatures, sums = chunk.curvatures(chunk.penalty), dict[Any, Any]()
    for index, parts in curvatures.items():
        sums |= summed(chunk, "curvature", index, parts)
    for slot in chunk.penalty.priors:
        posterior, rows = (
            chunk.posterior(slot, chunk.penalty, curvatures),
            chunk.slots[slot],
        )
        information = total(posterior.curvatures) / posterior.temperature
        sums["dof", slot], sums["rows", slot] = (
            posterior.marginals.dof,
            column_sums(rows),
        )
        sums["information", slot] = len(rows) * column_means(information)
    return sums


def _equations(chunk: Chunk, index: int, place: int) -> Sums:
    normal, rhs = chunk.terms[index].equations(place, chunk.seen(index))
    return {"normal": normal, "rhs": rhs}


def _root(gram: Array, length: int) -> Array:
    """Return so many rows that have a Gram matrix."""
    if not np.isfinite(gram).all():
        return np.zeros((length, len(gram)))
    norms = np.sqrt(gram.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    rows = (vectors * np.sqrt(values.clip(0))).T * norms
    return np.pad(rows, [(0, length - len(rows)), (0, 0)])
