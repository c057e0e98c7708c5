"""The labels along one axis."""

import contextlib
import datetime
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from ..._utils.support import Array
from .spelling import tidy

_TIMES: dict[str, tuple[type, ...]] = {
    "M8": (datetime.date, np.datetime64),
    "m8": (datetime.timedelta, np.timedelta64),
}


@dataclass(frozen=True, eq=False)
class Labels:
    """Values that keep their type: a time has its zone, and levels are tuples."""

    values: Array
    #: The names of the levels, if the values are tuples and any level has a name.
    names: tuple[Hashable, ...] = ()
    #: Whether these are only a table's default numbers, which may mean nothing.
    numbered: bool = False

    @classmethod
    def of(cls, values: Iterable[Any], names: tuple[Hashable, ...] = ()) -> Self:
        """Return the labels of any sequence."""
        if not (isinstance(values, np.ndarray) and values.ndim == 1):
            values = np.fromiter(values, dtype=object)
        return cls(values, names)

    @classmethod
    def numbers(cls, size: int) -> Self:
        """Return a table's default numbers."""
        return cls(np.arange(size), numbered=True)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, positions: Any) -> "Labels":
        """Return some of the labels."""
        return Labels(self.values[positions], self.names)

    def shown(self) -> list[Any]:
        """Return the labels as Python objects, equal whatever unit a date has."""
        if self.values.dtype.kind not in "Mm":
            return self.values.tolist()
        # Finer times than microseconds have no Python type, and become integers.
        coarse = self.values.astype(f"{self.values.dtype.kind}8[us]")
        exact = coarse == self.values
        return np.where(
            exact, coarse.astype(object), self.values.astype(object)
        ).tolist()

    @cached_property
    def keys(self) -> list[Hashable]:
        """For each label, an object that equals those of the same label elsewhere."""
        shown = self.shown()
        if self.values.dtype != object or set(map(type, shown)) <= {str, int}:
            return shown
        return list(map(_key, shown))

    def repeated(self) -> list[Any]:
        """Return the first label that appears twice, in a list that may be empty."""
        if len(set(self.keys)) == len(self):
            return []
        counts = Counter(self.keys)
        return self.take(
            [next(i for i, k in enumerate(self.keys) if counts[k] > 1)]
        ).shown()

    def empty(self) -> Array:
        """Return True for the labels that are null or blank."""
        if self.values.dtype != object:
            blank = self.values.dtype.kind == "U" and np.char.strip(self.values) == ""
            return (self.values != self.values) | blank
        return np.fromiter(map(_is_empty, self.values), bool, len(self))

    def find(self, others: "Labels") -> Array:
        """Return the position of each of some other labels among these, or -1.

        Levels are matched by name. A label with no exact match is looked up again
        without its outer spaces and with its accents composed, if that is unambiguous.
        """
        keys = others.with_levels_of(self).keys
        position = {key: number for number, key in enumerate(self.keys)}
        found = np.array([position.get(key, -1) for key in keys], np.intp)
        lost = np.flatnonzero(found < 0)
        if lost.size and self.values.dtype.kind in "OU":
            tidied = list(map(tidy, self.keys))
            if tidied == self.keys and list(map(tidy, keys)) == keys:
                return found
            ours, theirs = Counter(tidied), Counter(map(tidy, set(keys)))
            position = {
                key: number
                for number, key in enumerate(tidied)
                if ours[key] == 1 == theirs[key]
            }
            found[lost] = [position.get(tidy(keys[number]), -1) for number in lost]
        return found

    def order_of(self, others: "Labels") -> Array | None:
        """Return where each of these labels is among others that are the same ones.

        None means that the others are not these in some order.
        """
        if len(self) != len(others):
            return None
        if self.keys == others.with_levels_of(self).keys:  # even if some repeat
            return np.arange(len(self))
        found = others.find(self)
        return found if np.array_equal(np.sort(found), np.arange(len(self))) else None

    def with_levels_of(self, model: "Labels") -> "Labels":
        """Return the labels with their levels in the order of others' levels."""
        ours, theirs = self.names, model.names
        moved = [
            n
            for i, n in enumerate(ours)
            if n is not None and n in theirs[:i] + theirs[i + 1 :]
        ]
        if not moved or ours == theirs:
            return self
        if set(ours) != set(theirs) or not len(ours) == len(theirs) == len(set(ours)):
            raise ValueError(
                f"Labels with the levels {list(ours)} cannot be matched to labels with "
                f"the levels {list(theirs)}. Give the levels the same names."
            )
        order = [ours.index(name) for name in theirs]
        return Labels.of((tuple(v[i] for i in order) for v in self.values), theirs)

    def as_points(self) -> "Labels":
        """Return the `plain` labels, with a period of time as its start."""
        if self.values.dtype != object:
            return self.plain()
        return Labels.of(getattr(v, "start_time", v) for v in self.values).plain()

    def coordinates(self) -> Array | None:
        """Return numbers and times as floats on a line; None for other labels.

        They are counted from the least, or a float would lose small steps between
        large values. Times are in seconds.
        """
        values = self.as_points().values
        if values.dtype.kind in "Mm":
            values = in_common_unit(values)
            return (values - values.min()) / np.timedelta64(1, "s")
        if values.dtype.kind == "f":
            return values.astype(float)
        if values.dtype.kind in "iu":
            # The difference may wrap around, but is right without a sign.
            return (values - values.min()).astype(f"u{values.itemsize}").astype(float)
        if all(isinstance(value, datetime.datetime) for value in values):
            times, second = list(map(_key, values)), datetime.timedelta(seconds=1)
            least: Any = min(times)  # type: ignore[type-var]
            return np.array([(time - least) / second for time in times])
        return None

    def plain(self) -> "Labels":
        """Return the labels in one type, however their table stored them."""
        values = self.values
        if values.dtype == object:
            values = _narrowest(values)
        # One empty row is enough for a reader to take whole numbers for floats.
        if values.dtype.kind == "f" and is_whole(values):
            values = values.astype(np.int64)
        return replace(self, values=values)


def finite_coordinates(labels: Labels) -> Array | None:
    """Return the labels' places on a line, or None unless each has one."""
    coordinates = None if labels.empty().any() else labels.coordinates()
    is_finite = coordinates is not None and np.isfinite(coordinates).all()
    return coordinates if is_finite else None


def coordinates_of(labels: Labels, mode: str, option: str = "smooth") -> Array:
    """Return the places of a mode's indices, for an option that needs their order."""
    if (coordinates := finite_coordinates(labels)) is None:
        raise ValueError(
            f"{option} needs finite numbers or dates as the labels of mode {mode!r}, "
            f"not text or nulls; it has {labels.take(slice(3)).shown()}. Convert them, "
            "or give no labels for even steps."
        )
    return coordinates


def in_common_unit(times: Array) -> Array:
    """Return times or durations in microseconds, unless some are finer than that."""
    coarse = times.astype(f"{times.dtype.kind}8[us]")
    finer = np.datetime_data(times.dtype)[0] in ("ns", "ps", "fs", "as")
    return times if finer and (coarse != times).any() else coarse


def is_whole(numbers: Array) -> bool:
    """Tell whether floats are all whole numbers, and small enough to be exact."""
    return bool(((numbers == numbers.round()) & (abs(numbers) < 2**53)).all())


def _key(label: Any) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return Labels(np.array([label])).keys[0]
    if isinstance(label, datetime.datetime):
        # In the hour that a clock repeats, Python finds no two zones' times equal.
        return label if label.tzinfo is None else label.astimezone(datetime.UTC)
    if isinstance(label, datetime.date):
        return datetime.datetime.combine(label, datetime.time())
    return label


def _is_empty(label: Any) -> bool:
    if isinstance(label, str):
        return not label.strip()
    if isinstance(label, tuple):
        return all(map(_is_empty, label))
    same = label == label  # a null is not, or does not know whether it is
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def _narrowest(values: Array) -> Array:
    """Return an array of objects as numbers or times, if that loses nothing."""
    kinds = set(map(type, values))
    if kinds == {bool}:
        return values.astype(bool)
    if kinds == {datetime.date}:
        return values.astype("M8[D]")
    for code, types in _TIMES.items():
        times = kinds and all(issubclass(kind, types) for kind in kinds)
        if times and not any(getattr(value, "tzinfo", None) for value in values):
            # NumPy would drop the nanoseconds of pandas' own types.
            exact = [getattr(value, "asm8", value) for value in values]
            return in_common_unit(np.array(exact, code))
    if kinds and all(issubclass(kind, Real) and kind is not bool for kind in kinds):
        whole = all(issubclass(kind, Integral) for kind in kinds)
        dtype = np.uint64 if whole and max(values) >= 2**63 else np.int64
        with contextlib.suppress(OverflowError):
            narrow = values.astype(dtype if whole else np.float64)
            if narrow.tolist() == values.tolist():
                return narrow
    return values


def positions_among(given: Labels | None, fitted: Labels | None) -> Array | None:
    """Return where the given labels are among the fitted; None means by position."""
    if given is None or fitted is None:
        return None
    if given.numbered or fitted.numbered:
        return given.order_of(fitted)
    return fitted.find(given)
