"""How much noisier than the rest are the entries that a model rests on.

A residual variance counts all entries alike. But a component is determined by the
indices at which it is large. If those are the noisy ones, it fits their noise, and
held-out entries show far more error than the residuals do. So the variance is inflated
to that of the entries that determine the model, as in White's sandwich estimator. This
is worth 4% on hidden cells, and up to a half on ratings that are mostly tied.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._blocks.losses import QUIETEST
from ..._utils.support import Array
from ..objective.term import Term

# With so many entries for each parameter, a model can fit little of their noise. The
# further pass over them would make such fits a third slower.
_PLENTY = 30
# The inflation counts as far as it is beyond chance, by so many standard errors, and
# beyond what all real noise has. Counting that too costs 0.3% on ordinary ratings.
_STANDARD_ERRORS, _USUAL = 2, 0.05
# Uneven residuals can also be a weak component that has not yet formed, above all if
# they are small. So at these shares of a block's variation, the inflation is at most so
# much. Without a limit, a table with a few giant rows keeps only one component.
_UNEXPLAINED, _MOST = (0, 0.02), (2, 4)


def leverages(
    term: Term, means: Sequence[Array], ridges: Sequence[Array], temperature: float
) -> Array | None:
    """Return how many parameters of the other axes each index determines.

    The axes follow each other. It is None if the block's noise is not to be inflated.
    """
    shape, rank = term.block.shape, means[0].shape[1]
    if not term.has_plain_residuals or term.block.n_observed > _PLENTY * rank * sum(
        shape
    ):
        return None
    # A block that is no wider than the rank can be fitted whatever it holds, so its
    # residuals do not show where it is noisy. Its floor holds it in check.
    if math.prod(shape) <= rank * max(shape):
        return None
    by_axis = [
        (means[axis] ** 2 * ridges[axis]) @ np.ones(rank) for axis in range(len(shape))
    ]
    return np.concatenate(by_axis) / temperature


def variance_inflation(
    term: Term, model: list[Array], weights: Array | None, dof: float
) -> float:
    """Return the mean squared residual under the `leverages`, over the plain one.

    `dof` is the number of parameters that the block determines.
    """
    if weights is None or not (weights.any() and term.energy):
        return 1.0
    counts = np.concatenate(term.block.row_counts).clip(1)
    squares = np.concatenate(
        term.cells.marginal_sums(term.loss.squared_residual, model)
    )
    weights, plain_weights = weights / weights.sum(), counts / counts.sum()
    rounding = QUIETEST * term.energy / term.block.n_observed
    mean_square = squares.sum() / counts.sum() + rounding
    excess = weights @ (squares / counts) / mean_square - 1
    # The model has fitted its share of this excess, which the residuals do not show.
    excess /= max(1 - dof / term.block.n_observed, 0.25)
    # A mean of n squares of Gaussian noise has a relative variance of 2 / n.
    error = math.sqrt(np.sum((weights - plain_weights) ** 2 * 2 / counts))
    most = np.interp(mean_square / (term.variation + rounding), _UNEXPLAINED, _MOST)
    return float(np.clip(1 + excess - _USUAL - _STANDARD_ERRORS * error, 1, most))
