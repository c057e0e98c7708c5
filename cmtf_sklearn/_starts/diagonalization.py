"""Turn singular vectors into components, by simultaneous diagonalization.

Singular vectors span the factors but mix their columns. Two slices of a tensor,
``A @ diag(c) @ B.T`` for two different `c`, undo the mix: the eigenvectors of one
times the inverse of the other are the columns of `A`. This is exact on exact
data of the right rank, and saves most of a solver's iterations on noisy data.
"""

import numpy as np

from .._core.support import Array
from .._objective.objective import Objective


def unmixed(objective: Objective, bases: list[Array], rank: int) -> list[Array]:
    """Return the bases, with those of the largest suitable tensor unmixed."""
    for index in np.argsort(-objective.shares):
        term, slots = objective.terms[index], objective.slots[index]
        its_bases = [bases[slot][:, :rank] for slot in slots[: len(term.modes)]]
        widths = sorted((basis.shape[1] for basis in its_bases), reverse=True)
        if len(widths) < 3 or widths[1] < rank or widths[2] < 2:
            continue
        if (core := term.block.project(its_bases)) is not None:
            turns = zip(slots, its_bases, _unmix(core), strict=False)
            turned = {slot: basis @ turn for slot, basis, turn in turns}
            return [turned.get(slot, basis) for slot, basis in enumerate(bases)]
    return bases


def _unmix(core: Array) -> list[Array]:
    """Return the CP factors of a small tensor whose two longest axes are its rank."""
    order = np.argsort(np.negative(core.shape), kind="stable")
    core = core.transpose(order)
    rank = len(core)
    slices = core.reshape(rank * rank, -1)
    first, second = (slices @ _leading(slices.T, 2)).T.reshape(2, rank, rank)
    values, vectors = np.linalg.eig(second @ np.linalg.pinv(first))
    # Noise can join two columns into a complex pair, whose parts still span them.
    leading = np.where(values.imag < 0, vectors.imag, vectors.real)
    parts = np.tensordot(np.linalg.pinv(leading), core, axes=1)  # each of rank one
    factors = [leading] + [
        np.hstack([_leading(np.moveaxis(part, axis, 0), 1) for part in parts])
        for axis in range(core.ndim - 1)
    ]
    return [factors[axis] for axis in np.argsort(order)]


def _leading(array: Array, count: int) -> Array:
    """Return the leading singular vectors of an array's first axis."""
    return np.linalg.svd(array.reshape(len(array), -1), full_matrices=False)[0][
        :, :count
    ]
