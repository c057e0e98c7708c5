"""Extend a mapped axis, such as by a new week of sums over days."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from ..._data.coupled import Maps
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.parts import copied
from ..._model.objective.shrinkage import Say
from ..._utils.algebra import TINY, times_rows
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .growth import for_rows, offset_step
from .observations import Observations
from .projection import QuadraticLoss
from .samples import SampleModel


def extend_maps(
    model: CoupledFactors,
    data: CoupledDataset,
    targets: Mapping[str, Array],
    sizes: Mapping[str, int],
) -> None:
    """Bring a model's maps to their new `sizes`, with the data's new rows.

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
    model.maps = maps


def _flattened(model: CoupledFactors) -> CoupledFactors:
    """Return a model in which each mapped axis is a mode. It shares the offsets."""
    flat = copied(model)
    flat.factors, flat.modes, flat.maps = model._seen, model._axes, {}
    return flat


def new_sums(
    model: CoupledFactors, added: Collection[str]
) -> list[tuple[str, str, str]]:
    """Return the block, the mode and the name of each mapped axis that grows."""
    return [
        (name, mode, axis)
        for name, each in model.maps.items()
        for mode in each
        if (axis := model._axis_name(name, mode)) in added
    ]


def _bound(sums: Observations, at: Array, H: csr_array, rows: Array) -> QuadraticLoss:
    """Return a parabola for each row. Together they lie above the sums' loss.

    The sums are `at` some values, and `H` weights the rows in them. By Jensen's
    inequality, row j may take ``sum_i |H[i, j]| * sum(|H[i]|) * gram[i]`` as its normal
    matrix. Solving for the rows one by one then lowers that loss.
    """
    equations, width = sums.equations(at), rows.shape[1]
    own_offsets = (0, width - at.shape[1])  # a row's last columns, which no sum has
    slopes = np.pad(equations.gradient(at), [(0, 0), own_offsets])
    grams = equations.gram * abs(H).sum(axis=1)[:, None, None]
    grams = np.pad(grams, [(0, 0), own_offsets, own_offsets])
    gram = (abs(H).T @ grams.reshape(len(at), -1)).reshape(len(rows), width, width)
    say = Say(
        curvature=np.einsum("irr->ir", gram),
        ridge=np.zeros((1, width)),
        temperature=sums.temperature,
        cooling=np.pad(sums.cooling, own_offsets, constant_values=1),
        about_mean=False,
    )
    return QuadraticLoss(RowEquations(gram, times_rows(gram, rows) - H.T @ slopes), say)


def place_sums(
    model: CoupledFactors,
    name: str,
    placer: SampleModel,
    part: CoupledDataset,
    added: Mapping[str, Array],
) -> QuadraticLoss:
    """Solve for the offsets of a mapped axis's new indices, and bound their loss."""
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
            equations = own.observations(part, name).equations(at)
            gram, rhs = equations.gram[:, -1], equations.rhs[:, -1]
            step = (rhs - np.sum(gram * at, axis=1)) / (gram[:, -1] + TINY)
            step = step.reshape([-1 if size > 1 else 1 for size in offset.shape])
        else:
            by_cell = for_rows(plain, flat, positions)
            step = offset_step(by_cell, part, name, plain.widened(sums), np.zeros(1))
        where: Any = (*[slice(None)] * along, positions)
        offset[where] += step.clip(-1, 1) if placer.losses[name].link else step
    new = added.get(mode, positions[:0])
    observations = for_rows(plain, flat, positions).observations(part, name)
    H, rows = model.maps[name][mode][positions][:, new], model.factors[mode][new]
    return _bound(observations, plain.widened(sums), H, placer.widened(rows))
