"""Read a long Dask DataFrame. Its rows stay on the workers; only labels come back."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._utils.algebra import spans
from ..._utils.support import Array
from ..labels.joining import Axis
from ..labels.labels import Labels
from ..storage.lazy_sparse_block import LazySparseBlock, array_of
from .cells import Cells, NoRowsError, refuse_no_rows

# A chunk has about so many entries. Work on it takes some 100 MB.
_CHUNK_ENTRIES = 2**19
# No task joins the labels of more partitions than this.
_FAN_IN = 4


@dataclass(frozen=True)
class LazyTable:
    """A Dask DataFrame, not yet read."""

    name: str
    frame: Any


class _Summary(NamedTuple):
    """What some partitions hold. Each list has an item for each axis."""

    #: Without their labels, which are the index of each Series of `counts`.
    axes: list[Axis]
    counts: list[Any]
    #: Those of a categorical column, if all the partitions have the same.
    categories: list[Any]
    dtype: Any
    is_weighted: bool


class LazyCells:
    """The axes of a long table, and the way to read each partition's `Cells`."""

    def __init__(
        self, table: LazyTable, columns: Sequence[Any], read: Callable[[Any], Cells]
    ) -> None:
        from dask import delayed

        self._name, frame, self._read = table.name, table.frame, read
        # Fewer columns are then read from the files.
        self._frame = (
            frame[list(columns)] if set(columns) <= set(frame.columns) else frame
        )
        found = [
            delayed(_summary)(read, part, columns) for part in self._frame.to_delayed()
        ]
        while len(found) > 1:
            found = [delayed(_merged)(*found[s]) for s in spans(len(found), _FAN_IN)]
        summary = found[0].compute()
        refuse_no_rows(table.name, np.array(summary is not None))
        self._counts, self._dtype = summary.counts, summary.dtype
        self._is_weighted = summary.is_weighted
        self.axes: list[Axis] = []
        for number, axis in enumerate(summary.axes):
            if (categories := summary.categories[number]) is not None:
                places = categories.get_indexer(self._counts[number].index)
                self._counts[number] = self._counts[number].iloc[np.argsort(places)]
            labels = Labels.of(self._counts[number].index.to_numpy()).plain()
            self.axes.append(
                replace(axis, labels=labels, ordered=categories is not None)
            )

    def block(
        self,
        positions: Sequence[Array],
        labels: Sequence[Labels],
        axis: int,
        absent: str,
        build: Callable[[Cells, tuple[int, ...]], tuple[Any, Any]],
    ) -> tuple[LazySparseBlock, LazySparseBlock | None]:
        """Return the block, in chunks along an axis, and its weights if it has any.

        `positions` places the `axes` among all `labels`. `build` gives a chunk's
        sparse block and weights. The chunks are kept on the workers, or their disks.
        """
        from dask import delayed
        from dask.task_spec import Task, TaskRef

        counts = np.bincount(positions[axis], self._counts[axis], len(labels[axis]))
        sizes = np.bincount(((counts.cumsum() - counts) // _CHUNK_ENTRIES).astype(int))
        chunks = [(len(each),) for each in labels]
        chunks[axis] = tuple(sizes[sizes > 0].tolist())
        starts = np.cumsum([0, *chunks[axis]])
        parts = self._shuffled(positions, axis, starts)
        axes = delayed(
            [
                replace(a, labels=each)
                for a, each in zip(self.axes, labels, strict=True)
            ],
            traverse=False,
        )
        name, layer = f"cmtf-table-{uuid.uuid4().hex}", {}
        for number, part in enumerate(parts):
            key = name, *(number * (n == axis) for n in range(len(labels)))
            rows = axis, slice(*starts[number : number + 2])
            layer[key] = Task(
                key, _chunk, TaskRef(part.key), TaskRef(axes.key), *rows, build
            )
        pairs = array_of(layer, name, chunks, self._dtype, axes, *parts).persist()
        # Now, so that a repeated cell is an error of `from_frames`.
        pairs.map_blocks(_nothing, chunks=(1,) * len(chunks), meta=pairs).compute()
        values, weights = (
            LazySparseBlock(
                pairs.map_blocks(item, meta=pairs), absent, absent == "zero"
            )
            for item in (_values, _weights)
        )
        return values, weights if self._is_weighted else None

    def _shuffled(self, positions: Sequence[Array], axis: int, starts: Array) -> Any:
        """Return, for each chunk, a table of its coordinates, values and weights."""
        from dask import dataframe, delayed

        places = delayed(
            [
                (c.index.to_numpy(), p.astype(_index_type(p)))
                for c, p in zip(self._counts, positions, strict=True)
            ],
            traverse=False,
        )
        types = [
            *map(_index_type, positions),
            self._dtype,
            *[float] * self._is_weighted,
        ]
        coded = dataframe.from_delayed(
            [
                delayed(_coded)(self._read, part, places, types)
                for part in self._frame.to_delayed()
            ],
            meta=_table([[]] * len(types), types),
        )
        # Unlike the default method, these tasks keep to the workers' memory limits.
        bounds = [*starts[:-1].tolist(), int(starts[-1])]
        return coded.set_index(
            str(axis), divisions=bounds, drop=False, shuffle_method="tasks"
        ).to_delayed()


def _index_type(positions: Array) -> type:
    return np.int32 if positions.max() < 2**31 else np.int64


def _categories(partition: Any, column: Any) -> Any:
    """Return a categorical column's. Dask knows none before it reads a file."""
    if column in partition.columns:
        return getattr(partition[column].dtype, "categories", None)
    is_index = partition.index.name == column
    return getattr(partition.index, "categories", None) if is_index else None


def _cells(read: Callable[[Any], Cells], partition: Any) -> Cells | None:
    try:
        return read(partition)
    except NoRowsError:
        return None


def _index(labels: Array) -> Any:
    import pandas

    if labels.dtype == "M8[D]":  # pandas has no such unit
        labels = labels.astype(object)
    return pandas.Index(labels, labels.dtype, tupleize_cols=False)


def _summary(
    read: Callable[[Any], Cells], partition: Any, columns: Sequence[Any]
) -> _Summary | None:
    import pandas

    if (cells := _cells(read, partition)) is None:
        return None
    return _Summary(
        axes=[replace(axis, labels=Labels.of([])) for axis in cells.axes],
        counts=[
            pandas.Series(np.bincount(codes), _index(axis.labels.values))
            for codes, axis in zip(cells.codes, cells.axes, strict=True)
        ],
        categories=[_categories(partition, c) for c in columns[: len(cells.axes)]],
        dtype=cells.values.dtype,
        is_weighted=cells.weights is not None,
    )


def _merged(*summaries: _Summary | None) -> _Summary | None:
    import pandas

    if not (some := [each for each in summaries if each is not None]):
        return None
    return some[0]._replace(
        counts=[
            pandas.concat(counts).groupby(level=0, sort=False).sum()
            for counts in zip(*(each.counts for each in some), strict=True)
        ],
        categories=[
            first if first is not None and all(map(first.equals, others)) else None
            for first, *others in zip(*(each.categories for each in some), strict=True)
        ],
        dtype=np.result_type(*(each.dtype for each in some)),
    )


def _coded(
    read: Callable[[Any], Cells], partition: Any, places: Any, types: Sequence[Any]
) -> Any:
    if (cells := _cells(read, partition)) is None:
        return _table([[]] * len(types), types)
    # Each task makes its own Index, since threads that share one corrupt its hashing.
    columns = [
        positions[_index(known).get_indexer(_index(axis.labels.values))][codes]
        for (known, positions), axis, codes in zip(
            places, cells.axes, cells.codes, strict=True
        )
    ]
    return _table([*columns, cells.values, cells.weights], types)


def _table(columns: Sequence[Any], types: Sequence[Any]) -> Any:
    """Return a table with a numbered column for each of the types."""
    import pandas

    return pandas.DataFrame(
        {str(n): np.asarray(columns[n], dtype) for n, dtype in enumerate(types)}
    )


def _chunk(table: Any, axes: list[Axis], axis: int, rows: slice, build: Any) -> Any:
    columns, axes = [table[name].to_numpy() for name in table], list(axes)
    codes, (values, *weights) = columns[: len(axes)], columns[len(axes) :]
    codes[axis] = codes[axis] - codes[axis].dtype.type(rows.start)
    axes[axis] = replace(axes[axis], labels=axes[axis].labels.take(rows))
    shape = tuple(len(each.labels) for each in axes)
    return build(Cells(axes, values.copy(), codes, *weights), shape)


def _nothing(pair: Any) -> Array:
    return np.zeros((1,) * pair[0].ndim)


def _values(pair: Any) -> Any:
    return pair[0]


def _weights(pair: Any) -> Any:
    return pair[0]._replace(values=pair[1])
