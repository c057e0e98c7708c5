"""The covariates that get effects, and a first estimate of such effects."""

from collections.abc import Collection, Hashable

import numpy as np
from scipy.sparse import csr_array

from ..._data.dataset import CoupledDataset
from ..._data.design_matrix import DesignMatrix
from ..._utils.algebra import TINY
from ..._utils.support import Array
from ..objective.design import Regressor


def regressors(
    data: CoupledDataset, names: Collection[Hashable], samples: Array
) -> tuple[Regressor, ...]:
    """Return those of some covariates, at the `samples` that a fit keeps."""
    design, found = DesignMatrix.of(data._covariates, data.sample_mode, len(data)), []
    matrix = design.matrix[np.flatnonzero(samples)]
    for name in names:
        columns = csr_array(matrix[:, design.columns[name]])
        if data._covariates[name].has_levels:
            counts = columns.sum(axis=0)
            found.append(Regressor(name, columns, counts / (counts.sum() or 1)))
        else:
            unit = float(np.sqrt(columns.power(2).mean())) or 1.0
            found.append(Regressor(name, columns / unit, np.zeros(1), unit))
    return tuple(found)


def ridge_by_moments(sums: Array, sizes: Array, variance: float) -> float:
    """Return the variance of the noise over that of some random effects.

    Each effect's least-squares estimate is its item of `sums` over that of `sizes`.
    What these explain beyond chance is their variance, as in an analysis of variance.
    """
    seen = sizes > 0
    beyond_chance = np.sum(sums[seen] ** 2 / sizes[seen]) - seen.sum() * variance
    return float(variance * sizes.sum() / max(beyond_chance, TINY)) + TINY
