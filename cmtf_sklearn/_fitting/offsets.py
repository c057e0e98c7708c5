"""Which offsets a block has, and their values for a given model."""

from collections.abc import Sequence

import numpy as np

from .._blocks.base import Block, Factors
from .._core.losses import SQUARED, Loss
from .._core.support import Array, Modes
from .._objective.design import Axes, Design

KINDS = ("features", "modes")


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


def fit_offsets(
    block: Block,
    design: Design,
    loss: Loss = SQUARED,
    model: Factors | None = None,
    sweeps: int = 2,
    ridge: float = 0.0,
) -> list[Array]:
    """Return offsets that fit what a model leaves, by Newton steps on each in turn.

    An entry with no data moves as the others do on average.
    """
    empty = [np.zeros((size, 0)) for size in block.shape]
    given = empty if model is None else model
    factors, shifts = given[: len(empty)], given[len(empty) :]
    offsets = [np.zeros((length, 1)) for length in design.offset_lengths]
    ones = design.model(empty, offsets)[: len(empty)]
    for _ in range(sweeps):
        for number, offset in enumerate(offsets):
            model = [*design.model(factors, offsets), *shifts]
            parts = block.loss_and_gradients(model, loss)[1][: len(model) - len(shifts)]
            slope = design.pull_back(parts, factors[0].shape[1])[1][number]
            parts = block.curvature_products(model, loss, ones)[: len(parts)]
            held = np.broadcast_to(design.pull_back(parts, 0)[1][number], slope.shape)
            slope, held = slope + ridge * offset, held + ridge
            step = np.full_like(slope, slope.sum() / (held.sum() or 1))
            np.divide(slope, held, out=step, where=held > 0)
            offset -= step if loss.link is None else step.clip(-1, 1)
    return offsets
