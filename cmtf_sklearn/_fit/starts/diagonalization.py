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
from ..._model.objective.term import CPTerm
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
        term = objective.terms[index]
        modes = [use.variable for use in term.axis_uses]
        its_bases = [bases[mode][:, :rank] for mode in modes]
        widths = sorted((basis.shape[1] for basis in its_bases), reverse=True)
        if len(widths) < 3 or widths[1] < rank or widths[2] < 2:
            continue
        if (core := term.cells.project(its_bases)) is not None:
            factors = _unmix(core)
            if term.block.n_observed >= _LARGE:
                factors = _fitted(core, factors)
            turned = list(bases)
            for mode, basis, turn in zip(modes, its_bases, factors, strict=True):
                turned[mode] = np.hstack([basis @ turn, bases[mode][:, rank:]])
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
    term = CPTerm(
        name="core",
        modes=modes,
        block=block,
        design=Design(core.shape),
        scale=energy**0.5,
        energy=energy,
    )
    objective = Objective([term])
    run = Run(lbfgs, tol=1e-4, max_iter=100)
    return objective.split(run.minimize(objective, from_factors(objective, factors)).x)


def _leading(array: Array, count: int) -> Array:
    """Return the leading singular vectors of an array's first axis."""
    vectors = np.linalg.svd(array.reshape(len(array), -1), full_matrices=False)[0]
    return vectors[:, :count]
