"""Standardize features, so that a fit does not depend on the unit of each."""

from collections.abc import Collection, Mapping

import numpy as np

from .._blocks.base import Block
from .._core.losses import SQUARED, Loss
from .._core.support import Array, Modes
from .._objective.design import Design
from .offsets import fit_offsets


def feature_units(
    blocks: Mapping[str, Block],
    designs: Mapping[str, Design],
    losses: Mapping[str, Loss],
    modes: Modes,
    tied: Collection[str],
) -> dict[str, Array]:
    """Return, by block, the spread of each feature, with a geometric mean of one.

    Dividing by these must leave the model the same but for one factor's rows. So all
    blocks that have the mode must allow it, and its rows must not be `tied` together.
    """
    units: dict[str, Array] = {}
    for mode in set().union(*modes.values()).difference(tied):
        users = [name for name, own in modes.items() if mode in own]
        if all(_allows(modes[n], designs[n], losses[n], mode) for n in users):
            logs = np.array([_log_spreads(blocks[n], designs[n]) for n in users])
            known = np.isfinite(logs)
            pooled = np.sum(logs, axis=0, where=known) / known.sum(axis=0).clip(1)
            units |= dict.fromkeys(users, np.exp(pooled - pooled.mean()))
    return units


def _allows(modes: tuple[str, ...], design: Design, loss: Loss, mode: str) -> bool:
    axis = modes.index(mode)
    is_features = design.feature_axis == axis and modes.count(mode) == 1
    return is_features and not loss.link and all(axis in a for a in design.offsets)


def _log_spreads(block: Block, design: Design) -> Array:
    """Return the log of each feature's spread about its offsets.

    It is minus infinity for a feature that has only zeros.
    """
    offsets = fit_offsets(block, design, SQUARED)
    squares, spread = (
        block.row_sums(design.axis, SQUARED.value, design.offsets_alone(each))
        for each in ([0 * offset for offset in offsets], offsets)
    )
    eps = float(np.finfo(block.dtype).eps)
    # A constant gets a unit so small that no error in its offset is worth noticing.
    spread = np.where(spread <= eps**1.5 * squares, eps * squares, spread)
    counts = block.row_counts[design.axis].clip(1)
    with np.errstate(divide="ignore"):
        return np.log(spread / counts) / 2
