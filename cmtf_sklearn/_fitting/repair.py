"""Join a component that a fit has split between blocks.

With components to spare, a fit may find the same column of a shared mode
twice, once for each block. Both halves fit well, so no small step joins them.
"""

import itertools

import numpy as np

from .._objective.objective import Objective
from .._support import Array
from .conversion import normalize

_PARALLEL = 0.9
# One component rules a block if the other has less than this share of its size.
_MINOR = 0.3


def split_pairs(objective: Objective, x: Array) -> list[tuple[int, int]]:
    """Return the pairs of components that look like halves of one."""
    factors, sizes = normalize(objective, x)
    sizes = abs(sizes)
    rules = sizes[:, None, :] < _MINOR * sizes[:, :, None]
    split = np.zeros(rules.shape[1:], bool)
    for first, second in itertools.permutations(range(len(sizes)), 2):
        shared = set(objective.slots[first]) & set(objective.slots[second])
        if shared:
            cosines = np.min([abs(factors[s].T @ factors[s]) for s in shared], axis=0)
            split |= rules[first] & rules[second].T & (cosines > _PARALLEL)
    return [(int(r), int(s)) for r, s in np.argwhere(np.triu(split))]


def join(objective: Objective, x: Array, pair: tuple[int, int]) -> Array:
    """Move both halves into the first component, and start the second afresh."""
    kept, freed = pair
    sizes = abs(normalize(objective, x)[1])[:, pair]
    joined = x.copy()
    for slot, rows in enumerate(objective.rows):
        users = objective.incidence[:, slot] * objective.shares
        joined[rows, kept] = x[rows, pair[np.argmax(users @ sizes**2)]]
    for slots, own, size in zip(
        objective.slots, objective.own_slots, sizes, strict=True
    ):
        # Rescale each block's part to the half that ruled it.
        ruler = pair[np.argmax(size)]
        for slot in slots:
            new, old = (
                joined[objective.rows[slot], kept],
                x[objective.rows[slot], ruler],
            )
            joined[objective.rows[own], kept] *= (new @ old) / (new @ new or 1)

    fresh = np.random.default_rng(freed).standard_normal((len(x), 1))
    fresh /= np.sqrt(np.repeat(objective.lengths, objective.lengths))[:, None]
    for own in objective.own_slots:
        fresh[objective.rows[own]] *= 0.03
    joined[:, [freed]] = fresh * objective.observed_rows
    return np.abs(joined, out=joined, where=objective.bounded_rows)
