"""Labels in a saved object: plain values, whichever library made them."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._utils.support import Array, comes_from, import_extra
from ..labels.labels import Labels

_PLAIN = {str, int, float, bool, type(None)}
#: Types that skops does not trust, and how each is read from its text.
_FROM_TEXT: dict[type, Any] = {
    datetime.date: datetime.date.fromisoformat,
    datetime.time: datetime.time.fromisoformat,
    decimal.Decimal: decimal.Decimal,
    uuid.UUID: uuid.UUID,
}


def encode_labels(labels: Mapping[str, Array]) -> dict[str, Array]:
    """Return labels in which a mapping stands for each that is not plain."""
    return {mode: _each(_encode, values) for mode, values in labels.items()}


def decode_labels(labels: Mapping[str, Array]) -> dict[str, Array]:
    """Undo `encode_labels`. No label is itself a mapping, which cannot be hashed."""
    return {mode: _each(_decode, values) for mode, values in labels.items()}


def _each(function: Any, values: Array) -> Array:
    if values.dtype != object or set(map(type, values)) <= _PLAIN:
        return values
    return Labels.of(map(function, values)).values


def _encode(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_encode, label))
    if type(label) in _FROM_TEXT:
        return {"type": type(label).__name__, "text": str(label)}
    if type(label) is datetime.timedelta:
        return {"microseconds": label // datetime.timedelta.resolution}
    from_pandas = comes_from(label, "pandas")
    if isinstance(label, datetime.datetime):
        zone = label.tzinfo and (
            getattr(label.tzinfo, "key", None) or getattr(label.tzinfo, "zone", None)
        )
        return {"time": label.isoformat(), "zone": zone, "pandas": from_pandas}
    if not from_pandas:
        return label
    if hasattr(label, "closed"):
        return {"ends": _encode((label.left, label.right)), "closed": label.closed}
    if hasattr(label, "ordinal"):
        return {"ordinal": label.ordinal, "frequency": label.freqstr}
    if isinstance(label, datetime.timedelta):
        return {"duration": label.isoformat()}  # type: ignore[attr-defined]
    return None if Labels.of([label]).empty()[0] else label


def _decode(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_decode, label))
    if not isinstance(label, dict):
        return label.item() if isinstance(label, np.ndarray) else label
    if "text" in label:
        kind = next(kind for kind in _FROM_TEXT if kind.__name__ == label["type"])
        return _FROM_TEXT[kind](label["text"])
    if "microseconds" in label:
        return datetime.timedelta(microseconds=label["microseconds"])
    if label.get("pandas") is False:
        time = datetime.datetime.fromisoformat(label["time"])
        return (
            time.astimezone(zoneinfo.ZoneInfo(label["zone"])) if label["zone"] else time
        )
    pandas = import_extra("pandas", "Opening labels that pandas made")
    if "time" in label:
        stamp = pandas.Timestamp(label["time"])
        return stamp.tz_convert(label["zone"]) if label["zone"] else stamp
    if "ends" in label:
        return pandas.Interval(*_decode(label["ends"]), label["closed"])
    if "ordinal" in label:
        return pandas.Period(ordinal=label["ordinal"], freq=label["frequency"])
    return pandas.Timedelta(label["duration"])
