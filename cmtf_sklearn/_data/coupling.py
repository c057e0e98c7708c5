"""Check the blocks that a dataset is given, and bring their labels into one order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.checks import as_floats
from .._utils.nearest import nearest
from .._utils.support import Array, Modes
from .adapters import unpack
from .adapters.base import FIRST_MODE, Piece
from .labels.labels import Labels
from .layout import modes_for
from .storage import Storage, storage_type
from .storage.base import check_shape, to_numpy


def store(
    name: str, values: Any, given: Modes | None, mask: Any, weights: Any
) -> tuple[Storage, Piece, tuple[str, ...]]:
    """Return a block's storage, with its mask and weights matched to its labels.

    Its piece and its modes are returned too.
    """
    first = next(iter(given[name]), None) if given else FIRST_MODE
    piece = unpack(name, values, first)
    kind = storage_type(piece.values)
    if not hasattr(piece.values, "shape"):  # nested lists
        piece = Piece(as_floats(piece.values, f"Block {name!r}"))
    check_shape(f"Block {name!r}", tuple(piece.values.shape))
    modes = modes_for(name, len(piece.values.shape), given)
    _check_dims(f"Block {name!r}", piece, modes)
    if mask is not None:
        mask = matched(
            f"Block {name!r} and its mask", unpack(name, mask, first), piece, modes
        )
    storage = kind.checked(name, piece.values, mask)
    if weights is not None:
        weights = _broadcast_by_name(unpack(name, weights, first), modes)
        storage = storage.weighted(
            matched(f"Block {name!r} and its weights", weights, piece, modes)
        )
    return storage, piece, modes


def couple(
    storages: Mapping[str, Storage], pieces: Mapping[str, Piece], modes: Modes
) -> tuple[dict[str, Storage], dict[str, Labels]]:
    """Return the blocks with each mode's labels in the order of its first block."""
    storages, labels = dict(storages), {}
    for mode in dict.fromkeys(mode for each in modes.values() for mode in each):
        uses = [
            (name, axis, pieces[name].axes[axis] if pieces[name].axes else None)
            for name, its_modes in modes.items()
            for axis, other in enumerate(its_modes)
            if other == mode
        ]
        labelled = [(name, axis, each) for name, axis, each in uses if each is not None]
        if not labelled:
            continue
        owner, _, first = labelled[0]
        for name, axis, each in labelled[1:]:
            order = _order(
                first, each, f"Blocks {owner!r} and {name!r} label mode {mode!r}"
            )
            if order is not None and len(labelled) < len(uses):
                raise ValueError(
                    f"Blocks {owner!r} and {name!r} label mode {mode!r} differently, "
                    "so it is not clear in which order a block without labels is. Put "
                    "them in one order, or join them with CoupledDataset.from_frames."
                )
            if order is not None:
                storages[name] = storages[name].take(axis, order)
            if first.numbered and not each.numbered:
                owner, first = name, each if order is None else each.take(order)
        if not first.repeated():  # as in a bootstrap sample, which has no use for them
            labels[mode] = first
    return storages, labels


def _order(first: Labels, other: Labels, who: str) -> Any:
    """Return how to reorder the other labels to be the first, or None if not at all."""
    order = first.order_of(other)
    if order is None and not (first.numbered or other.numbered):
        raise ValueError(
            f"{who} differently, and not just in another order. Join tables by label "
            "with CoupledDataset.from_frames or from_xarray, or use reindex_like."
        )
    # Default numbers that the other labels have nothing to do with couple by position.
    return None if order is None or (np.diff(order) > 0).all() else order


def _check_dims(what: str, piece: Piece, modes: Sequence[str]) -> None:
    if piece.dims and piece.dims != tuple(modes) and set(piece.dims) == set(modes):
        raise ValueError(
            f"{what} has the dimensions {piece.dims}, but the modes are "
            f"{tuple(modes)}. Transpose it, or give the modes in its order."
        )


def _broadcast_by_name(piece: Piece, modes: Sequence[str]) -> Piece:
    """Give weights that name only some of the modes an axis of one for each other."""
    dims = piece.dims
    if not (dims and set(dims) < set(modes) and len(set(modes)) == len(modes)):
        return piece
    values = piece.values.transpose(
        [dims.index(mode) for mode in modes if mode in dims]
    )
    axes = [piece.axes[dims.index(mode)] if mode in dims else None for mode in modes]
    return Piece(values[tuple(slice(None) if m in dims else None for m in modes)], axes)


def matched(who: str, extra: Piece, block: Piece, modes: Sequence[str] = ()) -> Any:
    """Return the values of one piece in the order of another's labels."""
    _check_dims(f"{who}: the latter", extra, modes or block.dims or ())
    values = extra.values
    # From the last axis, as in broadcasting.
    for axis in range(-min(len(extra.axes), len(block.axes)), 0):
        own, other = block.axes[axis], extra.axes[axis]
        if own is not None and other is not None and len(own) == len(other):
            where = (
                f"mode {modes[axis]!r}" if modes else f"axis {len(block.axes) + axis}"
            )
            if (order := _order(own, other, f"{who} label {where}")) is not None:
                values = values[(..., order, *[slice(None)] * (-1 - axis))]
    return values


def rows_by_label(what: str, values: Any, labels: Labels | None, mode: str) -> Array:
    """Return a matrix in float64, with a row for each of a mode's labels if it can."""
    piece = unpack(what, values, mode)
    matrix = as_floats(to_numpy(piece.values), what).astype(float)
    rows = row_order(what, piece, labels, mode)
    return matrix if rows is None else matrix[rows]


def row_order(
    what: str,
    piece: Piece,
    labels: Labels | None,
    mode: str,
    item: str = "row for the label",
) -> Array | None:
    """Return a piece's row for each of a mode's labels, or None to go by position."""
    own = piece.axes[0] if piece.axes else None
    if own is None or labels is None or own.numbered or labels.numbered:
        return None
    if own.keys == labels.keys:  # even if some repeat
        return None
    if twice := own.repeated():
        raise ValueError(f"{what} has the label {twice[0]!r} twice.")
    if ((rows := own.find(labels)) < 0).any():
        label = labels.take(rows < 0).shown()[0]
        if any(each and (each.find(labels) >= 0).all() for each in piece.axes[1:]):
            raise ValueError(
                f"{what} has mode {mode!r} along its columns. Transpose it."
            )
        raise ValueError(
            f"{what} has no {item} {label!r} of mode {mode!r}; its nearest "
            f"is {nearest(label, own.shown())!r}."
        )
    return rows
