"""The leading singular vectors of each mode."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._blocks.base import Block
from .._core.algebra import along
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.term import Term

# Vectors beyond the rank: they catch what noise pushed out of the leading ones.
OVERSAMPLING = 4
# Up to this size a mode's whole Gram matrix costs less than iterating.
_LARGEST_EXACT = 256
_ITERATIONS = 3
_SHARP_DROP, _TO_ZERO = 4.0, 1e4
# A block with a smaller share observed has singular values barely above the noise.
_THIN = 0.03
_THIN_ITERATIONS = 7
# Rows are observed unevenly if their counts vary by more than this share.
_UNEVEN = 0.3


class Subspaces(NamedTuple):
    """For each mode, the left singular vectors of all its unfoldings side by side."""

    bases: list[Array]
    #: Whether every mode's singular values drop sharply right after the rank, so
    #: that no component is spare.
    rank_is_clear: bool
    #: Whether the rows of each mode are observed about equally often.
    is_even: bool
    #: How many components show before a sharp drop.
    shown: int
    #: If the rest is white noise, the most of the weighted energy that it can be.
    noise: float | None


def leading_subspaces(objective: Objective, rank: int) -> Subspaces:
    """Return a few more than `rank` leading vectors of each mode."""
    slots = range(len(objective.modes))
    levels = [_levelling(objective, slot) for slot in slots]
    shares = objective.shares
    objective = objective.with_terms(
        [
            _tamed(term, [levels[slot] for slot in own[: len(term.modes)]])
            for term, own in zip(objective.terms, objective.slots, strict=True)
        ]
    )
    found = [_leading_vectors(objective, slot, rank + OVERSAMPLING) for slot in slots]
    bases = [
        vectors if level is None else _orthonormal(vectors * level[:, None])
        for (vectors, _), level in zip(found, levels, strict=True)
    ]
    squares = [each for _, each in found]
    drops = list(map(_drops, squares))
    # A mode's very last singular value is often small by chance, but seldom zero.
    telling = [d for d in drops if len(d) > rank or (d[rank - 1 :] > _TO_ZERO).any()]
    clear = [each[rank - 1] > _SHARP_DROP for each in telling]
    sharp = [np.flatnonzero(each[:rank] > _SHARP_DROP) for each in drops]
    last = [int(each.max(initial=-1)) + 1 for each in sharp]
    own = [slot for slot in slots if objective.incidence[:, slot].sum() == 1]
    shown = max((last[slot] for slot in own), default=0)
    counts = [count or shown for count in last]
    noise = [_white_share(objective, i, squares, counts) for i in range(len(shares))]
    # Only a shared mode tells whether the blocks' components are the same ones.
    shared = [sharp[s][sharp[s] + 1 >= shown] + 1 for s in slots if s not in own]
    # Missing cells make later drops by chance, and absent samples in shared modes.
    if is_white := all(noise):
        which = -1 if all(term.block.is_even for term in objective.terms) else 0
        shown = max([shown, *(int(each[which]) for each in shared if each.size)])
    else:
        steepest = [int(drops[s][:rank].argmax()) + 1 for s in own if last[s]]
        shown = int(np.median(steepest or [0]))
    return Subspaces(
        list(map(_signed, bases)),
        rank_is_clear=bool(clear) and all(clear),
        is_even=all(level is None for level in levels),
        shown=shown,
        noise=float(np.dot(noise, shares)) if is_white else None,
    )


def _drops(squares: Array) -> Array:
    """Return how many times each squared singular value is the next."""
    # Past a mode's true rank, exact data has only rounding left to compare.
    return squares[:-1] / np.maximum(abs(squares[1:]), 1e-7 * abs(squares[0]) + 1e-200)


def _white_share(
    objective: Objective, index: int, squares: list[Array], counts: list[int]
) -> float:
    """Return the most of a block's energy that is left by a fit of its signal.

    It is zero unless its own modes show only white noise after `counts` components.
    """
    block, slots = objective.terms[index].block, objective.slots[index]
    own = [s for s in slots[: len(block.shape)] if objective.incidence[:, s].sum() == 1]
    rank, most = max((counts[slot] for slot in own), default=0), 0.0
    if not (rank and block.is_even_where_present and objective.shares[index]):
        return 0.0
    spare = block.n_observed - rank * sum(objective.lengths[slot] for slot in own)
    for slot in own:
        count, size = counts[slot], objective.lengths[slot]
        rows, columns = size - count, block.n_observed // size - count
        if min(rows, columns) < 3:
            continue
        shares = squares[slot] * block.density / objective.shares[index]
        variance = (1 - shares[:count].sum()) / rows / columns
        # The largest eigenvalue of noise, plus three of Tracy and Widom's deviations.
        edge = math.sqrt(rows) + math.sqrt(columns)
        edge *= edge + 3 * (rows**-0.5 + columns**-0.5) ** (1 / 3)
        if not shares[count] <= variance * edge or variance < 1e-7 / rows / columns:
            return 0.0
        most = max(most, variance * (spare + 2 * edge))
    return most


def _levelling(objective: Objective, slot: int) -> Array | None:
    """Return the inverse root of how well each row is observed; None if all alike.

    Singular vectors would otherwise tell how popular a row is. Scaling the data by
    this evens the noise, and scaling the vectors by it again undoes the rest.
    """
    coverage = np.zeros(objective.lengths[slot])
    for index, axis in objective.users[slot]:
        counts = objective.terms[index].block.row_counts[axis]
        coverage += objective.shares[index] * counts / counts.mean()
    if coverage.std() <= _UNEVEN * coverage.mean():
        return None
    return (coverage / coverage.mean() + 0.1) ** -0.5


def _signed(vectors: Array) -> Array:
    return vectors * np.where(np.einsum("ir,ir,ir->r", *[vectors] * 3) < 0, -1, 1)


def _tamed(term: Term, levels: list[Array | None]) -> Term:
    """Level a block, and clip a thin one, or a large entry would make a vector."""
    block, order = term.block, len(levels)
    if term.energy == 0:
        return term
    if _is_thin(block):
        bound = math.sqrt(term.energy / block.n_observed)
        block = block.map(lambda x: tl.clip(x, -bound, bound))
    if by := [along(v, axis, order) for axis, v in enumerate(levels) if v is not None]:
        block = block.map(lambda *each: reduce(operator.mul, each), *by)
    squares = block.sum_of_squares
    return replace(
        term, block=block, energy=squares, weight=term.weight * term.energy / squares
    )


def _is_thin(block: Block) -> bool:
    return block.density < _THIN


def _leading_vectors(
    objective: Objective, slot: int, count: int
) -> tuple[Array, Array]:
    """Return singular vectors and their squared singular values, largest first."""
    size = objective.lengths[slot]
    unfoldings = [
        (term.block, axis, share / term.energy / term.block.density)
        for term, share in zip(objective.terms, objective.shares, strict=True)
        for axis, mode in enumerate(term.modes)
        if mode == objective.modes[slot] and share > 0
    ]
    # Missing cells thin a Gram matrix's diagonal less than the rest of it.
    excess = np.zeros((size, 1))
    for block, axis, weight in unfoldings:
        # Equal counts tell that whole fibres are missing, which thins it evenly.
        if not block.is_even_where_present and np.ptp(block.row_counts[axis]):
            zeros = [np.zeros((length, 1)) for length in block.shape]
            squares = block.row_sums(axis, lambda x, m: x * x, zeros)
            excess[:, 0] += weight * (1 - block.density) * squares

    def gram_times(basis: Array | None) -> Array:
        product = -excess * (np.eye(size) if basis is None else basis)
        for block, axis, weight in unfoldings:
            product += weight * block.gram_product(axis, basis)
        return product

    if size <= max(_LARGEST_EXACT, 2 * count):
        return _leading_eigenpairs(gram_times(None), count)
    thin = any(_is_thin(block) for block, _, _ in unfoldings)
    return _by_iteration(
        gram_times, size, count, _THIN_ITERATIONS if thin else _ITERATIONS
    )


def _by_iteration(
    times: Callable[[Array], Array], size: int, count: int, iterations: int
) -> tuple[Array, Array]:
    """Return leading eigenvectors and eigenvalues, by power steps with momentum."""
    # A fixed seed: the SVD start is the same whatever the random_state.
    basis = np.random.default_rng(0).standard_normal((size, count + OVERSAMPLING))
    basis, before = _orthonormal(basis), None
    for step in range(2, iterations + 1):
        image = times(basis)
        if before is not None:
            # The least vector shows where the noise ends, and the best step follows.
            before *= np.linalg.eigvalsh(image.T @ image)[0] / 4
            image -= before
        before, basis = basis, _orthonormal(image)
        # For a long mode, these arrays are most of a fit's memory.
        wanted = iterations > max(step, _ITERATIONS)
        before = before @ np.linalg.pinv(basis.T @ image) if wanted else None
        del image
    image = times(basis)
    leading, squares = _leading_eigenpairs(basis.T @ image, count)
    del basis
    return _orthonormal(image @ leading), squares


def _orthonormal(columns: Array) -> Array:
    """Return the Q of a QR decomposition, up to signs."""
    # Through the Gram matrix it is ten times as fast, where that is accurate.
    gram = columns.T @ columns
    norms = np.sqrt(gram.diagonal()) + 1e-150
    gram /= norms * norms[:, None]
    if np.linalg.eigvalsh(gram)[0] < 1e-6:
        return np.linalg.qr(columns)[0]
    return columns @ (np.linalg.inv(np.linalg.cholesky(gram)) / norms).T


def _leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, ::-1][:, :count], values[::-1][:count]
