"""Linear maps from modes to the axes of blocks.

Only a fit needs to know them. To everything else, a mapped axis is a mode of its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._utils.checks import by_block
from .._utils.nearest import check_known
from .._utils.support import Array, Modes
from .adapters import unpack
from .adapters.base import Piece
from .coupled import Coupled, Maps, axis_names
from .coupling import matched
from .labels.labels import Labels, positions_among
from .storage import storage_type


def at_columns(maps: Maps, mode: str, positions: Array) -> Maps:
    """Return the maps of some indices of a mode."""
    return {
        name: {m: H[:, positions] if m == mode else H for m, H in each.items()}
        for name, each in maps.items()
    }


def read_maps(given: Any, modes: Modes) -> dict[str, dict[str, Piece]]:
    """Return a user's maps out of their containers, with their labels."""
    pieces = {}
    for name, each in by_block("maps", given, list(modes)).items():
        if each is not None and not isinstance(each, Mapping):
            raise TypeError(
                f"maps[{name!r}] must be a mapping of modes to matrices, not "
                f"{type(each).__name__}."
            )
        check_known(each or (), modes[name], "mode", f"maps[{name!r}]")
        if each:
            pieces[name] = {m: _read(_what(name, m), H) for m, H in each.items()}
    return pieces


def _read(what: str, given: Any) -> Piece:
    piece = unpack(what, given)
    if len(shape := np.shape(piece.values)) != 2:
        raise ValueError(f"{what} must be a matrix, but has the shape {shape}.")
    storage = storage_type(piece.values).checked(what, piece.values)
    if storage.can_shift or storage.chunks:  # it is no block of zeros in memory
        matrix = csr_array(np.asarray(storage.with_nan()), dtype=float)
    else:
        block = storage.values
        matrix = csr_array((block.values, block.coords), shape, float)
    if not (np.isfinite(matrix.data).all() and matrix.data.any()):
        raise ValueError(f"{what} must have no missing entry, and not be all zeros.")
    return Piece(matrix, piece.axes)


def placed_maps(
    pieces: Mapping[str, Mapping[str, Piece]],
    modes: Modes,
    sizes: Mapping[str, int],
    labels: dict[str, Labels],
) -> Maps:
    """Return maps that suit the sizes and labels of the axes, which gain any new."""
    maps, sizes, axes = Maps(), dict(sizes), axis_names(modes, pieces)
    for name, each in pieces.items():
        for mode, piece in each.items():
            ends, what = (axes[name][modes[name].index(mode)], mode), _what(name, mode)
            shape = piece.values.shape
            rows, columns = map(sizes.setdefault, ends, shape)
            if shape != (rows, columns):
                raise ValueError(
                    f"{what} has the shape {shape}, but needs {(rows, columns)}: a row "
                    f"for each index of the block's axis, and a column for each of "
                    f"mode {mode!r}."
                )
            orders = []
            for end, size, own in zip(
                ends, shape, piece.axes or [None] * 2, strict=True
            ):
                if own is not None and not own.repeated():
                    labels.setdefault(end, own)
                given, known = (
                    Piece(np.arange(size), [own]),
                    Piece(None, [labels.get(end)]),
                )
                orders.append(matched(f"The data and {what}", given, known, [end]))
            maps.setdefault(name, {})[mode] = piece.values[orders[0]][:, orders[1]]
    return maps


def check_maps(data: Coupled, fitted: Coupled, fitted_by: str) -> None:
    """Raise unless the data's blocks have the maps that were fitted, by label."""
    if not (data.maps or fitted.maps):
        return
    given, known = data._labelling, fitted._labelling
    for name in data.modes.keys() & fitted.modes.keys():
        ours, theirs = fitted.maps.get(name, {}), data.maps.get(name, {})
        for mode in ours.keys() | theirs.keys():
            if same := mode in ours and mode in theirs:
                axis = data._axis_name(name, mode)
                places = (
                    positions_among(given.get(e), known.get(e)) for e in (axis, mode)
                )
                same = _same_rows(theirs[mode], ours[mode], *places)
            if not same:
                raise ValueError(
                    f"Block {name!r} does not map mode {mode!r} as it did when "
                    f"{fitted_by} was fitted. Pass a CoupledDataset with the same maps."
                )


def _same_rows(
    given: csr_array, fitted: csr_array, rows: Array | None, columns: Array | None
) -> bool:
    """Tell whether a map is some rows of another. None stands for all, in order."""
    if rows is not None and (rows < 0).any():
        return False
    fitted = fitted if rows is None else fitted[rows]
    if columns is not None:
        if (targets := columns[given.indices]).min(initial=0) < 0:
            return False
        given = csr_array(
            (given.data, targets, given.indptr), (given.shape[0], fitted.shape[1])
        )
    return (
        given.shape == fitted.shape
        and abs(given - fitted).max() <= 1e-9 * abs(fitted).max()
    )


def _what(name: str, mode: str) -> str:
    return f"maps[{name!r}][{mode!r}]"
