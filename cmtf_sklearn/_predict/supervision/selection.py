"""Which components carry the targets."""

import numpy as np
from scipy import stats

from ..._utils.algebra import TINY, column_squares
from ..._utils.support import Array

# The chance that targets of pure noise pass for predictable.
_FALSE_ALARM = 0.025


def is_predictable(left_out: Array, Y: Array, n_independent: int) -> bool:
    """Tell whether held-out predictions correlate with a target beyond chance."""
    centred = left_out - left_out.mean(axis=0)
    norms = np.sqrt(column_squares(centred) * column_squares(Y)) + TINY
    best = min(float(np.max(np.sum(centred * Y, axis=0) / norms)), 1 - 1e-12)
    limit = stats.norm.isf(_FALSE_ALARM / max(np.linalg.matrix_rank(Y), 1))
    return bool(np.arctanh(max(best, 0)) * np.sqrt(max(n_independent - 3, 0)) > limit)


def forward_selection(scores: Array, Y: Array, count: int) -> tuple[Array, Array]:
    """Return the columns that explain most of centred targets, and the share of each.

    A share is what a column adds to those before it, less what chance would add.
    """
    left, rest, total = scores - scores.mean(axis=0), Y.copy(), float(np.sum(Y**2)) or 1
    least, shares = 1e-12 * column_squares(left) + TINY, []
    chosen: list[int] = []
    for step in range(count):
        sizes = column_squares(left)
        gains = (sizes > least) * column_squares(rest.T @ left) / (sizes + least)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        unit = left[:, [best]] * (gains[best] > 0) / np.sqrt(sizes[best] + least[best])
        left, rest = left - unit @ (unit.T @ left), rest - unit @ (unit.T @ rest)
        by_chance = np.sum(rest**2) / max(len(Y) - step - 2, 1)
        shares.append(max(gains[best] - by_chance, 0) / total)
    order = np.argsort(np.negative(shares), kind="stable")
    return np.array(chosen)[order], np.array(shares)[order]
