"""The function that solvers minimise."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np

from ..._blocks.base import carry_out
from ..._utils.algebra import column_means, column_squares, times_rows
from ..._utils.support import Array
from .penalties import degeneracy, lasso, ridge
from .shrinkage import Shrinkage
from .slots import Slots
from .smoothing import Smoothness
from .term import Term

#: A term's loss, and its derivative by each of the term's `all_slots`.
Slope: TypeAlias = tuple[float, list[Array]]


class Objective(Slots):
    """The weighted losses of coupled blocks plus penalties, free of units.

    Multiply a value by `unit` to get it in standard units, in which the
    `shrinkage` of each slot is given.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        nonnegative: Collection[str] = (),
        sparsity: float = 0.0,
        fixed: Mapping[str, Array] | None = None,
        smooth: Mapping[str, Smoothness] | None = None,
    ) -> None:
        super().__init__(terms, nonnegative, fixed or {}, smooth or {})
        self.sparsity = sparsity
        #: The least relative change of the value that is more than rounding.
        self.precision = 10 * max(float(np.finfo(t.block.dtype).eps) for t in terms)
        self._diagonals: tuple[Array, list[list[Array]]] | None = None
        self._weigh(terms, ())

    def _weigh(self, terms: Sequence[Term], shrinkage: Sequence[Shrinkage]) -> None:
        self.terms, self.shrinkage = tuple(terms), shrinkage
        energies = np.array([term.weight * term.energy for term in terms])
        self.unit = float(energies.sum()) or 1.0
        #: Each term's share of the weighted energy.
        self.shares = energies / self.unit
        shares, penalties = self.shares[:, None], []
        if any(term.alpha for term in terms):
            alphas, orders = np.hsplit(
                np.array([(t.alpha, len(t.modes)) for t in terms]), 2
            )
            penalties.append(ridge(shares * alphas, orders))
        if self.sparsity:
            penalties.append(lasso(shares * self.sparsity))
        if any(term.degeneracy is not None for term in terms):
            rows = np.broadcast_arrays(
                *(0 if t.degeneracy is None else t.degeneracy for t in terms)
            )
            penalties.append(degeneracy(shares * rows))
        self.penalties = [penalty for penalty in penalties if penalty.strength.any()]

    def with_terms(
        self, terms: Sequence[Term], shrinkage: Sequence[Shrinkage] = ()
    ) -> "Objective":
        """Return the objective of other terms with the same slots."""
        other = copy.copy(self)
        other._weigh(terms, shrinkage)
        if not other.has_the_slopes_of(self):
            other._diagonals = None
        return other

    def with_strengths(self, strengths: Mapping[int, float]) -> "Objective":
        """Return the objective with some strengths given, and the others learned."""
        other = copy.copy(self)
        other.smooth = {
            slot: each._replace(strength=strengths.get(slot))
            for slot, each in self.smooth.items()
        }
        return other

    def with_whole_factors(self) -> "Objective":
        """Return the objective in which no term sees a factor less its mean row."""
        other = copy.copy(self)
        other.about_mean, other._diagonals = [[] for _ in self.terms], None
        return other

    def with_components(self, components: Array) -> Self:
        """Return the objective for points that have only some of the components."""
        return self

    def with_settings(self, settings: Sequence[dict[str, Any]]) -> "Objective":
        """Return the objective with each term's `Term.settings` replaced."""
        pairs = zip(self.terms, settings, strict=True)
        return self.with_terms([replace(term, **changes) for term, changes in pairs])

    def seen(self, index: int, slots: Sequence[Array]) -> list[Array]:
        """Return a term's `all_slots`, through any map and less any mean row."""
        seen = [slots[slot] for slot in self.all_slots[index]]
        for axis, each in self.terms[index].maps.items():
            seen[axis] = each.matrix @ seen[axis]
        return self._less_means(index, seen)

    def _less_means(self, index: int, arrays: list[Array]) -> list[Array]:
        """Centre the columns of a term's slots, or of the derivatives by those."""
        for axis in self.about_mean[index]:
            arrays[axis] = arrays[axis] - column_means(arrays[axis])
        return arrays

    def model(self, index: int, slots: Sequence[Array]) -> list[Array]:
        """Return one term's model as its block takes it, in standard units."""
        return self.terms[index].model(self.seen(index, slots))

    def losses(self, x: Array) -> list[float]:
        """Return each term's loss, unweighted and in standard units."""
        slots = self.split(x)
        return carry_out(
            [
                term.data.plan_loss(self.model(index, slots), term.loss)
                for index, term in enumerate(self.terms)
            ]
        )

    def value(self, x: Array) -> tuple[float, list[float]]:
        """Return the objective, and the `losses` that went into it."""
        losses = self.losses(x)
        weighted = sum(
            t.weight * loss for t, loss in zip(self.terms, losses, strict=True)
        )
        return weighted / self.unit + self.penalty(x)[0], losses

    def slopes(self, x: Array) -> list[Slope]:
        """Return each term's loss and its derivatives, unweighted."""
        slots = self.split(x)
        pairs = [(term, self.seen(n, slots)) for n, term in enumerate(self.terms)]
        plans = [t.data.plan_loss_and_gradients(t.model(s), t.loss) for t, s in pairs]
        slopes = []
        for index, (loss, parts) in enumerate(carry_out(plans)):
            term, seen = pairs[index]
            parts = term.unmapped(term.pull_back(parts, seen))
            slopes.append((loss, self._less_means(index, parts)))
        return slopes

    def diagonals(self, x: Array) -> list[list[Array]]:
        """Return each term's `Term.diagonals`. The updates and a solver share them."""
        if (known := self._diagonals) is None or known[0] is not x:
            slots, found = self.split(x), []
            for index, term in enumerate(self.terms):
                seen = self.seen(index, slots)
                found.append(term.diagonals(seen, [each * each for each in seen]))
            known = self._diagonals = x, found
        return known[1]

    def equations(self, index: int, place: int, x: Array) -> tuple[Array, Array]:
        """Return one term's `Term.equations`."""
        slots = self.split(x)
        seen = self.seen(index, slots)
        gram, rhs = self.terms[index].equations(place, seen)
        if place in self.about_mean[index]:  # then only their gradient is exact
            gradient = times_rows(gram, seen[place]) - rhs
            rhs = times_rows(gram, slots[self.slots[index][place]])
            rhs -= gradient - column_means(gradient)
        return gram, rhs

    def has_the_slopes_of(self, other: "Objective") -> bool:
        """Tell whether two objectives differ in their weights and penalties at most."""
        return all(
            a.block is b.block and a.design is b.design and a.loss == b.loss
            for a, b in zip(self.terms, other.terms, strict=True)
        )

    def value_and_gradient(
        self, x: Array, slopes: list[Slope] | None = None
    ) -> tuple[float, Array, list[float]]:
        """Return the objective, its derivative by `x`, and the `losses`."""
        slopes = slopes or self.slopes(x)
        value, gradient = self.penalty(x)
        gradients = self.split(gradient)
        for term, own, (loss, parts) in zip(
            self.terms, self.all_slots, slopes, strict=True
        ):
            weight = term.weight / self.unit
            value += weight * loss
            for slot, part in zip(own, parts, strict=True):
                gradients[slot] += weight * part
        for slot in self.held:
            gradients[slot][:] = 0
        return value, gradient, [loss for loss, _ in slopes]

    def penalty(self, x: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient."""
        slots, gradient = self.split(x), np.zeros(x.shape)
        gradients, value = self.split(gradient), 0.0
        if self.shrinkage:
            for each, rows, out in zip(self.shrinkage, slots, gradients, strict=True):
                value += each.gradient(rows, out) / self.unit
            gradient /= self.unit
            value += float(x @ gradient) / 2
        if self.penalties:
            on_sizes, ridges = self.size_penalty(slots)
            value += on_sizes
            for each, rows, out in zip(ridges, slots, gradients, strict=False):
                out += each * rows
        return value, gradient

    def size_penalty(self, slots: Sequence[Array]) -> tuple[float, Array]:
        """Return the penalty on sizes, and the ridge it acts as in each wide slot.

        That ridge has the penalty's gradient at this point. Along a slot that no
        block repeats, it also lies above the penalty.
        """
        if not self.penalties:
            return 0.0, np.zeros((self.n_wide, slots[0].shape[1]))
        norms = squared_norms(slots[: self.n_wide]) + 1e-100
        sizes = np.exp(self.incidence @ np.log(norms))
        value, slope = 0.0, np.zeros_like(sizes)
        for penalty in self.penalties:
            values, slopes = penalty(sizes)
            value, slope = value + values.sum(), slope + slopes
        return float(value), 2 * self.incidence.T @ (slope * sizes) / norms


def squared_norms(slots: Sequence[Array]) -> Array:
    """Return the squared norm of each column of each slot."""
    return np.array(list(map(column_squares, slots)))
