"""How much freedom a model has in each block, which sets the adaptive ridge."""

import numpy as np

from .._objective.objective import Objective
from .._objective.term import Term
from .._support import Array


def degrees_of_freedom(objective: Objective, x: Array) -> Array:
    """Return how many of the parameters each block determines.

    The rows of a shared factor are divided by how firmly each block holds them.
    """
    curvatures = objective.curvatures(x)
    total = curvatures.sum(axis=0)
    diagonal = np.einsum("srr->sr", total)
    diagonal += 1e-9 * diagonal + 1e-200
    held = np.einsum("tsij,sji->ts", curvatures, np.linalg.inv(total))
    rows = np.zeros_like(held)
    for index, (term, slots) in enumerate(
        zip(objective.terms, objective.slots, strict=True)
    ):
        for slot, counts in zip(slots, term.block.row_counts, strict=False):
            rows[index, slot] = np.count_nonzero(counts)
    return (held * rows).sum(axis=1)


def cancellation(term: Term, factors: list[Array]) -> float:
    """Return how many times larger the components are than their sum, at least 1.

    The ridge is raised by as much, because such a fit is heading for degeneracy.
    """
    overlaps = np.prod([factor.T @ factor for factor in factors], axis=0)
    return max(np.trace(overlaps) / max(overlaps.sum(), term.scale**2, 1e-300), 1)


def restraint(objective: Objective, index: int) -> float:
    """Return by what a matrix's ridge is lowered, beside much smaller tensors.

    Only the tensors fix the rotation of the components, and the ridge must not
    outweigh them. Where cells are missing it is needed all the same.
    """
    term, share = objective.terms[index], objective.shares[index]
    anchors = objective.shares @ [len(other.modes) > 2 for other in objective.terms]
    if len(term.modes) > 2 or not 0 < 2 * anchors < share:
        return 1.0
    return 1 - term.block.density * (1 - 2 * anchors / share)


def doubt(parameters_per_entry: float, density: float) -> float:
    """Return the least noise to assume, as a share of the data.

    A block that is mostly missing, with under two entries for each parameter,
    can be fitted exactly by a wrong model. Its residual proves nothing.
    """
    return min(max(2 * parameters_per_entry - 1, 0), 1) ** 2 * max(1 - 2 * density, 0)
