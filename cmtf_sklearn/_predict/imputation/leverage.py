"""How far a sample that lacks a block lies from the samples that have it.

The block is predicted by a regression on those, whose errors grow with the leverage.
"""

from typing import TypedDict

import numpy as np

from ..._utils.algebra import TINY
from ..._utils.support import Array

# It keeps the correlations invertible where there are more components than samples.
_RIDGE = 1e-3


class Cloud(TypedDict):
    """The scores of the samples that have a block."""

    means: Array
    #: The inverse of their scatter matrix.
    precision: Array


def fit_cloud(scores: Array) -> Cloud:
    """Return that of some samples' scores."""
    centred = scores - scores.mean(axis=0)
    scatter = centred.T @ centred
    ridge = _RIDGE * scatter.diagonal() + 1e-12 * scatter.trace() + TINY**0.5
    precision = np.linalg.inv(scatter + np.diag(ridge))
    return Cloud(means=scores.mean(axis=0), precision=precision)


def leverages(cloud: Cloud, scores: Array) -> Array:
    """Return each sample's."""
    centred = scores - cloud["means"]
    return np.sum(centred @ cloud["precision"] * centred, axis=1)
