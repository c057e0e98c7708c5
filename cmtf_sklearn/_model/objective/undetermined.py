"""Find loadings that a pattern of holes leaves undetermined."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._blocks.base import even_products
from ..._blocks.losses import SQUARED
from ..._utils.algebra import TINY, column_squares, total
from ..._utils.support import Array
from .objective import Objective
from .variables import Variable

# A loading is hidden if the entries at its index show less than this share of what as
# many entries at random would. With few entries, that can be chance.
_HIDDEN, _FEWEST = 0.01, 50
# It matters if the hidden loadings hold this share of a column's sum of squares.
_SHARE = 0.05
# Nobody reads a component that has less than this share of its blocks' sums of squares.
_WEAK = 0.005


class Undetermined(NamedTuple):
    """Some loadings of one component."""

    mode: str
    component: int
    #: Their indices, from the largest loading down, and their share of its squares.
    indices: Array
    share: float


def undetermined(
    objective: Objective, values: Sequence[Array]
) -> Iterator[Undetermined]:
    """Yield large loadings at indices where the holes hide their component."""
    for mode, factor in objective.mode_factors.items():
        blocks = [objective.terms[use.term].block for use in factor.uses]
        is_tied = factor.smoothness or factor.is_mapped or factor.is_held
        # A matrix's holes hide a component only from samples that hardly have it.
        if is_tied or any(b.density == 1 or len(b.shape) < 3 for b in blocks):
            continue
        rows = values[factor.number]
        is_hidden = _is_hidden(objective, factor, values)
        shares = column_squares(rows * is_hidden) / (column_squares(rows) + TINY)
        sizes = [
            objective.terms[u.term].overlaps(values).diagonal() for u in factor.uses
        ]
        shares[np.max(sizes, axis=0) < _WEAK] = 0
        shares[: factor.constraint.n_known] = 0
        for component in np.flatnonzero(shares > _SHARE).tolist():
            indices = np.flatnonzero(is_hidden[:, component])
            indices = indices[np.argsort(-abs(rows[indices, component]))]
            yield Undetermined(mode, component, indices, float(shares[component]))


def _is_hidden(
    objective: Objective, factor: Variable, values: Sequence[Array]
) -> Array:
    shown, expected, counts = [], [], []
    for use in factor.uses:
        term = objective.terms[use.term]
        squares = [each**2 for each in term.seen(values)[: len(term.modes)]]
        ones = [np.ones((len(each), 1)) for each in squares]
        both = list(map(np.hstack, zip(squares, ones, strict=True)))
        seen = term.block.curvature_products(ones, SQUARED, both)[use.place]
        whole = even_products(both)[use.place]
        shown.append(seen[:, :-1])
        expected.append(whole[:, :-1] * seen[:, -1:] / whole[:, -1:])
        counts.append(term.block.row_counts[use.place][:, None])
    return (total(shown) < _HIDDEN * total(expected)) & (total(counts) >= _FEWEST)
