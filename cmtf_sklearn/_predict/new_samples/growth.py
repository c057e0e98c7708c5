"""The new rows of a model that is being extended, and their offsets."""

from dataclasses import replace

import numpy as np

from ..._data.align import axis_order
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.parts import with_rows
from ..._utils.algebra import TINY
from ..._utils.support import Array
from .samples import SampleModel


def for_rows(
    placer: SampleModel, model: CoupledFactors, positions: Array
) -> SampleModel:
    """Return the `SampleModel` of some rows of a model that has grown."""
    mode, known, seen = placer.sample_mode, placer.uncertainty, model._seen

    def padded(array: Array, other: str, fill: Array | float) -> Array:
        more = len(seen[other]) - len(array)
        return np.concatenate([array, np.broadcast_to(fill, (more, *array.shape[1:]))])

    if known:
        known = known.copy()
        # A new row is as uncertain as the least known of the others.
        known["variances"] = {
            other: padded(each, other, each.max(axis=0))
            for other, each in known["variances"].items()
        }

    def of_rows(values: Array, other: str, fill: float) -> Array:
        values = padded(values, other, fill)
        return values[positions] if other == mode else values

    # A new feature has the median's dispersion, and the block's own noise.
    thetas = {
        name: (other, of_rows(values, other, np.median(values)))
        for name, (other, values) in placer.thetas.items()
    }
    levels = {name: each.copy() for name, each in placer.noise_levels.items()}
    for name, each in levels.items():
        each["whitening"] = {
            axis: of_rows(values, model._axes[name][axis], 1.0)
            for axis, values in each["whitening"].items()
        }
    model = with_rows(model, mode, positions)
    return replace(
        placer, model=model, uncertainty=known, thetas=thetas, noise_levels=levels
    )


def offset_step(
    placer: SampleModel, data: CoupledDataset, name: str, rows: Array, departure: Array
) -> Array:
    """Return a Newton step for an offset by cell, which is so far off its mean."""
    order = axis_order(data.modes[name], placer.model._axes[name])
    precision, each = placer.prior["offset_precisions"], placer.observations(data, name)
    pull = precision.get(name, 0) * each.temperature / each.weight + TINY
    slope, curvature = (a.transpose(order) for a in each.offset_derivatives(rows))
    step = -(slope + pull * departure) / (curvature + pull)
    return step.clip(-1, 1) if each.loss.link else step
