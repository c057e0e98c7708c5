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
    if all(term.block.density == 1 or term.block.roles for term in terms):
        return []
    counts = [
        total(_by_index(objective, *use) for use in uses)
        for uses in objective.users[:n_modes]
    ]
    skippable = [
        slot
        for slot in range(n_modes)
        if all(len(terms[index].modes) > 2 for index, _ in objective.users[slot])
    ]
    # For each mode, a column for each search.
    counted = np.not_equal.outer(range(n_modes), [-1, *skippable])
    reached: list[Array] = [
        np.zeros((len(each), counted.shape[1]), bool) for each in counts
    ]
    for search, kept in enumerate(counted.T):
        for slot in _one_of_each_group(objective, kept):
            reached[slot][counts[slot].argmax(), search] = True
    for _ in range(_MAX_STEPS):
        before = sum(map(np.count_nonzero, reached))
        _spread(objective, reached, counted)
        pairs = zip(counts, reached, strict=True)
        apart = counted & [c @ ~each > _ISLANDS * c.sum() for c, each in pairs]
        if not apart.any():
            return []
        if sum(map(np.count_nonzero, reached)) == before:
            return np.compress(
                apart[:, apart.any(0).argmax()], objective.modes
            ).tolist()
    return []


def _one_of_each_group(objective: Objective, kept: Array) -> Array:
    """Return one of the kept modes from each group that the blocks join."""
    has = kept * np.array([np.isin(range(len(kept)), own) for own in objective.slots])
    groups = connected_components(has.T @ has)[1]
    firsts = np.unique(groups, return_index=True)[1]
    return firsts[kept[firsts]]


def _by_index(objective: Objective, index: int, axis: int) -> Array:
    """Return how many of a term's entries each index of a mode has."""
    term = objective.terms[index]
    counts, each = term.block.row_counts[axis], term.maps.get(axis)
    return each.pull_back(counts, 2) if each else counts


def _spread(objective: Objective, reached: list[Array], counted: Array) -> None:
    """Add the indices that share an entry with one that has been reached."""
    for term, slots in zip(objective.terms, objective.slots, strict=True):
        order, slots = len(term.modes), slots[: len(term.modes)]
        # Each axis is the source in a set of columns, where the other axes have ones.
        sources: list[Array] = [
            np.ones((n, order, counted.shape[1])) for n in term.block.shape
        ]
        for axis, slot in enumerate(slots):
            each = term.maps.get(axis)
            sources[axis][:, axis] = (
                each.squares @ reached[slot] if each else reached[slot]
            )
        sources = [each.reshape(len(each), -1) for each in sources]
        nothing = [np.zeros((len(each), 1)) for each in sources]
        parts = term.block.curvature_products(nothing, SQUARED, sources)
        for axis, (slot, part) in enumerate(
            zip(slots, term.unmapped(parts, 2), strict=True)
        ):
            found = np.delete(part.reshape(len(part), order, -1), axis, 1).any(axis=1)
            if slot in objective.smooth or slot in objective.fixed:  # its rows are tied
                found = found.any(axis=0)
            reached[slot] |= found & counted[slot]
