"""Checks of plain numbers, indices and arguments by block."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .nearest import check_known
from .support import Array


def as_floats(values: Any, what: str) -> Array:
    """Return real numbers as float32 or float64, copying only if needed."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{what} is not a regular array: its rows differ in length. "
            "Pad the short ones with NaN."
        ) from error
    if array.dtype in (np.float32, np.float64):
        return array
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind == "c":
        raise ValueError(
            f"{what} is complex. Pass real numbers, such as its modulus or real part."
        )
    remedy = "Convert it to numbers, with NaN for what is missing."
    if array.dtype.kind != "O":
        kind = "text" if array.dtype.kind in "US" else f"{array.dtype} values"
        raise TypeError(f"{what} holds {kind}, not numbers. {remedy}")
    # NumPy would quietly parse "1.5" in an object array.
    text = next((cell for cell in array.flat if isinstance(cell, str | bytes)), None)
    if text is not None:
        raise TypeError(f"{what} holds text such as {text!r}, not numbers. {remedy}")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} is not numeric ({error}). {remedy}") from error


def as_coords(coords: Any, shape: Sequence[int], what: str) -> tuple[Array, ...]:
    """Return one array of in-range integer indices per axis."""
    indices = tuple(np.asarray(index) for index in coords)
    if len(indices) != len(shape):
        raise ValueError(
            f"{what} has {len(shape)} axes, so coords needs {len(shape)} index "
            f"arrays, one per axis; got {len(indices)}."
        )
    for axis, (index, size) in enumerate(zip(indices, shape, strict=True)):
        if index.size == 0:
            continue
        if index.dtype.kind not in "iu":
            raise TypeError(
                f"{what}: coords of axis {axis} must be integers, not {index.dtype}. "
                "They are positions. Labels go to from_frames, or to a model's predict."
            )
        for extreme in (index.min(), index.max()):
            if not 0 <= extreme < size:
                raise ValueError(
                    f"{what}: coordinate {extreme} is out of range for axis {axis}, "
                    f"whose indices run from 0 to {size - 1}."
                )
    dtype = np.int32 if max(shape) < 2**31 else np.int64
    return tuple(index.astype(dtype, copy=False) for index in indices)


def find_observed(what: str, array: Array, mask: Array | None) -> Array | None:
    """Narrow a mask to the cells that are not NaN, and refuse infinite ones."""
    if not _surely_finite(array):
        infinite = np.isinf(array)
        if mask is not None:
            infinite &= mask
        if infinite.any():
            cell = tuple(map(int, np.unravel_index(infinite.argmax(), array.shape)))
            raise ValueError(
                f"{what} has an infinite value (inf) at {cell}. Make it finite, or "
                "mark it as missing with NaN or a mask."
            )
        finite = np.isfinite(array, out=infinite)
        mask = finite if mask is None else np.logical_and(finite, mask, out=finite)
    return None if mask is None or mask.all() else mask


def _surely_finite(array: Array) -> bool:
    """Test with one BLAS pass and no temporary, where the layout allows."""
    with np.errstate(all="ignore"):
        if array.flags.forc:
            flat = array.ravel("K")
            return bool(np.isfinite(flat @ flat))
        return bool(np.isfinite(array.sum()))


def as_mask(what: str, mask: Array) -> Array:
    """Return an array of zeros and ones as booleans."""
    if mask.dtype == bool:
        return mask
    observed = mask == 1
    if (invalid := ~observed & (mask != 0)).any():
        raise ValueError(
            f"{what} has a mask with the value {mask[invalid].tolist()[0]!r}. A mask "
            "holds only 1 or True (observed) and 0 or False (missing)."
        )
    return observed


def check_weights(what: str, weights: Array) -> None:
    """Raise unless all weights are finite and not negative."""
    if (bad := ~((weights >= 0) & np.isfinite(weights))).any():
        raise ValueError(
            f"{what} has the weight {weights[bad].flat[0]}. Weights must be finite "
            "and not negative; 0 marks an entry as missing."
        )


def by_block(what: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return a per-block argument, a mapping or a list, as a mapping."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        check_known(given, names, "block", what)
        return dict(given)
    if not isinstance(given, list | tuple):
        raise TypeError(
            f"{what} must be a mapping by block name or a list, "
            f"not {type(given).__name__}."
        )
    if len(given) != len(names):
        raise ValueError(
            f"{what} has {len(given)} items for the {len(names)} blocks {list(names)}."
        )
    return dict(zip(names, given, strict=True))


def check_mode_names(name: str, modes: Any) -> tuple[str, ...]:
    """Return one block's modes as a tuple of strings."""
    if not isinstance(modes, list | tuple) or not all(
        isinstance(m, str) for m in modes
    ):
        raise TypeError(
            f"The modes of block {name!r} must be a tuple of strings, one for each "
            f"axis; got {modes!r}."
        )
    return tuple(modes)
