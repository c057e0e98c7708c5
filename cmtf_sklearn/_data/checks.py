"""Checks of plain numbers and indices, shared by the containers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import Array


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
                f"{what}: coords of axis {axis} must be integers, not {index.dtype}."
            )
        for extreme in (index.min(), index.max()):
            if not 0 <= extreme < size:
                raise ValueError(
                    f"{what}: coordinate {extreme} is out of range for axis {axis}, "
                    f"whose indices run from 0 to {size - 1}."
                )
    dtype = np.int32 if max(shape) < 2**31 else np.int64
    return tuple(index.astype(dtype, copy=False) for index in indices)
