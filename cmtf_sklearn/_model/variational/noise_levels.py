"""A noise level for each index of some axes. An entry's variance is their product."""

import math
import statistics
from dataclasses import replace

import numpy as np

from ..._blocks.base import Factors
from ..._blocks.losses import QUIETEST
from ..._utils.support import Array
from ..objective.term import Term
from .noise import Noise

#: An index's noise level counts the block's as so many entries of its own.
PSEUDO_ENTRIES = 10


def with_noise_levels(
    term: Term, model: Factors, noise: Noise, *, floor: float, along: str
) -> tuple[Term, Noise]:
    """Return a term whitened to one noise level, and that level.

    The levels lie `along` its "features".
    """
    design, loss = term.design, term.loss
    axes = [] if design.feature_axis is None else [design.axis]
    if term.energy == 0 or loss.link or not axes:
        return term, noise
    sums, whitening, levels = (
        term.cells.marginal_sums(loss.squared_residual, model),
        {},
        [],
    )
    for axis in axes:
        counts = term.block.row_counts[axis]
        rounding = counts * QUIETEST * term.energy / counts.sum()
        squares = sums[axis] + noise.by_axis.get(axis, 0) * noise.variance + rounding
        squares /= design.whitening.get(axis, 1) ** 2
        precisions = _shrunk_precisions(np.maximum(squares, counts * floor), counts)
        levels.append(float(1 / precisions.mean()))
        whitening[axis] = np.sqrt(precisions * levels[-1])
    level = statistics.geometric_mean(levels)
    loss = loss.rescaled(math.sqrt(level / noise.residual_variance))
    term = replace(term, design=replace(design, whitening=whitening), loss=loss)
    return term, noise._replace(residual_variance=level)


def _shrunk_precisions(squares: Array, counts: Array) -> Array:
    """Return the inverse variance of each index, drawn to that of the median entry.

    A mean would reward a component that hides one noisy feature.
    """
    variances = squares / counts.clip(1)
    order = np.argsort(variances)
    middle = np.searchsorted(counts[order].cumsum(), counts.sum() / 2)
    pooled = variances[order[middle]]
    return (counts + PSEUDO_ENTRIES) / (squares + PSEUDO_ENTRIES * pooled)
