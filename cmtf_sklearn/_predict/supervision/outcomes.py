"""Read an outcome, or the samples' groups, in the order of the samples."""

from typing import Any

import numpy as np

from ..._data.adapters import read_labels, unpack_outcome
from ..._data.adapters.base import Piece
from ..._data.containers import adapter_of
from ..._data.coupling import row_order
from ..._data.dataset import CoupledDataset
from ..._utils.support import Array, warn

# A splitter's part has a third of the rows or more. Larger numbers are ids.
_MOST_ROWS_PER_SAMPLE = 3


def without_row_numbers(name: str, given: Any, X: Any, n_fitted: int = 0) -> Any:
    """Drop an index that may be what a splitter has left of default numbers.

    It then goes by position, as in scikit-learn, whose permutation test relies on it.
    """
    own, theirs = (adapter_of(each).row_numbers(each) for each in (given, X))
    if own is None or theirs is None or not (own.size and theirs.size):
        return given
    if min(own.max(), theirs.max()) >= _MOST_ROWS_PER_SAMPLE * max(len(own), n_fitted):
        return given
    is_default = any(np.array_equal(each, range(len(own))) for each in (own, theirs))
    is_reordered = np.array_equal(np.sort(own), np.sort(theirs)) and any(own != theirs)
    if is_reordered and not is_default:
        warn(
            f"{name} was matched to the samples by position, although it has their "
            "numbers in another order. If those are ids, give the index a name, or "
            f"pass {name}.loc[X.index]. If {name} is shuffled on purpose, as in a "
            "permutation test, pass an array."
        )
    return np.asarray(given)


def read_target(y: Any, data: CoupledDataset, estimator_name: str) -> Array:
    """Return a value, or a row of values, for each sample."""
    if y is None:
        raise ValueError(
            f"{estimator_name} requires y to be passed, but the target y is None."
        )
    return _by_sample("y", y, data)


def read_groups(groups: Any, data: CoupledDataset) -> Array | None:
    """Return the number of each sample's group, if groups are given."""
    if groups is None:
        return None
    values = _by_sample("groups", groups, data)
    if values.size != len(data):
        raise ValueError(
            f"groups has the shape {values.shape}. Give one group for each sample."
        )
    numbers: dict[Any, int] = {}
    codes = [numbers.setdefault(key, len(numbers)) for key in values.ravel().tolist()]
    if len(numbers) < 2:
        raise ValueError(
            "groups has only one group, so none can be left out to validate the fit. "
            "Give two or more, or leave groups out."
        )
    return np.array(codes)


def _by_sample(name: str, given: Any, data: CoupledDataset) -> Array:
    piece = unpack_outcome(name, given, data.sample_mode)
    values = piece.values
    if values.ndim not in (1, 2) or len(values) != len(data):
        raise ValueError(
            f"{name} has the shape {values.shape}, but X has {len(data)} samples: "
            "inconsistent numbers of samples. Give one value, or one row, for each."
        )
    is_missing = np.ma.getmaskarray(values).ravel()
    values = np.asarray(values)
    if values.dtype.kind in "fO":
        is_missing = is_missing | read_labels(values.ravel()).empty()
    if is_missing.any():
        raise ValueError(
            f"{name} has NaN or a missing value for {is_missing.sum():,} of its "
            f"{values.size:,} entries. Leave those samples out of X and {name}."
        )
    if values.dtype == object and all(isinstance(v, int | float) for v in values.flat):
        values = np.array(values.tolist())  # from nullable or mixed columns
    rows = _rows_by_label(name, piece, data)
    return values if rows is None else values[rows]


def _rows_by_label(name: str, piece: Piece, data: CoupledDataset) -> Array | None:
    """Return the row for each sample, or None if the rows go by position."""
    own, mode = next(iter(piece.axes), None), data.sample_mode
    labels = data._labelling.get(mode)
    if own is None or labels is None:
        return None
    # A splitter leaves default numbers looking like labels, which the other side lacks.
    has_numbers = any(each.values.dtype.kind in "iu" for each in (own, labels))
    if has_numbers and (own.find(labels) < 0).all():
        return None
    advice = (
        f"scikit-learn's splitters, scorers and wrappers take {name} by position, so "
        f"put it in the samples' order first, as with {name}.loc[X.index] or "
        f"{name}.loc[X.labels[{mode!r}]]. If it is in order already, or shuffled on "
        "purpose as in a permutation test, pass an array."
    )
    try:
        rows = row_order(name, piece, labels, mode, "value for the sample")
    except ValueError as error:
        raise ValueError(f"{error} {advice}") from None
    if rows is not None and (np.diff(rows) < 0).any():
        warn(
            f"{name} was matched to the samples by label, which reordered it. {advice}"
        )
    return rows
