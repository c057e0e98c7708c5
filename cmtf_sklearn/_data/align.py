"""Bring new data into the layout that was fitted, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .dataset import CoupledDataset
from .layout import label_keys
from .limits import check_dense_size
from .sparse import SparseBlock
from .storage import along, is_dask, take, transpose


def align(
    data: CoupledDataset,
    *,
    modes: Mapping[str, Sequence[str]],
    sizes: Mapping[str, int],
    labels: Mapping[str, Array],
    sample_mode: str,
    fitted_by: str,
) -> CoupledDataset:
    """Return data with the fitted axes, and the fitted indices of each feature mode.

    Indices are matched by label where both sides have labels, and otherwise by
    position. A fitted label that the data lacks becomes absent cells.
    """
    _check_blocks(data, modes, sample_mode, fitted_by)
    data = arrange(data, modes)
    for mode, size in data._sizes.items():
        if mode == sample_mode:
            continue
        if mode in labels and mode in data.labels:
            data = _match_labels(data, mode, labels[mode], fitted_by)
        elif size != sizes[mode]:
            raise ValueError(
                f"Block {_first_with(data, mode)!r} has size {size} in mode {mode!r}, "
                f"but {fitted_by} was fitted with size {sizes[mode]}. Pass the same "
                "features, with NaN for those that were not measured."
            )
    return data


def restore(aligned: CoupledDataset, like: CoupledDataset) -> CoupledDataset:
    """Return the values of `aligned` with the blocks, axes and labels of `like`."""
    data = arrange(aligned, like.modes)
    for mode, wanted in like.labels.items():
        if mode != like.sample_mode and mode in data.labels:
            positions = _find(wanted, data.labels[mode])
            if not _is_identity(positions, len(data.labels[mode])):
                data = data._take(mode, positions)
    return like._replace(blocks=data.blocks, _masks=data._masks, _weights=data._weights)


def _check_blocks(
    data: CoupledDataset,
    modes: Mapping[str, Sequence[str]],
    sample_mode: str,
    fitted_by: str,
) -> None:
    for name, given in data.modes.items():
        if name not in modes:
            raise ValueError(
                f"Unknown block {name!r}: {fitted_by} was fitted on the blocks "
                f"{list(modes)}. Pass a CoupledDataset with those names."
            )
        if sorted(given) != sorted(modes[name]):
            raise ValueError(
                f"Block {name!r} has the modes {given}, but {fitted_by} was fitted "
                f"with {tuple(modes[name])}. Give it the same modes."
            )
    if data.sample_mode != sample_mode:
        raise ValueError(
            f"The sample mode of the data is {data.sample_mode!r}, but {fitted_by} was "
            f"fitted with {sample_mode!r}. Build the data with "
            f"sample_mode={sample_mode!r} and a block that has this mode."
        )


def arrange(data: CoupledDataset, modes: Mapping[str, Sequence[str]]) -> CoupledDataset:
    """Keep the blocks that `modes` names, in its order and with its order of axes."""
    wanted = {name: tuple(modes[name]) for name in modes if name in data.blocks}
    if list(wanted.items()) == list(data.modes.items()):
        return data
    orders = {name: axis_order(data.modes[name], wanted[name]) for name in wanted}
    kept = set().union(*wanted.values())

    def arranged(arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {n: transpose(arrays[n], orders[n]) for n in wanted if n in arrays}

    return data._replace(
        blocks=arranged(data.blocks),
        _masks=arranged(data._masks),
        _weights=arranged(data._weights),
        modes=wanted,
        labels={mode: labels for mode, labels in data.labels.items() if mode in kept},
    )


def axis_order(given: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the given axis for each wanted one. A repeated mode keeps its order."""
    order: list[int] = []
    for mode in wanted:
        axes = (axis for axis, other in enumerate(given) if other == mode)
        order.append(next(axis for axis in axes if axis not in order))
    return order


def _first_with(data: CoupledDataset, mode: str) -> str:
    return next(name for name, modes in data.modes.items() if mode in modes)


def _find(labels: Array, among: Array) -> Array:
    """Return the position of each label among others, or -1."""
    position = {key: number for number, key in enumerate(label_keys(among))}
    return np.array([position.get(key, -1) for key in label_keys(labels)])


def _is_identity(positions: Array, size: int) -> bool:
    return np.array_equal(positions, np.arange(size))


def _match_labels(
    data: CoupledDataset, mode: str, fitted: Array, fitted_by: str
) -> CoupledDataset:
    targets = _find(data.labels[mode], fitted)
    if (unseen := data.labels[mode][targets < 0]).size:
        raise ValueError(
            f"Block {_first_with(data, mode)!r} has the label "
            f"{label_keys(unseen)[0]!r} in mode {mode!r}, which {fitted_by} did not "
            f"see in fit ({len(unseen)} unseen in all; it saw labels such as "
            f"{label_keys(fitted[:3])}). Drop or rename it, or fit again."
        )
    if _is_identity(targets, len(fitted)):
        return data
    blocks, masks, weights = dict(data.blocks), dict(data._masks), dict(data._weights)
    for name, modes in data.modes.items():
        for axis in (axis for axis, other in enumerate(modes) if other == mode):
            blocks[name], mask = _scatter(
                name, blocks[name], masks.get(name), axis, targets, len(fitted)
            )
            if mask is not None:
                masks[name] = mask
            if name in weights and weights[name].shape[axis] == len(targets):
                weights[name] = _moved(weights[name], axis, targets, len(fitted))
    labels = {**data.labels, mode: fitted}
    return data._replace(blocks=blocks, _masks=masks, _weights=weights, labels=labels)


def _scatter(
    name: str, values: Any, mask: Array | None, axis: int, targets: Array, size: int
) -> tuple[Any, Array | None]:
    """Return a block and its mask, `_moved`. The slices between are absent."""
    moved_mask = None if mask is None else _moved(mask, axis, targets, size)
    if isinstance(values, SparseBlock) or len(targets) == size:
        return _moved(values, axis, targets, size), moved_mask
    shape = (*values.shape[:axis], size, *values.shape[axis + 1 :])
    present = along(np.bincount(targets, minlength=size) > 0, axis, len(shape))
    if is_dask(values):
        blank = np.where(present, 0, np.nan).astype(values.dtype)
        return _moved(values, axis, targets, size) + blank, None
    check_dense_size(
        f"Block {name!r}, with all the fitted labels,", shape, "Pass a SparseBlock."
    )
    observed = np.broadcast_to(True, shape) if mask is None else moved_mask
    return _moved(values, axis, targets, size), observed & present


def _moved(values: Any, axis: int, targets: Array, size: int) -> Any:
    """Move the slices of an axis to their targets on an axis of the given size."""
    if isinstance(values, SparseBlock):
        coords = list(values.coords)
        dtype = np.promote_types(coords[axis].dtype, np.min_scalar_type(-size))
        coords[axis] = targets.astype(dtype)[coords[axis]]
        shape = (*values.shape[:axis], size, *values.shape[axis + 1 :])
        return values._replace(coords=tuple(coords), shape=shape)
    sources = np.zeros(size, np.intp)
    sources[targets] = np.arange(len(targets))
    return take(values, axis, sources)
