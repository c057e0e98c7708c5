"""A table of what is known of the samples, read as numbers and as levels."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._utils.support import Array
from .adapters import has_columns, read_table
from .adapters.base import Piece
from .coupling import row_order
from .labels.labels import Labels
from .tables.table import Table
from .tables.wide import id_column


class Covariate(NamedTuple):
    """One column, with NaN in its holes."""

    #: Each sample's number, or the place of its level.
    values: Array
    #: None if it holds numbers or dates.
    levels: Labels | None


def read_covariates(
    what: str, given: Any, *, mode: str, labels: Labels | None, n_samples: int
) -> dict[Hashable, Covariate]:
    """Return a table's columns, in the order of the samples of some data."""
    given = given.to_frame() if hasattr(given, "to_frame") else given
    if not has_columns(given) or isinstance(given, dict):
        raise TypeError(
            f"{what} must be a pandas, polars or Arrow table with a row for each "
            f"sample, not {type(given).__name__}. Wrap it in pandas.DataFrame."
        )
    table = read_table(what, given)
    ids = id_column(table, mode)
    own = table.index if ids is None else table.labels(ids)
    rows = row_order(what, Piece(None, [own]), labels, mode, "row for the sample")
    if rows is None and len(own) != n_samples:
        raise ValueError(
            f"{what} has {len(own):,} rows, but there are {n_samples:,} samples. Give "
            "one row for each, or label both, so that they can be matched."
        )
    if twice := table.columns.repeated():
        raise ValueError(f"{what} has two columns {twice[0]!r}. Rename one.")
    found = {}
    for position, name in enumerate(table.columns.shown()):
        if position != ids:
            values, levels = _column(table, position)
            if np.isinf(values).any():
                raise ValueError(f"Column {name!r} of {what} holds inf. Make it NaN.")
            found[name] = Covariate(values if rows is None else values[rows], levels)
    if not found:
        raise ValueError(f"{what} has no column but the samples' labels.")
    return found


def _column(table: Table, position: int) -> Covariate:
    codes, distinct, is_ordered = table.encode(position)
    known = np.flatnonzero(~distinct.empty())
    levels = distinct.take(known)
    is_category = is_ordered or position in table.unordered_categories()
    is_flag = any(isinstance(each, bool) for each in levels.shown())
    numbers = (
        None if is_category or is_flag or not len(levels) else levels.coordinates()
    )
    by_code = np.full(len(distinct) + 1, np.nan)  # a null has the code -1
    by_code[known] = np.arange(len(known)) if numbers is None else numbers
    return Covariate(by_code[codes], levels if numbers is None else None)
