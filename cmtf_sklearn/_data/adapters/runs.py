"""A list with a matrix for each sample, such as runs of unequal length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.limits import check_dense_size
from ..._utils.support import Array
from ..labels.labels import Labels
from ..storage import storage_type
from .arrays import ArrayAdapter
from .base import Piece


@dataclass(frozen=True)
class RunsAdapter(ArrayAdapter):
    """Short runs are padded with NaN, and the columns of tables matched by label."""

    #: Takes one run out of its own container, given its name.
    unpack_run: Callable[[str, Any], Piece]

    name = "runs"

    def recognises(self, value: Any) -> bool:
        if not (isinstance(value, list | tuple) and value and all(map(_shape, value))):
            return False
        shapes = set(map(_shape, value))
        if len({shape[0] for shape in shapes}) > 1:
            return True
        # Arrays of one shape are an ordinary tensor, but tables have labels to match.
        return len(shapes) == 1 and all(hasattr(run, "columns") for run in value)

    def is_splittable(self, value: Any) -> bool:
        return False  # each part would be padded to another length

    def is_plain(self, value: Any) -> bool:
        return False

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        return {"blocks": [X]}

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        pieces = [self.unpack_run(f"{name}[{n}]", run) for n, run in enumerate(value)]
        runs = [_with_nan(f"{name}[{n}]", each) for n, each in enumerate(pieces)]
        width = runs[0].shape[1]
        for number, run in enumerate(runs):
            if run.shape[1] != width:
                raise ValueError(
                    f"Block {name!r} is a list of runs, of which the first has {width} "
                    f"columns and number {number} has {run.shape[1]}. Give all the "
                    "same columns, with NaN for those that were not measured."
                )
        columns, orders = _common_columns(name, pieces)
        shape = len(runs), max(map(len, runs)), width
        check_dense_size(f"Block {name!r}, once padded,", shape, "Pass a long table.")
        padded = np.full(shape, np.nan, np.result_type(*{run.dtype for run in runs}))
        for rows, run, order in zip(padded, runs, orders, strict=True):
            rows[: len(run)] = run[:, order]
        # Masked, so that the padding of a mask or of weights means "missing" too.
        masked = np.ma.masked_invalid(padded, copy=False)
        return Piece(masked, [None, None, columns], padded_axis=1)


def _shape(run: Any) -> tuple[int, ...]:
    """Return the shape of a matrix, or an empty tuple for anything else."""
    if isinstance(run, list | tuple) and run and isinstance(run[0], list | tuple):
        is_flat = not any(isinstance(cell, list | tuple) for cell in run[0][:1])
        return (len(run), len(run[0])) if is_flat else ()
    shape = getattr(run, "shape", ())
    return tuple(shape) if len(shape) == 2 else ()


def _with_nan(name: str, piece: Piece) -> Array:
    if (shape := _shape(piece.values)) and shape[0] == 0:  # a sample without a run
        return np.empty(shape, np.float32)
    storage = storage_type(piece.values).checked(name, piece.values)
    return np.asarray(storage.with_nan())


def _common_columns(
    name: str, pieces: Sequence[Piece]
) -> tuple[Labels | None, list[Any]]:
    """Return the first run's labels for its columns, and where each run has those."""
    by_position = None, [slice(None)] * len(pieces)
    columns: list[Any] = [piece.axes[1] if piece.axes else None for piece in pieces]
    if any(each is None for each in columns):
        return by_position
    orders = [columns[0].order_of(each) for each in columns]
    unmatched = [number for number, order in enumerate(orders) if order is None]
    if not unmatched:
        return columns[0], orders
    # Tables of one length that each have names of their own are an ordinary tensor.
    shares_a_name = any((columns[0].find(each) >= 0).any() for each in columns[1:])
    if len({len(piece.values) for piece in pieces}) == 1 and not shares_a_name:
        return by_position
    raise ValueError(
        f"Block {name!r} is a list of runs, of which the first has the columns "
        f"{columns[0].shown()[:8]} and number {unmatched[0]} has "
        f"{columns[unmatched[0]].shown()[:8]}. Give all the same columns, in any order."
    )
