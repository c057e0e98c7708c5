"""Each sample's own loadings in PARAFAC2, given all the other factors.

A sample's profiles are ``basis @ blueprint``. Arrays here have the shape (samples,
indices, columns).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils.support import Array

# The iteration ends when no sample's profiles change by more than this share.
_TOL = 1e-5
# The most steps within a fit, where each iteration goes on from the last one's end,
# and the most for the final profiles.
_FEW_STEPS, _MANY_STEPS = 50, 5000


class Bases(NamedTuple):
    """The samples' expected bases."""

    means: Array
    #: For each sample, the noise variance times the divergence from a uniform prior.
    costs: Array


def procrustes(targets: Array, noise: float, lengths: Array) -> Bases:
    """Return the bases that agree best with some targets, given each one's length.

    Without noise that is the polar factor. With it, the posterior is a matrix von
    Mises-Fisher distribution, whose mean is shorter along the weak singular vectors.
    This is its form for long columns. Without it, no spare component would die.
    """
    left, values, right = np.linalg.svd(targets, full_matrices=False)
    scale = noise * lengths[:, None] / 2
    roots = np.hypot(scale, values) + scale
    cosines = np.divide(values, roots, out=np.zeros_like(values), where=roots > 0)
    ratios = np.divide(roots, 2 * scale, out=np.ones_like(roots), where=scale > 0)
    costs = scale * np.log(ratios)
    return Bases((left * cosines[:, None]) @ right, costs.sum(axis=1))


def fixed_point(
    step: Callable[[Array], Bases], blueprint: Array, start: Array, *, is_final: bool
) -> Bases:
    """Iterate a step from profiles to bases, with Nesterov's momentum and restarts."""
    ahead, before, ages = start, start, np.zeros((len(start), 1, 1))
    for _ in range(_MANY_STEPS if is_final else _FEW_STEPS):
        bases = step(ahead)
        profiles = bases.means @ blueprint
        change, move = profiles - ahead, profiles - before
        if (_inner(change, change) <= _TOL**2 * _inner(profiles, profiles)).all():
            break
        ages = np.where(_inner(change, move) > 0, ages + 1, 0)
        ahead, before = profiles + ages / (ages + 3) * move, profiles
    return bases


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("kjr,kjr->k", first, second)[:, None, None]
