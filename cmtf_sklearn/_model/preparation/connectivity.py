"""Whether the observed entries link all indices to each other."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._blocks.losses import SQUARED
from ..._utils.algebra import total
from ..._utils.support import Array
from ..objective.objective import Objective

# Smaller islands than this share of the entries are usual in ratings, and harmless.
_ISLANDS = 0.02
# Entries that take more steps to reach are given the benefit of the doubt.
_MAX_STEPS = 30


def unconnected_modes(objective: Objective) -> list[str]:
    """Return the modes whose indices fall into parts that no entry links.

    One part's rows can then grow as another mode's shrink, with no change in the fit.
    A tensor's further mode does not prevent that. So there is one search through all
    modes, and one without each mode that only tensors have.
    """
    terms, n_modes = objective.terms, len(objective.modes)
    if all(term.block.density == 1 for term in terms):
        return []
    factors = objective.mode_factors.values()
    counts = [
        total(u.curvature(terms[u.term].block.row_counts[u.place]) for u in factor.uses)
        for factor in factors
    ]
    skippable = [
        factor.number
        for factor in factors
        if all(len(terms[use.term].modes) > 2 for use in factor.uses)
    ]
    # For each mode, a column for each search.
    counted = np.not_equal.outer(range(n_modes), [-1, *skippable])
    reached: list[Array] = [
        np.zeros((len(each), counted.shape[1]), bool) for each in counts
    ]
    for search, kept in enumerate(counted.T):
        for mode in _one_of_each_group(objective, kept):
            reached[mode][counts[mode].argmax(), search] = True
    for _ in range(_MAX_STEPS):
        before = sum(map(np.count_nonzero, reached))
        _spread(objective, reached, counted)
        pairs = zip(counts, reached, strict=True)
        apart = counted & [c @ ~each > _ISLANDS * c.sum() for c, each in pairs]
        if not apart.any():
            return []
        if sum(map(np.count_nonzero, reached)) == before:
            first_failed = apart.any(axis=0).argmax()
            return np.compress(apart[:, first_failed], objective.modes).tolist()
    return []


def _one_of_each_group(objective: Objective, kept: Array) -> Array:
    """Return one of the kept modes from each group that the blocks join."""
    has = kept * (objective.incidence[:, : len(kept)] > 0)
    groups = connected_components(has.T @ has)[1]
    firsts = np.unique(groups, return_index=True)[1]
    return firsts[kept[firsts]]


def _spread(objective: Objective, reached: list[Array], counted: Array) -> None:
    """Add the indices that share an entry with one that has been reached."""
    for term in objective.terms:
        order, n_searches = len(term.modes), counted.shape[1]
        # Each axis is the source in a set of columns, where the other axes have ones.
        sources = []
        for use, size in zip(term.axis_uses, term.block.shape, strict=True):
            columns = np.ones((size, order, n_searches))
            columns[:, use.place] = use.variances(reached[use.variable])
            sources.append(columns.reshape(size, -1))
        nothing = [np.zeros((size, 1)) for size in term.block.shape]
        parts = term.block.curvature_products(nothing, SQUARED, sources)
        for use, part in zip(term.axis_uses, parts, strict=True):
            part = use.curvature(part).reshape(-1, order, n_searches)
            found = np.delete(part, use.place, axis=1).any(axis=1)
            factor = objective.variables[use.variable]
            if factor.smoothness or factor.is_held:  # its rows are tied
                found = found.any(axis=0)
            reached[use.variable] |= found & counted[use.variable]
