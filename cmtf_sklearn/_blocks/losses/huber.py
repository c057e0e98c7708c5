"""Huber's loss, with the scale of the residuals by his "proposal 2"."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from ..._utils.algebra import TINY
from .base import Loss, Misfit, Sums

# The threshold in standard deviations: 95% efficient on Gaussian noise.
_THRESHOLD = 1.345
# The mean of min(z ** 2, _THRESHOLD ** 2) for a standard normal z.
_CLIPPED_VARIANCE = 0.7102
# The least noise, as a share of the mean square. Solvers crawl under a finer threshold.
_QUIETEST = 5e-7
# Weiszfeld's steps weight each entry by its distance to these powers. The first lead
# near the median, and the others settle on the value that is nearest to it.
_POWERS = [1] * 10 + [2] * 5


@dataclass(frozen=True)
class Huber(Loss):
    """Squared up to a residual of `delta`, and linear beyond."""

    name = "huber"
    has_parameters = True
    delta: float = math.inf
    #: The share of the entries that equal their feature's median, as at a ceiling.
    tied: float = 0.0

    def value(self, x: Any, m: Any) -> Any:
        return self.evaluate(x, m)[0]

    def derivative(self, x: Any, m: Any) -> Any:
        return tl.clip(m - x, -self.delta, self.delta)

    def evaluate(self, x: Any, m: Any, *theta: Any) -> tuple[Any, Any]:
        clipped = self.derivative(x, m)
        return clipped * (m - x - clipped / 2), clipped

    def curvature(self, x: Any, m: Any) -> Any:
        # The true curvature is zero in the tails; this parabola lies above the loss.
        return 1 / tl.clip(abs(m - x) / self.delta, 1, None)

    def linearize(self, x: Any, mean: float) -> Any:
        return tl.clip(x, -2 * self.delta, 2 * self.delta)

    def started_on(self, block: Sums, axis: int) -> Loss:
        tied = _tied_share(block, axis)
        return Huber(_threshold(block, share=1 - tied), tied)

    def for_scoring(self, block: Sums) -> Loss:
        return Huber(_threshold(block))

    def estimate_noise(self, misfit: Misfit) -> tuple[Loss, float]:
        block = misfit.block
        share = (1 - self.tied) * misfit.spare / block.n_observed
        # If the threshold lagged, so would the bound, and a removal would look cheap.
        delta = _threshold(block, misfit.model, share=share, guess=self.delta, tol=1e-4)
        # The variance that goes with a threshold of one.
        unit = (block.mean_weight or 1.0) * (1 - self.tied) / _THRESHOLD**2
        clipped = replace(misfit, loss=misfit.spare * unit * delta**2 / 2)
        variance = max(clipped.variance, _QUIETEST * misfit.mean_square)
        return replace(self, delta=math.sqrt(variance / unit)), variance

    def squared_residual(self, x: Any, m: Any) -> Any:
        return self.derivative(x, m) ** 2 / _CLIPPED_VARIANCE

    def rescaled(self, ratio: float) -> Loss:
        return replace(self, delta=self.delta * ratio)

    def log_likelihood(
        self, loss: float, *, count: int, dof: float, variance: float
    ) -> float:
        """Return the Gaussian one of the clipped residuals, which set the variance.

        The outliers would cost less the more noise there is, and so reward a bad fit.
        """
        return -max(count - dof, 0) / 2 - count / 2 * math.log(variance)


def _threshold(
    block: Sums,
    model: Any = None,
    *,
    share: float = 1.0,
    guess: float = 0.0,
    tol: float = 0.02,
) -> float:
    """Return the one that suits a block's residuals, or else its values.

    `share` is that of the entries which are neither tied nor used up by parameters,
    `guess` a threshold to start from, and `tol` the relative change at which to stop.
    """
    # Exact zeros and ties say nothing of the scale, and a majority would make it zero.
    count = share * block.n_observed * (block.mean_weight or 1)
    count = min(count, block.total(lambda x, m: x != m, model))
    if count == 0:
        return guess or 1.0
    delta = guess or _THRESHOLD * math.sqrt(block.sum_of_squares / count)
    for _ in range(30):
        loss = Huber(delta)
        variance = block.total(loss.squared_residual, model) / count
        delta = _THRESHOLD * math.sqrt(variance)
        if abs(delta / loss.delta - 1) < tol or delta == 0:
            break
    return delta or loss.delta


def _tied_share(block: Sums, axis: int) -> float:
    """Return the share of entries at the median of their index, but for one in each."""
    medians = np.zeros(block.shape[axis])

    def sums(term: Callable[[Any, Any], Any]) -> Any:
        model = [np.ones((size, 1)) for size in block.shape]
        model[axis] = medians[:, None]
        return block.row_sums(axis, term, model)

    counts = sums(lambda x, m: 0 * x + 1)
    medians += sums(lambda x, m: x) / (counts + TINY)
    near = 1e-9 * float(sums(lambda x, m: abs(x - m)).sum() / counts.sum())
    if near == 0:
        return 0.0

    def step(power: int) -> Any:
        def weight(x: Any, m: Any) -> Any:
            return 1 / (1 + (abs(x - m) / near) ** power)

        return sums(lambda x, m: (x - m) * weight(x, m)) / (sums(weight) + TINY)

    for power in _POWERS:
        medians += step(power)
    rounding = 4 * float(np.finfo(block.dtype).eps)
    ties = sums(lambda x, m: abs(x - m) <= near + rounding * abs(x))
    return float(np.maximum(ties - (block.mean_weight or 1), 0).sum() / counts.sum())
