"""The loss of a PARAFAC2 block, at the best basis for each sample.

The symbols are those of "A varying mode" in docs/mathematics.md. In the comments on
shapes, K counts the samples, J the indices of the varying mode, and R the components.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import eye_array

from .._blocks.base import (
    BaseBlock,
    Block,
    Factors,
    even_products,
    pair_products,
    unpack_pairs,
)
from .._blocks.in_memory import dense_block
from .._blocks.losses import Loss
from .._model.objective.constraints import FREE, Constraint
from .._model.objective.penalties import narrowing_share
from .._utils.algebra import TINY, times_rows
from .._utils.support import Array
from .bases import Bases, fixed_point, procrustes

# What a profile's projection takes from it costs so many times its squared size. That
# leaves a trace, which is cut off in the end. A higher price would slow the iteration.
_VIOLATION = 10.0


class Roles(NamedTuple):
    """Which axis of the block is which."""

    samples: int
    varying: int
    features: int

    def names(self, modes: Sequence[str]) -> list[str]:
        """Return the sample mode, the varying mode, and that of the features."""
        return [modes[axis] for axis in self]

    @classmethod
    def of(cls, modes: Sequence[str], sample_mode: str, varying: str) -> "Roles":
        """Return those of a block of three modes."""
        (features,) = set(modes) - {sample_mode, varying}
        return cls(*(modes.index(mode) for mode in (sample_mode, varying, features)))


class _Solution(NamedTuple):
    """The loss at its least over the bases, and what its derivatives need."""

    #: (K,) Each sample's loss, and the part of it that is not due to its residuals.
    losses: Array
    costs: Array
    #: (R,) What the widths of each component's peaks cost.
    widths: Array
    #: (K, J, rows of the blueprint); and (K, J, R), before and after a projection.
    bases: Array
    profiles: Array
    allowed: Array
    #: (K, J, R) The data, with the model in its holes, times the features' factor.
    products: Array
    #: (K, R) The squared size of the part of each profile that is penalized.
    excess: Array


class Parafac2Block(BaseBlock):
    """To a solver it is a CP block, whose factor on the varying axis is the blueprint.

    `values` has NaN where missing. The blueprint has `n_vectors` rows. Every answer is
    at the best bases, so their moving along adds nothing to a derivative. The loss is
    always the squared one.
    """

    def __init__(
        self, values: Array, roles: Roles, n_vectors: int, constraint: Constraint = FREE
    ) -> None:
        self.roles, self.dtype = roles, values.dtype
        self.shape = tuple(
            n_vectors if axis == roles.varying else size
            for axis, size in enumerate(values.shape)
        )
        self._price = _VIOLATION if constraint.is_bounded else 0.0
        self._noise = 0.0
        # The last profiles. They only say where an iteration starts.
        self._last: Array | None = None

        values = np.ascontiguousarray(values.transpose(roles), float)
        observed: Any = ~np.isnan(values)
        #: (K, J) True at the indices that a sample has.
        self.present: Any = observed.any(axis=2)
        self.lengths = self.present.sum(axis=1)
        #: That of the profiles, as a factor of the `stacked` runs.
        self.constraint = constraint.in_runs(self.present)
        self._values = np.where(observed, values, 0)
        holes = self.present[:, :, None] > observed
        self._holes = holes.astype(float) if holes.any() else None
        self._sample_counts = observed.sum(axis=(1, 2), dtype=float)
        self._feature_counts = observed.sum(axis=(0, 1), dtype=float)
        self.n_observed = int(self._sample_counts.sum())
        self._squares = np.einsum("kji,kji->k", self._values, self._values)
        self.sum_of_squares = float(self._squares.sum())

    @property
    def density(self) -> float:
        return self.n_observed / (self.lengths.sum() * self._values.shape[2] or 1)

    @property
    def is_even(self) -> bool:
        return self._holes is None and bool(self.lengths.all())

    @property
    def row_counts(self) -> list[Array]:
        size = self.shape[self.roles.varying]
        even = np.full(size, self.n_observed / size)
        return self._by_axis([self._sample_counts, even, self._feature_counts])

    def _narrowing(self, rank: int) -> float:
        """Return what `Term.narrowing` is to other terms, in the units of the data."""
        share = narrowing_share(self.n_observed / (self.lengths.sum() or 1), rank)
        return (
            share * (self.density * self._noise) ** 0.5 * self.constraint.has_one_peak
        )

    @cached_property
    def stacked(self) -> Block:
        """The runs below each other, as one tall matrix."""
        mask = None if self._holes is None else self._holes[self.present] == 0
        return dense_block(self._values[self.present], mask)

    def stacked_model(self, factors: Factors, profiles: Array) -> list[Array]:
        """Return the two factors of `stacked`, under some unit-norm `profiles`."""
        scores, blueprint, loadings = self._by_role(factors)
        sizes = scores * np.linalg.norm(blueprint, axis=0)
        rows = np.nan_to_num(profiles) * sizes[:, None]
        return [rows[self.present], loadings]

    def profiles(self, factors: Factors) -> Array:
        """Return them at unit norm, with NaN at the indices that a sample lacks."""
        norms = np.linalg.norm(factors[self.roles.varying], axis=0)
        exact = self.at_noise(0.0)
        exact.forget()
        profiles = exact._solved(factors, is_final=True).profiles
        profiles = profiles / np.where(norms > 0, norms, 1)
        profiles = self._projected(profiles) if self._price else profiles
        return np.where(self.present[:, :, None], profiles, np.nan)

    def at_noise(self, variance: float) -> "Parafac2Block":
        """Return the block whose bases are as uncertain as some noise leaves them."""
        block = copy.copy(self)
        block._noise = variance
        return block

    def forget(self) -> None:
        """Drop the last profiles, if they could trap the next ones at their peaks."""
        if self.constraint.has_one_peak:
            self._last = None

    def relaxed(self, share: float) -> "Parafac2Block":
        """Return the block in which a broken constraint costs a share of its price."""
        block = copy.copy(self)
        block._price = share * self._price
        return block

    def compressed(self, basis: Array) -> tuple["Parafac2Block", Any]:
        """Return a block with about the same unbounded fit, and its features' basis.

        Only each sample's cross-product matters, so without holes it can be tiny.
        """
        n_vectors = self.shape[self.roles.varying]
        if self._holes is not None or basis.shape[1] < n_vectors:
            return self.relaxed(0.0), eye_array(len(basis))
        cores: Any = np.linalg.qr(_times(self._values, basis), mode="r")
        cores[self.lengths == 0] = np.nan
        cores = cores.transpose(np.argsort(self.roles))
        return Parafac2Block(cores, self.roles, n_vectors), basis

    def loss(self, factors: Factors, loss: Loss) -> float:
        return max(float(self._solved(factors).losses.sum()), 0.0)

    def loss_of_residuals(self, factors: Factors) -> float:
        """Return the `loss` without the cost of the bases."""
        at = self._solved(factors)
        return max(float(np.sum(at.losses - at.costs)), 0.0)

    def cost_of_widths(self, factors: Factors) -> float:
        """Return the part of the `loss` that favours narrow peaks."""
        if not self._narrowing(factors[0].shape[1]):
            return 0.0
        return float(self._solved(factors).widths.sum())

    def sample_losses(self, factors: Factors) -> Array:
        """Return the `loss` of each sample."""
        return self._solved(factors).losses

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        at = self._solved(factors)
        gradients = [
            times_rows(gram, factors[axis]) - self._rhs(axis, factors, at)
            for axis, gram in enumerate(self._grams(factors, at))
        ]
        return max(float(at.losses.sum()), 0.0), gradients

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        at = self._solved(factors)
        return self._grams(factors, at)[axis], self._rhs(axis, factors, at)

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        """Take each sample's holes as spread evenly over its run."""
        cells, axis = self.lengths * self._values.shape[2], self.roles.samples
        shares = (self._sample_counts / cells.clip(1))[:, None]
        matrices = [m * shares if n == axis else m for n, m in enumerate(matrices)]
        products = even_products(matrices)
        products[axis] = products[axis] * shares
        return products

    def _by_axis(self, by_role: Sequence[Array]) -> list[Array]:
        return [by_role[self.roles.index(axis)] for axis in range(3)]

    def _by_role(self, by_axis: Factors) -> list[Array]:
        return [by_axis[axis] for axis in self.roles]

    def _of_present(self, scores: Array) -> Array:
        """Return the scores with zeros for the samples that lack the block."""
        return scores * (self.lengths > 0)[:, None]

    def _projected(self, profiles: Array) -> Array:
        """Return the nearest profiles that keep to the constraint."""
        rows, allowed = profiles[self.present], np.zeros_like(profiles)
        self.constraint.project(rows)
        allowed[self.present] = rows
        return allowed

    def _solved(self, factors: Factors, is_final: bool = False) -> _Solution:
        scores, blueprint, loadings = self._by_role(factors)
        of_loadings, of_blueprint = loadings.T @ loadings, blueprint.T @ blueprint
        # A score of zero would leave its profile without a direction.
        weights = np.where(scores, scores, 1e-9 * abs(scores).max(initial=0))[:, None]
        given = _times(self._values, loadings)  # X C, of shape (K, J, R)
        # The penalty on the widths of peaks is linear in the profiles, as this is.
        narrowing = self._narrowing(len(of_loadings)) * np.sign(weights)
        narrowing *= np.sqrt(of_loadings.diagonal())
        if narrowing.any():
            given -= narrowing * self.present[:, :, None]
        prices = self._price * of_loadings.diagonal() * weights
        missed = self._grams_of_holes(loadings)
        frame, square = np.linalg.qr(blueprint)  # a basis matters only in this frame

        def in_holes(profiles: Array) -> Any:
            """Return what the model in the holes adds to `given`."""
            if missed is None:
                return 0.0
            return np.einsum("kjrs,kjs->kjr", missed, profiles * weights)

        def step(profiles: Array) -> Bases:
            """Majorize: fill the holes, and draw profiles to their projection."""
            pull = given + in_holes(profiles)
            if self._price:
                pull += prices * self._projected(profiles)
            return procrustes((pull * weights) @ square.T, self._noise, self.lengths)

        start = self._last
        if start is None or start.shape != given.shape:
            start = np.zeros_like(given)
            if missed is not None and self.constraint.has_one_peak:
                # Peaks stay where they first are, so no hole may pass for a zero.
                ridge = np.diag(1e-8 * of_loadings.diagonal() + TINY)
                rows = np.linalg.solve(of_loadings - missed + ridge, given[..., None])
                targets = (rows[..., 0] @ of_loadings * weights) @ square.T
                start = procrustes(targets, 0.0, self.lengths).means @ square
        if missed is None and not self._price:  # then one step is exact
            bases = step(start)
        else:
            bases = fixed_point(step, square, start, is_final=is_final)
        self._last = profiles = bases.means @ square

        filled, allowed = in_holes(profiles), self._projected(profiles)
        excess = (self.lengths > 0)[:, None] * of_blueprint.diagonal()
        excess -= np.einsum("kjr,kjr->kr", allowed, allowed)
        # Twice a sample's loss is its sum of squares, plus its scores times these.
        slopes = self._of_present(scores) @ (of_loadings * of_blueprint)
        slopes += prices[:, 0] * excess
        slopes -= np.einsum("kjr,kjr->kr", profiles, 2 * given + filled)
        widths = (narrowing * weights)[:, 0] * profiles.sum(axis=1)
        return _Solution(
            losses=(self._squares + (slopes * scores).sum(axis=1)) / 2 + bases.costs,
            costs=bases.costs + widths.sum(axis=1),
            widths=widths.sum(axis=0),
            bases=bases.means @ frame.T,
            profiles=profiles,
            allowed=allowed,
            products=given + filled,
            excess=excess,
        )

    def _grams_of_holes(self, loadings: Array) -> Array | None:
        """Return the Gram matrix of each index's missing loadings: (K, J, R, R)."""
        if self._holes is None:
            return None
        pairs, rank = _times(self._holes, pair_products(loadings)), loadings.shape[1]
        grams = unpack_pairs(pairs.reshape(-1, pairs.shape[2]), rank)
        return grams.reshape(*pairs.shape[:2], rank, rank)

    def _grams(self, factors: Factors, at: _Solution) -> list[Array]:
        """Return each axis's normal matrices, which lie above the loss's curvature."""
        scores, blueprint, loadings = self._by_role(factors)
        of_scores, of_blueprint, of_loadings = (
            each.T @ each for each in (self._of_present(scores), blueprint, loadings)
        )
        eye, prices = np.eye(len(of_scores)), self._price * of_loadings.diagonal()
        present = (self.lengths > 0)[:, None, None]
        for_scores = present * of_blueprint * of_loadings
        for_scores += (prices * at.excess)[:, None] * eye
        for_blueprint = of_scores * (of_loadings + prices * eye)
        for_loadings = of_scores * of_blueprint
        for_loadings += self._price * np.sum(scores**2 * at.excess, axis=0) * eye
        if at.widths.any():
            for_loadings += at.widths / (of_loadings.diagonal() + TINY) * eye
        return self._by_axis([for_scores, for_blueprint[None], for_loadings[None]])

    def _rhs(self, axis: int, factors: Factors, at: _Solution) -> Array:
        scores, _, loadings = self._by_role(factors)
        weights = scores[:, None]
        if axis == self.roles.samples:
            return np.einsum("kjr,kjr->kr", at.profiles, at.products)
        if axis == self.roles.varying:
            prices = self._price * np.sum(loadings**2, axis=0) * weights
            pull = (at.products + prices * at.allowed) * weights
            return np.tensordot(at.bases, pull, ((0, 1), (0, 1)))
        rows = (at.profiles * weights).reshape(-1, scores.shape[1])  # (K J, R)
        product = (rows.T @ self._values.reshape(len(rows), -1)).T
        if self._holes is not None:
            pairs = pair_products(rows).T @ self._holes.reshape(len(rows), -1)
            product += times_rows(unpack_pairs(pairs.T, rows.shape[1]), loadings)
        return product


def _times(stack: Array, matrix: Array) -> Array:
    """Return each matrix of a stack times another, by one large product."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)
