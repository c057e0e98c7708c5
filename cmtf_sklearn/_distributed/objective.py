"""The objective at its least over the samples' rows, as a function of all else."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np

from .._blocks.base import Block
from .._model.objective.constraints import FREE
from .._model.objective.layout import Layout, join
from .._model.objective.objective import Objective, Slope
from .._model.objective.term import Term
from .._model.objective.variables import Use
from .._utils.algebra import TINY, column_means, column_sums, total
from .._utils.rows import RowEquations
from .._utils.support import Array
from .chunk import Chunk, Request, RowPenalty

#: What a chunk answers. Items of one key are summed over the chunks.
Sums: TypeAlias = dict[Any, Any]


class ProjectedObjective(Objective):
    """A point holds a *sketch* in place of the samples' rows: a few rows of equal Gram.

    That is all that the preconditioner and the pruning need of them. No solver moves
    the sketch, and every round writes the present one into its point.
    """

    def __init__(self, whole: Objective, sample_mode: str, rank: int) -> None:
        """Take over an objective that has the rows. They get no penalty yet."""
        super().__init__(whole.terms, constraints=whole.constraints)
        self.whole, self.terms = whole, whole.terms
        factor = whole.mode_factors[sample_mode]
        #: As in `Request`.
        self.local = [factor.number]
        for use in factor.uses:
            term = whole.terms[use.term]
            offsets = zip(term.offset_uses, term.design.offsets, strict=True)
            self.local += [u.variable for u, axes in offsets if axes == (use.place,)]
        self.variables = tuple(
            replace(each, is_held=True, constraint=FREE, is_centred=False)
            if each.number in self.local
            else each
            for each in whole.variables
        )
        self._sketch_length = rank + len(self.local) - 1
        lengths = [
            self._sketch_length if v.is_held else v.length for v in self.variables
        ]
        self.layout = Layout(lengths[: len(self.factors)], lengths[len(self.factors) :])
        self.row_penalty = RowPenalty(weights=[term.weight for term in whole.terms])

    def sketched(self, values: Sequence[Array]) -> Array:
        """Return the point of some values, with a first sketch of their norms."""
        values = list(values)
        for n in self.local:
            norms = np.linalg.norm(values[n], axis=0)
            values[n] = np.eye(self._sketch_length, len(norms)) * norms
        return join(values)

    def with_row_penalty(self, penalty: RowPenalty) -> Self:
        """Return the objective of rows under another penalty."""
        other = copy.copy(self)
        other.row_penalty = penalty
        return other

    def with_components(self, components: Array) -> Self:
        old, factor = self.row_penalty, self.local[0]
        variances = {
            use: each[:, components] if self.variables[use.variable].is_factor else each
            for use, each in old.variances.items()
        }
        penalty = replace(
            old,
            cooling=old.cooling[:, components],
            variances=variances,
            values=self.select(old.values, components),
            priors={**old.priors, factor: old.priors[factor].select(components)},
            ridge=old.ridge[components],
        )
        return super().with_components(components).with_row_penalty(penalty)

    def has_the_slopes_of(self, other: Any) -> bool:
        same = self.row_penalty is other.row_penalty
        return same and super().has_the_slopes_of(other)

    def is_on_workers(self, term: Term) -> bool:
        """Tell whether a term has the samples, so that the chunks answer for it."""
        return self.local[0] in term.factors

    def ask(
        self, x: Array, question: Callable[[Chunk], Sums], is_large: bool = False
    ) -> Sums:
        """Return the sums of the chunks' answers, from one round."""
        from .._blocks.chunked.sums import sum_over_samples

        values, uses = self.split(x), self.variables[self.local[0]].uses
        chunks = {use.term: self.terms[use.term].block.chunks for use in uses}
        request = Request(
            objective=self._without_data(),
            local=self.local,
            penalty=self.row_penalty,
            values=values,
        )
        sums = sum_over_samples(chunks, partial(_answer, request, question), is_large)
        ends = np.cumsum([values[n].shape[1] for n in self.local])
        sketch = np.hsplit(_root(sums["gram"], self._sketch_length), ends[:-1])
        for n, part in zip(self.local, sketch, strict=True):
            values[n][:] = part
        return sums

    def _without_data(self) -> Objective:
        nothing: dict[str, Any] = {"block": None, "first_offsets": ()}
        bare = copy.copy(self.whole)
        bare.terms = tuple(replace(term, **nothing) for term in self.terms)
        bare._diagonals = None
        return bare

    def by_use(self, sums: Sums, name: str, term: Term) -> dict[Use, Array]:
        """Return what was `summed` for each use; for a local variable, the mean row."""
        found = {use: sums[name, use] for use in term.uses}
        for use in term.uses:
            if use.variable in self.local:
                found[use] = found[use] / self.variables[use.variable].length
        return found

    def _losses_and_cost(self, x: Array) -> tuple[list[float], float]:
        sums, values = self.ask(x, _losses), self.split(x)
        return [
            sums["loss", index]
            if self.is_on_workers(term)
            else term.data.loss(term.model(term.seen(values)), term.loss)
            for index, term in enumerate(self.terms)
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
        sums, values = self.ask(x, _slopes), self.split(x)
        slopes = [
            (sums["loss", index], list(self.by_use(sums, "slope", term).values()))
            if self.is_on_workers(term)
            else term.slope(term.seen(values))
            for index, term in enumerate(self.terms)
        ]
        return [*slopes, (sums["cost"], [])]

    def value_and_gradient(
        self, x: Array, slopes: list[Slope] | None = None
    ) -> tuple[float, Array, list[float]]:
        *slopes, (cost, _) = slopes or self.slopes(x)
        value, gradient, losses = super().value_and_gradient(x, slopes)
        return value + cost / self.unit, gradient, losses

    def diagonals(self, x: Array) -> dict[Use, Array]:
        if self._diagonals is None or self._diagonals[0] is not x:
            self.curvature_sums(x)
        return super().diagonals(x)

    def curvature_sums(self, x: Array) -> Sums:
        """Find the `diagonals`, and return the sums that the rows' priors need."""
        sums, values = self.ask(x, _curvatures), self.split(x)
        found: dict[Use, Array] = {}
        for term, weight in zip(self.terms, self.row_penalty.weights, strict=True):
            if self.is_on_workers(term):
                weighted = self.by_use(sums, "curvature", term)
                found |= {use: each / weight for use, each in weighted.items()}
            else:
                diagonals = term.diagonals(term.seen(values))
                found |= dict(zip(term.uses, diagonals, strict=True))
        self._diagonals = x, found
        return sums

    def equations(self, use: Use, x: Array) -> RowEquations:
        if not self.is_on_workers(self.terms[use.term]):
            return super().equations(use, x)
        sums = self.ask(x, partial(_equations, use=use))
        return RowEquations(sums["normal"], sums["rhs"])


def summed(chunk: Chunk, name: str, by_use: Mapping[Use, Array]) -> Sums:
    """Return an array for each use, with the samples' rows added up."""
    return {
        (name, use): chunk.n_samples * column_means(part)[None]
        if use.variable in chunk.local
        else part
        for use, part in by_use.items()
    }


def _answer(
    request: Request,
    question: Callable[[Chunk], Sums],
    blocks: dict[int, Block],
    number: int,
) -> Sums:
    with np.errstate(over="ignore", invalid="ignore"):  # as in a wild trial step
        chunk = Chunk(request, blocks, number)
        return {"gram": chunk.rows.T @ chunk.rows, "cost": chunk.cost} | question(chunk)


def _losses(chunk: Chunk) -> Sums:
    return {
        ("loss", index): term.data.loss(term.model(term.seen(chunk.values)), term.loss)
        for index, term in chunk.terms.items()
    }


def _slopes(chunk: Chunk) -> Sums:
    sums: Sums = {}
    for index, term in chunk.terms.items():
        sums["loss", index], parts = term.slope(term.seen(chunk.values))
        sums |= summed(chunk, "slope", dict(zip(term.uses, parts, strict=True)))
    return sums


def _curvatures(chunk: Chunk) -> Sums:
    curvatures = chunk.curvatures(chunk.penalty, chunk.values)
    sums = summed(chunk, "curvature", curvatures)
    for n in chunk.penalty.priors:
        posterior = chunk.posterior(n, chunk.penalty, curvatures)
        information = total(posterior.curvatures) / posterior.temperature
        sums["dof", n] = posterior.marginals.dof
        sums["rows", n] = column_sums(chunk.values[n])
        sums["information", n] = chunk.n_samples * column_means(information)
    return sums


def _equations(chunk: Chunk, use: Use) -> Sums:
    term = chunk.terms[use.term]
    found = term.equations(use.place, term.seen(chunk.values))
    return {"normal": found.gram, "rhs": found.rhs}


def _root(gram: Array, length: int) -> Array:
    """Return so many rows that have a Gram matrix."""
    if not np.isfinite(gram).all():
        return np.zeros((length, len(gram)))
    norms = np.sqrt(gram.diagonal()) + TINY
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    rows = (vectors * np.sqrt(values.clip(0))).T * norms
    return np.pad(rows, [(0, length - len(rows)), (0, 0)])
