"""What the singular values tell of the rank and of the noise."""

import math
from collections.abc import Sequence

import numpy as np

from ..._model.objective.objective import Objective
from ..._utils.algebra import TINY
from ..._utils.support import Array
from .singular_vectors import Spectrum

# An elbow is where a squared singular value is this many times the next.
_ELBOW = 4.0
# Below this share of the largest, a squared singular value is rounding.
_ROUNDING = 1e-7


def has_elbow_at(spectra: Sequence[Spectrum], rank: int) -> bool:
    """Tell whether every mode that is long enough to show it has just this rank."""
    long = [each for each in spectra if len(each.values) > rank + 1] or spectra
    return all(last_elbow(each, rank) == rank for each in long)


def visible_rank(
    objective: Objective, spectra: Sequence[Spectrum], rank: int
) -> tuple[int, float]:
    """Return how many components show, up to the rank, and their `noise_ceiling`."""
    least = max(1, *(last_elbow(each, rank) for each in spectra))
    for count in range(least, rank + 1):
        if ceiling := noise_ceiling(objective, spectra, count):
            return count, ceiling
    # Missing cells make later elbows by chance, so the steepest ones count.
    drops = [_drops(each.values, rank) for each in spectra]
    places = [int(d.argmax()) + 1 for d in drops if d.max(initial=0) > _ELBOW]
    return int(np.median(places or [0])), 0.0


def last_elbow(spectrum: Spectrum, rank: int) -> int:
    """Return how many singular values precede the last steep drop; zero for none."""
    steep = np.flatnonzero(_drops(spectrum.values, rank) > _ELBOW)
    return int(steep.max(initial=-1)) + 1


def _drops(values: Array, rank: int) -> Array:
    """Return how many times each of the first values is the next."""
    floor = _ROUNDING * abs(values[0]) + TINY
    drops = values[:-1] / np.maximum(abs(values[1:]), floor)
    # A mode's very last singular value is often small by chance, but seldom zero.
    drops[-1:] *= abs(values[-1]) < floor
    return drops[:rank]


def noise_ceiling(
    objective: Objective, spectra: Sequence[Spectrum], count: int
) -> float:
    """Return the most of the objective that a fit of the signal leaves.

    It is zero unless every block is complete, and the singular values of its own modes
    are those of white noise after the first `count`.
    """
    ceiling = 0.0
    for term, share in zip(objective.terms, objective.shares, strict=True):
        block, most = term.cells, 0.0
        factors = [objective.variables[use.variable] for use in term.axis_uses]
        own = [factor for factor in factors if len(factor.uses) == 1]
        if not (own and share and block.is_even_where_present):
            return 0.0
        spare = block.n_observed - count * sum(factor.length for factor in own)
        for factor in own:
            size = factor.length
            rows, columns = size - count, block.n_observed // size - count
            if min(rows, columns) < 3:
                continue
            values = spectra[factor.number].values * block.density
            variance = (share - values[:count].sum()) / rows / columns
            # The largest eigenvalue of noise, plus three Tracy-Widom deviations.
            edge = math.sqrt(rows) + math.sqrt(columns)
            edge *= edge + 3 * (rows**-0.5 + columns**-0.5) ** (1 / 3)
            if not values[count] <= variance * edge:
                return 0.0
            most = max(most, variance * (spare + 2 * edge) / 2)
        ceiling += most
    return ceiling
