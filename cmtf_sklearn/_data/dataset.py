"""The container for coupled blocks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from .._utils.checks import by_block
from .._utils.nearest import suggestion
from .._utils.support import Array, Modes, public
from . import layout
from .adapters import read_frame
from .adapters.base import Contents
from .adapters.scverse import MuDataAdapter
from .adapters.xarray import DatasetAdapter
from .coupled import Coupled, axis_names
from .coupling import couple, store
from .covariates import Covariate, Covariates, as_frame, read_covariates
from .labelled import check_labels
from .labels.labels import Labels
from .maps import at_columns, placed_maps, read_maps
from .storage import Storage, storage_type
from .storage.base import sources_of
from .tables.assemble import read_frames


@public
class CoupledDataset(Coupled):
    """Matrices and tensors that share modes, sliceable by sample.

    Arrays of float32 or float64 are held without a copy and never written to.

    Parameters
    ----------
    blocks : mapping of str to array-like, or list of array-like
        The matrices and tensors: NumPy or masked arrays, pandas, polars or Arrow
        tables, DataArrays, AnnData, PyTorch tensors, Dask arrays, SciPy or
        pydata sparse arrays, or `SparseBlock`. NaN is missing. Blocks that have
        the same labels in another order are put in that of the first; others are
        coupled by position. Blocks in a list are named "block0", "block1" and so on.
        A block may itself be a list of matrices, one for each sample, whose numbers
        of rows differ. They are padded with NaN.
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
    maps : mapping of str to mapping of str to matrix, optional
        By block and mode, a dense or sparse matrix `H`: that axis of the block sees
        ``H @ factor``, such as weekly sums of a daily mode. `H` has a row for each
        index of the axis and a column for each of the mode, and a table is matched
        by label. The axis's own labels go by the name "<mode>@<block>". The sample
        mode cannot be mapped.
    covariates : pandas, polars or Arrow table, or Series, optional
        What is known of the samples and is not to be found again, such as the batch,
        the subject or the age. A fit gives each column an effect on each feature.
        Numbers and dates are slopes; text, categoricals and booleans are levels, so
        make numbered batches a categorical. The rows are matched by label if both
        sides have labels, and else by position. They are sliced with the samples.

    Attributes
    ----------
    blocks : dict of str to array or SparseBlock
        Sparse Dask chunks are held as a lazy block, whose ``compute()`` gives a
        `SparseBlock`.
    modes : dict of str to tuple of str
    sample_mode : str
    labels : dict of str to ndarray
        Only the modes that have labels.
    maps : dict of str to dict of str to scipy.sparse.csr_array

    See Also
    --------
    CoupledDataset.from_frames : Join tables by their labels.
    SparseBlock : A block that stores only some of its cells.

    Examples
    --------
    >>> import numpy as np
    >>> data = CoupledDataset([np.ones((20, 6, 5)), np.ones((20, 4))])
    >>> data[:8]
    CoupledDataset of 8 samples (mode 'sample')
      block0: sample (8) x block0_1 (6) x block0_2 (5)
      block1: sample (8) x block1_1 (4)
    """

    #: The modes along which runs were padded. Datasets before format 9 know of none.
    _padded_modes: Sequence[str] = ()
    _covariates: Covariates

    def __init__(
        self,
        blocks: Mapping[str, Any] | Sequence[Any],
        *,
        modes: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
        masks: Mapping[str, Any] | Sequence[Any] | None = None,
        sample_mode: str | None = None,
        labels: Mapping[str, Any] | None = None,
        weights: Mapping[str, Any] | Sequence[Any] | None = None,
        maps: Mapping[str, Mapping[str, Any]] | None = None,
        covariates: Any = None,
    ) -> None:
        given = _name_blocks(blocks)
        names = list(given)
        masks = by_block("masks", masks, names)
        weights = by_block("weights", weights, names)
        given_modes = layout.check_modes(names, modes)
        storages, pieces, self.modes = {}, {}, dict[str, tuple[str, ...]]()
        for name, values in given.items():
            storages[name], pieces[name], self.modes[name] = store(
                name, values, given_modes, masks.get(name), weights.get(name)
            )
        given_maps = read_maps(maps, self.modes)
        axes = axis_names(self.modes, given_maps)
        sizes = layout.check_sizes(storages, axes)
        layout.check_connected(self.modes)
        storages, found = couple(storages, pieces, axes)
        self._set_storages(storages)
        self._padded_modes = [
            axes[name][piece.padded_axis]
            for name, piece in pieces.items()
            if piece.padded_axis is not None
        ]
        for each in given_maps.values():
            sizes = {mode: H.values.shape[1] for mode, H in each.items()} | sizes
        found |= check_labels(labels, sizes)
        self.maps = placed_maps(given_maps, self.modes, sizes, found)
        self._set_labelling(found)
        sizes = self._sizes
        self.sample_mode = next(iter(sizes)) if sample_mode is None else sample_mode
        if self.sample_mode not in sizes:
            raise ValueError(
                f"sample_mode={sample_mode!r} is not one of the modes {list(sizes)}."
                + suggestion(sample_mode, sizes)
            )
        if mapped := [b for b, each in self.maps.items() if self.sample_mode in each]:
            raise ValueError(
                f"Block {mapped[0]!r} maps the sample mode {self.sample_mode!r}, so it "
                "could not be split by sample. Choose another sample_mode."
            )
        self._read_covariates(covariates)

    def _read_covariates(self, table: Any, may_lack: bool = False) -> None:
        mode, self._covariates = self.sample_mode, {}
        if table is not None:
            self._covariates = read_covariates(
                "covariates",
                table,
                mode=mode,
                samples=self._rows(mode),
                may_lack=may_lack,
            )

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
        weights: Mapping[str, Any] | None = None,
        covariates: Any = None,
    ) -> Self:
        """Join tables by label.

        A mode gets the labels of all its tables, and what a table lacks is
        missing there. If the mode's first table is long, the labels are sorted;
        a wide table or a categorical column keeps its own order. Take a target
        in the same order with ``y.loc[data.labels[data.sample_mode]]``.

        Parameters
        ----------
        frames : mapping of str to table
            One pandas, polars or Arrow table for each block. Wholly empty rows
            are ignored. A long table may also be a Dask DataFrame, which stays on the
            workers as a sparse block.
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
            memory, or large and over 95% empty, and otherwise False. With "zero",
            a fitted label that the table lacks has zeros too.
        weights : mapping of str to column name, optional
            For a long table, the column of its entries' weights, such as inverse
            variances. Zero is missing, and with ``sparse="zero"`` a cell without a
            row weighs one. `aggregate` gives a weighted mean the sum of the weights,
            and a sum the inverse of the sum of their inverses.
        covariates : table, optional
            As in `CoupledDataset`, with the samples' labels in its index or in a column
            named as their mode. A sample that it lacks has holes, and rows of other
            samples are ignored.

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
        parts = read_frames(
            read_frame,
            frames,
            modes=modes,
            values=values,
            columns=columns,
            aggregate=aggregate,
            sparse=sparse,
            weights=weights,
            sample_mode=sample_mode,
        )
        data = cls(**parts, sample_mode=sample_mode)
        data._read_covariates(covariates, may_lack=True)
        return data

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
        if not (adapter := DatasetAdapter()).recognises(dataset):
            raise TypeError(
                f"from_xarray needs an xarray.Dataset, not {type(dataset).__name__}. "
                "Build one with xarray.Dataset({'name': data_array, ...})."
            )
        parts = adapter.read(dataset, None)
        if sample_mode is not None:
            parts["sample_mode"] = sample_mode
        return cls(**parts)

    @classmethod
    def from_mudata(
        cls,
        mdata: Any,
        *,
        layers: Mapping[str, str | None] | None = None,
        covariates: str | Sequence[str] | None = None,
    ) -> Self:
        """Take each modality of a MuData as a block, joined on `obs_names`.

        A sample that a modality lacks is missing there. A sparse modality stays
        sparse: such a sample then has a weight of zero in it.

        Parameters
        ----------
        mdata : mudata.MuData
            Each modality's `X` is read.
        layers : mapping of str to str, optional
            For a modality named here, the layer to read in place of `X`.
        covariates : str or list of str, optional
            The columns of ``mdata.obs`` that are the dataset's covariates.

        Returns
        -------
        CoupledDataset
            Its modes are "sample", in the order of ``mdata.obs_names``, and
            "<modality>_feature".
        """
        if not (adapter := MuDataAdapter()).recognises(mdata):
            raise TypeError(
                f"from_mudata needs a MuData, not {type(mdata).__name__}. Pass one "
                "AnnData as a block, or as X."
            )
        data = cls(**adapter.read(mdata, None, layers))
        data._read_covariates(adapter.obs(mdata, covariates), may_lack=True)
        return data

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
        The entries' weights, the maps and the covariates are not included. A mapped
        axis becomes the dimension "<mode>@<block>".
        """
        return DatasetAdapter().write(self._contents)

    @property
    def masks(self) -> dict[str, Any]:
        """The observed cells of each block as booleans, or None if it is sparse."""
        return {name: each.observed() for name, each in self._storages.items()}

    @property
    def weights(self) -> dict[str, Any]:
        """The weights of the entries, for the blocks that have some."""
        return {name: self._storage(name).shown_weights for name in self._weights}

    @property
    def covariates(self) -> Any:
        """A copy of the covariates as a pandas DataFrame, or None if there are none.

        Levels are categoricals, whose order is that of a fit's effects.
        """
        if not self._covariates:
            return None
        return as_frame(
            self._covariates, self._rows(self.sample_mode), self.sample_mode
        )

    @property
    def _blocks_of_samples(self) -> list[str]:
        """The blocks that have the sample mode once. Covariates bear on these."""
        return [n for n, m in self.modes.items() if m.count(self.sample_mode) == 1]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples, and of cells that a sample has in its own blocks."""
        return len(self), self._n_features(self.sample_mode)

    @property
    def _sizes(self) -> dict[str, int]:
        return {
            mode: maps[mode].shape[1] if mode in maps else int(size)
            for name, block in self.blocks.items()
            for maps in [self.maps.get(name, {})]
            for mode, size in zip(self.modes[name], block.shape, strict=True)
        }

    @property
    def _flat(self) -> Self:
        """The dataset without maps, in which each mapped axis is a mode."""
        if not self.maps:
            return self
        flat = self._holding(self._storages, modes=self._axes)
        flat.maps = {}
        return flat._only(flat.modes)

    def _mapped_as(self, other: Coupled) -> Self:
        """Undo `_flat`, for data that has another's maps."""
        if not other.maps:
            return self
        known = {
            m: each for m, each in other._labelling.items() if m not in self._sizes
        }
        data = self._holding(self._storages, known | self._labelling)
        data.maps = other.maps
        return data._only({name: other.modes[name] for name in self.blocks})

    def _size(self, axis: str) -> int:
        return (self._sizes | self._flat._sizes)[axis]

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

    def _storage(self, name: str) -> Storage:
        values = self.blocks[name]
        mask, weights = self._masks.get(name), self._weights.get(name)
        return storage_type(values)(name, values, mask, weights)

    @property
    def _storages(self) -> dict[str, Storage]:
        return {name: self._storage(name) for name in self.blocks}

    @property
    def _stays_in_process(self) -> bool:
        return any(each.stays_in_process for each in self._storages.values())

    @property
    def _contents(self) -> Contents:
        flat = self._flat
        return Contents(flat._storages, flat.modes, flat._labelling, flat.sample_mode)

    def _set_storages(self, storages: Mapping[str, Storage]) -> None:
        # Kept as plain mappings, which is how they are saved.
        self.blocks: dict[str, Any] = {n: s.values for n, s in storages.items()}
        self._masks = {n: s.mask for n, s in storages.items() if s.mask is not None}
        self._weights = {
            n: s.weights for n, s in storages.items() if s.weights is not None
        }

    def _holding(
        self,
        storages: Mapping[str, Storage],
        labels: Mapping[str, Labels] | None = None,
        modes: Modes | None = None,
    ) -> Self:
        """Return a dataset of other parts, which the caller vouches for."""
        data = object.__new__(type(self))
        vars(data).update(vars(self), modes=modes or self.modes)
        data._set_storages(storages)
        data._set_labelling(self._labelling if labels is None else labels)
        return data

    def _only(self, modes: Modes) -> Self:
        """Keep some blocks."""
        maps = {name: each for name, each in self.maps.items() if name in modes}
        kept = set().union(*modes.values(), *axis_names(modes, maps).values())
        labels = {mode: each for mode, each in self._labelling.items() if mode in kept}
        data = self._holding(
            {name: self._storage(name) for name in modes}, labels, modes
        )
        data.maps = maps
        return data

    def _take(self, mode: str, positions: Array) -> Self:
        """Select indices of a mode."""
        labels = {m: each for m, each in self._labelling.items() if m != mode}
        if mode in self.labels:
            labels = self._labelling | {mode: self._labels(mode).take(positions)}
        data = self._along(mode, lambda each, axis: each.take(axis, positions), labels)
        data.maps = at_columns(self.maps, mode, positions)
        if mode == self.sample_mode:
            data._covariates = {
                n: c.take(positions) for n, c in self._covariates.items()
            }
        return data

    def _scatter(self, mode: str, targets: Array, labels: Labels) -> Self:
        """Move the indices of a mode to their places among other labels."""
        if np.array_equal(targets, np.arange(len(labels))):
            return self
        data = self._along(
            mode,
            lambda each, axis: each.scatter(axis, targets, len(labels)),
            self._labelling | {mode: labels},
        )
        if mode == self.sample_mode:  # a sample without entries may have any covariates
            sources = sources_of(targets, len(labels))[0]
            data._covariates = {n: c.take(sources) for n, c in self._covariates.items()}
        return data

    def _resized(self, mode: str, size: int) -> Self:
        """Cut a mode without labels to its first indices, or pad it with holes."""
        kept = np.arange(min(size, self._sizes[mode]))
        return self._along(
            mode,
            lambda each, axis: each.take(axis, kept).scatter(axis, kept, size),
            self._labelling,
        )

    def _along(
        self,
        mode: str,
        change: Callable[[Storage, int], Storage],
        labels: Mapping[str, Labels],
    ) -> Self:
        storages = self._storages
        for name, modes in self._axes.items():
            for axis in (axis for axis, other in enumerate(modes) if other == mode):
                storages[name] = change(storages[name], axis)
        return self._holding(storages, labels)

    def __getstate__(self) -> dict[str, Any]:
        plain = {name: each.state() for name, each in self._covariates.items()}
        return super().__getstate__() | {"_covariates": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_weights": {}} | state)  # format 1 had none
        plain = state.get("_covariates", {})  # since format 10
        self._covariates = {n: Covariate.from_state(each) for n, each in plain.items()}

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "A CoupledDataset is not one array. Put CMTF or CMTFALS before this "
            "step in a Pipeline, or take one of data.blocks."
        )

    def __repr__(self) -> str:
        lines = [f"CoupledDataset of {len(self):,} samples (mode {self.sample_mode!r})"]
        for name, storage in self._storages.items():
            axes = zip(self._axes[name], storage.shape, strict=True)
            shape = " x ".join(f"{mode} ({size:,})" for mode, size in axes)
            notes = storage.describe(), "weighted" * (storage.weights is not None)
            lines.append(", ".join(filter(None, [f"  {name}: {shape}", *notes])))
        if kinds := [f"{n} ({c.describe()})" for n, c in self._covariates.items()]:
            lines.append(f"  covariates: {', '.join(kinds)}")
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
