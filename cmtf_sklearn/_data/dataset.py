"""The container for coupled blocks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from .._support import Array, import_extra, public
from . import layout
from .limits import format_shape
from .sparse import SparseBlock
from .storage import check_block, is_dask, take, with_nan
from .weights import attach_weights
from .xarray_io import read_xarray, write_xarray


@public
class CoupledDataset:
    """Matrices and tensors that share modes, sliceable by sample.

    Arrays of float32 or float64 are held without a copy and never written to.

    Parameters
    ----------
    blocks : mapping of str to array-like, or list of array-like
        The matrices and tensors: NumPy or masked arrays, DataFrames, PyTorch
        tensors, Dask arrays, SciPy sparse arrays or `SparseBlock`. NaN is
        missing. Blocks in a list are named "block0", "block1" and so on.
    modes : mapping of str to tuple of str, or list, optional
        The name of each axis of each block. Axes of one name share a factor.
        By default the blocks are coupled in their first axis, "sample", and
        the other axes are named "<block>_<axis number>".
    masks : mapping of str to array-like, or list, optional
        True or 1 where a block is observed. Other cells may hold anything.
    sample_mode : str, optional
        The mode that slicing cuts and that `transform` gives a row for. By
        default, the first mode of the first block.
    labels : mapping of str to array-like, optional
        Unique labels for the indices of any of the modes.
    weights : mapping of str to array-like, or list, optional
        Nonnegative weights on the losses of a block's entries, such as inverse
        variances: an array that broadcasts against the block, or a vector with
        one for each stored entry of a sparse block. Zero is missing.

    Attributes
    ----------
    blocks : dict of str to array or SparseBlock
    modes : dict of str to tuple of str
    sample_mode : str
    labels : dict of str to ndarray
        Only the modes that have labels.

    Examples
    --------
    >>> import numpy as np
    >>> data = CoupledDataset([np.ones((20, 6, 5)), np.ones((20, 4))])
    >>> data[:8]
    CoupledDataset of 8 samples (mode 'sample')
      block0: sample (8) x block0_1 (6) x block0_2 (5)
      block1: sample (8) x block1_1 (4)
    """

    def __init__(
        self,
        blocks: Mapping[str, Any] | Sequence[Any],
        *,
        modes: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
        masks: Mapping[str, Any] | Sequence[Any] | None = None,
        sample_mode: str | None = None,
        labels: Mapping[str, Any] | None = None,
        weights: Mapping[str, Any] | Sequence[Any] | None = None,
    ) -> None:
        given = _name_blocks(blocks)
        given_masks = layout.by_block("masks", masks, list(given))
        given_weights = layout.by_block("weights", weights, list(given))
        self.blocks: dict[str, Any] = {}
        # Only for in-memory blocks with missing cells; see `storage`.
        self._masks: dict[str, Array] = {}
        self._weights: dict[str, Any] = {}
        for name, values in given.items():
            stored, mask = check_block(name, values, given_masks.get(name))
            if given_weights.get(name) is not None:
                stored, mask, self._weights[name] = attach_weights(
                    name, values, stored, mask, given_weights[name]
                )
            self.blocks[name] = stored
            if mask is not None:
                self._masks[name] = mask

        self.modes = layout.check_modes(self.blocks, modes)
        for name, values in given.items():
            for what, extra in (("mask", given_masks), ("weights", given_weights)):
                layout.check_labelled_axes(
                    name, values, what, extra.get(name), self.modes[name]
                )
        layout.check_sizes(self.blocks, self.modes)
        layout.check_connected(self.modes)
        sizes = self._sizes
        self.sample_mode = next(iter(sizes)) if sample_mode is None else sample_mode
        if self.sample_mode not in sizes:
            raise ValueError(
                f"sample_mode={sample_mode!r} is not one of the modes {list(sizes)}."
            )
        found = layout.labels_of_tables(given, self.modes)
        self.labels = layout.check_labels({**found, **(labels or {})}, sizes)

    @classmethod
    def from_frames(
        cls,
        frames: Mapping[str, Any],
        *,
        modes: Mapping[str, Sequence[str]],
        values: Mapping[str, Any] | None = None,
        columns: Mapping[str, Sequence[Any]] | None = None,
        sample_mode: str | None = None,
        aggregate: str | Mapping[str, str | None] | None = None,
        sparse: str | bool | Mapping[str, str | bool] = "auto",
    ) -> Self:
        """Join pandas tables by label.

        A mode gets the labels of all its tables, and what a table lacks is
        missing there. If the mode's first table is long, the labels are sorted;
        a wide table or a categorical column keeps its own order. Take a target
        in the same order with ``y.loc[data.labels[data.sample_mode]]``.

        Parameters
        ----------
        frames : mapping of str to pandas.DataFrame
            One table for each block. Wholly empty rows are ignored.
        modes : mapping of str to tuple of str
            The modes of each block.
        values : mapping of str to column name, optional
            The value column of each long table, which also has a column or an
            index level for each mode. Any other table is wide: its index (or
            a column named as its first mode) and its columns are its two modes.
        columns : mapping of str to tuple of column names, optional
            For a long table, the column of each mode, where the names differ or
            a mode is repeated: ``{"friends": ("customer", "friend")}``.
        sample_mode : str, optional
            By default, the first mode of the first block.
        aggregate : {"sum", "mean"} or mapping by block, optional
            How to combine rows of a long table that name the same cell. By
            default they are an error.
        sparse : {"auto", "missing", "zero", False} or mapping by block, default="auto"
            How to store long tables. "missing" and "zero" give a `SparseBlock`
            in which a cell without a row has that meaning. False gives an array
            with NaN. "auto" is "missing" if that array would be too large for
            memory, or large and over 95% empty, and otherwise False.

        Returns
        -------
        CoupledDataset

        Examples
        --------
        >>> import pandas as pd
        >>> visits = pd.DataFrame(
        ...     {"patient": ["b", "a", "a"], "week": [1, 1, 2], "mass": [70, 81, 80]}
        ... )
        >>> blood = pd.DataFrame({"iron": [0.9, 1.2]}, index=["c", "a"])
        >>> data = CoupledDataset.from_frames(
        ...     {"visits": visits, "blood": blood},
        ...     modes={"visits": ("patient", "week"), "blood": ("patient", "marker")},
        ...     values={"visits": "mass"},
        ... )
        >>> data.labels["patient"].tolist(), data.blocks["blood"].tolist()
        (['a', 'b', 'c'], [[1.2], [nan], [0.9]])
        """
        import_extra("pandas", "CoupledDataset.from_frames")
        from .frames import read_frames

        parts = read_frames(frames, modes, values, columns, aggregate, sparse)
        return cls(**parts, sample_mode=sample_mode)

    @classmethod
    def from_xarray(cls, dataset: Any, *, sample_mode: str | None = None) -> Self:
        """Take each data variable of an xarray.Dataset as a block.

        Dimensions are modes and their coordinates are labels. Variables backed
        by Dask stay lazy. To repeat a mode in a block, add a prime to its second
        dimension: ``("customer", "customer'")``.

        Parameters
        ----------
        dataset : xarray.Dataset
            Variables of two or more dimensions. NaN is missing.
        sample_mode : str, optional
            By default ``dataset.attrs["sample_mode"]``, or else the first
            dimension of the first variable.

        Returns
        -------
        CoupledDataset
        """
        return cls(**read_xarray(dataset, sample_mode))

    def to_xarray(self) -> Any:
        """Return the blocks with their labels, as `from_xarray` reads them.

        Returns
        -------
        xarray.Dataset
            Missing cells hold NaN. Dask blocks stay lazy, and sparse blocks
            become dense.

        Raises
        ------
        ValueError
            If a sparse block would not fit in memory.

        Notes
        -----
        The entries' weights are not included.
        """
        blocks = {
            name: with_nan(name, values, self._masks.get(name), "Use data.blocks.")
            for name, values in self.blocks.items()
        }
        return write_xarray(blocks, self.modes, self.labels, self.sample_mode)

    @property
    def masks(self) -> dict[str, Any]:
        """Boolean arrays by block, True where observed; None for a sparse block."""
        return {name: self._mask(name) for name in self.blocks}

    @property
    def weights(self) -> dict[str, Any]:
        """The weights of the entries, for the blocks that have some."""
        return {
            name: each.values if isinstance(each, SparseBlock) else each
            for name, each in self._weights.items()
        }

    def _mask(self, name: str) -> Any:
        values = self.blocks[name]
        if isinstance(values, SparseBlock):
            return None
        if is_dask(values):
            return ~np.isnan(values)
        return self._masks.get(name, np.broadcast_to(True, tuple(values.shape)))

    @property
    def shape(self) -> tuple[int, int]:
        """Number of samples, and of cells that a sample has in its own blocks."""
        sizes = self._sizes
        cells = sum(
            math.prod(sizes[mode] for mode in modes if mode != self.sample_mode)
            for modes in self.modes.values()
            if modes.count(self.sample_mode) == 1
        )
        return sizes[self.sample_mode], cells

    @property
    def _sizes(self) -> dict[str, int]:
        return {
            mode: int(size)
            for name, block in self.blocks.items()
            for mode, size in zip(self.modes[name], block.shape, strict=True)
        }

    def __len__(self) -> int:
        return self._sizes[self.sample_mode]

    def __getitem__(self, rows: Any) -> Self:
        """Select samples by slice, position or boolean mask, in every block."""
        if isinstance(rows, tuple):
            rows, *rest = rows
            whole = (
                i is ... or (isinstance(i, slice) and i == slice(None)) for i in rest
            )
            if not all(whole):
                raise TypeError(
                    "A CoupledDataset is sliced by sample only: data[rows]."
                )
        if isinstance(rows, str):
            raise TypeError(f"data[...] selects samples. Use data.blocks[{rows!r}].")
        positions = np.atleast_1d(np.arange(len(self))[rows])
        if positions.ndim != 1:
            raise TypeError("Select samples with a slice or a 1-D array.")
        return self._take(self.sample_mode, positions)

    def _take(self, mode: str, positions: Array) -> Self:
        """Select indices of a mode, on every axis of that mode."""
        data = self
        for name, modes in self.modes.items():
            for axis in (axis for axis, other in enumerate(modes) if other == mode):
                data = data._take_in(name, axis, positions)
        return data._replace(
            labels={
                other: labels[positions] if other == mode else labels
                for other, labels in self.labels.items()
            }
        )

    def _take_in(self, name: str, axis: int, positions: Array) -> Self:
        """Select along one axis of one block, whatever that does to the coupling."""
        blocks, masks, weights = map(dict, (self.blocks, self._masks, self._weights))
        size = self.blocks[name].shape[axis]
        for arrays in (blocks, masks, weights):
            # Weights that do not vary along the axis stay as they are.
            if name in arrays and arrays[name].shape[axis] == size:
                arrays[name] = take(arrays[name], axis, positions)
        if name in masks and masks[name].all():
            del masks[name]
        return self._replace(blocks=blocks, _masks=masks, _weights=weights)

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with other attributes, which the caller vouches for."""
        data = object.__new__(type(self))
        vars(data).update(vars(self), **changes)
        return data

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_weights": {}} | state)  # format 1 had none

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "A CoupledDataset is not one array. Put CMTF or CMTFALS before this "
            "step in a Pipeline, or take one of data.blocks."
        )

    def __repr__(self) -> str:
        lines = [f"CoupledDataset of {len(self):,} samples (mode {self.sample_mode!r})"]
        for name, block in self.blocks.items():
            axes = zip(self.modes[name], block.shape, strict=True)
            line = f"  {name}: " + " x ".join(f"{m} ({size:,})" for m, size in axes)
            if isinstance(block, SparseBlock):
                line += f", {block.nnz:,} entries, the rest {block.absent}"
            elif is_dask(block):
                line += f", Dask chunks of {format_shape(block.chunksize)}"
            elif name in self._masks:
                line += f", {1 - self._masks[name].mean():.1%} missing"
            lines.append(line + (", weighted" if name in self._weights else ""))
        return "\n".join(lines)


def _name_blocks(blocks: Any) -> dict[str, Any]:
    if isinstance(blocks, list | tuple):
        blocks = {f"block{number}": values for number, values in enumerate(blocks)}
    if not isinstance(blocks, Mapping):
        raise TypeError(
            f"blocks must be a mapping or a list of arrays, not "
            f"{type(blocks).__name__}. Pass a single block as [X]."
        )
    if not blocks:
        raise ValueError("blocks is empty. Pass at least one matrix or tensor.")
    for name in blocks:
        if not isinstance(name, str):
            raise TypeError(f"Block names must be strings, got {name!r}.")
    return dict(blocks)
