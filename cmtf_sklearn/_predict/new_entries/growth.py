"""Give a fitted model rows for new labels, as they are expected before any data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.labels.joining import appended
from ..._data.labels.labels import Labels, coordinates_of, positions_among
from ..._data.parts import copied, with_offsets
from ..._utils.support import Array
from ..new_samples.fitted_model import FittedModel
from .mapped import extend_maps


class Matches(NamedTuple):
    """Where some data's indices lie in a model that has grown to hold them."""

    #: By axis, the fitted labels and then the new ones, if it has any.
    labels: dict[str, Labels]
    #: By axis of the data, its indices' positions, unless they go by position.
    targets: dict[str, Array]
    #: By axis, its size before and after.
    n_known: dict[str, int]
    sizes: dict[str, int]

    @classmethod
    def of(
        cls, model: CoupledFactors, data: CoupledDataset, new_samples: str | None = None
    ) -> "Matches":
        """Match by label. In the mode of `new_samples`, all are new without labels."""
        labels, given, targets = model._labelling, data._labelling, {}
        n_known = {axis: len(factor) for axis, factor in model._seen.items()}
        sizes = dict(n_known)
        for axis, size in (data._sizes | data._flat._sizes).items():
            ours, theirs = labels.get(axis), given.get(axis)
            if axis == new_samples:
                ours, theirs = _sample_labels(ours, theirs, n_known[axis])
                if theirs is None:
                    targets[axis] = n_known[axis] + np.arange(size)
                    sizes[axis] += size
                    labels |= {axis: _with_blanks(ours, size)} if ours else {}
                    continue
            if ours and theirs and (found := positions_among(theirs, ours)) is not None:
                if (unseen := found < 0).any():
                    found[unseen] = len(ours) + np.arange(unseen.sum())
                    labels[axis] = appended(axis, ours, theirs.take(unseen))
                    sizes[axis] = len(labels[axis])
                targets[axis] = found
            elif size != n_known[axis]:
                raise ValueError(
                    f"Mode {axis!r} has size {size}, not {n_known[axis]}. "
                    + needs_labels("partial_fit" if new_samples else "extend")
                )
        return cls(labels, targets, n_known, sizes)


def needs_labels(method: str) -> str:
    """Return the advice for a mode whose new indices cannot be told."""
    advice = " For new samples without labels, use transform." * (method == "extend")
    return (
        f"To tell which of its indices are new, {method} needs labels for it, both in "
        f"fit and now.{advice}"
    )


def _sample_labels(
    fitted: Labels | None, given: Labels | None, n_fitted: int
) -> tuple[Labels | None, Labels | None]:
    """Return both as they are to be matched. Default numbers name no known sample."""
    if given is None or given.numbered:
        return fitted, None
    return Labels(fitted.values, fitted.names) if fitted else _blanks(n_fitted), given


def _with_blanks(labels: Labels, count: int) -> Labels:
    if labels.numbered:
        return Labels.numbers(len(labels) + count)
    return Labels.of([*labels.shown(), *_blanks(count, labels).values], labels.names)


def _blanks(count: int, like: Labels | None = None) -> Labels:
    """Return the labels of samples that have none, beside others that have."""
    first = like.values[0] if like else None
    return Labels.of(
        [(None,) * len(first) if isinstance(first, tuple) else None] * count
    )


def grown(fitted: FittedModel, data: CoupledDataset, matches: Matches) -> FittedModel:
    """Return a copy that has all the matched indices, and may be written to."""
    model = copied(fitted.model, deep=True)
    sizes, n_known = matches.sizes, matches.n_known
    extend_maps(model, data, matches.targets, sizes)
    for axis in (axis for axis in sizes if sizes[axis] > n_known[axis]):
        _add_expected_rows(model, fitted, axis, matches)
    if (design := model._design_matrix) and sizes[design.mode] > n_known[design.mode]:
        is_new = matches.targets[design.mode] >= n_known[design.mode]
        covariates = {
            name: each.take(np.flatnonzero(is_new))
            for name, each in data._covariates.items()
        }
        model._design_matrix = design.followed_by(
            design.for_samples(covariates, is_new.sum())
        )
    model._set_labelling(matches.labels)

    def padded(array: Array, axis: str, fill: Array | float) -> Array:
        shape = sizes[axis] - len(array), *array.shape[1:]
        return np.concatenate([array, np.broadcast_to(fill, shape)])

    return replace(fitted.by_index(padded), model=model)


def coordinates(
    labels: Mapping[str, Labels], mode: str, size: int, option: str
) -> Array:
    """Return the places of a mode's indices; without labels, they are in even steps."""
    return coordinates_of(labels.get(mode) or Labels.numbers(size), mode, option)


def _add_expected_rows(
    model: CoupledFactors, fitted: FittedModel, axis: str, matches: Matches
) -> None:
    """Give an axis more offsets and effects, and a mode more rows."""
    n_known, prior = matches.n_known[axis], fitted.priors.get(axis)
    count = matches.sizes[axis] - n_known

    def longer(offset: Array, along: int) -> Array:
        more = offset.mean(along, keepdims=True).repeat(count, along)
        if prior and prior["smoothing"] is not None:
            places = coordinates(matches.labels, axis, n_known + count, "smooth")
            old, new = np.split(places, [n_known])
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
    for name in model.offsets:
        offsets = list(model.offsets[name])
        for number, axes in fitted.offset_axes(name).items():
            for along in (each for each in axes if model._axes[name][each] == axis):
                offsets[number] = longer(offsets[number], along)
        model.offsets[name] = tuple(offsets)
    if prior:
        factor, placer = model.factors[axis], fitted.for_own_rows(axis)
        rows = np.tile(placer.factor(placer.row_prior.typical[None]), (count, 1))
        model.factors[axis] = np.vstack([factor, rows.astype(factor.dtype)])
