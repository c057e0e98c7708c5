"""A table of what is known of the samples, read as numbers and as levels."""

import datetime
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

from .._utils.nearest import nearest
from .._utils.support import Array, import_extra
from .adapters import has_columns, read_table
from .adapters.saving import decode_labels, encode_labels
from .adapters.tables import labelled_frame, to_index
from .labels.joining import Axis, join
from .labels.labels import Labels
from .labels.spelling import difference, skeleton, tidy
from .tables.table import Table
from .tables.wide import id_column

_SECONDS_IN_A_DAY = 86_400
# Text with more distinct numbers than this, and a few words, is no list of levels.
_MOST_NUMBERED_LEVELS, _FEW_WORDS = 10, 3


@dataclass(frozen=True)
class Covariate:
    """One column."""

    #: The place of each sample's value among the `distinct` ones, or -1 for a hole.
    codes: Array
    distinct: Labels
    has_levels: bool

    @property
    def values(self) -> Array:
        """Each sample's number or the place of its level, with NaN in the holes."""
        places = np.arange(len(self.distinct))
        by_code = places if self.has_levels else _as_numbers(self.distinct)
        return np.append(by_code, np.nan)[self.codes]

    def take(self, rows: Array) -> "Covariate":
        """Return that of some samples, with only the values that they have."""
        codes = self.codes[rows]
        used = np.unique(codes[codes >= 0])
        codes = np.where(codes >= 0, np.searchsorted(used, codes), -1)
        return replace(self, codes=codes, distinct=self.distinct.take(used))

    def describe(self) -> str:
        """Return what a summary says of it."""
        return f"{len(self.distinct):,} levels" if self.has_levels else "slope"

    def state(self) -> dict[str, Any]:
        """Return it as plain data, to be saved."""
        plain = encode_labels({"distinct": self.distinct.values})
        return plain | {"codes": self.codes, "has_levels": self.has_levels}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Covariate":
        """Undo `state`."""
        (values,) = decode_labels({"distinct": state["distinct"]}).values()
        return cls(state["codes"], Labels(values), state["has_levels"])


Covariates: TypeAlias = Mapping[Hashable, Covariate]


def read_covariates(
    what: str, given: Any, *, mode: str, samples: Labels, may_lack: bool = False
) -> Covariates:
    """Return a table's columns, in the order of some samples.

    With `may_lack`, it must go by label, and a sample without a row has holes.
    """
    given = given.to_frame() if hasattr(given, "to_frame") else given
    if not has_columns(given) or isinstance(given, dict):
        raise TypeError(
            f"{what} must be a pandas, polars or Arrow table with a row for each "
            f"sample, not {type(given).__name__}. Wrap it in pandas.DataFrame."
        )
    table = read_table(what, given)
    ids = id_column(table, mode)
    own = table.index if ids is None else table.labels(ids)
    if ids is None and table.is_numbered:
        _refuse_misnamed_ids(what, table, samples, mode)
    rows = _rows(what, own, samples, mode, may_lack)
    if twice := table.columns.repeated():
        raise ValueError(f"{what} has two columns {twice[0]!r}. Rename one.")
    found = {}
    for position, name in enumerate(table.columns.shown()):
        if position != ids:
            column = _column(f"Column {name!r} of {what}", table, position)
            found[name] = replace(column, codes=np.append(column.codes, -1)).take(rows)
    if not found:
        raise ValueError(f"{what} has no column but the samples' labels.")
    return found


def _refuse_misnamed_ids(what: str, table: Table, samples: Labels, mode: str) -> None:
    """Raise if a table with only row numbers has the samples' labels in a column."""
    if samples.numbered or (table.index.keys == samples.keys):
        return
    for position, name in enumerate(table.columns.shown()):
        codes, distinct, _ = table.encode(position)
        is_unique = len(distinct) == np.count_nonzero(codes >= 0)
        if is_unique and np.mean(distinct.find(samples) >= 0) > 0.5:
            raise ValueError(
                f"Column {name!r} of {what} seems to hold the samples' labels. Rename "
                f"it {mode!r} or make it the index, so that the rows are matched by it."
            )


def _rows(what: str, own: Labels, samples: Labels, mode: str, may_lack: bool) -> Array:
    """Return the table's row for each sample, or -1."""
    if (order := samples.order_of(own)) is not None:
        return order
    if own.numbered and may_lack:
        raise ValueError(
            f"{what} has only row numbers for labels, so it cannot be joined to the "
            f"other tables. Put its ids in a column named {mode!r}, or in its index."
        )
    if own.numbered or samples.numbered:
        if len(own) != len(samples):
            raise ValueError(
                f"{what} has {len(own):,} rows, but there are {len(samples):,} "
                "samples. Give one row for each, or label both, to have them matched."
            )
        return np.arange(len(samples))
    if not (named := np.flatnonzero(~own.empty())).size:
        raise ValueError(f"{what} has no row with a sample's label.")
    if twice := own.take(named).repeated():
        raise ValueError(
            f"{what} has the label {twice[0]!r} twice. Give one row for each sample."
        )
    rows = np.append(named, -1)[own.take(named).find(samples)]
    if (rows < 0).all() or ((rows < 0).any() and not may_lack):
        label = samples.take(rows < 0).shown()[0]
        raise ValueError(
            f"{what} has no row for the sample {label!r} of mode {mode!r}; its nearest "
            f"is {nearest(label, own.shown())!r}."
        )
    return rows


def _column(what: str, table: Table, position: int) -> Covariate:
    codes, distinct, is_ordered = table.encode(position)
    known = np.flatnonzero(~distinct.empty())
    distinct, places = distinct.take(known).plain(), np.arange(len(known))
    is_category = is_ordered or position in table.unordered_categories()
    numbers = None if is_category else _as_numbers(distinct)
    if numbers is not None and np.isinf(numbers).any():
        raise ValueError(f"{what} holds inf. Make it NaN.")
    if numbers is None and not is_category and len(distinct):
        distinct, places = _sorted_levels(
            what, str(table.columns.shown()[position]), distinct
        )
    # A null has the code -1.
    by_code = np.full(max(codes.max(initial=0), known.max(initial=0)) + 2, -1)
    by_code[known] = places
    return Covariate(by_code[codes], distinct, has_levels=numbers is None)


def _sorted_levels(what: str, name: str, levels: Labels) -> tuple[Labels, Array]:
    """Return the levels of a column of text, and the place of each given one."""
    advice = "If they are distinct levels, make the column a categorical."
    words = [each for each in levels.shown() if not _is_numeral(each)]
    if (
        len(levels) - len(words) > _MOST_NUMBERED_LEVELS
        and 0 < len(words) <= _FEW_WORDS
    ):
        raise ValueError(
            f"{what} holds numbers, but also the text {words[0]!r}. Make that NaN or a "
            f"number, as pandas.to_numeric(column, errors='coerce') does. {advice}"
        )
    seen: dict[Any, Any] = {}
    for level in map(tidy, levels.shown()):
        if (other := seen.setdefault(skeleton(level), level)) != level:
            raise ValueError(
                f"{what} has {other!r} and {level!r}, which differ only in "
                f"{difference(other, level)}. {advice}"
            )
    levels, (places,) = join([Axis("covariates", name, levels, False, False)])
    return levels, places


def _is_numeral(value: Any) -> bool:
    return str(value).strip().lstrip("-").replace(".", "", 1).isdigit()


def _as_numbers(labels: Labels) -> Any:
    """Return numbers as floats, and times in days. Other labels give None."""
    values = labels.as_points().values
    if values.dtype.kind == "M":
        values = values.astype("M8[us]") - np.datetime64("1970-01-01")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype.kind != "O":
        return values.astype(float) if values.dtype.kind in "iuf" else None
    if all(isinstance(each, datetime.datetime) for each in values):
        return np.array([each.timestamp() for each in values]) / _SECONDS_IN_A_DAY
    if all(isinstance(each, Number) and type(each) is not bool for each in values):
        return values.astype(float)
    return None


def as_frame(covariates: Covariates, samples: Labels, mode: str) -> Any:
    """Return a DataFrame that `read_covariates` reads as these."""
    pandas, columns = import_extra("pandas", "CoupledDataset.covariates"), {}
    for name, each in covariates.items():
        distinct = to_index(each.distinct)
        if each.has_levels:
            columns[name] = pandas.Categorical.from_codes(each.codes, distinct)
        else:
            columns[name] = pandas.Series(distinct).reindex(each.codes).array
    return labelled_frame(columns, samples, mode)
