"""The function that solvers minimise."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks.base import carry_out, products_of_others
from .._support import Array
from .penalties import Adaptive, Power, adaptive_ridge, lasso, ridge
from .term import Term


class Objective:
    """The weighted losses of coupled blocks plus penalties, free of units.

    A point `x` is all parameters stacked into one matrix, with a column for each
    component. Its rows fall into *slots*: one for each mode's factor, then one
    row of weights for each block that has no mode of its own to absorb them.

    Multiply a value by `unit` to get it in the data's units.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        nonnegative: Collection[str] = (),
        sparsity: float = 0.0,
    ) -> None:
        self.terms = tuple(terms)
        self.nonnegative = frozenset(nonnegative)
        self.sparsity = sparsity
        self._lay_out()

        energies = np.array([term.weight * term.energy for term in terms])
        self.unit = float(energies.sum()) or 1.0
        #: Each term's share of the weighted energy.
        self.shares = energies / self.unit
        columns = np.array([(t.alpha, t.noise, len(t.modes)) for t in terms]).T[
            ..., None
        ]
        shares, (alphas, noise, orders) = self.shares[:, None], columns
        penalties: list[Power | Adaptive] = [
            ridge(shares * alphas, orders),
            adaptive_ridge(shares, noise, orders),
            lasso(shares * sparsity),
        ]
        self.penalties = [penalty for penalty in penalties if penalty.strength.any()]

    def _lay_out(self) -> None:
        sizes = {
            mode: size
            for term in self.terms
            for mode, size in zip(term.modes, term.block.shape, strict=True)
        }
        uses = Counter(mode for term in self.terms for mode in term.modes)
        self.modes = list(sizes)
        lengths = list(sizes.values())
        #: Whether each slot must be nonnegative.
        self.bounded = [mode in self.nonnegative for mode in sizes]
        #: For each term, the slot of each axis, then that of its weights if any.
        self.slots: list[list[int]] = []
        #: For each term, a slot that it alone uses and that takes its weights.
        self.own_slots: list[int] = []
        for term in self.terms:
            slots = [self.modes.index(mode) for mode in term.modes]
            # By name, so that the order of the axes makes no difference.
            own = [self.modes.index(m) for m in sorted(term.modes) if uses[m] == 1]
            if not own:
                own = [len(lengths)]
                lengths.append(1)
                self.bounded.append(self.nonnegative.issuperset(term.modes))
                slots += own
            self.slots.append(slots)
            self.own_slots.append(min(reversed(own), key=self.bounded.__getitem__))
        self.lengths = np.array(lengths)
        self._starts = np.cumsum(lengths) - self.lengths
        self.rows = [
            slice(a, a + n) for a, n in zip(self._starts, lengths, strict=True)
        ]
        #: How often each term (row) uses each slot (column).
        self.incidence = np.array(
            [np.bincount(slots, minlength=len(lengths)) for slots in self.slots], float
        )

    def with_terms(self, terms: Sequence[Term]) -> "Objective":
        """Return the objective of other terms under the same constraints."""
        return Objective(terms, self.nonnegative, self.sparsity)

    def with_settings(self, settings: Sequence[dict[str, Any]]) -> "Objective":
        """Return the objective with each term's `Term.settings` replaced."""
        pairs = zip(self.terms, settings, strict=True)
        return self.with_terms([replace(term, **changes) for term, changes in pairs])

    @cached_property
    def precision(self) -> float:
        """The least relative change of the value that is more than rounding."""
        return 10 * max(float(np.finfo(term.block.dtype).eps) for term in self.terms)

    @cached_property
    def bounded_rows(self) -> Array:
        """A column that is True for the rows of `x` that must be nonnegative."""
        return np.repeat(self.bounded, self.lengths)[:, None]

    @cached_property
    def observed_rows(self) -> Array:
        """A column that is False for the rows of `x` that no data bears on."""
        observed = np.zeros((self.lengths.sum(), 1), bool)
        observed[self.lengths[: len(self.modes)].sum() :] = True
        for term, slots in zip(self.terms, self.slots, strict=True):
            for slot, counts in zip(slots, term.block.row_counts, strict=False):
                observed[self.rows[slot], 0] |= counts > 0
        return observed

    def stack(self, factors: Sequence[Array]) -> Array:
        """Return the point with these factors, and with free weights of one."""
        weights = np.ones((len(self.rows) - len(self.modes), factors[0].shape[1]))
        return np.vstack([*factors, weights])

    def split(self, x: Array) -> list[Array]:
        """Return a view of each slot."""
        return [x[rows] for rows in self.rows]

    def factors(self, index: int, x: Array) -> list[Array]:
        """Return the factors of one term's model, in the data's units."""
        term = self.terms[index]
        *factors, last = [
            x[self.rows[slot]] for slot in self.slots[index][: len(term.modes)]
        ]
        return [*factors, last * self._multiplier(index, x)]

    def _multiplier(self, index: int, x: Array) -> Array | float:
        term, slots = self.terms[index], self.slots[index]
        if len(slots) == len(term.modes):
            return term.scale
        return term.scale * x[self.rows[slots[-1]]]

    def losses(self, x: Array) -> list[float]:
        """Return each term's loss, unweighted and in the data's units."""
        return carry_out(
            [
                term.block.plan_loss(self.factors(index, x), term.loss)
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

    def value_and_gradient(self, x: Array) -> tuple[float, Array, list[float]]:
        """Return the objective, its derivative by `x`, and the `losses`."""
        value, ridges = self.penalty(x)
        gradient = np.repeat(ridges, self.lengths, axis=0)
        gradient *= x
        results = carry_out(
            [
                term.block.plan_loss_and_gradients(self.factors(index, x), term.loss)
                for index, term in enumerate(self.terms)
            ]
        )
        for index, (loss, parts) in enumerate(results):
            term, slots, order = self.terms[index], self.slots[index], len(parts)
            if len(slots) > order:
                last = x[self.rows[slots[order - 1]]]
                parts.append(term.scale * (parts[-1] * last).sum(axis=0))
            parts[order - 1] *= self._multiplier(index, x)
            weight = term.weight / self.unit
            value += weight * loss
            for slot, part in zip(slots, parts, strict=True):
                part *= weight
                gradient[self.rows[slot]] += part
        return value, gradient, [loss for loss, _ in results]

    def squared_norms(self, x: Array) -> Array:
        """Return the squared norm of each column of each slot."""
        return np.add.reduceat(x * x, self._starts)

    def penalty(self, x: Array) -> tuple[float, Array]:
        """Return the penalty, and for each slot and column the ridge it acts as.

        That ridge has the penalty's gradient at `x`. Along a slot that no block
        repeats, it also lies above the penalty.
        """
        if not self.penalties:
            return 0.0, np.zeros((len(self.rows), x.shape[1]))
        norms = self.squared_norms(x) + 1e-100
        sizes = np.exp(self.incidence @ np.log(norms))
        value, slope = 0.0, np.zeros_like(sizes)
        for penalty in self.penalties:
            values, slopes = penalty(sizes)
            value, slope = value + values.sum(), slope + slopes
        return float(value), 2 * self.incidence.T @ (slope * sizes) / norms

    def curvatures(self, x: Array) -> Array:
        """Return each term's normal matrix for an average row of each slot.

        The shape is (terms, slots, rank, rank). It costs no pass over the data.
        """
        grams = [factor.T @ factor for factor in self.split(x)]
        result = np.zeros((*self.incidence.shape, *grams[0].shape))
        for index, slots in enumerate(self.slots):
            others = products_of_others([grams[slot] for slot in slots])
            for slot, gram in zip(slots, others, strict=True):
                result[index, slot] += gram
        result *= self.shares[:, None, None, None]
        return result

    def normal_equations(self, slot: int, x: Array) -> tuple[Array, Array]:
        """Return the exact normal equations of one slot, as `Block` defines them."""
        gram = np.diag(self.penalty(x)[1][slot])[None]
        rhs = np.zeros_like(x[self.rows[slot]])
        for index, (term, slots) in enumerate(zip(self.terms, self.slots, strict=True)):
            for axis in np.flatnonzero(np.equal(slots, slot)):
                part_gram, part_rhs = self._term_equations(index, int(axis), x)
                gram = gram + term.weight / self.unit * part_gram
                rhs += term.weight / self.unit * part_rhs
        return gram, rhs

    def _term_equations(self, index: int, axis: int, x: Array) -> tuple[Array, Array]:
        term = self.terms[index]
        last = len(term.modes) - 1
        factors = self.factors(index, x)
        gram, rhs = term.block.normal_equations(min(axis, last), factors, term.loss)
        if axis < last:
            return gram, rhs
        # The last factor that the block sees is a slot times something else.
        if axis == last:
            other = np.broadcast_to(self._multiplier(index, x), (1, x.shape[1]))
            return gram * (other.T * other), rhs * other
        other = term.scale * x[self.rows[self.slots[index][last]]]
        gram = np.broadcast_to(gram, (len(other), *gram.shape[1:]))
        return (
            np.einsum("irs,ir,is->rs", gram, other, other)[None],
            (rhs * other).sum(axis=0, keepdims=True),
        )
