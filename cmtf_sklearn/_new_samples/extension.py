"""Add rows to a fitted model for labels that its fit never saw."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.sparse import csr_array

from .._core.roughness import bending_at
from .._core.support import Array
from .._data.align import positions_among
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.parts import copied, with_offsets, with_rows
from .._labels.joining import appended
from .._labels.labels import Labels, coordinates_of
from .samples import SampleModel

# Entries between two new labels, and offsets by cell, take some rounds to settle.
_ROUNDS = 12
_NO_LABELS = (
    "To tell which of its indices are new, extend needs labels for it, both in fit and "
    "now. For new samples without labels, use transform."
)


def extended(
    model: CoupledFactors, data: CoupledDataset, placer: Callable[[str], SampleModel]
) -> CoupledFactors:
    """Return a model with rows for the data's new labels, each mode's solved in turn.

    `placer` gives, for a mode, the fitted model with that mode's factor left open.
    """
    labels, targets = _all_labels(model, data)
    sizes = {mode: len(factor) for mode, factor in model._seen.items()}
    added = {
        mode: np.arange(sizes[mode], len(each))
        for mode, each in labels.items()
        if len(each) > sizes[mode]
    }
    placers, grown = {mode: placer(mode) for mode in added}, copied(model, deep=True)
    grown._set_labelling(labels)
    for mode, each in placers.items():
        _add_expected_rows(grown, each, len(added[mode]))
    parts = {mode: _part(data, mode, labels, targets, sizes[mode]) for mode in added}
    start = copied(grown, deep=True)
    by_cell = any(
        len(varying) > 1 and varying & added.keys()
        for name, (offset, *_) in grown.offsets.items()
        for varying in [
            set(np.compress(np.greater(offset.shape, 1), grown._axes[name]))
        ]
    )
    for _ in range(_ROUNDS if len(added) > 1 or by_cell else 1):
        for mode, positions in added.items():
            _place(grown, start, placers[mode], parts[mode], positions)
    return grown


def _all_labels(
    model: CoupledFactors, data: CoupledDataset
) -> tuple[dict[str, Labels], dict[str, Array]]:
    """Return the fitted labels and then the new ones, and the data's among them."""
    labels, given, targets = model._labelling, data._labelling, {}
    for mode, size in data._sizes.items():
        found = positions_among(given.get(mode), labels.get(mode))
        if found is not None:
            if (unseen := found < 0).any():
                found[unseen] = len(labels[mode]) + np.arange(unseen.sum())
                labels[mode] = appended(mode, labels[mode], given[mode].take(unseen))
            targets[mode] = found
        elif size != (before := len(model._rows(mode))):
            raise ValueError(
                f"Mode {mode!r} has size {size}, not {before}. {_NO_LABELS}"
            )
    grows = any(len(labels[mode]) > len(model._rows(mode)) for mode in targets)
    if not grows and data.sample_mode not in targets:
        raise ValueError(f"Mode {data.sample_mode!r} has no labels. {_NO_LABELS}")
    return labels, targets


def _part(
    data: CoupledDataset,
    mode: str,
    labels: Mapping[str, Labels],
    targets: Mapping[str, Array],
    n_fitted: int,
) -> CoupledDataset:
    """Return a mode's new indices as samples, with all the labels of the others."""
    blocks = {name: modes for name, modes in data.modes.items() if mode in modes}
    part = data._only(blocks)._take(mode, np.flatnonzero(targets[mode] >= n_fitted))
    for other in part._sizes.keys() & targets.keys() - {mode}:
        part = part._scatter(other, targets[other], labels[other])
    part.sample_mode = mode
    return part


def _add_expected_rows(model: CoupledFactors, placer: SampleModel, count: int) -> None:
    """Give a mode more rows and offsets, such as are expected before any data."""
    mode = placer.sample_mode
    factor = model.factors[mode]

    def longer(offset: Array, axis: int) -> Array:
        more = offset.mean(axis, keepdims=True).repeat(count, axis)
        if placer.prior["smoothing"] is not None:
            old, new = np.split(coordinates_of(model._labels(mode), mode), [-count])
            order = np.argsort(old)
            line = make_interp_spline(
                old[order], offset.take(order, axis), 1, axis=axis
            )
            more = line(new.clip(old.min(), old.max())).astype(offset.dtype)
        return np.concatenate([offset, more], axis)

    model.offsets = with_offsets(model, mode, longer).offsets
    rows = np.tile(placer.factor(placer.row_prior.typical[None]), (count, 1))
    model.factors[mode] = np.vstack([factor, rows.astype(factor.dtype)])
    for maps in model.maps.values():
        if (H := maps.get(mode)) is not None:
            shape = H.shape[0], len(factor) + count
            maps[mode] = csr_array((H.data, H.indices, H.indptr), shape)


def _place(
    model: CoupledFactors,
    start: CoupledFactors,
    placer: SampleModel,
    part: CoupledDataset,
    positions: Array,
) -> None:
    """Solve in place for a mode's new rows and their offsets, the rest being fixed."""
    mode, varying = placer.sample_mode, {}
    for name in placer.blocks_with_a_say(part):
        axis = model._axes[name].index(mode)
        where: Any = (*[slice(None)] * axis, positions)
        for number, offset in enumerate(model.offsets.get(name, ())):
            if offset.shape[axis] > 1:
                varying[name] = offset, where, start.offsets[name][number][where]
    for name in varying.keys() & placer.own_columns.keys():
        offset, where, expected = varying[name]
        offset[where] = expected  # since a row holds the whole departure from that
    placer = _for_rows(placer, model, positions)
    if (smoothing := placer.prior["smoothing"]) is None:
        rows = placer.solve(part)[0]
    else:
        extra = _pull_of_neighbours(start, placer, smoothing, positions[0])
        rows = placer.project(placer.parts(part), len(part), extra)
    model.factors[mode][positions] = placer.factor(rows)
    for name, (offset, where, expected) in varying.items():
        if name in placer.own_columns:
            offset[where] += rows[:, placer.own_columns[name]].reshape(expected.shape)
        else:
            departure = offset[where] - expected
            offset[where] += placer.offset_step(part, name, rows, departure)


def _pull_of_neighbours(
    model: CoupledFactors, placer: SampleModel, smoothing: Array, n_fitted: int
) -> tuple[Array, Array]:
    """Return what a smooth mode adds to the normal equations of its new rows."""
    mode, (pull, stiffness) = placer.sample_mode, smoothing
    old, new = np.split(coordinates_of(model._labels(mode), mode), [n_fitted])
    rows = model.factors[mode][:n_fitted, : len(pull)].astype(float)
    diagonal, rhs = (stiffness * each for each in bending_at(old, rows, new))
    if not placer.uncertainty:  # or else the prior of any row has it
        diagonal, rhs = diagonal + pull, rhs + pull * rows.mean(axis=0)
    diagonal, rhs = map(placer.widened, (diagonal, rhs))
    return diagonal[:, :, None] * np.eye(rhs.shape[1]), rhs


def _for_rows(
    placer: SampleModel, model: CoupledFactors, positions: Array
) -> SampleModel:
    """Return a placer of some rows of a model that has grown."""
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
    whitenings = {
        name: (other, padded(whitening, other, 1.0))
        for name, (other, whitening) in placer.whitenings.items()
        if other != mode
    }
    model = with_rows(model, mode, positions)
    return replace(placer, model=model, uncertainty=known, whitenings=whitenings)
