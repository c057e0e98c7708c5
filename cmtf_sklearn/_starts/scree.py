"""What the singular values tell of the rank and of the noise."""

import math
from collections.abc import Sequence

import numpy as np

from .._core.support import Array
from .._objective.objective import Objective
from .singular_vectors import Spectrum

# An elbow is where a squared singular value is this many times the next.
_ELBOW = 4.0
# Below this share of the largest, a squared singular value is rounding.
_ROUNDING = 1e-7


def last_elbows(spectra: Sequence[Spectrum], rank: int) -> list[int]:
    """Return for each mode how many values precede its last elbow, up to the rank."""
    steep = (np.flatnonzero(_drops(each.values, rank) > _ELBOW) for each in spectra)
    return [int(places.max(initial=-1)) + 1 for places in steep]


def steepest_elbow(spectra: Sequence[Spectrum], rank: int) -> int:
    """Return the modes' median of it. Missing cells make later elbows by chance."""
    drops = [_drops(each.values, rank) for each in spectra]
    places = [int(each.argmax()) + 1 for each in drops if each.max(initial=0) > _ELBOW]
    return int(np.median(places or [0]))


def _drops(values: Array, rank: int) -> Array:
    """Return how many times each of the first values is the next."""
    floor = _ROUNDING * abs(values[0]) + 1e-200
    drops = values[:-1] / np.maximum(abs(values[1:]), floor)
    # A mode's very last singular value is often small by chance, but seldom zero.
    drops[-1:] *= abs(values[-1]) < floor
    return drops[:rank]


def noise_ceiling(
    objective: Objective, spectra: Sequence[Spectrum], counts: Sequence[int]
) -> float:
    """Return the most of the objective that a fit of the signal leaves.

    It is zero unless every block is complete, and the singular values of its own modes
    are those of white noise after the first `counts`.
    """
    ceiling = 0.0
    for term, slots, share in zip(
        objective.terms, objective.slots, objective.shares, strict=True
    ):
        block, most = term.block, 0.0
        own = [s for s in slots[: len(term.modes)] if len(objective.users[s]) == 1]
        if not (own and share and block.is_even_where_present):
            return 0.0
        spare = block.n_observed - sum(counts[s] * objective.lengths[s] for s in own)
        for slot in own:
            count, size = counts[slot], objective.lengths[slot]
            rows, columns = size - count, block.n_observed // size - count
            if min(rows, columns) < 3:
                continue
            values = spectra[slot].values * block.density
            variance = (share - values[:count].sum()) / rows / columns
            # The largest eigenvalue of noise, plus three Tracy-Widom deviations.
            edge = math.sqrt(rows) + math.sqrt(columns)
            edge *= edge + 3 * (rows**-0.5 + columns**-0.5) ** (1 / 3)
            if not values[count] <= variance * edge:
                return 0.0
            most = max(most, variance * (spare + 2 * edge) / 2)
        ceiling += most
    return ceiling
