"""The container for a block of which few entries are stored."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from ..._utils.algebra import cell_keys
from ..._utils.checks import as_coords, as_floats
from ..._utils.limits import check_dense_size, format_shape
from ..._utils.support import Array, public


@public
class SparseBlock:
    """A matrix or tensor given by its stored entries.

    Parameters
    ----------
    coords : sequence of array-like of int
        One index array per axis. No cell may appear twice.
    values : array-like of shape (n_entries,)
        The entries. With ``absent="missing"``, NaN entries are left out.
    shape : tuple of int
        The size of each axis.
    absent : {"missing", "zero"}
        What a cell that is not stored means: unknown (ratings) or zero
        (counts, graphs).

    Attributes
    ----------
    coords : tuple of ndarray
    values : ndarray
    shape : tuple of int
    absent : str

    See Also
    --------
    CoupledDataset.from_frames : Make sparse blocks from long tables.

    Examples
    --------
    >>> SparseBlock(([0, 2], [1, 0]), [4.0, 5.0], (3, 2), absent="missing")
    SparseBlock(3 x 2, 2 entries, absent='missing')
    """

    def __init__(
        self, coords: Any, values: Any, shape: Sequence[int], *, absent: str
    ) -> None:
        if absent not in ("missing", "zero"):
            raise ValueError(f"absent must be 'missing' or 'zero', got {absent!r}.")
        if len(shape) < 2 or not all(isinstance(n, Integral) and n > 0 for n in shape):
            raise ValueError(
                f"The shape of a SparseBlock needs two or more positive integers, "
                f"got {tuple(shape)}."
            )
        self.absent = absent
        # Whether its cells are zeros even at labels that it lacks. That is so for a
        # long table, which has only the labels that its rows happen to name.
        self._zero_beyond = False
        self.shape = tuple(int(size) for size in shape)
        self.coords = as_coords(coords, self.shape, "SparseBlock")
        self.values = as_floats(values, "The values array of the SparseBlock")
        if np.ma.is_masked(values):
            self.values = np.where(values.mask, np.nan, self.values)
        shapes = [array.shape for array in (*self.coords, self.values)]
        if self.values.ndim != 1 or len(set(shapes)) > 1:
            raise ValueError(
                "The coords and values of a SparseBlock must be 1-D and of one "
                f"length; their shapes are {shapes}."
            )
        self._refuse_repeats()
        self._drop_missing()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Before it was stored, every block of zeros was taken so.
        vars(self).update({"_zero_beyond": state["absent"] == "zero"} | state)

    def _cell(self, entry: Any) -> tuple[int, ...]:
        return tuple(int(index[entry]) for index in self.coords)

    def _refuse_repeats(self) -> None:
        keys = cell_keys(self.coords, self.shape)
        ordered = np.sort(keys)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if repeated.size:
            raise ValueError(
                f"SparseBlock has repeated coordinates: cell "
                f"{self._cell(np.argmax(keys == repeated[0]))} appears more than "
                "once. Sum or average its values first."
            )

    def _drop_missing(self) -> None:
        finite = np.isfinite(self.values)
        if finite.all():
            return
        if (infinite := np.isinf(self.values)).any():
            raise ValueError(
                f"SparseBlock has an infinite value at {self._cell(infinite.argmax())}."
                " Remove that entry or make it finite."
            )
        if self.absent == "zero":
            raise ValueError(
                f"SparseBlock has NaN at {self._cell(finite.argmin())}, but with "
                "absent='zero' no cell can be missing. If an empty sample was divided "
                "by its total, drop that sample. Otherwise use absent='missing' and "
                "store the zeros, or pass a dense array."
            )
        self.coords = tuple(index[finite] for index in self.coords)
        self.values = self.values[finite]

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values."""
        return self.values.dtype

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self.values)

    def to_dense(self) -> Array:
        """Return the block as an array.

        Returns
        -------
        ndarray
            Absent cells hold NaN or 0, as `absent` says.

        Raises
        ------
        ValueError
            If the array would not fit in memory.
        """
        check_dense_size("This SparseBlock", self.shape, "Use its coords and values.")
        dense = np.full(self.shape, 0 if self.absent == "zero" else np.nan, self.dtype)
        dense[self.coords] = self.values
        return dense

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with other attributes, which the caller vouches for."""
        block = object.__new__(type(self))
        vars(block).update(vars(self), **changes)
        return block

    def _take(self, axis: int, positions: Array) -> Self:
        """Select along an axis, as `numpy.take` does. Positions may repeat."""
        times = np.bincount(positions, minlength=self.shape[axis])
        copies = times[self.coords[axis]]
        entries = np.repeat(np.arange(self.nnz), copies)
        coords = [index[entries] for index in self.coords]
        # The n-th copy of an entry goes to the n-th position that asked for it.
        nth = np.arange(len(entries)) - (np.cumsum(copies) - copies)[entries]
        first = np.cumsum(times) - times
        askers = np.argsort(positions, kind="stable").astype(coords[axis].dtype)
        coords[axis] = askers[first[coords[axis]] + nth]
        shape = (*self.shape[:axis], len(positions), *self.shape[axis + 1 :])
        return self._replace(
            coords=tuple(coords), values=self.values[entries], shape=shape
        )

    def _scatter(self, axis: int, targets: Array, size: int) -> Self:
        """Move the slices of an axis to their targets among so many."""
        coords = list(self.coords)
        dtype = np.promote_types(coords[axis].dtype, np.min_scalar_type(-size))
        coords[axis] = targets.astype(dtype)[coords[axis]]
        shape = (*self.shape[:axis], size, *self.shape[axis + 1 :])
        return self._replace(coords=tuple(coords), shape=shape)

    def _transpose(self, order: Sequence[int]) -> Self:
        return self._replace(
            coords=tuple(self.coords[axis] for axis in order),
            shape=tuple(self.shape[axis] for axis in order),
        )

    def __sizeof__(self) -> int:  # Dask plans its workers' memory by this
        return sum(array.nbytes for array in (*self.coords, self.values))

    def __repr__(self) -> str:
        return (
            f"SparseBlock({format_shape(self.shape)}, {self.nnz:,} entries, "
            f"absent={self.absent!r})"
        )
