"""What every loss answers, and the squared loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

#: Less noise than this share of a block's mean square is taken for rounding.
QUIETEST = 1e-11


class Sums(Protocol):
    """What a loss asks of a block."""

    shape: tuple[int, ...]
    dtype: Any
    n_observed: int
    sum_of_squares: float
    mean_weight: float | None

    def total(self, term: Callable[..., Any], factors: Any = None) -> float:
        """Return the sum of ``term(data, model)``; the model is zero by default."""

    def row_sums(self, axis: int, term: Callable[..., Any], factors: Any) -> Any:
        """Return that sum for each index of an axis."""


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """How a model misses a block: all that a noise variance is estimated from."""

    block: Any
    model: Any
    #: The model's loss, and the block's mean square about its offsets.
    loss: float
    mean_square: float
    #: The number of parameters that the block determines.
    dof: float
    #: The noise variance of the round before.
    last_variance: float

    @property
    def spare(self) -> float:
        """The entries less the degrees of freedom, but a quarter of them at least."""
        return max(self.block.n_observed - self.dof, self.block.n_observed / 4)

    @property
    def variance(self) -> float:
        """The mean expected squared residual, or deviance.

        Each parameter adds one variance: ``count * variance = 2 loss + dof variance``.
        That is solved as far as entries are spare, and the last variance does the rest.
        """
        count = self.block.n_observed
        unsolved = min(self.dof, count) - (count - self.spare)
        return (2 * self.loss + unsolved * self.last_variance) / self.spare


@dataclass(frozen=True)
class Loss(ABC):
    """A convex cost of modelling `x` by `m`. Its fields are what a fit estimates."""

    name: ClassVar[str]
    link: ClassVar[str | None] = None
    #: The values it accepts, in words; None for all.
    domain: ClassVar[str | None] = None
    #: Whether it has parameters that a fit estimates.
    has_parameters: ClassVar[bool] = False
    #: If it has an inverse dispersion for each feature, the one that a fit begins with.
    first_theta: ClassVar[float | None] = None

    @abstractmethod
    def value(self, x: Any, m: Any) -> Any:
        """Return the cost of each entry."""

    @abstractmethod
    def derivative(self, x: Any, m: Any) -> Any:
        """Return the derivative of the cost by `m`."""

    @abstractmethod
    def curvature(self, x: Any, m: Any) -> Any:
        """Return the positive weight of each entry in a Newton step."""

    def constant(self, x: Any, *theta: Any) -> Any:
        """Return the part of the cost that `evaluate` leaves out."""
        return 0 * x

    def evaluate(self, x: Any, m: Any, *theta: Any) -> tuple[Any, Any]:
        """Return the `value` less its `constant`, and the `derivative`.

        It may write to `m`. This is a fit's inner loop, so losses shorten it.
        """
        value = self.value(x, m, *theta) - self.constant(x, *theta)
        return value, self.derivative(x, m, *theta)

    def weighted(self, x: Any, m: Any, weights: Any, *theta: Any) -> tuple[float, Any]:
        """Return `evaluate` times any weights or mask, with the costs summed."""
        costs, slopes = self.evaluate(x, m, *theta)
        if weights is not None:
            costs *= weights
            slopes *= weights
        # In float64, since much of it may cancel against the `constant`.
        return float(costs.sum(dtype=float)), slopes

    def prediction(self, m: Any) -> Any:
        """Return the model on the data's scale."""
        return m

    def linearize(self, x: Any, mean: float) -> Any:
        """Return a stand-in for the data that least squares can start from.

        `mean` is the mean of the whole block.
        """
        return x

    def outside_domain(self, x: Any) -> Any:
        """Return True where an entry is not in `domain`."""
        return x != x

    def baseline(self, mean: float) -> float:
        """Return the `m` of a model that knows nothing but the data's mean."""
        return 0.0

    def typical_curvature(self, mean: float) -> float:
        """Return the `curvature` at that baseline."""
        return 1.0

    def started_on(self, block: Sums, axis: int) -> "Loss":
        """Return the loss that a fit of a block begins with, given its features."""
        return self

    def for_scoring(self, block: Sums) -> "Loss":
        """Return the loss by which fits of a block are compared. No fit has set it."""
        return self

    def estimate_noise(self, misfit: Misfit) -> tuple["Loss", float]:
        """Return the loss with parameters that suit a misfit, and a noise variance."""
        block = misfit.block
        variance = min(misfit.variance, block.sum_of_squares / block.n_observed)
        # Less shrinkage would vanish in the rounding of a row's normal equations.
        least = max(QUIETEST, 10 * float(np.finfo(block.dtype).eps))
        return self, max(variance, least * misfit.mean_square)

    def squared_residual(self, x: Any, m: Any) -> Any:
        """Return what each entry tells of the noise variance, if there is no link."""
        return (m - x) ** 2

    def rescaled(self, ratio: float) -> "Loss":
        """Return the loss for residuals that are so many times as large."""
        return self

    def log_likelihood(
        self, loss: float, *, count: int, dof: float, variance: float
    ) -> float:
        """Return that of so many entries with this summed loss, up to a constant."""
        return -loss / variance - count / 2 * math.log(variance)


@dataclass(frozen=True)
class Squared(Loss):
    """Gaussian noise."""

    name = "squared"

    def value(self, x: Any, m: Any) -> Any:
        return (m - x) ** 2 / 2

    def derivative(self, x: Any, m: Any) -> Any:
        return m - x

    def curvature(self, x: Any, m: Any) -> Any:
        return 0 * m + 1


SQUARED = Squared()
