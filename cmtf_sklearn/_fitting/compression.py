"""A small stand-in for a large problem: the blocks within their leading subspaces."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._blocks.in_memory import dense_block
from .._core.support import Array
from .._objective.design import Design
from .._objective.objective import Objective
from .starts import svd_start
from .subspaces import Subspaces

# Below this many cells an evaluation costs little more than Python's overhead.
_FEWEST_CELLS = 200_000


@dataclass(frozen=True)
class Compression:
    """A least-squares problem projected onto one basis for each mode."""

    objective: Objective
    bases: list[Array]

    @property
    def axes(self) -> list[Array]:
        """The `bases` as the small problem sees them."""
        return [np.eye(basis.shape[1]) for basis in self.bases]

    def start(self, subspaces: Subspaces, rank: int) -> Array:
        """Return the small problem's SVD start, given the large one's subspaces."""
        return svd_start(self.objective, subspaces._replace(bases=self.axes), rank)

    def expand(self, x: Array) -> Array:
        """Return a point of the small problem as one of the large."""
        slots = self.objective.split(x)
        factors = [basis @ slot for basis, slot in zip(self.bases, slots, strict=False)]
        return self.objective.join([*factors, *slots[len(factors) :]])


def compress(objective: Objective, bases: list[Array]) -> Compression | None:
    """Project a least-squares problem, or return None if that would not pay."""
    by_term = [
        [bases[objective.modes.index(m)] for m in t.modes] for t in objective.terms
    ]
    cells = sum(math.prod(term.block.shape) for term in objective.terms)
    core_cells = sum(math.prod(basis.shape[1] for basis in each) for each in by_term)
    if objective.nonnegative or cells < max(_FEWEST_CELLS, 4 * core_cells):
        return None
    terms = []
    for term, its_bases in zip(objective.terms, by_term, strict=True):
        core = term.block.project(its_bases)
        if core is None:
            return None
        # Scaled so that a block with missing cells keeps its share of the fit.
        block = dense_block(core / math.sqrt(term.block.density))
        design, scale = Design(block.shape), math.sqrt(term.energy)
        terms.append(replace(term, block=block, design=design, scale=scale))
    return Compression(Objective(terms, sparsity=objective.sparsity), bases)
