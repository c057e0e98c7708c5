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
from .coupling import matched
from .labelled import Labelled
from .labels.labels import Labels
from .storage import storage_type

#: By block and mode, a matrix with a row for each index of the block's axis.
Maps = dict[str, dict[str, csr_array]]


class Mapped(Labelled):
    """What the containers for data and for models have in common: blocks of modes."""

    modes: Modes
    maps: Maps

    @property
    def _axes(self) -> Modes:
        """The `modes`, with a name of its own for each mapped axis."""
        return axis_names(self.modes, self.maps) if self.maps else self.modes

    def _axis_name(self, block: str, mode: str) -> str:
        """Return the name of the axis on which a block sees a mode."""
        return self._axes[block][self.modes[block].index(mode)]

    def _size(self, axis: str) -> int:
        """Return the number of indices of a mode, or of a mapped axis."""
        raise NotImplementedError

    def _rows(self, axis: str) -> Labels:
        """Return a mode's labels, or else its positions."""
        if axis in self.labels:
            return self._labels(axis)
        return Labels.numbers(self._size(axis))

    def __getstate__(self) -> dict[str, Any]:
        plain = {
            name: {m: (H.data, H.indices, H.indptr, H.shape) for m, H in each.items()}
            for name, each in self.maps.items()
        }
        return super().__getstate__() | {"maps": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        maps = {
            name: {mode: csr_array(H[:3], H[3]) for mode, H in each.items()}
            for name, each in state.get("maps", {}).items()  # since format 4
        }
        super().__setstate__(state | {"maps": maps})


def axis_names(modes: Modes, maps: Mapping[str, Any]) -> Modes:
    """Return each block's modes, with a mapped one as "<mode>@<block>"."""
    return {
        name: tuple(f"{m}@{name}" if m in maps.get(name, ()) else m for m in each)
        for name, each in modes.items()
    }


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


def _what(name: str, mode: str) -> str:
    return f"maps[{name!r}][{mode!r}]"
