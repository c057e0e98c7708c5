"""Huber's loss, with the scale of the residuals by his "proposal 2"."""

import math
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from .base import Loss, Misfit, Sums

# The threshold in standard deviations: 95% efficient on Gaussian noise.
_THRESHOLD = 1.345
# The mean of min(z ** 2, _THRESHOLD ** 2) for a standard normal z.
_CLIPPED_VARIANCE = 0.7102


@dataclass(frozen=True)
class Huber(Loss):
    """Squared up to a residual of `delta`, and linear beyond."""

    name = "huber"
    has_parameters = True
    delta: float = math.inf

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

    def started_on(self, block: Sums) -> Loss:
        return Huber(_threshold(block))

    def estimate_noise(self, misfit: Misfit) -> tuple[Loss, float]:
        weight = misfit.block.mean_weight or 1.0
        # If the threshold lagged, so would the bound, and a removal would look cheap.
        delta = _threshold(
            misfit.block, misfit.model, dof=misfit.dof, guess=self.delta, tol=1e-4
        )
        delta = max(delta, 1e-3 * math.sqrt(misfit.mean_square / weight))
        return Huber(delta), weight * (delta / _THRESHOLD) ** 2

    def squared_residual(self, x: Any, m: Any) -> Any:
        return self.derivative(x, m) ** 2 / _CLIPPED_VARIANCE

    def rescaled(self, ratio: float) -> Loss:
        return Huber(self.delta * ratio)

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
    dof: float = 0.0,
    guess: float = 0.0,
    tol: float = 0.02,
) -> float:
    """Return the one that suits a block's residuals, or else its values.

    `dof` is the number of parameters fitted to the block, `guess` a threshold to start
    from, and `tol` the relative change in it at which to stop.
    """
    # Exact zeros say nothing of the noise, and a majority would drive it to zero.
    count = block.total(lambda x, m: x != m, model)
    if count == 0:
        return guess or 1.0
    count = max(count - dof * (block.mean_weight or 1), count / 2)
    delta = guess or _THRESHOLD * math.sqrt(block.sum_of_squares / count)
    for _ in range(30):
        loss = Huber(delta)
        variance = block.total(loss.squared_residual, model) / count
        delta = _THRESHOLD * math.sqrt(variance)
        if abs(delta / loss.delta - 1) < tol or delta == 0:
            break
    return delta or loss.delta
