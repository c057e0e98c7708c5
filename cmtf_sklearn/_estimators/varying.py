"""Check the parameter `varying` against the data and the other parameters."""

from collections.abc import Mapping
from typing import Any

from .._blocks.losses import SQUARED, Loss
from .._data.dataset import CoupledDataset
from .._utils.nearest import check_known


def check_varying(
    estimator: Any,
    data: CoupledDataset,
    offsets: Mapping[str, str],
    losses: Mapping[str, Loss],
) -> str:
    """Return the mode that is to vary."""
    name, weights = _block_of(estimator.varying, data), estimator.block_weights
    conflicts = {
        f"offsets in block {name!r}. Give offsets by block": name in offsets,
        f"a loss other than 'squared' in block {name!r}": losses[name] != SQUARED,
        "block_weights='feature_noise'. Use 'noise'": weights == "feature_noise",
        "fixed": estimator.fixed,
        "smooth": estimator.smooth,
        "maps": data.maps,
        "a block that repeats the sample mode": any(
            each.count(data.sample_mode) > 1 for each in data.modes.values()
        ),
        "warm_start": estimator.warm_start,
        "a given init": not isinstance(estimator.init, str),
    }
    if given := [what for what, is_given in conflicts.items() if is_given]:
        raise ValueError(
            f"varying={estimator.varying!r} does not work with {given[0]}."
        )
    return str(estimator.varying)


def _block_of(varying: Any, data: CoupledDataset) -> str:
    """Return the block of a mode that is to vary."""
    if not isinstance(varying, str):
        raise TypeError(
            f"varying must be the name of one mode, or None; got {varying!r}."
        )
    check_known([varying], data._sizes, "mode", "varying")
    name, *others = (name for name, modes in data.modes.items() if varying in modes)
    modes, what = data.modes[name], f"varying names mode {varying!r}"
    if varying == data.sample_mode:
        raise ValueError(
            f"{what}, which is the sample mode. Name the mode along which each sample "
            "has loadings of its own, such as time."
        )
    if others:
        raise ValueError(
            f"{what}, which the blocks {name!r} and {others[0]!r} share. A sample's "
            "own loadings belong to one block, so rename the mode in the other."
        )
    if not len(modes) == len(set(modes)) == 3 or data.sample_mode not in modes:
        raise ValueError(
            f"{what}, but its block {name!r} has the modes {modes}. It must have "
            "three: the sample mode, the varying mode, and one that all samples share."
        )
    return name
