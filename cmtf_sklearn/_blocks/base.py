"""The questions that every kind of block answers."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cached_property, reduce, wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import tensorly as tl
from scipy.sparse import csr_array

from .._utils.algebra import TINY, along, column_sums
from .._utils.support import Array
from .basis import Basis
from .losses import SQUARED, Loss

#: A float64 NumPy matrix for each axis of a block. Their CP tensor is the model.
#: *Shifts* may follow them, and are added to the model. One has the shape of the
#: block's last axes. Another, the *effects*, has all its axes, with the levels of a
#: `Basis` in place of the first. What is returned for a factor is for a shift too.
Factors: TypeAlias = Sequence[Array]
#: An entry-wise function of the data and the model, as the methods of `Loss` are.
#: It takes a third argument if the block is `Block.carrying` one.
Entrywise: TypeAlias = Callable[..., Any]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class BaseBlock(ABC):
    """What a solver asks of a block: its loss under a model, and the derivatives.

    If its entries have weights, every sum but the counts is weighted. Arguments
    and results are float64 NumPy arrays, wherever the data lives.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    n_observed: int
    sum_of_squares: float
    #: The mean weight of an observed entry, or None if they have no weights.
    mean_weight: float | None = None
    #: A block that is to take effects must have one, and the samples on its first axis.
    basis: Basis

    @property
    def density(self) -> float:
        """The share of cells that are observed."""
        return self.n_observed / math.prod(self.shape)

    @property
    def is_even(self) -> bool:
        """Whether all cells count alike: none is missing, and none has a weight."""
        return self.density == 1 and self.mean_weight is None

    @property
    def chunks(self) -> Any:
        """A Dask array whose chunks are blocks, or None if it is in this process."""
        return None

    @abstractmethod
    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        """Return the loss, and its derivative by each factor."""

    def plan_loss_and_gradients(self, factors: Factors, loss: Loss) -> Any:
        """Return `loss_and_gradients`, or a plan for `carry_out` that gives it."""
        return self.loss_and_gradients(factors, loss)

    def column_slopes(self, factors: Factors, loss: Loss) -> Array:
        """Return the loss's derivative by a multiplier of each column of the model."""
        gradient = self.loss_and_gradients(factors, loss)[1][0]
        return np.einsum("ir,ir->r", gradient, factors[0])

    @abstractmethod
    def loss(self, factors: Factors, loss: Loss) -> float:
        """Return the loss alone."""

    def plan_loss(self, factors: Factors, loss: Loss) -> Any:
        """Return `loss`, or a plan for `carry_out` that gives it."""
        return self.loss(factors, loss)

    @abstractmethod
    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        """Return `gram` and `rhs` of a Newton step for one factor, the rest fixed.

        The new row i solves ``gram[i] @ row = rhs[i]``. `gram` has the shape
        (size, rank, rank), or (1, rank, rank) if all rows share it.
        """

    def curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        """Return each unfolding of the loss's curvature, times the others' `matrices`.

        For squared factors, these are the diagonals of the `normal_equations`. A
        result that all rows share has one row.
        """
        if loss == SQUARED and self.is_even:
            shifts = factors[len(matrices) :]
            return even_products(matrices) + list(map(self._even_sums, shifts))
        return self._curvature_products(factors, loss, matrices)

    def curvature_sums(self, factors: Factors, loss: Loss) -> list[Array]:
        """Return, for each axis, the loss's curvature summed over each index."""
        if loss == SQUARED and self.mean_weight is None:
            return self.row_counts
        ones = [np.ones((size, 1)) for size in self.shape]
        sums = self.curvature_products(factors, loss, ones)
        return [(each * one)[:, 0] for each, one in zip(sums, ones, strict=False)]

    def _even_sums(self, shift: Array) -> Array:
        """Return the curvature along a shift's entries, if it is one in every cell."""
        if shift.ndim == len(self.shape):
            return along(self.basis.sizes, 0, shift.ndim) * np.ones(shift.shape)
        return np.full(shift.shape, math.prod(self.shape) / shift.size)

    @abstractmethod
    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        """Return `curvature_products` where the cells differ."""

    @property
    @abstractmethod
    def row_counts(self) -> list[Array]:
        """For each axis, the number of observed cells at each index."""


class Block(BaseBlock):
    """A matrix or tensor under a CP model. Every sum runs over its observed cells."""

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.total(loss.value, factors)

    @property
    def is_even_where_present(self) -> bool:
        """Whether it would be even without the indices that have no entry at all."""
        cells = math.prod(np.count_nonzero(each) * 1.0 for each in self.row_counts)
        return cells == self.n_observed and self.mean_weight is None

    @cached_property
    def usual_weight(self) -> float:
        """The mean weight of the median slice, which no precise sample can set."""
        ones, medians = [np.ones((size, 1)) for size in self.shape], []
        for axis, counts in enumerate(self.row_counts):
            sums = self.row_sums(axis, lambda x, m: m * m, ones)
            medians.append(np.median(sums[counts > 0] / counts[counts > 0]))
        return float(min(medians))

    @property
    def has_heavy_entries(self) -> bool:
        """Whether a few of its slices hold most of its entries' weight."""
        return self.mean_weight is not None and self.mean_weight > 2 * self.usual_weight

    @abstractmethod
    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        """Return the sum of ``term(data, model)`` for each index of an axis."""

    def marginal_sums(self, term: Entrywise, factors: Factors) -> list[Array]:
        """Return the `row_sums` of every axis. Most blocks need one pass for all."""
        return [self.row_sums(axis, term, factors) for axis in range(len(self.shape))]

    @cached_property
    def row_counts(self) -> list[Array]:
        if self.density == 1:
            return [
                np.full(size, float(self.n_observed // size)) for size in self.shape
            ]
        return self._count_rows()

    @cached_property
    def nonzero_counts(self) -> list[Array]:
        """The `row_counts` without the zeros. With weights, they are estimates."""
        zeros = [np.zeros((size, 1)) for size in self.shape]
        found = self.marginal_sums(lambda x, m, *_: x != 0, zeros)
        if self.mean_weight is None:
            return found
        ones = [each + 1 for each in zeros]
        totals = self.marginal_sums(lambda x, m, *_: m * m, ones)
        triples = zip(self.row_counts, found, totals, strict=True)
        return [counts * some / (whole + TINY) for counts, some, whole in triples]

    @abstractmethod
    def _count_rows(self) -> list[Array]:
        """Return `row_counts` of a block with missing cells."""

    def total(self, term: Entrywise, factors: Factors | None = None) -> float:
        """Return the sum of ``term(data, model)``; the model is zero by default."""
        if factors is None:
            factors = [np.zeros((size, 1)) for size in self.shape]
        return float(self.row_sums(0, term, factors).sum())

    @abstractmethod
    def gram_product(self, axis: int, basis: Array | None) -> Array:
        """Return ``U @ U.T @ basis``, or ``U @ U.T`` if `basis` is None.

        `U` is the unfolding along `axis`, with zeros in its missing cells.
        """

    @abstractmethod
    def project(self, bases: Factors) -> Array | None:
        """Return the block times ``basis.T`` on every axis, missing cells as zeros.

        None means that this would cost more than it can save.
        """

    @abstractmethod
    def map(self, function: Callable[..., Any], *arrays: Array) -> "Block":
        """Return a block of ``function(entry, *arrays)``; they broadcast against it."""

    @abstractmethod
    def carrying(self, axis: int, parameters: Array) -> "Block":
        """Return a block that also passes each entry's parameter to an `Entrywise`."""

    def with_basis(self, matrix: csr_array) -> "Block":
        """Return a block that takes effects, for a design matrix of its samples."""
        block = copy.copy(self)
        block.basis = Basis(matrix)
        return block

    def less(self, offsets: Sequence[Array], effects: Array | None = None) -> "Block":
        """Return the block less arrays that broadcast against it, and any effects."""
        block = self.map(lambda *each: reduce(operator.sub, each), *offsets)
        if effects is not None:
            block._subtract(effects)
        return block

    def _subtract(self, effects: Array) -> None:
        """Take effects from a block that has just been made by `map`."""
        raise NotImplementedError

    @abstractmethod
    def faded(self, full_weight: float) -> "Block":
        """Return a block without weights, whose light entries are nearer to zero.

        Only such a block need answer `gram_product` and `project`.
        """


def carry_out(plans: list[Any]) -> list[Any]:
    """Return the results of several blocks' plans, from one round on a cluster."""
    if not any(hasattr(plan, "dask") for plan in plans):
        return plans
    import dask

    return list(dask.compute(*plans, traverse=False))


def in_backend(
    name: str, function: Callable[_Arguments, _Result]
) -> Callable[_Arguments, _Result]:
    """Return a function that runs with one of TensorLy's backends, whichever is set."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if tl.get_backend() == name:
            return function(*args, **kwargs)

        def call() -> _Result:
            tl.set_backend(name, local_threadsafe=True)
            return function(*args, **kwargs)

        # A thread that has had a backend of its own never follows the global one again.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(copy_context().run, call).result()

    return wrapper


def in_numpy(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a function with TensorLy's NumPy backend."""
    return in_backend("numpy", function)


def products_of_others(matrices: Sequence[Array]) -> list[Array]:
    """Return, for each matrix, the entry-wise product of all the others."""
    return [
        reduce(np.multiply, [*matrices[:i], *matrices[i + 1 :]])
        for i in range(len(matrices))
    ]


def shared_gram(factors: Factors, axis: int) -> Array:
    """Return the normal matrix of every row, in a block whose cells count alike."""
    return reduce(np.multiply, [f.T @ f for i, f in enumerate(factors) if i != axis])


def even_products(matrices: Factors) -> list[Array]:
    """Return `Block.curvature_products` for a curvature of one in every cell."""
    return products_of_others([column_sums(m)[None] for m in matrices])


def fading(weights: Any, full_weight: float) -> Any:
    """Return what `Block.faded` multiplies the entries by."""
    return tl.clip(weights / full_weight, None, 1) ** 0.5


def pair_products(factor: Any) -> Any:
    """Return the products of a factor's columns in pairs, each pair once."""
    first, second = np.triu_indices(factor.shape[1])
    return factor[:, first] * factor[:, second]


def unpack_pairs(pairs: Array, rank: int) -> Array:
    """Return symmetric matrices from rows ordered as by `pair_products`."""
    first, second = np.triu_indices(rank)
    position = np.empty((rank, rank), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return pairs[:, position]
