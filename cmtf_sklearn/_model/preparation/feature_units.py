"""Standardize features, so that a fit does not depend on the unit of each."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._utils.spread import Spread, rounding_of
from ..._utils.support import Array, Modes
from ..objective.design import Design
from .offsets import fit_offsets


class FeatureUnits(NamedTuple):
    """Arrays along a block's axis of features."""

    #: What to divide by. Their geometric mean is one.
    spreads: Array
    #: True for the features that are all offset.
    is_constant: Array


def feature_units(
    blocks: Mapping[str, Block],
    designs: Mapping[str, Design],
    losses: Mapping[str, Loss],
    modes: Modes,
    tied: Collection[str],
) -> dict[str, FeatureUnits]:
    """Return those of the blocks that can be standardized.

    Dividing by these must leave the model the same but for one factor's rows. So all
    blocks that have the mode must allow it, and its rows must not be `tied` together.
    """
    units: dict[str, FeatureUnits] = {}
    for mode in set().union(*modes.values()).difference(tied):
        users = [name for name, own in modes.items() if mode in own]
        if all(_allows(modes[n], designs[n], losses[n], mode) for n in users):
            found = {name: _log_spreads(blocks[name], designs[name]) for name in users}
            logs = np.array([each for each, _ in found.values()])
            known = np.isfinite(logs)
            pooled = np.sum(logs, axis=0, where=known) / known.sum(axis=0).clip(1)
            # A feature of zeros has no unit. With the smallest, its errors stay small.
            counts = sum(blocks[n].row_counts[designs[n].axis] for n in users)
            has_unit = known.any(axis=0)
            pooled[~has_unit & (counts > 0)] = pooled[has_unit].min(initial=0)
            for name, (_, is_constant) in found.items():
                units[name] = FeatureUnits(np.exp(pooled - pooled.mean()), is_constant)
    return units


def _allows(modes: tuple[str, ...], design: Design, loss: Loss, mode: str) -> bool:
    axis = modes.index(mode)
    is_features = design.feature_axis == axis and modes.count(mode) == 1
    return is_features and not loss.link and all(axis in a for a in design.offsets)


def _log_spreads(block: Block, design: Design) -> tuple[Array, Array]:
    """Return the log of each feature's spread about its offsets, and if it has none.

    Without a spread, its size serves. The log is minus infinity if it has only zeros.
    """
    design = design.with_effects(())  # their shrinkage needs features of one unit
    offsets = fit_offsets(block, design, SQUARED)
    sizes, squares = (
        block.row_sums(design.axis, SQUARED.value, design.offsets_alone(each))
        for each in ([0 * offset for offset in offsets], offsets)
    )
    counts = block.row_counts[design.axis].clip(1)
    spread = Spread(
        counts=counts,
        squares=squares,
        sizes=sizes,
        rounding=rounding_of(block.dtype == np.float32),
    )
    # With no more entries than offsets, a feature has had no chance to vary.
    is_constant = ~spread.varies & (counts > sum(design.offset_lengths) / len(counts))
    # A constant gets a unit so small that no error in its offset is worth noticing.
    squares = spread.unit_squares * np.where(
        is_constant, np.finfo(block.dtype).eps, 1.0
    )
    with np.errstate(divide="ignore"):
        return np.log(squares / counts) / 2, ~spread.varies
