"""Keep from a meta-estimator the values that would mislead it, and say so."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._data.dataset import CoupledDataset
from .._predict.features.groups import Groups, find_groups
from .._predict.features.layout import (
    Layout,
    dense,
    feature_modes,
    fit_layouts,
    holding,
)
from .._predict.features.ranges import distances, gross_errors
from .._predict.new_samples.samples import blocks_with_a_say
from .._utils.gross import FARTHER, GROSS_SHARE
from .._utils.support import Array, warn
from . import mode_options, parameters
from .data_checks import lone_value

_ADVICE = (
    "If it is an error or a code for a missing value, make it NaN. Otherwise check the "
    "unit of that feature, or take its logs."
)


def groups_of(data: CoupledDataset, given: Array | None) -> Groups:
    """Return those of some data that is small enough to be written out."""
    names = blocks_with_a_say(data.modes, data.sample_mode)
    blocks = [dense(data, n, data.modes[n].index(data.sample_mode)) for n in names]
    return find_groups(blocks or [np.zeros((len(data), 1))], given)


def layouts_for(
    model: Any, data: CoupledDataset, names: Collection[str], groups: Groups
) -> dict[str, Layout]:
    """Return those of some blocks, given the factorization that is to be fitted."""
    losses = parameters.check_losses(model._loss_and_sparsity()[0], list(data.blocks))
    kinds = parameters.check_offsets(model.offsets, list(data.blocks))
    uses = Counter(mode for modes in data.modes.values() for mode in modes)
    tied = {mode for mode, count in uses.items() if count > 1} | data._mapped_modes
    # A sample's own offset is common to all features, so they need one unit.
    tied.update(mode for n in kinds if kinds[n] == "modes" for mode in data.modes[n])
    tied.update(mode_options.check_smooth(model.smooth, data, fixed=()))
    tied.update(mode_options.check_unimodal(model.unimodal, data))
    counts_and_flags = [name for name, loss in losses.items() if loss.link]
    return fit_layouts(data, names, counts_and_flags, tied, groups)


def screened(data: CoupledDataset, layouts: Mapping[str, Layout]) -> CoupledDataset:
    """Return data with holes at its gross errors, and at the unknown features."""
    names = [name for name in data.blocks if name in layouts]
    blocks = {name: dense(data, name, layouts[name]["axis"]) for name in names}
    found = {
        name: distances(X, known)
        for name, X in blocks.items()
        if (known := layouts[name]["range"]) is not None
    }
    are_gross, changed = gross_errors(found), {}
    for name, X in blocks.items():
        ignored = are_gross.get(name, np.zeros(X.shape, bool))
        if name in found and (start := _farthest(data, name, X, found[name], ignored)):
            more = f", as are {ignored.sum() - 1:,} more" * int(ignored.sum() > 1)
            warn(f"{start}. It is left out of all predictions{more}. {_ADVICE}")
        constants = layouts[name]["constants"]
        if constants is not None and not constants["unknown"].all():
            ignored = ignored | constants["unknown"]
        if (ignored & ~np.isnan(X)).any():
            dtype = np.float32 if data._storage(name).is_single else float
            changed[name] = np.where(ignored, np.nan, X).astype(dtype)
    return holding(data, changed, layouts) if changed else data


def warn_of_large_samples(data: CoupledDataset, layouts: Mapping[str, Layout]) -> None:
    """Name a value of screened data that is far out, as much of its sample is."""
    for name, layout in layouts.items():
        if layout["range"] is not None:
            X = dense(data, name, layout["axis"])
            found = distances(X, layout["range"])
            if start := _farthest(data, name, X, found, found > FARTHER):
                warn(
                    f"{start}. Its sample has many such values, so they are kept, and "
                    f"may spoil the fills of every feature. {_ADVICE}"
                )


def _farthest(
    data: CoupledDataset, name: str, X: Array, found: Array, among: Array
) -> str:
    """Return the start of a warning, unless those values are too small to matter."""
    if np.sum(found[among] ** 2) <= GROSS_SHARE * np.nansum(found**2):
        return ""
    place = np.unravel_index(np.where(among, found, 0).argmax(), X.shape)
    modes = [data.sample_mode, *feature_modes(data, name)]
    cell = dict(zip(modes, map(int, place), strict=True))
    return lone_value(data, name, cell, X[place])


def warn_of_unknown_features(
    data: CoupledDataset, layouts: Mapping[str, Layout]
) -> None:
    """Name the features whose holes cannot be filled."""
    for name, layout in layouts.items():
        if layout["constants"] is None or not layout["constants"]["unknown"].any():
            continue
        unknown, named = layout["constants"]["unknown"], []
        for axis, mode in enumerate(feature_modes(data, name)):
            others = tuple(other for other in range(unknown.ndim) if other != axis)
            named += data._rows(mode).take(np.flatnonzero(unknown.all(others))).shown()
        more = f" and {len(named) - 5:,} more" if len(named) > 5 else ""
        warn(
            f"In block {name!r}, feature {', '.join(map(repr, named[:5]))}{more} has "
            "no value, or too few to show a spread. Its fills are mere guesses, with "
            "standard deviations as large as the block's values. Better leave it out."
        )
