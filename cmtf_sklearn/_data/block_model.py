"""The model of one block, and its predictions by position."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._blocks.losses import INVERSE_LINKS
from .._utils.algebra import at_cells, cp_entries, cp_to_dense, spans
from .._utils.support import Array


class Effects(NamedTuple):
    """What the covariates add to a block."""

    #: That of the samples.
    axis: int
    design_matrix: csr_array
    #: With the design matrix's columns on the samples' axis.
    values: Array

    def dense(self) -> Array:
        """Return all cells."""
        values = np.moveaxis(self.values, self.axis, 0)
        cells = self.design_matrix @ values.reshape(len(values), -1)
        return np.moveaxis(cells.reshape(-1, *values.shape[1:]), 0, self.axis)

    def entries(self, coords: Sequence[Array]) -> Array:
        """Return some cells."""
        found = np.zeros(len(coords[0]))
        for some in spans(len(found), 2**16):
            rows = self.design_matrix[coords[self.axis][some]].tocoo()
            cells = [index[some][rows.row] for index in coords]
            cells[self.axis] = rows.col
            terms = rows.data * at_cells(self.values, cells)
            found[some] = np.bincount(rows.row, terms, rows.shape[0])
        return found


@dataclass(frozen=True)
class BlockModel:
    """A CP tensor plus offsets and effects, on the scale of a link."""

    #: What each axis sees. One of them has the weights in it.
    factors: list[Array]
    offsets: Sequence[Array]
    link: str | None
    effects: Effects | None = None

    @property
    def shape(self) -> list[int]:
        """The size of each axis."""
        return [len(factor) for factor in self.factors]

    def dense(self) -> Array:
        """Return all cells, on the data's scale."""
        model = cp_to_dense(self.factors)
        for offset in self.offsets:
            model += offset
        if self.effects:
            model += self.effects.dense()
        return self._on_data_scale(model)

    def entries(self, coords: Sequence[Array]) -> Array:
        """Return some cells, on the data's scale."""
        model = cp_entries(self.factors, coords)
        for offset in self.offsets:
            model += at_cells(offset, coords)
        if self.effects:
            model += self.effects.entries(coords)
        return self._on_data_scale(model)

    def fibres(self, axis: int, cells: Sequence[Array]) -> Array:
        """Return a row along an axis for each cell of the others, before the link."""
        others = [factor for n, factor in enumerate(self.factors) if n != axis]
        rows = np.prod([f[i] for f, i in zip(others, cells, strict=True)], axis=0)
        model = rows @ self.factors[axis].T
        grid = [index[:, None] for index in cells]
        grid.insert(axis, np.arange(self.shape[axis]))
        for offset in self.offsets:
            pairs = zip(grid, offset.shape, strict=True)
            model += offset[tuple(index if n > 1 else 0 for index, n in pairs)]
        if self.effects:
            coords = [index.ravel() for index in np.broadcast_arrays(*grid)]
            model += self.effects.entries(coords).reshape(model.shape)
        return model

    def _on_data_scale(self, model: Array) -> Array:
        return INVERSE_LINKS[self.link](model) if self.link else model


@dataclass(frozen=True, kw_only=True)
class ProfileModel(BlockModel):
    """A three-way model in which each sample has its own factor on one axis."""

    #: Of shape (samples, indices, components).
    profiles: Array
    sample_axis: int
    profile_axis: int

    def dense(self) -> Array:
        axes = self.sample_axis, self.profile_axis
        (loadings,) = (f for axis, f in enumerate(self.factors) if axis not in axes)
        scores = self.factors[self.sample_axis]
        return np.moveaxis((self.profiles * scores[:, None]) @ loadings.T, (0, 1), axes)

    def entries(self, coords: Sequence[Array]) -> Array:
        # Stacked, the profiles are a factor with a row for each sample and index.
        factors, cells = list(self.factors), list(coords)
        factors[self.profile_axis] = self.profiles.reshape(-1, self.profiles.shape[2])
        pairs = coords[self.sample_axis], coords[self.profile_axis]
        cells[self.profile_axis] = np.ravel_multi_index(pairs, self.profiles.shape[:2])
        return cp_entries(factors, cells)
