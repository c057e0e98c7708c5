"""Warn of further entries that would be misread. A model cannot unlearn them."""

import math

import numpy as np

from ..._utils.support import Array, warn
from ..new_samples.fitted_model import FittedModel
from .batch import Batch
from .rounds import Rounds

# New entries may miss the model by so many times the spread of the fitted ones.
_FAR = 5
# A sample may have had so many times its cells, since weights make its count rough.
_FULL = 1.2


def warn_of_ignored_entries(batch: Batch) -> None:
    """Say so if `extend` has had no use for some."""
    for name, axes in batch.data.modes.items():
        if count := batch.count_ignored(name):
            is_a_graph = len(set(axes)) < len(axes)
            why = (
                "a mode that repeats places no new label"
                if is_a_graph
                else "all their labels were in the fit"
            )
            warn(
                f"extend has ignored {count:,} of the entries of block {name!r}, since "
                f"{why}. To learn from them, use partial_fit."
            )


def warn_of_missing_effects(fitted: FittedModel, batch: Batch) -> None:
    """Say so if a block with effects has new features."""
    for name in batch.data.modes.keys() & fitted.model.effects.keys():
        for axis in _growing_features(fitted, batch, name):
            warn(
                f"Block {name!r} has new labels in mode {axis!r}, on which the "
                "covariates will have no effect. Only fit learns effects."
            )


def warn_of_far_entries(rounds: Rounds, batch: Batch) -> None:
    """Say so if a block is far from what the model expects, before that has moved."""
    fitted = rounds.now
    for name in batch.data.modes:
        is_by_feature = (
            name in fitted.standardized or fitted.offset_kinds.get(name) == "features"
        )
        # A new feature may then have any level or unit, and counts have no unit.
        if fitted.losses[name].link or (
            is_by_feature and _growing_features(fitted, batch, name)
        ):
            continue
        usual = fitted.margins[name]["mean_loss"]
        if fitted.offset_kinds.get(name) == "modes":  # a new label's is not known yet
            usual += (
                sum(float(np.var(each)) for each in rounds.whole.model.offsets[name])
                / 2
            )
        if usual and (ratio := math.sqrt(rounds.mean_loss(name) / usual)) > _FAR:
            warn(
                f"The new entries of block {name!r} are far from the scale of the fit: "
                f"they miss the model by {ratio:.3g} times the spread of the fitted "
                "ones. If they have another unit, a gross error or a code for a "
                "missing value, mend that and fit afresh: they cannot be unlearned."
            )


def warn_of_repeats(fitted: FittedModel, batch: Batch, moves: dict[str, Array]) -> None:
    """Say so if known samples have now had more entries than they have cells."""
    mode, model = fitted.sample_mode, fitted.model
    for name, axes in batch.data.modes.items():
        if axes.count(mode) != 1 or not batch.data._storage(name).can_shift:
            continue  # the zeros of a sparse block have filled its cells already
        known = batch.positions[mode][moves[mode] & ~batch.is_new[mode]]
        counts = fitted.entry_counts(name, mode)[known]
        cells = math.prod(model._size(axis) for axis in axes if axis != mode)
        if known.size and np.median(counts) > _FULL * cells:
            first = model._rows(mode).take(known[:1]).shown()[0]
            warn(
                f"Block {name!r} has entries that {len(known):,} known samples, such "
                f"as {first!r}, have had before, so these count twice. If they are "
                "other samples, give them labels of their own or none. A table's row "
                "numbers are labels once it is filtered or sorted, and in from_frames."
            )


def _growing_features(fitted: FittedModel, batch: Batch, name: str) -> list[str]:
    axes = batch.data.modes[name]
    return [
        axis for axis in axes if axis != fitted.sample_mode and batch.is_new[axis].any()
    ]
