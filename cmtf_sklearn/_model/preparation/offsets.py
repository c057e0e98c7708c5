"""Which offsets a block has, and the best fit of its offsets alone."""

from collections.abc import Sequence

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._utils.support import Array, Modes
from ..objective.design import Axes, Design
from .effects import ridge_by_moments

KINDS = ("features", "modes")
# Backfitting ends when a sweep gains less than this share of the loss.
_TOL, _MAX_SWEEPS = 1e-5, 100
# An offset with fewer entries than this, as a rule, mostly holds their samples.
_FEWEST = 3


def feature_modes(name: str, modes: Modes, sample_mode: str) -> list[str]:
    """Return the modes of a block that describe things, rather than list them.

    These are all but the sample mode. A block without that lists whatever it
    shares with other blocks, as a film x genre matrix lists films.
    """
    own = modes[name]
    if sample_mode in own:
        return [mode for mode in own if mode != sample_mode]
    shared = set().union(*(each for other, each in modes.items() if other != name))
    return [mode for mode in own if mode not in shared]


def longest_feature_axis(
    modes: Sequence[str], shape: Sequence[int], features: Sequence[str]
) -> int | None:
    """Return it, if there is any. Ties go by name, whatever the order of the axes."""
    axes = [axis for axis, mode in enumerate(modes) if mode in features]
    return max(axes, key=lambda axis: (shape[axis], modes[axis]), default=None)


def offset_axes(
    kind: str | None, modes: Sequence[str], features: Sequence[str]
) -> tuple[Axes, ...]:
    """Return the axes of each offset of a kind, in a block of these modes."""
    if kind == "features":
        return (tuple(axis for axis, mode in enumerate(modes) if mode in features),)
    return tuple((axis,) for axis in range(len(modes))) if kind else ()


def offset_weights(block: Block, axes: Axes) -> Array:
    """Return the total weight of the entries that each cell of an offset bears on."""
    design = Design(block.shape, (axes,))
    model = design.offsets_alone([np.zeros((design.offset_lengths[0], 1))])
    parts = block.curvature_products(model, SQUARED, model[: len(block.shape)])
    sums = design.pull_back(parts, 0, 2)[1][0]
    return np.broadcast_to(sums, (design.offset_lengths[0], 1)).reshape(
        design.offset_shapes[0]
    )


def first_offsets(
    block: Block, design: Design, smooth_axes: Sequence[int]
) -> list[Array]:
    """Return those that a fit starts from: the best alone, under the squared loss.

    On days of each sample's own, they would hold all the data, and leave none for the
    components. So along a smooth axis with few entries they start at their mean.
    """
    if design.regressors and block.has_heavy_entries:
        offsets = _with_unweighted_effects(block, design)
    else:
        offsets = fit_offsets(block, design, SQUARED)
    for number, shape in enumerate(design.offset_shapes[: design.effects.start]):
        offset = offsets[number].reshape(shape)
        for axis in set(smooth_axes) & set(design.offsets[number]):
            counts = block.row_counts[axis]
            if np.median(counts[counts > 0]) < _FEWEST * offset.size / shape[axis]:
                mean = np.average(offset, axis, counts, keepdims=True)
                offset = np.broadcast_to(mean, shape)
        offsets[number] = offset.reshape(-1, 1).copy()
    return offsets


def _with_unweighted_effects(block: Block, design: Design) -> list[Array]:
    """Return offsets for heavy entries, whose own components would hide any effect."""
    even = design.with_basis(block.faded(block.usual_weight / 100))
    start = fit_offsets(even, design, SQUARED)
    return fit_offsets(block, design, SQUARED, start, holds_effects=True)


def fit_offsets(
    block: Block,
    design: Design,
    loss: Loss,
    start: Sequence[Array] = (),
    holds_effects: bool = False,
) -> list[Array]:
    """Return the offsets that fit best without components, by backfitting.

    Each offset takes a Newton step in turn. An entry with no data moves as the others
    do on average. Effects are shrunk, or those of thin data would hold all of it.
    """
    if not design.offsets:
        return []
    offsets = list(start) or [np.zeros((size, 1)) for size in design.offset_lengths]
    empty = [np.zeros((size, 0)) for size in block.shape]
    ones = design.model(empty, list(map(np.zeros_like, offsets)), 2)[: len(empty)]
    before, count = np.inf, design.effects.start if holds_effects else None
    for _ in range(1 if len(offsets) == 1 and not loss.link else _MAX_SWEEPS):
        parts = block.curvature_products(design.offsets_alone(offsets), loss, ones)
        curvatures = design.pull_back(parts, 0, 2)[1]
        for number, offset in enumerate(offsets[:count]):
            model = design.offsets_alone(offsets)
            value, parts = block.loss_and_gradients(model, loss)
            slope = design.pull_back(parts, 0)[1][number]
            held = np.broadcast_to(curvatures[number], slope.shape)
            if number in design.effects:
                sums = held * offset - slope
                ridge = ridge_by_moments(sums, held, 2 * value / block.n_observed)
                slope, held = slope + ridge * offset, held + ridge
            step = np.full_like(slope, slope.sum() / (held.sum() or 1))
            np.divide(slope, held, out=step, where=held > 0)
            offsets[number] = offset - (step.clip(-1, 1) if loss.link else step)
        if before - value <= _TOL * value:
            break
        before = value
    return offsets
