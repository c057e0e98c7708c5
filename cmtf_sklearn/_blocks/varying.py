"""A three-way block along one axis of which each sample has loadings of its own."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.sparse import eye_array

from .._utils.algebra import column_squares, times_rows
from .._utils.support import Array
from .base import (
    Block,
    Entrywise,
    Factors,
    even_products,
    pair_products,
    unpack_pairs,
)
from .in_memory import dense_block
from .losses import Loss, Squared
from .profiles import Bases, fixed_point, procrustes

# A profile's negative part costs so many times its squared size. That leaves a trace,
# which is cut off in the end; a higher price would only slow the iteration.
_NEGATIVITY = 10.0


class _Solution(NamedTuple):
    """The loss at its least over the bases, and what its derivatives need."""

    #: Each sample's loss, and the part of it that is the bases' `costs`.
    losses: Array
    costs: Array
    bases: Array
    profiles: Array
    #: The data, with the model in its holes, times the last factor.
    products: Array
    #: By sample and component, the squared size of the profile that is penalized.
    excess: Array


class VaryingBlock(Block):
    """PARAFAC2, as a CP block whose varying axis holds the profiles' common `shape`.

    `values` has NaN where missing, and `axes` are its `roles`. The varying axis gets
    `n_vectors` indices. Every answer is at the best bases, so their moving along adds
    nothing to a derivative.
    """

    # The last profiles. They only say where an iteration starts.
    _last: Array | None = None

    def __init__(
        self,
        values: Array,
        axes: Sequence[int],
        n_vectors: int,
        nonnegative: bool = False,
    ) -> None:
        self.roles, self.dtype, self.noise = tuple(axes), values.dtype, 0.0
        self.shape = tuple(
            n_vectors if axis == axes[1] else n for axis, n in enumerate(values.shape)
        )
        self._price = _NEGATIVITY * nonnegative
        values = np.ascontiguousarray(values.transpose(axes), float)
        observed: Any = ~np.isnan(values)
        #: By sample, True at the indices that it has.
        self.present: Any = observed.any(axis=2)
        self.lengths = self.present.sum(axis=1)
        self._values = np.where(observed, values, 0)
        holes = self.present[:, :, None] > observed
        self._holes = 1.0 * holes if holes.any() else None
        self._counts = observed.sum(axis=(1, 2)) * 1.0, observed.sum(axis=(0, 1)) * 1.0
        self.n_observed = int(self._counts[0].sum())
        self._squares = np.einsum("kji,kji->k", self._values, self._values)
        self.sum_of_squares = float(self._squares.sum())

    @property
    def density(self) -> float:
        return self.n_observed / (self.lengths.sum() * self._values.shape[2] or 1)

    @property
    def is_even(self) -> bool:
        return self._holes is None and bool(self.lengths.all())

    @property
    def is_even_where_present(self) -> bool:
        return True  # as far as `gram_product` shows

    @property
    def row_counts(self) -> list[Array]:
        size = self.shape[self.roles[1]]
        even = np.full(size, self.n_observed / size)
        return self._by_axis(self._counts[0], even, self._counts[1])

    def _by_axis(self, *arrays: Array) -> list[Array]:
        return [arrays[self.roles.index(axis)] for axis in range(3)]

    def _by_role(self, factors: Factors) -> list[Array]:
        return [factors[axis] for axis in self.roles]

    def at_noise(self, noise: float) -> "VaryingBlock":
        """Return the block whose bases are as uncertain as some noise leaves them."""
        block = copy.copy(self)
        block.noise = noise
        return block

    def relaxed(self, share: float) -> "VaryingBlock":
        """Return the block whose negative profiles cost a share of their price."""
        block = copy.copy(self)
        block._price = share * self._price
        return block

    def compressed(self, basis: Array) -> tuple["VaryingBlock", Any]:
        """Return a block with about the same unbounded fit, and its features' basis.

        Only each sample's cross-product matters, so without holes it can be tiny.
        """
        if self._holes is not None or basis.shape[1] < self.shape[self.roles[1]]:
            return self.relaxed(0.0), eye_array(len(basis))
        cores: Any = np.linalg.qr(self._times(self._values, basis), mode="r")
        cores[self.lengths == 0] = np.nan
        cores = cores.transpose(np.argsort(self.roles))
        return VaryingBlock(cores, self.roles, self.shape[self.roles[1]]), basis

    def _solved(self, factors: Factors, is_final: bool = False) -> _Solution:
        scores, shape, loadings = self._by_role(factors)
        gram, cross, rank = loadings.T @ loadings, shape.T @ shape, shape.shape[1]
        # A score of zero would leave its profile without a direction.
        weights = np.where(scores, scores, 1e-9 * abs(scores).max(initial=0))[:, None]
        given = self._times(self._values, loadings)
        prices = self._price * gram.diagonal() * weights
        missed = None
        if self._holes is not None:
            pairs = self._times(self._holes, pair_products(loadings))
            missed = unpack_pairs(pairs.reshape(-1, pairs.shape[2]), rank)
            missed = missed.reshape(*given.shape, rank)
        frame, square = np.linalg.qr(shape)  # a basis matters only within this frame

        def in_holes(profiles: Array) -> Any:
            if missed is None:
                return 0.0
            return np.einsum("kjrs,kjs->kjr", missed, profiles * weights)

        def step(profiles: Array) -> Bases:
            """Majorize: fill the holes, and draw profiles to their positive part."""
            pull = given + in_holes(profiles)
            if self._price:
                pull += prices * np.maximum(profiles, 0)
            return procrustes((pull * weights) @ square.T, self.noise, self.lengths)

        start = self._last
        start = (
            np.zeros_like(given)
            if start is None or start.shape != given.shape
            else start
        )
        is_closed = missed is None and not self._price
        bases = step(start) if is_closed else fixed_point(step, square, start, is_final)
        self._last = profiles = bases.means @ square
        filled = in_holes(profiles)
        excess = (self.lengths > 0)[:, None] * cross.diagonal()
        excess -= np.einsum("kjr,kjr->kr", *[np.maximum(profiles, 0)] * 2)
        slopes = self._present(scores) @ (gram * cross) + prices[:, 0] * excess
        slopes -= np.einsum("kjr,kjr->kr", profiles, 2 * given + filled)
        losses = (self._squares + (slopes * scores).sum(axis=1)) / 2 + bases.costs
        products = given + filled
        return _Solution(
            losses, bases.costs, bases.means @ frame.T, profiles, products, excess
        )

    def _present(self, scores: Array) -> Array:
        """Return the scores with zeros for the samples that lack the block."""
        return scores * (self.lengths > 0)[:, None]

    @staticmethod
    def _times(stack: Array, matrix: Array) -> Array:
        return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)

    def _grams(self, factors: Factors, at: _Solution) -> list[Array]:
        """Return each axis's normal matrices, which lie above the loss's curvature."""
        scores, shape, loadings = self._by_role(factors)
        of_scores, of_shape, of_loadings = (
            each.T @ each for each in (self._present(scores), shape, loadings)
        )
        eye, prices = np.eye(len(of_shape)), self._price * of_loadings.diagonal()
        present = (self.lengths > 0)[:, None, None]
        return [
            present * of_shape * of_loadings + (prices * at.excess)[:, None] * eye,
            (of_scores * (of_loadings + prices * eye))[None],
            (
                of_scores * of_shape
                + self._price * np.sum(scores**2 * at.excess, 0) * eye
            )[None],
        ]

    def _rhs(self, role: int, factors: Factors, at: _Solution) -> Array:
        scores, _, loadings = self._by_role(factors)
        weights = scores[:, None]
        if role == 0:
            return np.einsum("kjr,kjr->kr", at.profiles, at.products)
        if role == 1:
            prices = self._price * np.sum(loadings**2, axis=0) * weights
            pull = (at.products + prices * np.maximum(at.profiles, 0)) * weights
            return np.tensordot(at.bases, pull, ((0, 1), (0, 1)))
        rows = (at.profiles * weights).reshape(-1, scores.shape[1])
        product = (rows.T @ self._values.reshape(len(rows), -1)).T
        if self._holes is not None:
            pairs = pair_products(rows).T @ self._holes.reshape(len(rows), -1)
            product += times_rows(unpack_pairs(pairs.T, rows.shape[1]), loadings)
        return product

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        at = self._solved(factors)
        parts = enumerate(
            zip(self._grams(factors, at), self._by_role(factors), strict=True)
        )
        gradients = [
            times_rows(g, f) - self._rhs(n, factors, at) for n, (g, f) in parts
        ]
        return max(float(at.losses.sum()), 0.0), self._by_axis(*gradients)

    def loss(self, factors: Factors, loss: Loss) -> float:
        return max(float(self._solved(factors).losses.sum()), 0.0)

    def expected_loss(self, factors: Factors) -> float:
        """Return the `loss` without the cost of the bases."""
        at = self._solved(factors)
        return max(float(np.sum(at.losses - at.costs)), 0.0)

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        at, role = self._solved(factors), self.roles.index(axis)
        return self._grams(factors, at)[role], self._rhs(role, factors, at)

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        cells = self.lengths * self._values.shape[2]
        shares, axis = (self._counts[0] / cells.clip(1))[:, None], self.roles[0]
        matrices = [m * shares if n == axis else m for n, m in enumerate(matrices)]
        products = even_products(factors, matrices)
        products[axis] = products[axis] * shares
        return products

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        if (
            axis != self.roles[0]
            or getattr(term, "__func__", None) is not Squared.value
        ):
            self._refuse()
        return self._solved(factors).losses

    def profiles(self, factors: Factors) -> Array:
        """Return them at unit norm, with NaN at the indices that a sample lacks."""
        norms = np.linalg.norm(factors[self.roles[1]], axis=0)
        profiles = self.at_noise(0.0)._solved(factors, is_final=True).profiles
        profiles = profiles / np.where(norms > 0, norms, 1)
        profiles = np.maximum(profiles, 0) if self._price else profiles
        return np.where(self.present[:, :, None], profiles, np.nan)

    def unfolded(self, factors: Factors, profiles: Array) -> tuple[Block, list[Array]]:
        """Return the block as one tall matrix, and its model under some `profiles`."""
        scores, shape, loadings = self._by_role(factors)
        rows = (
            np.nan_to_num(profiles) * (scores * np.linalg.norm(shape, axis=0))[:, None]
        )
        mask = None if self._holes is None else self._holes[self.present] == 0
        block = dense_block(self._values[self.present], mask)
        return block, [rows[self.present], loadings]

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        if axis != self.roles[2]:
            self._refuse()
        rows = self._values.reshape(-1, self._values.shape[2])
        product = rows.T @ (rows if basis is None else rows @ basis)
        # Holes thin the diagonal less than the rest.
        excess = (1 - self.density) * column_squares(rows)[:, None]
        return product - excess * (np.eye(len(excess)) if basis is None else basis)

    def _refuse(self, *given: Any) -> NoReturn:
        raise NotImplementedError("A block with a varying mode has no common cells.")

    project = map = carrying = faded = _count_rows = _refuse  # type: ignore[assignment]
