"""Join the labels that several tables have for one mode."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._support import Array
from .tables import Axis

_INVISIBLE = re.compile(r"[\x00-\x08\xad\u200b-\u200f\u2060\ufeff]")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")


def join(axes: Sequence[Axis]) -> tuple[pd.Index, list[Array]]:
    """Return all of a mode's labels, and where each axis's labels are among them."""
    labels = axes[0].labels.append([axis.labels for axis in axes[1:]]).unique()
    if not axes[0].ordered:
        with contextlib.suppress(TypeError):  # numbers and text have no order
            labels = labels.sort_values()
    positions = [labels.get_indexer(axis.labels) for axis in axes]
    _refuse_row_numbers(axes, labels)
    _refuse_lookalikes(axes, labels, positions)
    _refuse_strangers(axes, len(labels), positions)
    return labels, positions


def _refuse_row_numbers(axes: Sequence[Axis], labels: pd.Index) -> None:
    """Raise if row numbers would be joined to labels of another kind or count."""
    for axis in axes:
        if axis.numbered and len(axis.labels) < len(labels):
            other = labels[~labels.isin(axis.labels)].tolist()[0]
            raise ValueError(
                f"Block {axis.block!r} has only the row numbers 0 to "
                f"{len(axis.labels) - 1} for labels, but mode {axis.mode!r} also has "
                f"{other!r}. Make its ids the index with frame.set_index(...), or pass "
                f"frame.rename_axis({axis.mode!r}) if the row numbers are the labels."
            )


def _spelling(label: Any) -> str:
    """Return what is left of a label without its type, case and padding."""
    text = unicodedata.normalize("NFC", str(label))
    text = " ".join(_INVISIBLE.sub("", text).split())
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text.casefold()


def _refuse_lookalikes(
    axes: Sequence[Axis], labels: pd.Index, positions: Sequence[Array]
) -> None:
    """Raise if two labels are probably two spellings of one."""
    if labels.dtype.kind in "biufMm":
        return
    names = labels.tolist()
    seen: dict[str, int] = {}
    for second, label in enumerate(names):
        first = seen.setdefault(_spelling(label), second)
        if first == second:
            continue
        has_first, has_second = (
            {n for n, found in enumerate(positions) if number in found}
            for number in (first, second)
        )
        # "CO" and "Co" side by side in a wide table are meant to differ.
        if any(axes[n].wide for n in has_first & has_second):
            continue
        one, other = axes[min(has_first)], axes[min(has_second)]
        raise ValueError(
            f"Mode {one.mode!r} has the label {names[first]!r} in block {one.block!r} "
            f"and {label!r} in block {other.block!r}, which differ only in "
            f"{_difference(names[first], label)}; if they do differ, rename one."
        )


def _difference(one: Any, other: Any) -> str:
    if not (isinstance(one, str) and isinstance(other, str)):
        return (
            "type: one is text. Read the ids as text in every table, as with "
            "pandas.read_csv(..., dtype={'id': str})"
        )
    if one.casefold() == other.casefold():
        return "case. Spell them alike, as with .str.lower()"
    if one.casefold().split() == other.casefold().split():
        return "spaces. Spell them alike, as with .str.strip()"
    return f"zeros or invisible characters ({one!a}, {other!a}). Spell them alike"


def _refuse_strangers(
    axes: Sequence[Axis], size: int, positions: Sequence[Array]
) -> None:
    """Raise unless common labels link every table to the first."""
    has = {axis.block: np.zeros(size, bool) for axis in axes}
    for axis, found in zip(axes, positions, strict=True):
        has[axis.block][found] = True
    first = axes[0]
    reached = has.pop(first.block)
    while linked := [name for name in has if (has[name] & reached).any()]:
        for name in linked:
            reached |= has.pop(name)
    if has:
        other = next(axis for axis in axes if axis.block in has)
        raise ValueError(
            f"Blocks {first.block!r} and {other.block!r} have no label of mode "
            f"{first.mode!r} in common: one has {first.labels[:3].tolist()}, the other "
            f"{other.labels[:3].tolist()}. Give the ids one type and spelling, and "
            "check that a wide table has them as its index."
        )
