"""A linear map between a mode's factor and the axis of a block that sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._utils.support import Array


@dataclass(frozen=True, eq=False)
class Map:
    """A matrix that about keeps the norms of columns, as solvers expect."""

    #: The name that the axis goes by, apart from its mode.
    axis_name: str
    matrix: Any
    #: What the user's matrix was divided by.
    norm: float

    @classmethod
    def of(cls, axis_name: str, given: csr_array) -> "Map":
        """Return a map whose singular values have a mean square of one."""
        largest = abs(given.data).max()
        norm = largest * np.linalg.norm(given.data / largest) / min(given.shape) ** 0.5
        full = given.nnz > 0.1 * np.prod(given.shape)  # then BLAS is faster
        return cls(axis_name, (given.toarray() if full else given) / norm, float(norm))

    @cached_property
    def squares(self) -> Any:
        """The matrix of squared entries, which carries variances and curvatures."""
        return self.matrix * self.matrix

    def variances(self, rows: Array) -> Array:
        """Return those along the axis, of independent rows or of one row for all."""
        return self.squares @ np.broadcast_to(
            rows, (self.matrix.shape[1], rows.shape[1])
        )

    def pull_back(self, rows: Array, power: int = 1) -> Array:
        """Return derivatives along the axis, or one row for all, along the mode."""
        matrix = self.matrix if power == 1 else self.squares
        return matrix.T @ np.broadcast_to(rows, (matrix.shape[0], *rows.shape[1:]))
