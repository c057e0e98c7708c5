"""The penalty on a variable whose rows vary smoothly."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY, column_sums
from ..._utils.roughness import CoupledRows, Roughness
from ..._utils.support import Array
from .shrinkage import Shrinkage

# Below this share of its squared size, a column's penalty fades with it.
_FAINT = 1e-6


class Smoothness(NamedTuple):
    """What a user asks of a smooth variable."""

    roughness: Roughness
    #: The cost of roughness over the mean curvature along a row; None is learned.
    strength: float | None


@dataclass(frozen=True)
class Smoothing(Shrinkage):
    """A `Shrinkage`, plus half of each column's roughness times its `stiffness`.

    Unless the other factors' priors balance it, a solver would escape a penalty by
    making the column small and them large. It is then divided by the column's size.
    """

    roughness: Roughness
    stiffness: Array
    #: If so, a squared size is the sum of the squared entries times these.
    size_weights: Array | None = None
    #: Whether that holds for the pull too.
    unbalanced_pull: bool = False

    @property
    def bending(self) -> Array:
        """The curvature of the roughness along each entry."""
        return np.outer(self.roughness.matrix.diagonal(), self.stiffness)

    def gradient(self, rows: Array, out: Array) -> float:
        super().gradient(rows, out)
        slopes = self.stiffness * (self.roughness.matrix @ rows)
        if self.size_weights is None:
            out += slopes
            return 0.0
        if self.unbalanced_pull:
            slopes += out
            out[:] = 0
        weighted = self.size_weights * rows
        sizes = column_sums(weighted * rows) + _FAINT
        doubled = column_sums(slopes * rows) / sizes
        out += (slopes - doubled * weighted) / sizes
        return float(doubled @ (1 - _FAINT / sizes)) / 2


class SmoothInverse:
    """Solves a smooth variable's equations. `gram` includes the `Shrinkage.total`."""

    def __init__(
        self, penalty: Smoothing, unit: float, gram: Array, held: Array | None = None
    ) -> None:
        shape = penalty.length, gram.shape[1]
        pull, eye = np.broadcast_to(penalty.pull / unit, shape), np.eye(shape[1])
        stiffness = penalty.stiffness / unit
        self._free = np.ones(shape, bool) if held is None else ~held
        if held is not None:
            firm = 1e12 * (gram.diagonal(0, 1, 2) + stiffness)
            gram = gram + (held * firm)[:, :, None] * eye
        self._rows = CoupledRows(penalty.roughness, gram, stiffness)
        # The pull does not resist a move of all rows together (Woodbury's identity).
        self._pulled = self._rows.solve(pull[:, :, None] * eye)
        inner = np.diag((1 + 1e-9) * pull.sum(axis=0) + penalty.mean_pull / unit + TINY)
        self._inner = np.linalg.inv(inner - np.einsum("ir,irs->rs", pull, self._pulled))

    def __call__(self, gradient: Array) -> Array:
        """Return the step. Held entries stay."""
        gradient = gradient * self._free
        together = self._inner @ np.tensordot(gradient, self._pulled, 2)
        return (self._rows.solve(gradient) + self._pulled @ together) * self._free
