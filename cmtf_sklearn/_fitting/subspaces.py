"""The leading singular vectors of each mode."""

import numpy as np

from .._objective.objective import Objective
from .._support import Array

# Vectors beyond the rank: they catch what noise pushed out of the leading ones.
OVERSAMPLING = 4
# Up to this size a mode's whole Gram matrix costs less than iterating.
_LARGEST_EXACT = 256
_ITERATIONS = 3


def leading_subspaces(objective: Objective, rank: int) -> list[Array]:
    """Return, for each mode, the left singular vectors of all its unfoldings."""
    return [
        _leading_vectors(objective, slot, rank + OVERSAMPLING)
        for slot in range(len(objective.modes))
    ]


def _leading_vectors(objective: Objective, slot: int, count: int) -> Array:
    size = int(objective.lengths[slot])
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
        vectors = np.linalg.eigh(gram_times(None))[1][:, : -count - 1 : -1]
    else:
        # A fixed seed: the SVD start is the same whatever the random_state.
        image = np.random.default_rng(0).standard_normal((size, count + OVERSAMPLING))
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(image)[0]
            image = gram_times(basis)
        leading = np.linalg.eigh(basis.T @ image)[1][:, : -count - 1 : -1]
        vectors = np.linalg.qr(image @ leading)[0]
    return vectors * np.where((vectors**3).sum(axis=0) < 0, -1, 1)
