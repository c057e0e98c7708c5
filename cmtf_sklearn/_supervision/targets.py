"""Read an outcome in the order of the samples, and calibrate the chances of classes."""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from .._adapters import read_labels, unpack
from .._core.support import Array
from .._data.coupling import row_order
from .._data.dataset import CoupledDataset


def read_target(y: Any, data: CoupledDataset, estimator_name: str) -> Array:
    """Return a value, or a row of values, for each sample. Labels are matched."""
    if y is None:
        raise ValueError(
            f"{estimator_name} requires y to be passed, but the target y is None."
        )
    values, mode = np.asarray(y), data.sample_mode
    if values.ndim not in (1, 2) or len(values) != len(data):
        raise ValueError(
            f"y has the shape {values.shape}, but X has {len(data)} samples: "
            "inconsistent numbers of samples. Give one value, or one row, for each."
        )
    # Only its labels are wanted: a table of text could not be read as a block.
    piece = unpack("y", y) if values.ndim == 1 or values.dtype != object else None
    own, labels = (
        next(iter(piece.axes), None) if piece else None,
        data._labelling.get(mode),
    )
    if piece and own is not None and labels is not None:
        rows = row_order("y", piece, labels, mode, "value for the sample")
        if own.numbered or labels.numbered:
            rows = labels.order_of(own)
        if own.numbered and rows is not None and (np.diff(rows) < 0).any():
            raise ValueError(
                "y has the default index, and the samples have the same numbers in "
                "another order. Match them with y.loc[...], or pass y as an array."
            )
        values = values if rows is None else values[rows]
    flat = values.ravel()
    if flat.dtype.kind in "fO" and (empty := read_labels(flat).empty()).any():
        raise ValueError(
            f"y has NaN or a missing value for {empty.sum():,} of its {flat.size:,} "
            "entries. Leave those samples out of X and y."
        )
    return values


def fit_softmax(left_out: Array, flags: Array) -> tuple[float, Array]:
    """Return the slope and the intercepts that turn predictions into log-chances.

    As in Platt's method, the flags are smoothed so that the slope stays finite.
    """
    counts, spread = flags.sum(axis=0), float(left_out.std()) or 1.0
    doubts = (flags @ (1 / (counts + 2)))[:, None]
    targets = flags * (1 - doubts) + (1 - flags) * doubts / (len(counts) - 1)
    given = left_out / spread

    def loss(x: Array) -> tuple[float, Array]:
        logs = log_softmax(x[0] * given + x[1:], axis=1)
        slopes = np.exp(logs) - targets
        return -np.sum(targets * logs), np.append(np.sum(slopes * given), slopes.sum(0))

    # The slope stays above zero, so that the chances always rank the samples.
    bounds = [(1e-3, None)] + [(None, None)] * len(counts)
    found = minimize(loss, np.append(1, np.log(counts)), jac=True, bounds=bounds).x
    return float(found[0]) / spread, found[1:]
