"""Turn singular vectors into components, by simultaneous diagonalization.

Singular vectors span the factors but mix their columns. Two slices of a tensor,
``A @ diag(c) @ B.T`` for two different `c`, undo the mix: the eigenvectors of one
times the inverse of the other are the columns of `A`. This is exact on exact
data of the right rank, and saves most of a solver's iterations on noisy data.
"""

import numpy as np

from ..._blocks.in_memory import dense_block
from ..._model.objective.design import Design
from ..._model.objective.objective import Objective
from ..._model.objective.term import Term
from ..._utils.support import Array
from ..solvers.lbfgs import lbfgs
from ..solvers.stopping import Run
from .points import from_factors

# From this many entries on, iterations on the core cost less than those on the tensor
# that they save. Correlated factors are then found three times as fast.
_LARGE = 200_000


def unmixed(objective: Objective, bases: list[Array], rank: int) -> list[Array]:
    """Return the bases, with the first vectors of the largest tensor unmixed."""
    for index in np.argsort(-objective.shares):
        term, slots = objective.terms[index], objective.slots[index]
        its_bases = [bases[slot][:, :rank] for slot in slots[: len(term.modes)]]
        widths = sorted((basis.shape[1] for basis in its_bases), reverse=True)
        if len(widths) < 3 or widths[1] < rank or widths[2] < 2:
            continue
        if (core := term.block.project(its_bases)) is not None:
            factors = _unmix(core)
            if term.block.n_observed >= _LARGE:
                factors = _fitted(core, factors)
            turns = zip(slots, its_bases, factors, strict=False)
            turned = list(bases)
            for slot, basis, turn in turns:
                turned[slot] = np.hstack([basis @ turn, bases[slot][:, rank:]])
            return turned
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


def _fitted(core: Array, factors: list[Array]) -> list[Array]:
    """Return the least-squares CP factors of a core, from a start."""
    block, modes = dense_block(core), tuple(map(str, range(core.ndim)))
    energy = block.sum_of_squares
    objective = Objective(
        [Term("", modes, block, Design(core.shape), energy**0.5, energy)]
    )
    run = Run(lbfgs, tol=1e-4, max_iter=100)
    return objective.split(run.minimize(objective, from_factors(objective, factors)).x)


def _leading(array: Array, count: int) -> Array:
    """Return the leading singular vectors of an array's first axis."""
    return np.linalg.svd(array.reshape(len(array), -1), full_matrices=False)[0][
        :, :count
    ]
