"""Pair the components of two models, and tell how alike the least alike pair is."""

from collections.abc import Collection

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._utils.algebra import total, unit_columns
from .._utils.support import Array
from .factors import CoupledFactors
from .labels.labels import Labels

#: Components that match at least this well are taken for the same.
STABLE = 0.9


def worst_match(
    first: CoupledFactors,
    second: CoupledFactors,
    *,
    weights: bool,
    skipped: Collection[str] = (),
    by_block: bool = False,
) -> float:
    """Return the factor match score of two models of one layout.

    With `by_block`, the cosines are multiplied within each block, and the blocks count
    as far as they hold the component. Its loadings in a block that lacks it are noise.
    """
    if second._alive.sum() < first._alive.sum():
        return 0.0
    if not first._alive.any():
        return 1.0
    columns, sizes = _normalized(first, skipped)
    other_columns, other_sizes = _normalized(second, skipped)
    for mode in first.labels.keys() & second.labels.keys() & columns.keys():
        rows = _matching_rows(first._labels(mode), second._labels(mode), mode)
        other_columns[mode] = other_columns[mode][rows]
    cosines = {mode: abs(columns[mode].T @ other_columns[mode]) for mode in columns}
    if not by_block:
        scores = np.prod(list(cosines.values()), axis=0)
    else:
        shares = zip(_shares(sizes), _shares(other_sizes), strict=True)
        scores = total(
            np.outer(*both)
            * np.prod([cosines[m] for m in cosines.keys() & own], axis=0)
            for both, own in zip(
                shares, (first.modes[n] for n in sorted(first.modes)), strict=True
            )
        )
    if weights:
        whole = sizes.sum(axis=0), other_sizes.sum(axis=0)
        larger, smaller = np.maximum.outer(*whole), np.minimum.outer(*whole)
        scores *= np.divide(smaller, larger, out=np.ones_like(larger), where=larger > 0)
    return min(_best_worst_match(scores), 1.0)


def _shares(sizes: Array) -> Array:
    """Return the root of each block's share in each component, whatever its units."""
    return unit_columns(unit_columns(sizes.T)[0].T)[0]


def _matching_rows(labels: Labels, others: Labels, mode: str) -> Array:
    """Return where each label is among the others."""
    if (order := labels.order_of(others)) is None:
        raise ValueError(
            f"true and estimated label mode {mode!r} differently, so their rows "
            "cannot be matched. Compare models of the same samples and features."
        )
    return order


def _normalized(
    model: CoupledFactors, skipped: Collection[str]
) -> tuple[dict[str, Array], Array]:
    """Return the unit-norm factors, and by block the living components' weights."""
    columns, norms = {}, {}
    for mode, factor in model.factors.items():
        columns[mode], norms[mode] = unit_columns(factor.astype(float))
    for mode in set(skipped):
        norms[mode] /= np.sqrt(len(columns.pop(mode)))
    sizes = [
        abs(model.weights[name]) * np.prod([norms[mode] for mode in modes], axis=0)
        for name, modes in sorted(model.modes.items())
    ]
    alive = model._alive
    return {m: c[:, alive] for m, c in columns.items()}, np.array(sizes)[:, alive]


def _best_worst_match(scores: Array) -> float:
    """Return the highest level at which every row can have a column of its own."""
    levels = np.unique(scores)
    low, high = 0, len(levels) - 1
    while low < high:
        middle = (low + high + 1) // 2
        below = scores < levels[middle]
        if below[linear_sum_assignment(below)].any():
            high = middle - 1
        else:
            low = middle
    return float(levels[low])
