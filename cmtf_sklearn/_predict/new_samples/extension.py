"""Add rows to a fitted model for labels that its fit never saw."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.labels.joining import appended
from ..._data.labels.labels import Labels, coordinates_of, positions_among
from ..._data.parts import copied, with_offsets
from ..._model.objective.unimodality import Unimodal
from ..._utils.roughness import bending_at
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .growth import for_rows, offset_step
from .mapped import extend_maps, new_sums, place_sums
from .placement import Placement
from .projection import RowLoss
from .samples import SampleModel, blocks_with_a_say

# Entries between two new labels, offsets by cell, and sums take rounds to settle.
_TOL, _MAX_ROUNDS = 1e-4, 200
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
        axis: np.arange(sizes[axis], len(each))
        for axis, each in labels.items()
        if len(each) > sizes[axis]
    }
    grown = copied(model, deep=True)
    grown._set_labelling(labels)
    lengths = sizes | {axis: len(labels[axis]) for axis in added}
    extend_maps(grown, data, targets, lengths)
    placers = {mode: placer(mode) for mode in added.keys() & model.factors.keys()}
    for axis, positions in added.items():
        _add_expected_rows(grown, axis, len(positions), placers.get(axis))
    if (design := model._design_matrix) and design.mode in added:
        new = data[targets[design.mode] >= sizes[design.mode]]
        of_new = design.for_samples(new._covariates, len(new))
        grown._design_matrix = design.followed_by(of_new)
    flat = data._flat  # it lacks a mode that is seen through maps alone
    parts = {
        a: _part(flat, a, labels, targets, sizes[a]) for a in added if a in flat._sizes
    }
    start = copied(grown, deep=True)
    for _ in range(_MAX_ROUNDS):
        before = copied(grown, deep=True)
        of_sums: dict[str, list[RowLoss]] = {mode: [] for mode in model.factors}
        for name, mode, axis in new_sums(model, added):
            own = placers.get(mode) or placer(mode)
            of_sums[mode].append(place_sums(grown, name, own, parts[axis], added))
        for mode, positions in added.items():
            if mode in placers:
                _place(
                    grown,
                    start,
                    placers[mode],
                    part=parts.get(mode),
                    positions=positions,
                    of_sums=of_sums[mode],
                )
        if _has_settled(grown, before):
            break
    for mode, each in placers.items():
        if each.prior["unimodal"]:
            _keep_one_peak(grown, mode, sizes[mode])
    return grown


def _keep_one_peak(model: CoupledFactors, mode: str, n_fitted: int) -> None:
    """Move a mode's new rows as little as leaves its columns unimodal."""
    factor = model.factors[mode]
    rows, is_fitted = factor.astype(float), np.arange(len(factor))[:, None] < n_fitted
    peaks = Unimodal.along(coordinates_of(model._labels(mode), mode, "unimodal"))
    peaks.project(rows, weights=1.0 * is_fitted)
    factor[n_fitted:] = rows[n_fitted:]


def _has_settled(model: CoupledFactors, before: CoupledFactors) -> bool:
    now, then = (
        [*each.factors.values(), *itertools.chain(*each.offsets.values())]
        for each in (model, before)
    )
    pairs = zip(now, then, strict=True)
    return all(abs(a - b).max() <= _TOL * abs(a).max() for a, b in pairs)


def _all_labels(
    model: CoupledFactors, data: CoupledDataset
) -> tuple[dict[str, Labels], dict[str, Array]]:
    """Return the fitted labels and then the new ones, and the data's among them."""
    labels, given, targets = model._labelling, data._labelling, {}
    for mode, size in (data._sizes | data._flat._sizes).items():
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


def _add_expected_rows(
    model: CoupledFactors, axis: str, count: int, placer: SampleModel | None
) -> None:
    """Give an axis more offsets, and a mode more rows, as expected before any data."""

    def longer(offset: Array, along: int) -> Array:
        more = offset.mean(along, keepdims=True).repeat(count, along)
        if placer and placer.prior["smoothing"] is not None:
            old, new = np.split(coordinates_of(model._labels(axis), axis), [-count])
            order = np.argsort(old)
            line = make_interp_spline(
                old[order], offset.take(order, along), 1, axis=along
            )
            more = line(new.clip(old.min(), old.max())).astype(offset.dtype)
        return np.concatenate([offset, more], along)

    def with_zeros(effect: Array, along: int) -> Array:
        widths = [(0, count * (other == along)) for other in range(effect.ndim)]
        return np.pad(effect, widths)

    model.effects = with_offsets(model, axis, with_zeros).effects
    model.offsets = with_offsets(model, axis, longer).offsets
    if placer:
        factor = model.factors[axis]
        rows = np.tile(placer.factor(placer.row_prior.typical[None]), (count, 1))
        model.factors[axis] = np.vstack([factor, rows.astype(factor.dtype)])


def _place(
    model: CoupledFactors,
    start: CoupledFactors,
    placer: SampleModel,
    *,
    part: CoupledDataset | None,
    positions: Array,
    of_sums: list[RowLoss],
) -> None:
    """Solve in place for a mode's new rows and their offsets, the rest being fixed."""
    # By block, the offset along the mode, where its new entries lie, and their start.
    mode, offsets = placer.sample_mode, {}
    for name in blocks_with_a_say(part.modes, mode) if part else ():
        axis = model._axes[name].index(mode)
        where: Any = (*[slice(None)] * axis, positions)
        for number, offset in enumerate(model.offsets.get(name, ())):
            if offset.shape[axis] > 1:
                offsets[name] = offset, where, start.offsets[name][number][where]
    for name in offsets.keys() & placer.own_columns.keys():
        offset, where, expected = offsets[name]
        offset[where] = expected  # since a row holds the whole departure from that
    placer, extra = for_rows(placer, model, positions), None
    if (smoothing := placer.prior["smoothing"]) is not None:
        extra = _pull_of_neighbours(start, placer, smoothing, positions[0])
    if part and not (extra or of_sums):
        rows = Placement(placer, part).whole_rows()  # each row has offsets of its own
    else:
        parts = placer.parts(part) if part else []
        rows = placer.project(parts, len(positions), others=of_sums, extra=extra)
    model.factors[mode][positions] = placer.factor(rows)
    for name, (offset, where, expected) in offsets.items():
        if name in placer.own_columns:
            offset[where] += rows[:, placer.own_columns[name]].reshape(expected.shape)
        elif part:
            departure = offset[where] - expected
            offset[where] += offset_step(placer, part, name, rows, departure)


def _pull_of_neighbours(
    model: CoupledFactors, placer: SampleModel, smoothing: Array, n_fitted: int
) -> RowEquations:
    """Return what a smooth mode adds to the normal equations of its new rows."""
    mode, (pull, stiffness) = placer.sample_mode, smoothing
    old, new = np.split(coordinates_of(model._labels(mode), mode), [n_fitted])
    rows = model.factors[mode][:n_fitted, : len(pull)].astype(float)
    diagonal, rhs = (stiffness * each for each in bending_at(old, rows, new))
    if not placer.uncertainty:  # or else the prior of any row has it
        diagonal, rhs = diagonal + pull, rhs + pull * rows.mean(axis=0)
    return RowEquations.diagonal(placer.widened(diagonal), placer.widened(rhs))
