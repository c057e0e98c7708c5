"""Extend a mapped axis, such as by a new week of sums over days."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array, vstack

from ..._data.coupled import Maps
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._utils.algebra import times_rows
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from ..new_samples.projection import QuadraticLoss, RowLoss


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


def upper_bound(sums: RowLoss, at: Array, H: csr_array, rows: Array) -> QuadraticLoss:
    """Return a parabola for each row. Together they lie above the sums' loss.

    The sums are `at` some values, and `H` weights the rows in them. By Jensen's
    inequality, row j may take ``sum_i |H[i, j]| * sum(|H[i]|) * gram[i]`` as its normal
    matrix. Solving for the rows one by one then lowers that loss.
    """
    equations, width = sums.equations(at), rows.shape[1]
    grams = equations.gram * abs(H).sum(axis=1)[:, None, None]
    gram = (abs(H).T @ grams.reshape(len(at), -1)).reshape(len(rows), width, width)
    rhs = times_rows(gram, rows) - H.T @ equations.gradient(at)
    say = sums.say(at)._replace(
        curvature=np.einsum("irr->ir", gram),
        ridge=np.zeros((1, width)),
        about_mean=False,
    )
    return QuadraticLoss(RowEquations(gram, rhs), say)
