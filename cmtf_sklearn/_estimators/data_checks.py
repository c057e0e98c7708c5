"""Warn of data that is not what its options take it for."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._blocks.base import Block
from .._blocks.losses import SQUARED
from .._data.dataset import CoupledDataset
from .._fit.procedure import Procedure
from .._model.objective.objective import Objective
from .._model.objective.term import Term
from .._model.preparation.occupancy import Occupancy
from .._utils.gross import (
    FEWEST_JUDGED,
    GROSS_SHARE,
    distances_from_medians,
    has_a_lone_value,
)
from .._utils.support import Array, warn

_HUBER = "CMTF with loss='huber', on features of one scale"
# Two blocks whose means along a mode correlate so well hold the same kind of values. It
# takes so many indices to tell, and matters if the means hold this share of a block.
_ALIKE, _FEWEST_MEANS, _SHARE_OF_MEANS = 0.9, 5, 0.1
# A model with so many times the sum of squares of its clipped block fits outliers.
_OUTGROWN = 3.0
# The most cells that are written out to judge one value.
_MOST_POOLED = 10_000_000


def warn_gross_error(
    procedure: Procedure,
    values: Sequence[Array],
    occupancy: Occupancy,
    data: CoupledDataset,
) -> None:
    """Name a cell that lies so far from the others that it has swayed a fit."""
    pairs = zip(procedure.objective.terms, procedure.surrogate.terms, strict=True)
    for term, centred in pairs:
        has_distinct_modes = len(set(term.modes)) == len(term.modes)
        if not (term.has_plain_residuals and has_distinct_modes):
            continue
        # Another loss resists such a cell, unless a spare component has grown into it.
        is_robust = term.loss != SQUARED
        has_resisted = is_robust and term.overlaps(values).sum() < _OUTGROWN
        if has_resisted or data.sample_mode not in term.modes:
            continue
        # A level can hide it in raw values, and an offset of its own in centred ones.
        blocks = [term.cells] + [centred.cells] * bool(term.design.offsets)
        cells = (
            # The fit has left out the empty indices, and may have reordered the axes.
            {
                mode: int(np.flatnonzero(occupancy.observed[mode])[index])
                for mode, index in zip(term.axis_names, place, strict=True)
            }
            for place in filter(None, map(_dominant_cell, blocks))
        )
        lone = (_lone_value_beside(data, term.name, cell) for cell in cells)
        if found := next(filter(None, lone), None):
            remedy = "fewer components" if is_robust else _HUBER
            warn(
                f"{lone_value(data, term.name, *found)}, and may spoil "
                "the whole fit. If it is an error or a code for a missing value, make "
                f"it NaN, or use {remedy}. Otherwise take logs of that feature."
            )


def _lone_value_beside(
    data: CoupledDataset, name: str, cell: dict[str, int]
) -> tuple[dict[str, int], float] | None:
    """Return the cell and the value that lie far from the rest of a cell's feature.

    If few samples have that feature, as with a lab value on one day, then each mode of
    a tensor is pooled in turn.
    """
    axes = data._axes[name]
    features = sorted(set(axes) - {data.sample_mode})
    for held in features, *itertools.combinations(features, max(len(features) - 1, 1)):
        storage = data._storage(name)
        for mode in held:
            storage = storage.take(axes.index(mode), np.array([cell[mode]]))
        if math.prod(storage.shape) > _MOST_POOLED:
            continue
        values = np.asarray(storage.with_nan(), float).ravel()
        if np.count_nonzero(~np.isnan(values)) < FEWEST_JUDGED:
            continue
        if has_a_lone_value(distances := distances_from_medians(values)):
            place = np.unravel_index(distances.argmax(), storage.shape)
            pooled = {m: int(i) for m, i in zip(axes, place, strict=True)}
            found = pooled | {mode: cell[mode] for mode in held}
            return found, float(values[distances.argmax()])
        if held == features:
            break
    return None


def lone_value(
    data: CoupledDataset, name: str, cell: Mapping[str, int], value: float
) -> str:
    """Return the start of a warning about a cell, which has an index for each axis."""
    labels = [
        f"{mode} {data._rows(mode).take(np.array([index])).shown()[0]!r}"
        for mode, index in cell.items()
    ]
    return (
        f"In block {name!r}, the value {value:.6g} at {', '.join(labels)} lies far "
        "from all others of its feature"
    )


def _dominant_cell(block: Block) -> list[int] | None:
    """Return the place of the largest entry, if one can hold a `GROSS_SHARE` of all."""
    size = block.sum_of_squares**0.5 or 1.0
    zeros = [np.zeros((length, 1)) for length in block.shape]
    sums = block.marginal_sums(lambda x, m: ((x / size) ** 2) ** 2, zeros)
    if min(each.max() for each in sums) < GROSS_SHARE**2:
        return None
    return [int(each.argmax()) for each in sums]


def warn_cohort_as_block(objective: Objective, sample_mode: str) -> None:
    """Say so if a block holds further samples, but is centred as a side table is."""
    for side in objective.terms:
        if sample_mode in side.modes or len(side.design.offsets) != 1:
            continue
        pairs = (
            (main, mode)
            for main in objective.terms
            if sample_mode in main.modes and main.design.offsets
            for mode in main.axis_names
            if mode in side.axis_names and _has_the_means_of(side, main, mode)
        )
        for main, mode in itertools.islice(pairs, 1):
            warn(
                f"Block {side.name!r} has the same means along mode {mode!r} as block "
                f"{main.name!r}, as if it held further samples. But it lacks the "
                f"sample mode {sample_mode!r}, so offsets='features' does not take "
                "those means out, and a component will hold them. Stack the samples in "
                "one block, or give this one offsets='modes'."
            )


def _has_the_means_of(side: Term, main: Term, mode: str) -> bool:
    (ours, counts), (theirs, other_counts) = (_means(t, mode) for t in (side, main))
    both = (counts > 0) & (other_counts > 0)
    if both.sum() < _FEWEST_MEANS:
        return False
    ours, theirs = (each[both] - each[both].mean() for each in (ours, theirs))
    if counts[both] @ ours**2 <= _SHARE_OF_MEANS * side.energy:
        return False
    return ours @ theirs > _ALIKE * np.linalg.norm(ours) * np.linalg.norm(theirs)


def _means(term: Term, mode: str) -> tuple[Array, Array]:
    """Return a block's mean at each index of a mode, and its weight there."""
    axis, ones = (
        term.axis_names.index(mode),
        [np.ones((n, 1)) for n in term.cells.shape],
    )
    sums = term.cells.row_sums(axis, lambda x, m, *_: x, ones)
    weights = term.cells.row_sums(axis, lambda x, m, *_: m * m, ones)
    if term.units is not None and axis == term.design.axis:
        sums *= term.units
    return sums / np.where(weights > 0, weights, 1), weights
