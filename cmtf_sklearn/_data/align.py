"""Bring new data into the layout that was fitted, and back."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._utils.nearest import nearest
from .._utils.support import Array, warn
from .dataset import CoupledDataset
from .labels.labels import Labels, positions_among


def align(
    data: CoupledDataset,
    *,
    modes: Mapping[str, Sequence[str]],
    sizes: Mapping[str, int],
    labels: Mapping[str, Labels],
    sample_mode: str,
    fitted_by: str,
    unaligned: Collection[str] = (),
    padded: Collection[str] = (),
    advice: str = "",
) -> CoupledDataset:
    """Return data with the fitted axes, and the fitted indices of each feature mode.

    Indices are matched by label where both sides have labels, and otherwise by
    position. A fitted label that the data lacks becomes absent cells. Mapped axes
    count as modes, in the arguments and in the result. The `unaligned` modes stay as
    they are, like the samples, and the `padded` ones, along which runs lie, get the
    fitted length. `advice` ends the error for a label that is new.
    """
    data = data._flat
    check_blocks(data, modes, fitted_by)
    _check_sample_mode(data, sample_mode, fitted_by)
    data = arrange(data, modes)
    given = data._labelling
    for mode, size in data._sizes.items():
        if mode == sample_mode or mode in unaligned:
            continue
        if (targets := positions_among(given.get(mode), labels.get(mode))) is not None:
            _refuse_unseen(data, mode, targets, labels[mode], fitted_by, advice)
            data = data._scatter(mode, targets, labels[mode])
        elif size != sizes[mode] and mode in padded and mode not in given:
            data = at_fitted_length(data, mode, sizes[mode])
        elif size != sizes[mode]:
            raise ValueError(
                f"Block {_first_with(data, mode)!r} has size {size} in mode {mode!r}, "
                f"but {fitted_by} was fitted with size {sizes[mode]}. Pass the same "
                "features, with NaN for those that were not measured."
            )
    return data


def at_fitted_length(data: CoupledDataset, mode: str, size: int) -> CoupledDataset:
    """Return data whose runs are padded or cut to the length of the fit's."""
    if data._sizes[mode] > size:
        warn(f"{_too_long(data, mode, size)} The rest is left out.")
    return data if data._sizes[mode] == size else data._resized(mode, size)


def restore(
    aligned: CoupledDataset, like: CoupledDataset, fitted_order: bool = False
) -> CoupledDataset:
    """Return the values of `aligned` with the blocks, axes and labels of `like`.

    With `fitted_order`, the labels stay in the order that they were aligned to. Runs
    keep the fitted length, which the next step of a pipeline needs.
    """
    data, labels = arrange(aligned._flat, like._axes), like._labelling
    for mode, size in like._flat._sizes.items():
        if size > (fitted_size := data._sizes[mode]):
            raise ValueError(
                f"{_too_long(like, mode, fitted_size)} Cut it, or read all the runs "
                "into one CoupledDataset before you split them."
            )
    for mode, own in data._labelling.items():
        positions = (
            None if mode == like.sample_mode else positions_among(labels.get(mode), own)
        )
        if positions is None or np.array_equal(positions, np.arange(len(own))):
            continue
        if fitted_order:
            order = np.argsort(positions)
            positions, labels[mode] = positions[order], labels[mode].take(order)
        data = data._take(mode, positions)
    return like._holding(data._storages, labels)


def arrange(data: CoupledDataset, modes: Mapping[str, Sequence[str]]) -> CoupledDataset:
    """Keep the blocks that `modes` names, in its order and with its order of axes."""
    wanted = {name: tuple(modes[name]) for name in modes if name in data.blocks}
    if list(wanted.items()) == list(data.modes.items()):
        return data
    storages = {
        name: data._storage(name).transpose(axis_order(data.modes[name], its_modes))
        for name, its_modes in wanted.items()
    }
    return data._only(wanted)._holding(storages)


def axis_order(given: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the given axis for each wanted one. A repeated mode keeps its order."""
    order: list[int] = []
    for mode in wanted:
        axes = (axis for axis, other in enumerate(given) if other == mode)
        order.append(next(axis for axis in axes if axis not in order))
    return order


def check_blocks(
    data: CoupledDataset, modes: Mapping[str, Sequence[str]], fitted_by: str
) -> None:
    """Raise unless each of the data's blocks was fitted, with the same modes."""
    for name, given in data.modes.items():
        if name not in modes:
            raise ValueError(
                f"Unknown block {name!r}: {fitted_by} was fitted on the blocks "
                f"{list(modes)}, of which {nearest(name, modes)!r} is the nearest. "
                "Pass a CoupledDataset with those names, as from_frames makes."
            )
        if sorted(given) != sorted(modes[name]):
            raise ValueError(
                f"Block {name!r} has the modes {given}, but {fitted_by} was fitted "
                f"with {tuple(modes[name])}. Give it the same modes."
            )


def _check_sample_mode(data: CoupledDataset, sample_mode: str, fitted_by: str) -> None:
    if data.sample_mode != sample_mode:
        raise ValueError(
            f"The sample mode of the data is {data.sample_mode!r}, but {fitted_by} was "
            f"fitted with {sample_mode!r}. Build the data with "
            f"sample_mode={sample_mode!r} and a block that has this mode."
        )


def _refuse_unseen(
    data: CoupledDataset,
    mode: str,
    targets: Array,
    fitted: Labels,
    fitted_by: str,
    advice: str,
) -> None:
    if (targets < 0).any():
        unseen = data._labels(mode).take(targets < 0).shown()
        raise ValueError(
            f"Block {_first_with(data, mode)!r} has the label {unseen[0]!r} in mode "
            f"{mode!r}, which {fitted_by} did not see in fit ({len(unseen)} unseen in "
            f"all; the nearest that it saw is {nearest(unseen[0], fitted.shown())!r}). "
            f"Drop or rename it, or fit again.{advice}"
        )


def _too_long(data: CoupledDataset, mode: str, fitted_size: int) -> str:
    return (
        f"Block {_first_with(data._flat, mode)!r} has a run of {data._size(mode):,} "
        f"steps, but the longest in fit had {fitted_size:,}."
    )


def _first_with(data: CoupledDataset, mode: str) -> str:
    return next(name for name, modes in data.modes.items() if mode in modes)
