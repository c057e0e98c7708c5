"""What turns the effects of covariates into a part of a block's model."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._utils.support import Array


class Basis:
    """A sparse design matrix B, with a row for each sample and a column for each level.

    Effects E have a row for each level, and add ``B @ E`` to the model. No work here
    grows with the number of levels times that of the cells.
    """

    def __init__(self, matrix: csr_array) -> None:
        self.matrix, self.transposed = matrix, csr_array(matrix.T)
        self._parts: dict[tuple[int, int], tuple[Array, Basis]] = {}

    @cached_property
    def squared(self) -> "Basis":
        """The basis of its entries' squares, which carries curvatures."""
        return Basis(self.matrix.power(2))

    @cached_property
    def sizes(self) -> Array:
        """Each column's sum of squares."""
        return self.squared.matrix.sum(axis=0)

    @cached_property
    def _gram(self) -> csr_array:
        return self.transposed @ self.matrix

    def scaled(self, by: Array) -> "Basis":
        """Return the basis with each row multiplied by a number."""
        return Basis(csr_array(self.matrix.multiply(by[:, None])))

    def part(self, rows: slice) -> tuple[Array, "Basis"]:
        """Return the levels that some rows have, and their basis for only those."""
        if (key := (rows.start, rows.stop)) not in self._parts:
            some = self.matrix[rows]
            levels = np.unique(some.indices)
            self._parts[key] = levels, Basis(some[:, levels])
        return self._parts[key]

    def of_entries(self, samples: Array, cells: Array, n_cells: int) -> csr_array:
        """Return what takes flattened effects to entries, of some samples and cells."""
        rows = self.matrix[samples]
        width = rows.shape[1] * n_cells
        index_type = np.int32 if max(width, rows.nnz) < 2**31 else np.int64
        places = rows.indices.astype(index_type) * n_cells
        places += cells.repeat(np.diff(rows.indptr))
        starts = rows.indptr.astype(index_type, copy=False)
        return csr_array((rows.data, places, starts), (len(samples), width))

    def gradients(self, scores: Array, loadings: Array, effects: Array) -> list[Array]:
        """Return what effects add to the gradients of half a matrix model's squares."""
        by_level = self.transposed @ scores
        return [
            self.matrix @ (effects @ loadings),
            effects.T @ by_level,
            by_level @ loadings.T + self._gram @ effects,
        ]
