"""Join the labels that several tables have for one mode."""

import contextlib
import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.support import Array, warn
from .labels import Labels
from .spelling import difference, skeleton, tidy, unpunctuated

_NO_BLOCKS = _FIT, _NEWS = "the fit", "the new data"


@dataclass(eq=False)
class Axis:
    """The distinct labels that one table has for one of its modes."""

    block: str
    mode: str
    labels: Labels
    #: Whether the labels stand side by side, and so are meant to differ.
    wide: bool = True
    #: Whether the user chose their order.
    ordered: bool = True

    @property
    def place(self) -> str:
        """Where a message says that its labels are."""
        return self.block if self.block in _NO_BLOCKS else f"block {self.block!r}"


def join(axes: Sequence[Axis]) -> tuple[Labels, list[Array]]:
    """Return all of a mode's labels, and where each axis's labels are among them."""
    model = next((axis.labels for axis in axes if axis.labels.names), axes[0].labels)
    axes = [replace(axis, labels=axis.labels.with_levels_of(model)) for axis in axes]
    kinds = {axis.labels.values.dtype.kind for axis in axes}
    typed = len(kinds) == 1 and kinds <= set("biufMm")
    values, found = _union_of_numbers(axes) if typed else _union_of_objects(axes)
    labels = Labels(values, model.names).plain()
    if not axes[0].ordered:
        with contextlib.suppress(TypeError):  # numbers and text have no order
            order = np.argsort(labels.values, kind="stable")
            labels, found = labels.take(order), np.argsort(order)[found]
    positions = np.split(found, np.cumsum([len(axis.labels) for axis in axes])[:-1])
    _refuse_row_numbers(axes, labels)
    if labels.values.dtype == object:
        _check_spellings(axes, labels, positions)
    _refuse_strangers(axes, len(labels), positions)
    return labels, positions


def appended(mode: str, known: Labels, new: Labels) -> Labels:
    """Return a mode's labels and then some new ones, which must not look like them."""
    axes = [Axis(_FIT, mode, known), Axis(_NEWS, mode, new.with_levels_of(known))]
    if known.values.dtype.kind == new.values.dtype.kind != "O":
        values = np.concatenate([known.values, new.values])
    else:
        values = Labels.of([*known.shown(), *axes[1].labels.shown()]).plain().values
    labels = Labels(values, known.names)
    if values.dtype.kind in "OU":
        positions = np.split(np.arange(len(labels)), [len(known)])
        _check_spellings(axes, labels, positions)
    return labels


def _union_of_numbers(axes: Sequence[Axis]) -> tuple[Array, Array]:
    """Return the distinct labels as they first appear, and each label's position."""
    every = np.concatenate([axis.labels.values for axis in axes])
    _, first, inverse = np.unique(every, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return every[first[order]], np.argsort(order)[inverse]


def _union_of_objects(axes: Sequence[Axis]) -> tuple[Array, Array]:
    """Do the same in Python, where an integer of any size or type is exact."""
    tidied = [list(map(tidy, axis.labels.keys)) for axis in axes]
    apart: set[Hashable] = set()  # spellings that one wide table tells apart
    for axis, keys in zip(axes, tidied, strict=True):
        if axis.wide and len(set(keys)) < len(keys):
            seen: set[Hashable] = set()
            for key in keys:
                (apart if key in seen else seen).add(key)
    position: dict[Hashable, int] = {}
    values: list[Any] = []
    found = []
    for axis, keys in zip(axes, tidied, strict=True):
        for value, exact, key in zip(
            axis.labels.shown(), axis.labels.keys, keys, strict=True
        ):
            number = position.setdefault(exact if key in apart else key, len(values))
            if number == len(values):
                values.append(value)
            elif isinstance(value, str | tuple) and value != values[number]:
                values[number] = tidy(values[number])  # it has several spellings
            found.append(number)
    return Labels.of(_in_one_zone(values)).values, np.array(found, np.intp)


def _in_one_zone(values: list[Any]) -> list[Any]:
    zone = isinstance(values[0], datetime.datetime) and values[0].tzinfo
    if not zone:
        return values
    return [v.astimezone(zone) if getattr(v, "tzinfo", None) else v for v in values]


def _refuse_row_numbers(axes: Sequence[Axis], labels: Labels) -> None:
    """Raise if row numbers would be joined to labels of another kind or count."""
    for axis in axes:
        if axis.labels.numbered and len(axis.labels) < len(labels):
            other = labels.take(axis.labels.find(labels) < 0).shown()[0]
            raise ValueError(
                f"Block {axis.block!r} has only the row numbers 0 to "
                f"{len(axis.labels) - 1} for labels, but mode {axis.mode!r} also has "
                f"{other!r}. Put its ids in a column named {axis.mode!r}, or make them "
                f"the index with frame.set_index(...); pass frame.rename_axis("
                f"{axis.mode!r}) if the row numbers are the labels."
            )


def _check_spellings(
    axes: Sequence[Axis], labels: Labels, positions: Sequence[Array]
) -> None:
    """Raise if two labels are probably two spellings of one; warn if they may be."""
    names, has = labels.shown(), np.zeros((len(labels), len(axes)), bool)
    for number, found in enumerate(positions):
        has[found, number] = True
    side_by_side = has[:, [axis.wide for axis in axes]]

    def alike(keys: Sequence[Hashable]) -> tuple[int, int] | None:
        seen: dict[Hashable, int] = {}
        firsts = np.array([seen.setdefault(key, n) for n, key in enumerate(keys)], int)
        # "CO" and "Co" side by side in a wide table are meant to differ.
        meant = (side_by_side[firsts] & side_by_side).any(axis=1)
        seconds = np.flatnonzero((firsts != np.arange(len(keys))) & ~meant)
        return (firsts[seconds[0]], seconds[0]) if seconds.size else None

    def both(pair: tuple[int, int]) -> str:
        one, other = (f"{names[n]!r} in {axes[has[n].argmax()].place}" for n in pair)
        return f"Mode {axes[0].mode!r} has the label {one} and {other}"

    skeletons = list(map(skeleton, names))
    if pair := alike(skeletons):
        how = difference(*(names[n] for n in pair))
        raise ValueError(
            f"{both(pair)}, which differ only in {how}; if they do differ, rename one."
        )
    if pair := alike(list(map(unpunctuated, skeletons))):
        warn(
            f"{both(pair)}, which differ only in punctuation or markup. They are kept "
            "as two labels; if they are one, spell them alike."
        )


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
        ours, theirs = (each.labels.take(slice(3)).shown() for each in (first, other))
        raise ValueError(
            f"Blocks {first.block!r} and {other.block!r} have no label of mode "
            f"{first.mode!r} in common: one has {ours}, the other {theirs}. Give the "
            "ids one type and spelling, and check that a wide table has them as its "
            "index."
        )
