"""The leading singular vectors of each mode."""

import math
import operator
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
_SHARP_DROP = 4.0
# A block with a smaller share observed has singular values barely above the noise.
_THIN = 0.03
_THIN_ITERATIONS = 12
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
    #: How many components show before a sharp drop, and whether the rest is noise.
    shown: int
    shown_is_all: bool


def leading_subspaces(objective: Objective, rank: int) -> Subspaces:
    """Return a few more than `rank` leading vectors of each mode."""
    slots = range(len(objective.modes))
    levels = [_levelling(objective, slot) for slot in slots]
    objective = objective.with_terms(
        [
            _tamed(term, [levels[slot] for slot in own[: len(term.modes)]])
            for term, own in zip(objective.terms, objective.slots, strict=True)
        ]
    )
    found = [_leading_vectors(objective, slot, rank + OVERSAMPLING) for slot in slots]
    bases = [
        vectors if level is None else np.linalg.qr(vectors * level[:, None])[0]
        for (vectors, _), level in zip(found, levels, strict=True)
    ]
    squares = [each for _, each in found]
    drops = list(map(_drops, squares))
    clear = [each[rank - 1] > _SHARP_DROP for each in drops if len(each) > rank]
    sharp = [np.flatnonzero(each[:rank] > _SHARP_DROP) for each in drops]
    shown = [int(each.max(initial=-1)) + 1 for each in sharp]
    is_all = all(
        _rest_is_noise(objective, index, squares, shown)
        for index in range(len(objective.terms))
    )
    if not is_all:
        # Missing cells make later drops by chance, and absent blocks in shared modes.
        shown = [
            int(drops[slot][:rank].argmax()) + 1
            for slot in slots
            if sharp[slot].size and objective.incidence[:, slot].sum() == 1
        ]
        shown = [int(np.median(shown))] if shown else [0]
    return Subspaces(
        list(map(_signed, bases)),
        rank_is_clear=bool(clear) and all(clear),
        is_even=all(level is None for level in levels),
        shown=max(shown),
        shown_is_all=is_all,
    )


def _drops(squares: Array) -> Array:
    """Return how many times each squared singular value is the next."""
    # Past a mode's true rank, exact data has only rounding left to compare.
    return squares[:-1] / np.maximum(abs(squares[1:]), 1e-7 * abs(squares[0]) + 1e-200)


def _rest_is_noise(
    objective: Objective, index: int, squares: list[Array], shown: list[int]
) -> bool:
    """Tell whether a block's own modes show only white noise after their drops."""
    block, slots = objective.terms[index].block, objective.slots[index]
    own = [s for s in slots[: len(block.shape)] if objective.incidence[:, s].sum() == 1]
    if not (own and block.is_even):
        return False
    for slot in own:
        count, size = shown[slot], objective.lengths[slot]
        rows, columns = size - count, block.n_observed // size - count
        if min(count, rows - 2, columns - 2) < 1:
            return False
        variance = (
            (objective.shares[index] - squares[slot][:count].sum()) / rows / columns
        )
        # The largest eigenvalue of noise, plus three of Tracy and Widom's deviations.
        edge = math.sqrt(rows) + math.sqrt(columns)
        edge *= edge + 3 * (rows**-0.5 + columns**-0.5) ** (1 / 3)
        if (
            not squares[slot][count] <= variance * edge
            or variance < 1e-7 / rows / columns
        ):
            return False
    return True


def _levelling(objective: Objective, slot: int) -> Array | None:
    """Return the inverse root of how well each row is observed; None if all alike.

    Singular vectors would otherwise tell how popular a row is. Scaling the data by
    this evens the noise, and scaling the vectors by it again undoes the rest.
    """
    coverage = np.zeros(objective.lengths[slot])
    for index, axis in objective.users(slot):
        counts = objective.terms[index].block.row_counts[axis]
        coverage += objective.shares[index] * counts / counts.mean()
    if coverage.std() <= _UNEVEN * coverage.mean():
        return None
    return (coverage / coverage.mean() + 0.1) ** -0.5


def _signed(vectors: Array) -> Array:
    return vectors * np.where((vectors**3).sum(axis=0) < 0, -1, 1)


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
        if block.density < 1:
            zeros = [np.zeros((length, 1)) for length in block.shape]
            squares = block.row_sums(axis, lambda x, m: x * x, zeros)
            excess[:, 0] += weight * (1 - block.density) * squares

    def gram_times(basis: Array | None) -> Array:
        product = -excess * (np.eye(size) if basis is None else basis)
        for block, axis, weight in unfoldings:
            product += weight * block.gram_product(axis, basis)
        return product

    if size <= max(_LARGEST_EXACT, 2 * count):
        squares, vectors = _leading_eigenpairs(gram_times(None), count)
    else:
        # A fixed seed: the SVD start is the same whatever the random_state.
        image = np.random.default_rng(0).standard_normal((size, count + OVERSAMPLING))
        thin = any(_is_thin(block) for block, _, _ in unfoldings)
        for _ in range(_THIN_ITERATIONS if thin else _ITERATIONS):
            basis = np.linalg.qr(image)[0]
            del image  # for a long mode, these arrays are most of a fit's memory
            image = gram_times(basis)
        squares, leading = _leading_eigenpairs(basis.T @ image, count)
        vectors = np.linalg.qr(image @ leading)[0]
    return vectors, squares


def _leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]
