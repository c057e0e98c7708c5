"""New entries, and the part of a model that they bear on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._data.align import axis_order
from ..._data.dataset import CoupledDataset
from ..._data.labels.labels import Labels
from ..._data.parts import copied, with_offsets, with_rows
from ..._data.storage import Storage
from ..._utils.algebra import along
from ..._utils.spread import Spread, rounding_of
from ..._utils.support import Array
from ..new_samples.fitted_model import FittedModel
from .growth import Matches


@dataclass(frozen=True)
class Batch:
    """Some data, in which each mapped axis is a mode."""

    data: CoupledDataset
    #: By axis, each index's position in the model, and whether it is new there.
    positions: dict[str, Array]
    is_new: dict[str, Array]

    @classmethod
    def of(cls, data: CoupledDataset, matches: Matches) -> "Batch":
        """Return that of data which has been matched to a model."""
        flat, sizes = data._flat, matches.sizes
        positions = {
            axis: matches.targets.get(axis, np.arange(size))
            for axis, size in (data._sizes | flat._sizes).items()
        }
        grows = {axis for axis in positions if sizes[axis] > matches.n_known[axis]}
        for name, axes in flat.modes.items():
            for number, axis in enumerate(
                axes if flat._storage(name).is_zero_beyond else ()
            ):
                # A new user has not clicked on the films that the table does not name.
                if grows & {*axes[:number], *axes[number + 1 :]}:
                    flat = flat._scatter(
                        axis, positions[axis], Labels.numbers(sizes[axis])
                    )
                    positions[axis] = np.arange(sizes[axis])
        is_new = {
            axis: each >= matches.n_known[axis] for axis, each in positions.items()
        }
        return cls(flat, positions, is_new)

    @cached_property
    def news(self) -> dict[str, list[Storage]]:
        """By block, the parts that a fit has not had."""
        return {
            name: self.data._storage(name).as_news([self.is_new[axis] for axis in axes])
            for name, axes in self.data.modes.items()
        }

    def count_ignored(self, name: str) -> int:
        """Return how many of a block's entries `extend` has no use for."""
        axes, count = self.data.modes[name], 0
        placing = {n: self.is_new[a] for n, a in enumerate(axes) if axes.count(a) == 1}
        if any(is_new.all() for is_new in placing.values()):
            return 0
        for part in self.news[name]:
            for number, is_new in placing.items():
                if is_new.any():
                    part = part.take(number, np.flatnonzero(~is_new))
            count += int(part.moments((), 0)[0].sum())
        return count

    def part_of(self, fitted: FittedModel) -> FittedModel:
        """Return a copy of a grown model that has only the batch's indices."""
        model = fitted.model
        for axis, positions in self.positions.items():
            if axis in model.factors:
                model = with_rows(model, axis, positions)
                continue
            model = with_offsets(model, axis, partial(_taken, positions=positions))
            model.maps = {
                name: {
                    m: H[positions] if model._axis_name(name, m) == axis else H
                    for m, H in maps.items()
                }
                for name, maps in model.maps.items()
            }

        def taken(array: Array, axis: str, _: object) -> Array:
            return array[self.positions.get(axis, slice(None))]

        return replace(fitted.by_index(taken), model=copied(model, deep=True))

    def put_back(self, part: FittedModel, fitted: FittedModel) -> None:
        """Write what `part_of` gave to the model, with what has changed in it since."""
        model, positions = fitted.model, self.positions
        for mode in positions.keys() & model.factors.keys():
            model.factors[mode][positions[mode]] = part.model.factors[mode]
        if fitted.uncertainty and part.uncertainty:
            for axis in positions.keys() & fitted.uncertainty["variances"].keys():
                variances = part.uncertainty["variances"][axis]
                fitted.uncertainty["variances"][axis][positions[axis]] = variances
        for name, names in model._axes.items():
            places = [positions.get(a, np.arange(model._size(a))) for a in names]
            for number, axes in fitted.offset_axes(name).items():
                cells = np.ix_(
                    *(at if n in axes else [0] for n, at in enumerate(places))
                )
                model.offsets[name][number][cells] = part.model.offsets[name][number]
                if number in (weights := part.margins[name]["cells"]):
                    fitted.margins[name]["cells"][number][cells] = weights[number]
            if name in fitted.noise_levels:
                for n, values in part.noise_levels[name]["whitening"].items():
                    fitted.noise_levels[name]["whitening"][n][places[n]] = values
            fitted.margins[name]["n_entries"] = part.margins[name]["n_entries"]
            for n, sums in enumerate(part.margins[name]["sums"]):
                fitted.margins[name]["sums"][n][places[n]] = sums


def _taken(array: Array, axis: int, positions: Array) -> Array:
    return array.take(positions, axis)


def find_units(fitted: FittedModel, batch: Batch) -> Mapping[str, Array]:
    """Whiten, in place, the standardized features that have had no unit so far.

    Return, by block, the positions of those that are still constant. They need a unit
    to find their offsets, but must not keep it.
    """
    constant = {}
    for name in (
        batch.data.modes.keys() & fitted.standardized & fitted.noise_levels.keys()
    ):
        levels, axes = fitted.noise_levels[name], fitted.model._axes[name]
        ((place, whitening),) = levels["whitening"].items()
        positions = batch.positions[axes[place]]
        if whitening[positions].all():
            continue
        axis = axis_order(batch.data.modes[name], axes)[place]
        spread = _spread(batch.data._storage(name), axis, name in fitted.model.offsets)
        is_open = (whitening[positions] == 0) & (spread.counts > 0)
        squares = spread.unit_squares[is_open] / spread.counts[is_open]
        found = np.sqrt(levels["variance"] / np.where(squares, squares, 1))
        if known := fitted.uncertainty:
            variances = known["variances"][axes[place]]
            largest = np.max(variances * whitening[:, None] ** 2, axis=0)
            variances[positions[is_open]] = largest / found[:, None] ** 2
        whitening[positions[is_open]] = found
        constant[name] = positions[is_open & ~spread.varies]
    return constant


def _spread(storage: Storage, axis: int, is_centred: bool) -> Spread:
    counts, sums = (each.ravel() for each in storage.moments([axis], 1))
    sizes = squares = storage.moments([axis], 2)[1].ravel()
    if is_centred and storage.can_shift:
        means = along(sums / counts.clip(1), axis, len(storage.shape))
        squares = storage.moments([axis], 2, means)[1].ravel()
    return Spread(
        counts=counts,
        squares=squares,
        sizes=sizes,
        rounding=rounding_of(storage.is_single),
    )
