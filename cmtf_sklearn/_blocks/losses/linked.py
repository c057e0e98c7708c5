"""The losses of counts and flags, whose model is on the scale of a link."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import tensorly as tl
from scipy.special import expit

from ..elementary import exp, kernels_for, log1p
from .base import Loss, Misfit, Sums

#: By the name of a link, what takes a NumPy model to the data's scale.
INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {"log": np.exp, "logit": expit}

# exp() is continued as a parabola from here, so a wild trial step stays finite.
_EXP_LIMIT = 40.0


class LinkedLoss(Loss):
    """Its likelihood tells the noise of each entry, up to a factor for the block."""

    #: The least and the most that this factor may be.
    dispersion_range: ClassVar[tuple[float, float]] = (1.0, 1.0)

    def estimate_noise(self, misfit: Misfit) -> tuple[Loss, float]:
        least, most = self.dispersion_range
        return self, min(max(misfit.variance, least), most)

    def weighted(self, x: Any, m: Any, weights: Any, *theta: Any) -> tuple[float, Any]:
        if self.first_theta and not theta:
            theta = (self.first_theta,)
        if (kernels := kernels_for(m)) is None:
            return super().weighted(x, m, weights, *theta)
        slopes, costs = m.ravel(), np.empty(m.size)
        thetas = (np.broadcast_to(each, m.shape).flatten() for each in theta)
        getattr(kernels, self.name)(x.ravel(), slopes, costs, _EXP_LIMIT, *thetas)
        total = (
            costs.sum()
            if weights is None
            else kernels.weigh(costs, slopes, weights.ravel())
        )
        return float(total), slopes.reshape(m.shape)


@dataclass(frozen=True)
class Poisson(LinkedLoss):
    """Counts, whose mean is exp(m)."""

    name = "poisson"
    link = "log"
    domain = "counts of 0 or more"
    dispersion_range = (1.0, math.inf)

    def value(self, x: Any, m: Any) -> Any:
        excess = tl.clip(m - _EXP_LIMIT, 0, None)
        mean = self.prediction(m) * (1 + excess * (1 + excess / 2))
        return mean - x * (m + 1 - tl.log(x + (x == 0)))

    def derivative(self, x: Any, m: Any) -> Any:
        return self.prediction(m) * tl.clip(m + (1 - _EXP_LIMIT), 1, None) - x

    def curvature(self, x: Any, m: Any) -> Any:
        return self.prediction(m)

    def constant(self, x: Any, *theta: Any) -> Any:
        return x * (tl.log(x + (x == 0)) - 1)

    def evaluate(self, x: Any, m: Any, *theta: Any) -> tuple[Any, Any]:
        if _is_wild(m):
            return Loss.evaluate(self, x, m)
        mean = exp(m)
        m *= x
        value = mean - m
        mean -= x
        return value, mean

    def prediction(self, m: Any) -> Any:
        return _exp(m)

    def linearize(self, x: Any, mean: float) -> Any:
        return tl.log(x + min(mean, 0.5))

    def outside_domain(self, x: Any) -> Any:
        return x < 0

    def baseline(self, mean: float) -> float:
        return math.log(max(mean, 1e-12))

    def typical_curvature(self, mean: float) -> float:
        return mean


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts of mean exp(m), whose variance is ``mean + mean ** 2 / theta``.

    A block that is `Block.carrying` the thetas passes them after `x` and `m`.
    """

    name = "negative_binomial"
    dispersion_range = (1.0, 1.0)  # since the thetas hold it
    has_parameters = True
    first_theta = 5.0

    def value(self, x: Any, m: Any, theta: Any = first_theta) -> Any:
        logs = log1p((self.prediction(m) - x) / (x + theta))
        logs = logs + tl.clip(m - _EXP_LIMIT, 0, None)
        return (x + theta) * logs - x * (m - tl.log(x + (x == 0)))

    def derivative(self, x: Any, m: Any, theta: Any = first_theta) -> Any:
        mean = self.prediction(m)
        return (mean - x) / (1 + mean / theta)

    def curvature(self, x: Any, m: Any, theta: Any = first_theta) -> Any:
        mean = self.prediction(m)
        excess = 1 + mean / theta
        return (1 + x / theta) * (mean / excess) / excess

    def constant(self, x: Any, theta: Any = first_theta, *_: Any) -> Any:
        return x * tl.log(x + (x == 0)) - (x + theta) * log1p(x / theta)

    def evaluate(
        self, x: Any, m: Any, theta: Any = first_theta, *_: Any
    ) -> tuple[Any, Any]:
        if _is_wild(m):
            return Loss.evaluate(self, x, m, theta)
        mean = exp(m)
        excess = mean * (1 / theta)
        value = log1p(excess)
        value *= x + theta
        m *= x
        value -= m
        mean -= x
        excess += 1
        mean /= excess
        return value, mean

    def typical_curvature(self, mean: float) -> float:
        return 1 / (1 / mean + 1 / self.first_theta)

    def for_scoring(self, block: Sums) -> Loss:
        return Poisson()

    @staticmethod
    def saturated(x: Any, m: Any, theta: Any) -> Any:
        """Return the log-likelihood at a mean of `x`, less that of Poisson counts.

        It takes Gosper's form of Stirling's formula, which is good to 0.03 everywhere.
        """
        return log1p(x / (theta + 1 / 6)) / 2 - log1p(x / theta)

    @staticmethod
    def theta_score(x: Any, m: Any, theta: Any) -> Any:
        """Return the derivative of the log-likelihood by the log of the theta."""
        excess, both = _exp(m) - x, x + theta
        of_loss = log1p(excess / both) - excess / (excess + both)
        return x / both - theta * (of_loss + x / (2 * (theta + 1 / 6) * (both + 1 / 6)))


def _is_wild(m: Any) -> bool:
    """Tell whether a model passes the limit. That is cheaper than to clip it."""
    return 0 in m.shape or not m.max() <= _EXP_LIMIT


def _exp(m: Any) -> Any:
    return exp(tl.clip(m, None, _EXP_LIMIT) if _is_wild(m) else m)


@dataclass(frozen=True)
class Bernoulli(LinkedLoss):
    """Yes or no, with a chance of 1 / (1 + exp(-m))."""

    name = "bernoulli"
    link = "logit"
    domain = "0 and 1"

    def value(self, x: Any, m: Any) -> Any:
        return log1p(exp(-abs(m))) + tl.clip(m, 0, None) - x * m

    def derivative(self, x: Any, m: Any) -> Any:
        return self.prediction(m) - x

    def curvature(self, x: Any, m: Any) -> Any:
        odds = exp(-abs(m) if _is_wild(m) else m)
        odds /= (1 + odds) ** 2
        return odds

    def evaluate(self, x: Any, m: Any, *theta: Any) -> tuple[Any, Any]:
        if _is_wild(m):
            return super().evaluate(x, m)
        odds = exp(m)
        value = log1p(odds)
        m *= x
        value -= m
        odds /= odds + 1
        odds -= x
        return value, odds

    def prediction(self, m: Any) -> Any:
        return 1 / (1 + _exp(-m))

    def linearize(self, x: Any, mean: float) -> Any:
        return 4 * (x - mean) + self.baseline(mean)

    def outside_domain(self, x: Any) -> Any:
        return (x != 0) & (x != 1)

    def baseline(self, mean: float) -> float:
        return math.log(max(mean, 1e-12) / max(1 - mean, 1e-12))

    def typical_curvature(self, mean: float) -> float:
        return mean * (1 - mean)
