"""The function that solvers minimise."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._blocks.base import carry_out
from .._core.support import Array
from .penalties import lasso, restraint, ridge
from .shrinkage import Shrinkage
from .slots import Slots
from .term import Term

#: A term's loss, and its derivative by each of the term's `all_slots`.
Slope: TypeAlias = tuple[float, list[Array]]


class Objective(Slots):
    """The weighted losses of coupled blocks plus penalties, free of units.

    Multiply a value by `unit` to get it in the data's units, in which the
    `shrinkage` of each slot is given.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        nonnegative: Collection[str] = (),
        sparsity: float = 0.0,
        fixed: Mapping[str, Array] | None = None,
    ) -> None:
        super().__init__(terms, nonnegative, fixed or {})
        self.sparsity = sparsity
        #: The least relative change of the value that is more than rounding.
        self.precision = 10 * max(float(np.finfo(t.block.dtype).eps) for t in terms)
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
        if any(term.restraint is not None for term in terms):
            rows = np.broadcast_arrays(
                *(0 if t.restraint is None else t.restraint for t in terms)
            )
            penalties.append(restraint(shares * rows))
        self.penalties = [penalty for penalty in penalties if penalty.strength.any()]

    def with_terms(
        self, terms: Sequence[Term], shrinkage: Sequence[Shrinkage] = ()
    ) -> "Objective":
        """Return the objective of other terms with the same slots."""
        other = copy.copy(self)
        other._weigh(terms, shrinkage)
        return other

    def with_settings(self, settings: Sequence[dict[str, Any]]) -> "Objective":
        """Return the objective with each term's `Term.settings` replaced."""
        pairs = zip(self.terms, settings, strict=True)
        return self.with_terms([replace(term, **changes) for term, changes in pairs])

    def model(self, index: int, slots: Sequence[Array], power: int = 1) -> list[Array]:
        """Return one term's model as its block takes it, in the data's units.

        With a `power` of 2, `slots` holds the squares of the parameters.
        """
        term = self.terms[index]
        *factors, last = [slots[slot] for slot in self.slots[index][: len(term.modes)]]
        pairs = zip(self.offset_slots[index], term.offset_units, strict=True)
        return term.design.model(
            [*factors, last * self._multiplier(index, slots, power)],
            [slots[slot] * unit**power for slot, unit in pairs],
            power,
        )

    def _multiplier(self, index: int, slots: Sequence[Array], power: int) -> Any:
        term, own = self.terms[index], self.slots[index]
        if len(own) == len(term.modes):
            return term.scale**power
        return term.scale**power * slots[own[-1]]

    def _pull_back(
        self, index: int, parts: list[Array], slots: Sequence[Array], power: int = 1
    ) -> list[Array]:
        """Return derivatives by a term's `model` as those by its `all_slots`."""
        term, own = self.terms[index], self.slots[index]
        parts, offsets = term.design.pull_back(parts, slots[0].shape[1], power)
        last = parts[-1]
        parts[-1] = last * self._multiplier(index, slots, power)
        if len(own) > len(parts):
            by_weight = (last * slots[own[-2]]).sum(axis=0, keepdims=True)
            parts.append(term.scale**power * by_weight)
        pairs = zip(offsets, term.offset_units, strict=True)
        return parts + [part * unit**power for part, unit in pairs]

    def losses(self, x: Array) -> list[float]:
        """Return each term's loss, unweighted and in the data's units."""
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
        results = carry_out(
            [
                term.data.plan_loss_and_gradients(self.model(index, slots), term.loss)
                for index, term in enumerate(self.terms)
            ]
        )
        return [
            (loss, self._pull_back(index, parts, slots))
            for index, (loss, parts) in enumerate(results)
        ]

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
        for slot in self.fixed:
            gradients[slot][:] = 0
        return value, gradient, [loss for loss, _ in slopes]

    def penalty(self, x: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient."""
        slots, gradient = self.split(x), np.zeros(x.shape)
        gradients, value = self.split(gradient), 0.0
        if self.shrinkage:
            for each, rows, out in zip(self.shrinkage, slots, gradients, strict=True):
                each.gradient(rows, out)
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

    def diagonals(
        self, index: int, slots: Sequence[Array], squares: Sequence[Array]
    ) -> list[Array]:
        """Return a term's curvature along each entry of its `all_slots`, unweighted.

        `squares` stands in for the squares of the other parameters. A result that
        all rows share has one row.
        """
        term = self.terms[index]
        parts = term.data.curvature_products(
            self.model(index, slots),
            term.loss,
            self.model(index, squares, 2)[: len(term.modes)],
        )
        return self._pull_back(index, parts, squares, 2)

    def normal_equations(self, slot: int, x: Array) -> tuple[Array, Array]:
        """Return the normal equations of one slot, as `Block` defines them."""
        slots = self.split(x)
        rows, rhs = slots[slot], np.zeros_like(slots[slot])
        diagonal = np.zeros((1, rows.shape[1]))
        if slot < self.n_wide:
            diagonal += self.size_penalty(slots)[1][slot]
        if self.shrinkage:
            each = self.shrinkage[slot]
            diagonal = diagonal + each.total / self.unit
            rhs += each.pull * each.typical(rows) / self.unit
        gram = diagonal[:, :, None] * np.eye(rows.shape[1])
        for index, place in self.users[slot]:
            of = (
                self._factor_equations if slot < self.n_wide else self._offset_equations
            )
            part_gram, part_rhs = of(index, place, slots)
            gram = gram + self.terms[index].weight / self.unit * part_gram
            rhs += self.terms[index].weight / self.unit * part_rhs
        return gram, rhs

    def _offset_equations(
        self, index: int, place: int, slots: Sequence[Array]
    ) -> tuple[Array, Array]:
        term = self.terms[index]
        _, parts = term.data.loss_and_gradients(self.model(index, slots), term.loss)
        gradient = self._pull_back(index, parts, slots)[place]
        squares = self.select(slots, np.arange(0))  # no component bears on it
        curvature = self.diagonals(index, slots, squares)[place]
        offset = slots[self.all_slots[index][place]]
        return curvature[:, :, None], curvature * offset - gradient

    def _factor_equations(
        self, index: int, axis: int, slots: Sequence[Array]
    ) -> tuple[Array, Array]:
        term, rank = self.terms[index], slots[0].shape[1]
        last, model = len(term.modes) - 1, self.model(index, slots)
        gram, rhs = term.design.normal_equations(
            term.data, term.loss, min(axis, last), model
        )
        if axis < last:
            return gram, rhs
        # The last factor that the block sees is a slot times something else.
        if axis == last:
            other = np.broadcast_to(self._multiplier(index, slots, 1), (1, rank))
            return gram * (other.T * other), rhs * other
        other = term.scale * slots[self.slots[index][last]]
        gram = np.broadcast_to(gram, (len(other), *gram.shape[1:]))
        return (
            np.einsum("irs,ir,is->rs", gram, other, other)[None],
            (rhs * other).sum(axis=0, keepdims=True),
        )


def squared_norms(slots: Sequence[Array]) -> Array:
    """Return the squared norm of each column of each slot."""
    return np.array([np.einsum("ir,ir->r", slot, slot) for slot in slots])
