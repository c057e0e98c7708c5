"""How much features vary: what standardizes them, and which of them are constant."""

from dataclasses import dataclass

import numpy as np

from .support import Array


def rounding_of(is_single: bool) -> float:
    """Return the spread, as a share of the values' size, that rounding can leave."""
    return float(np.finfo(np.float32 if is_single else float).eps) ** 0.75


@dataclass(frozen=True, kw_only=True)
class Spread:
    """Sums over the observed entries of each feature."""

    counts: Array
    #: The squares about the feature's centre, and about zero.
    squares: Array
    sizes: Array
    rounding: float = rounding_of(is_single=False)

    @classmethod
    def of(
        cls, X: Array, over: int | tuple[int, ...] = 0, *, is_single: bool = False
    ) -> "Spread":
        """Return that of an array with NaN. The axes that it sums `over` are kept.

        With `is_single`, the values have been held as float32.
        """
        counts = np.sum(~np.isnan(X), over, keepdims=True)
        means = np.zeros(counts.shape)
        for _ in range(2):  # the second pass makes a constant's mean exact
            means += np.nansum(X - means, over, keepdims=True) / counts.clip(1)
        squares = np.nansum((X - means) ** 2, over, keepdims=True)
        return cls(
            counts=counts,
            squares=squares,
            sizes=squares + counts * means**2,
            rounding=rounding_of(is_single),
        )

    @property
    def varies(self) -> Array:
        """True for the features that differ by more than rounding."""
        return self.squares > self.rounding**2 * self.sizes

    @property
    def deviations(self) -> Array:
        """Each feature's standard deviation."""
        return np.sqrt(self.squares / self.counts.clip(1))

    @property
    def unit_squares(self) -> Array:
        """The sums that tell the units: the `squares`, or a constant's `sizes`."""
        return np.where(self.varies, self.squares, self.sizes)
