"""Extend a mapped axis, such as by a new week of sums over days."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from ..._blocks.losses import SQUARED
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.maps import Maps
from ..._data.parts import copied
from ..._utils.algebra import times_rows
from ..._utils.support import Array
from .projection import Observations
from .samples import SampleModel, for_rows


def extended_maps(
    model: CoupledFactors,
    data: CoupledDataset,
    targets: Mapping[str, Array],
    sizes: Mapping[str, int],
) -> Maps:
    """Return a model's maps at their new `sizes`, with the data's new rows.

    `targets` tells where the data's indices lie, unless they go by position.
    """
    maps: Maps = {name: {} for name in model.maps}
    for name, each in model.maps.items():
        for mode, H in each.items():
            shape = H.shape[0], sizes[mode]
            maps[name][mode] = csr_array((H.data, H.indices, H.indptr), shape)
    for name in data.blocks:
        ours, theirs = maps.get(name, {}), data.maps.get(name, {})
        for mode in ours.keys() | theirs.keys():
            if same := mode in ours and mode in theirs:
                H, given = ours[mode], theirs[mode]
                rows = targets.get(model._axis_name(name, mode), np.arange(H.shape[0]))
                columns = (
                    targets[mode][given.indices] if mode in targets else given.indices
                )
                given = csr_array(
                    (given.data, columns, given.indptr), (len(rows), H.shape[1])
                )
                known = rows < H.shape[0]
                same = abs(given[known] - H[rows[known]]).sum() <= 1e-9 * abs(H).sum()
                ours[mode] = csr_array(vstack([H, given[~known]]))
            if not same:
                raise ValueError(
                    f"Block {name!r} does not map mode {mode!r} as it did in fit. Pass "
                    "a CoupledDataset whose maps agree with those on the fitted labels."
                )
    return maps


def _flattened(model: CoupledFactors) -> CoupledFactors:
    """Return a model in which each mapped axis is a mode. It shares the offsets."""
    flat = copied(model)
    flat.factors, flat.modes, flat.maps = model._seen, model._axes, {}
    return flat


@dataclass(frozen=True)
class Bound:
    """A parabola for each row in some sums, which together lie above the sums' loss.

    Solving for the rows one by one then lowers that loss. It stands in for the
    `Observations` of the rows.
    """

    gram: Array
    rhs: Array
    temperature: float
    cooling: Array
    loss = SQUARED
    origin = 0.0

    @classmethod
    def of(cls, sums: Observations, at: Array, H: csr_array, rows: Array) -> "Bound":
        """Return it, given the sums' rows, and the rows in them with their weights."""
        (gram, rhs), width = sums.equations(at), at.shape[1]
        slopes = np.zeros((len(at), rows.shape[1]))
        slopes[:, :width] = times_rows(gram, at) - rhs
        grams = np.zeros((len(at), rows.shape[1], rows.shape[1]))
        grams[:, :width, :width] = gram * abs(H).sum(1)[:, None, None]
        gram = (abs(H).T @ grams.reshape(len(at), -1)).reshape(
            len(rows), *grams.shape[1:]
        )
        rhs = times_rows(gram, rows) - H.T @ slopes
        cooling = np.pad(sums.cooling, (0, rows.shape[1] - width), constant_values=1)
        return cls(gram, rhs, sums.temperature, cooling)

    varies = False

    def equations(self, rows: Array) -> tuple[Array, Array]:
        return self.gram, self.rhs

    def curvatures(self, rows: Array) -> tuple[Array, Array]:
        return np.einsum("irr->ir", self.gram), np.zeros((1, rows.shape[1]))

    def costs(self, rows: Array) -> Array:
        return np.sum(
            rows * ((self.gram @ rows[:, :, None])[:, :, 0] / 2 - self.rhs), 1
        )


def place_sums(
    model: CoupledFactors,
    name: str,
    placer: SampleModel,
    part: CoupledDataset,
    added: Mapping[str, Array],
) -> Any:
    """Solve for the offsets of a mapped axis's new indices, and `Bound` their loss."""
    mode, axis = placer.sample_mode, part.sample_mode
    positions, flat = added[axis], _flattened(model)
    along, sums = flat.modes[name].index(axis), flat.factors[axis][positions]
    prior = placer.prior.copy()
    prior["offset_precisions"] = {name: 0.0}
    plain = replace(placer, sample_mode=axis, prior=prior, own_offsets=[])
    for offset in (o for o in flat.offsets.get(name, ()) if o.shape[along] > 1):
        if offset.size == offset.shape[along]:  # it is a row's last column
            own = for_rows(replace(plain, own_offsets=[name]), flat, positions)
            at = own.widened(sums)
            gram, rhs = (e[:, -1] for e in own.observations(part, name).equations(at))
            step = (rhs - np.sum(gram * at, axis=1)) / (gram[:, -1] + 1e-200)
            step = step.reshape([-1 if size > 1 else 1 for size in offset.shape])
        else:
            by_cell = for_rows(plain, flat, positions)
            step = by_cell.offset_step(part, name, plain.widened(sums), np.zeros(1))
        where: Any = (*[slice(None)] * along, positions)
        offset[where] += step.clip(-1, 1) if placer.losses[name].link else step
    new = added.get(mode, positions[:0])
    observations = for_rows(plain, flat, positions).observations(part, name)
    H, rows = model.maps[name][mode][positions][:, new], model.factors[mode][new]
    return Bound.of(observations, plain.widened(sums), H, placer.widened(rows))
