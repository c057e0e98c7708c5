"""The function that solvers minimise."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..._blocks.base import carry_out
from ..._utils.algebra import TINY, column_means, column_squares, times_rows
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .constraints import Constraint, Face
from .coupling import couple, with_uses
from .layout import Layout, join
from .penalties import Power, degeneracy, lasso, narrowing_share, ridge
from .smoothing import Smoothness
from .term import Term
from .variables import Use, Variable

#: A term's loss, and its derivative by the variable of each of its uses.
Slope: TypeAlias = tuple[float, list[Array]]


class SizePenalty(NamedTuple):
    """Its gradient along a factor is ``ridge * rows + slope``, with a row of each.

    Along a factor that no block repeats, that parabola also lies above the penalty.
    """

    value: float
    ridges: Array
    slopes: Array


class Objective:
    """The weighted losses of coupled blocks plus penalties, free of units.

    Multiply a value by `unit` to get it in standard units, in which each variable's
    penalty is given. A point is `x`, and `values` is the list that `split` makes of it.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        *,
        constraints: Mapping[str, Constraint] | None = None,
        sparsity: float = 0.0,
        smooth: Mapping[str, Smoothness] | None = None,
    ) -> None:
        #: By mode, what the user has asked of its factor.
        self.constraints, self.sparsity = dict(constraints or {}), sparsity
        self.terms, self.variables = couple(
            terms, constraints=self.constraints, smooth=smooth or {}
        )
        #: The modes, whose factors are the first variables.
        self.modes = [each.mode for each in self.variables if each.mode is not None]
        self._n_factors = sum(each.is_factor for each in self.variables)
        self.layout = Layout(
            [each.length for each in self.factors],
            [each.length for each in self.offsets],
        )
        #: How often each term (row) uses each factor (column).
        self.incidence = np.array(
            [np.bincount(t.factors, minlength=self._n_factors) for t in self.terms],
            float,
        )
        #: The number of observed entries of all blocks.
        self.n_observed = sum(term.block.n_observed for term in terms)
        #: The least relative change of the value that is more than rounding.
        self.precision = 10 * max(float(np.finfo(t.block.dtype).eps) for t in terms)
        self._diagonals: tuple[Array, dict[Use, Array]] | None = None
        self._weigh()

    def _weigh(self) -> None:
        energies = np.array([term.weight * term.energy for term in self.terms])
        self.unit = float(energies.sum()) or 1.0
        #: Each term's share of the weighted energy.
        self.shares = energies / self.unit
        self._size_penalties = _size_penalties(self.terms, self.shares, self.sparsity)
        strengths = np.array([[t.weight * t.narrowing / self.unit] for t in self.terms])
        #: By the number of each unimodal factor, the penalty on its columns' sums.
        self._narrowing = {
            factor.number: lasso(strengths * self.incidence[:, [factor.number]])
            for factor in self.factors
            if factor.constraint.has_one_peak and strengths.any()
        }

    # The variables, and their values.

    @property
    def factors(self) -> tuple[Variable, ...]:
        """The variables that have a column for each component."""
        return self.variables[: self._n_factors]

    @property
    def mode_factors(self) -> dict[str, Variable]:
        """The factor of each mode."""
        return dict(zip(self.modes, self.variables, strict=False))

    @property
    def offsets(self) -> tuple[Variable, ...]:
        """The variables that have one column."""
        return self.variables[self._n_factors :]

    @property
    def n_known(self) -> int:
        """How many of the first components have given loadings in some mode."""
        return max(each.constraint.n_known for each in self.variables)

    @property
    def nonnegative(self) -> set[str]:
        """The modes that the user wants nonnegative."""
        return {m for m, each in self.mode_factors.items() if each.is_nonnegative}

    @property
    def is_smooth(self) -> bool:
        """Whether some variable is smooth."""
        return any(each.smoothness for each in self.variables)

    @property
    def needs_priors(self) -> bool:
        """Whether some variable has a learned prior even under a numeric `alpha`."""
        return any(each.needs_a_prior for each in self.variables)

    def sign_partners(self, factor: Variable) -> list[Variable]:
        """Return the factors that make up for it if a column of this one is negated."""
        odd = np.flatnonzero(self.incidence[:, factor.number] % 2)
        return [self.variables[self.terms[index].own] for index in odd]

    def rank(self, x: Array) -> int:
        """Return the number of components at a point."""
        return self.layout.rank(x)

    def split(self, x: Array) -> list[Array]:
        """Return a view of each variable's values."""
        return self.layout.split(x)

    def values_with(self, factors: Sequence[Array]) -> list[Array]:
        """Return values with these factors, weights of one, and the first offsets.

        The weights may also be given, after the modes. Fixed factors keep their own.
        """
        values, rank = list(factors), factors[0].shape[1]
        for factor in self.factors:
            if factor.constraint.n_known:
                values[factor.number] = np.array(values[factor.number], float)
                factor.constraint.reflect(values[factor.number])
        values += [np.ones((1, rank)) for _ in self.factors[len(values) :]]
        for term in self.terms:
            pairs = zip(term.first_offsets, term.offset_units, strict=True)
            values += [offset / unit for offset, unit in pairs]
        return values

    def stack(self, factors: Sequence[Array]) -> Array:
        """Return the point of `values_with` some factors."""
        return join(self.values_with(factors))

    def select(self, values: Sequence[Array], components: Array) -> list[Array]:
        """Return the values of some components."""
        return [
            rows[:, components] if variable.is_factor else rows
            for variable, rows in zip(self.variables, values, strict=True)
        ]

    def squared_norms(self, values: Sequence[Array]) -> Array:
        """Return the squared norm of each column (column) of each factor (row)."""
        return np.array([column_squares(rows) for rows in values[: self._n_factors]])

    # The constraints.

    def project(self, x: Array) -> Array:
        """Move a point in place to the nearest one that is allowed, and return it."""
        for factor, rows in zip(self.factors, self.split(x), strict=False):
            factor.constraint.project(rows)
        return x

    def reflect(self, x: Array) -> Array:
        """Do the same for a start, whose columns may have any sign."""
        for factor, rows in zip(self.factors, self.split(x), strict=False):
            factor.constraint.reflect(rows)
        return x

    def face(self, x: Array, gradient: Array) -> Face | None:
        """Return that of a point, or None if no constraint has any."""
        if not any(factor.constraint.has_faces for factor in self.factors):
            return None
        parts = zip(self.variables, self.split(x), self.split(gradient), strict=True)
        return Face.joined([each.constraint.face(rows, g) for each, rows, g in parts])

    # Objectives like this one.

    def with_terms(self, terms: Iterable[Term]) -> Self:
        """Return the objective of other terms with the same variables."""
        other = copy.copy(self)
        other.terms = tuple(terms)
        other._weigh()
        if not other.has_the_slopes_of(self):
            other._diagonals = None
        return other

    def with_settings(self, settings: Sequence[dict[str, Any]]) -> Self:
        """Return the objective with each term's `Term.settings` replaced."""
        pairs = zip(self.terms, settings, strict=True)
        return self.with_terms(replace(term, **changes) for term, changes in pairs)

    def with_variables(self, variables: Iterable[Variable]) -> Self:
        """Return the objective whose variables have other bounds or priors."""
        other = copy.copy(self)
        other.variables = tuple(variables)
        return other

    def with_components(self, components: Array) -> Self:
        """Return the objective for points that have only some of the components."""
        return self.with_variables(each.select(components) for each in self.variables)

    def with_whole_factors(self) -> Self:
        """Return the objective in which no term sees a factor less its mean row."""
        other = self.with_terms(
            replace(term, uses=tuple(replace(u, about_mean=False) for u in term.uses))
            for term in self.terms
        )
        other.variables, other._diagonals = with_uses(self.variables, other.terms), None
        return other

    def has_the_slopes_of(self, other: "Objective") -> bool:
        """Tell whether two objectives differ in their weights and penalties at most."""
        pairs = zip(self.terms, other.terms, strict=True)
        return all(ours.has_the_slopes_of(theirs) for ours, theirs in pairs)

    # The value, and its derivatives.

    def losses(self, x: Array) -> list[float]:
        """Return each term's loss, unweighted and in standard units."""
        values = self.split(x)
        return carry_out(
            [t.data.plan_loss(t.model(t.seen(values)), t.loss) for t in self.terms]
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
        values = self.split(x)
        pairs = [(term, term.seen(values)) for term in self.terms]
        plans = [t.data.plan_loss_and_gradients(t.model(s), t.loss) for t, s in pairs]
        slopes = []
        for (term, seen), (loss, parts) in zip(pairs, carry_out(plans), strict=True):
            by_use = zip(term.uses, term.pull_back(parts, seen), strict=True)
            slopes.append((loss, [use.gradient(part) for use, part in by_use]))
        return slopes

    def value_and_gradient(
        self, x: Array, slopes: list[Slope] | None = None
    ) -> tuple[float, Array, list[float]]:
        """Return the objective, its derivative by `x`, and the `losses`."""
        slopes = slopes or self.slopes(x)
        value, gradient = self.penalty(x)
        gradients = self.split(gradient)
        for term, (loss, parts) in zip(self.terms, slopes, strict=True):
            weight = term.weight / self.unit
            value += weight * loss
            for use, part in zip(term.uses, parts, strict=True):
                gradients[use.variable] += weight * part
        for variable in self.variables:
            if variable.is_held:
                gradients[variable.number][:] = 0
            gradients[variable.number][:, : variable.constraint.n_known] = 0
        return value, gradient, [loss for loss, _ in slopes]

    def diagonals(self, x: Array) -> dict[Use, Array]:
        """Return the `Term.diagonals` of all uses. Updates and solvers share them."""
        if self._diagonals is None or self._diagonals[0] is not x:
            values, found = self.split(x), dict[Use, Array]()
            for term in self.terms:
                diagonals = term.diagonals(term.seen(values))
                found.update(zip(term.uses, diagonals, strict=True))
            self._diagonals = x, found
        return self._diagonals[1]

    def equations(self, use: Use, x: Array) -> RowEquations:
        """Return the `Term.equations` of one use, unweighted."""
        term, values = self.terms[use.term], self.split(x)
        seen = term.seen(values)
        found = term.equations(use.place, seen)
        if not use.about_mean:
            return found
        # The mean ties the rows together, so only the gradient of these is exact.
        gradient = found.gradient(seen[use.place])
        rhs = times_rows(found.gram, values[use.variable])
        return RowEquations(found.gram, rhs - (gradient - column_means(gradient)))

    def penalty(self, x: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient."""
        value, gradient = 0.0, np.zeros(x.shape)
        values, gradients = self.split(x), self.split(gradient)
        if any(variable.penalty for variable in self.variables):
            for each, rows, out in zip(self.variables, values, gradients, strict=True):
                if each.penalty:
                    value += each.penalty.gradient(rows, out) / self.unit
            gradient /= self.unit
            value += float(x @ gradient) / 2  # the value of a quadratic form
        if self._size_penalties or self._narrowing:
            on_sizes, ridges, slopes = self.size_penalty(values)
            value += on_sizes
            for row, rows, out in zip(ridges, values, gradients, strict=False):
                out += row * rows
            for number in self._narrowing:
                gradients[number] += slopes[number]
        return value, gradient

    def size_penalty(self, values: Sequence[Array]) -> SizePenalty:
        """Return the penalty on the components' sizes, and on the widths of peaks."""
        ridges = np.zeros((self._n_factors, values[0].shape[1]))
        if not (self._size_penalties or self._narrowing):
            return SizePenalty(0.0, ridges, ridges)
        norms = self.squared_norms(values) + TINY
        sizes = np.exp(self.incidence @ np.log(norms))  # (terms, components)
        value, slope, slopes = 0.0, np.zeros_like(sizes), np.zeros_like(ridges)
        for penalty in self._size_penalties:
            costs, by_size = penalty(sizes)
            value, slope = value + costs.sum(), slope + by_size
        for n, penalty in self._narrowing.items():
            # That is the size times the column's sum at unit norm.
            share = self._narrowing_share(self.variables[n], sizes.shape[1])
            costs, by_size = (share * each for each in penalty(sizes))
            root = np.sqrt(norms[n])
            widths = values[n].sum(axis=0) / root
            value, slope = value + costs.sum(axis=0) @ widths, slope + by_size * widths
            slopes[n] = costs.sum(axis=0) / root
            ridges[n] = -slopes[n] * widths / root
        ridges += 2 * self.incidence.T @ (slope * sizes) / norms
        return SizePenalty(float(value), ridges, slopes)

    def _narrowing_share(self, factor: Variable, rank: int) -> float:
        count = sum(self.terms[use.term].block.n_observed for use in factor.uses)
        return narrowing_share(count / factor.length, rank)


def _size_penalties(
    terms: Sequence[Term], shares: Array, sparsity: float
) -> list[Power]:
    """Return those that are not zero. Each term's is in proportion to its share."""
    shares, penalties = shares[:, None], []
    if any(term.alpha for term in terms):
        alphas = np.array([[term.alpha] for term in terms])
        orders = np.array([[len(term.modes)] for term in terms], float)
        penalties.append(ridge(shares * alphas, orders))
    if sparsity:
        penalties.append(lasso(shares * sparsity))
    if any(term.degeneracy is not None for term in terms):
        rows = [0 if term.degeneracy is None else term.degeneracy for term in terms]
        penalties.append(degeneracy(shares * np.broadcast_arrays(*rows)))
    return [penalty for penalty in penalties if penalty.strength.any()]
