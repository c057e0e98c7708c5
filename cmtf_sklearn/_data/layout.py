"""Check how blocks are named and coupled."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support import Array, Modes, comes_from


def by_block(what: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return a per-block argument, a mapping or a list, as a mapping."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{what} names the unknown block {unknown[0]!r}; "
                f"the blocks are {list(names)}."
            )
        return dict(given)
    if not isinstance(given, list | tuple):
        raise TypeError(
            f"{what} must be a mapping by block name or a list, "
            f"not {type(given).__name__}."
        )
    if len(given) != len(names):
        raise ValueError(
            f"{what} has {len(given)} items for the {len(names)} blocks {list(names)}."
        )
    return dict(zip(names, given, strict=True))


def check_mode_names(name: str, modes: Any) -> tuple[str, ...]:
    """Return one block's modes as a tuple of strings."""
    if not isinstance(modes, list | tuple) or not all(
        isinstance(m, str) for m in modes
    ):
        raise TypeError(
            f"The modes of block {name!r} must be a tuple of strings, one for each "
            f"axis; got {modes!r}."
        )
    return tuple(modes)


def check_modes(blocks: Mapping[str, Any], given: Any) -> Modes:
    """Return every block's modes; by default, blocks share their first axis."""
    if given is None:
        return {
            name: ("sample", *(f"{name}_{axis}" for axis in range(1, block.ndim)))
            for name, block in blocks.items()
        }
    given = by_block("modes", given, list(blocks))
    modes = {name: check_mode_names(name, given.get(name)) for name in blocks}
    for name, block in blocks.items():
        if len(modes[name]) != block.ndim:
            raise ValueError(
                f"Block {name!r} has {block.ndim} axes but {len(modes[name])} modes, "
                f"{modes[name]}. Name one mode for each axis."
            )
    return modes


def check_sizes(blocks: Mapping[str, Any], modes: Modes) -> None:
    """Raise if two axes of one mode differ in size."""
    seen: dict[str, tuple[str, int]] = {}
    for name, block in blocks.items():
        for mode, size in zip(modes[name], block.shape, strict=True):
            first, expected = seen.setdefault(mode, (name, size))
            if size != expected:
                raise ValueError(
                    f"Mode {mode!r} has size {expected} in block {first!r} but {size} "
                    f"in block {name!r}. Add NaN rows for what a block lacks, or join "
                    "labelled tables with CoupledDataset.from_frames."
                )


def check_connected(modes: Modes) -> None:
    """Raise unless shared modes link every block to the first."""
    first, *apart = modes
    reached = set(modes[first])
    while linked := [name for name in apart if reached & set(modes[name])]:
        reached.update(*(modes[name] for name in linked))
        apart = [name for name in apart if name not in linked]
    if apart:
        raise ValueError(
            f"Block {apart[0]!r} shares no mode with block {first!r} or the blocks "
            "coupled to it. Give their common axis the same name in modes, or fit "
            "them separately."
        )


def label_array(labels: Any) -> Array:
    """Return labels as a 1-D array that keeps each label's type."""
    if hasattr(labels, "to_numpy"):
        labels = labels.to_numpy()
    if isinstance(labels, np.ndarray) and labels.ndim == 1:
        return labels
    return np.fromiter(labels, dtype=object)


def label_keys(labels: Array) -> list[Any]:
    """Return labels as Python objects, which are equal whatever unit a date has."""
    if labels.dtype.kind not in "Mm":
        return labels.tolist()
    # Finer times than microseconds have no Python type, and become integers.
    coarse = labels.astype(f"{labels.dtype.kind}8[us]")
    return np.where(
        coarse == labels, coarse.astype(object), labels.astype(object)
    ).tolist()


def check_labels(given: Any, sizes: Mapping[str, int]) -> dict[str, Array]:
    """Return labels by mode: one for each index, none repeated."""
    labels = {mode: label_array(values) for mode, values in (given or {}).items()}
    for mode, values in labels.items():
        if mode not in sizes:
            raise ValueError(
                f"labels names the unknown mode {mode!r}; the modes are {list(sizes)}."
            )
        if len(values) != sizes[mode]:
            raise ValueError(
                f"Mode {mode!r} has size {sizes[mode]} but {len(values)} labels."
            )
        seen = set()
        for label in label_keys(values):
            if label in seen:
                raise ValueError(
                    f"Mode {mode!r} has the label {label!r} twice. Make labels unique."
                )
            seen.add(label)
    return labels


def labels_of_tables(blocks: Mapping[str, Any], modes: Modes) -> dict[str, Any]:
    """Collect the labels of DataFrame and DataArray blocks, which must agree."""
    found: dict[str, tuple[str, Any]] = {}
    for name, block in blocks.items():
        for mode, index in zip(modes[name], _indexes(block), strict=False):
            if not _is_labelled(index):
                continue
            first, expected = found.setdefault(mode, (name, index))
            if not index.equals(expected):
                raise ValueError(
                    f"Blocks {first!r} and {name!r} label mode {mode!r} differently, "
                    "and CoupledDataset couples by position. Join them by label with "
                    "CoupledDataset.from_frames or from_xarray."
                )
    return {mode: index for mode, (_, index) in found.items() if index.is_unique}


def check_labelled_axes(
    name: str, block: Any, kind: str, extra: Any, modes: tuple[str, ...]
) -> None:
    """Raise if a block's labels contradict its modes, or those of its `kind`."""
    for what, array in (("Block", block), (f"The {kind} of block", extra)):
        dims = tuple(array.dims) if comes_from(array, "xarray") else modes
        if dims != modes and set(dims) == set(modes):
            raise ValueError(
                f"{what} {name!r} has the dimensions {dims}, but the modes are "
                f"{modes}. Transpose it, or give the modes in its order."
            )
    # From the last axis, as in broadcasting.
    axes = zip(modes[::-1], _indexes(block)[::-1], _indexes(extra)[::-1], strict=False)
    for mode, own, other in axes:
        if _is_labelled(own) and _is_labelled(other) and not own.equals(other):
            raise ValueError(
                f"Block {name!r} and its {kind} label mode {mode!r} differently, and "
                f"they are matched by position. Use {kind}.reindex_like(block)."
            )


def _is_labelled(index: Any) -> bool:
    """Tell whether a pandas index holds more than the default row numbers."""
    if type(index).__name__ == "RangeIndex":
        return (index.start, index.step) != (0, 1)
    return index is not None


def _indexes(block: Any) -> list[Any]:
    if comes_from(block, "xarray"):
        return [block.indexes.get(dim) for dim in block.dims]
    return block.axes if comes_from(block, "pandas") else []
