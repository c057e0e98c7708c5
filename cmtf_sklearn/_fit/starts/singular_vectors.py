"""The leading singular vectors of each mode's unfoldings, side by side."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._model.objective.objective import Objective
from ..._model.objective.term import Term
from ..._model.objective.variables import Variable
from ..._utils.algebra import TINY
from ..._utils.support import Array

# Vectors beyond the rank: they catch what noise pushed out of the leading ones.
_OVERSAMPLING = 4
# Up to this size a mode's whole Gram matrix costs less than iterating.
_LARGEST_EXACT = 256
# A block with a smaller share observed has singular values barely above the noise.
# Without clipping and more power steps, a third of thin tensors are not recovered.
_THIN = 0.03
_POWER_STEPS, _THIN_POWER_STEPS = 3, 8


class Spectrum(NamedTuple):
    """One mode's left singular vectors, and their squared singular values."""

    vectors: Array
    values: Array


def leading_spectra(
    objective: Objective, rank: int, modes: Iterable[str]
) -> list[Spectrum]:
    """Return a few more than `rank` of some modes' singular vectors."""
    objective = objective.with_terms(_clipped(term) for term in objective.terms)
    factors = objective.mode_factors
    return [_spectrum(objective, factors[mode], rank + _OVERSAMPLING) for mode in modes]


def _clipped(term: Term) -> Term:
    """Clip a thin block, in which each large entry would make a singular vector."""
    if term.block.density >= _THIN or term.energy == 0:
        return term
    bound = math.sqrt(term.energy / term.block.n_observed)
    block = term.cells.map(lambda x: tl.clip(x, -bound, bound))
    weight = term.weight * term.energy / block.sum_of_squares
    return replace(term, block=block, energy=block.sum_of_squares, weight=weight)


def _spectrum(objective: Objective, factor: Variable, count: int) -> Spectrum:
    size, unfoldings = factor.length, []
    # Missing cells thin a Gram matrix's diagonal less than the rest of it.
    excess = np.zeros((size, 1))
    for use in factor.uses:
        term, axis = objective.terms[use.term], use.place
        block = term.cells
        weight = term.weight / objective.unit / block.density
        unfoldings.append((block, axis, weight))
        # Equal counts tell that whole fibres are missing, which thins it evenly.
        if not block.is_even_where_present and np.ptp(block.row_counts[axis]):
            zeros = term.design.offsets_alone(())
            squares = block.row_sums(axis, lambda x, m: x * x, zeros)
            excess[:, 0] += weight * (1 - block.density) * squares

    def gram_times(basis: Array | None) -> Array:
        product = -excess * (np.eye(size) if basis is None else basis)
        for block, axis, weight in unfoldings:
            product += weight * block.gram_product(axis, basis)
        return product

    if size <= max(_LARGEST_EXACT, 2 * count):
        vectors, values = _leading_eigenpairs(gram_times(None), count)
    else:
        thin = any(block.density < _THIN for block, _, _ in unfoldings)
        steps = _THIN_POWER_STEPS if thin else _POWER_STEPS
        vectors, values = _subspace_iteration(gram_times, size, count, steps)
    # A sign that depends on neither the order of the rows nor LAPACK.
    skews = np.einsum("ir,ir,ir->r", vectors, vectors, vectors)
    return Spectrum(vectors * np.where(skews < 0, -1, 1), values)


def _subspace_iteration(
    times: Callable[[Array], Array], size: int, count: int, steps: int
) -> tuple[Array, Array]:
    # A fixed seed: the SVD start is the same whatever the random_state.
    image = np.random.default_rng(0).standard_normal((size, count + _OVERSAMPLING))
    for _ in range(steps):
        basis = _orthonormal(image)
        image = times(basis)
    leading, values = _leading_eigenpairs(basis.T @ image, count)
    return _orthonormal(image @ leading), values


def _orthonormal(columns: Array) -> Array:
    """Return the Q of a QR decomposition, up to signs."""
    # Through the Gram matrix it is ten times as fast, where that is accurate.
    gram = columns.T @ columns
    norms = np.sqrt(gram.diagonal()) + TINY
    gram /= norms * norms[:, None]
    if np.linalg.eigvalsh(gram)[0] < 1e-6:
        return np.linalg.qr(columns)[0]
    return columns @ (np.linalg.inv(np.linalg.cholesky(gram)) / norms).T


def _leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, ::-1][:, :count], values[::-1][:count]
