"""What an outcome is regressed on: the scores, or all the cells of a sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..features.groups import Groups
from ..features.spreads import deviations

# Up to so many cells, and fewer than the samples, data is taken for a table.
_MOST_IN_A_TABLE = 100
# A cell with fewer values, and under half of the fullest one's, is mostly the model's
# own fills. A slope that was learned from those would not suit real values.
_FEWEST = 20


class Inputs(NamedTuple):
    """A row for each sample, and what each column is to be divided by."""

    values: Array
    #: Infinite for a column that is to be left out.
    scales: Array
    are_cells: bool

    @property
    def scaled(self) -> Array:
        return (self.values - self.values.mean(axis=0)) / self.scales

    @property
    def is_table(self) -> bool:
        """Whether there are few enough columns for each to be judged by itself."""
        n_samples, n_columns = self.values.shape
        return n_columns < n_samples and n_columns <= _MOST_IN_A_TABLE


def of_scores(scores: Array) -> Inputs:
    """Return the scores at one scale, so that a weak component stays weak."""
    variances = scores.var(axis=0)
    scale = np.sqrt(variances.sum() / max(np.count_nonzero(variances), 1)) or 1.0
    return Inputs(scores, np.full(scores.shape[1], scale), are_cells=False)


def of_cells(
    completed: Sequence[Array],
    observed: Sequence[Array],
    is_single: bool,
    groups: Groups,
) -> list[Inputs]:
    """Return the cells standardized and, unless they are a table, block by block.

    The many features of an assay share a unit, in which the larger ones often matter
    more. That is worth 0.003 of AUC on cohorts.
    """
    values, spreads, by_block = np.hstack(completed), [], []
    for block, given in zip(completed, observed, strict=True):
        spread, counts = deviations(given, is_single), groups.counts(given)
        kept = np.isfinite(spread) & (counts >= min(_FEWEST, counts.max() / 2))
        spreads.append(np.where(kept, spread, np.inf))
        total = np.sqrt(block[:, kept].var(axis=0).sum())
        by_block.append(np.where(kept, total, np.inf))
    standardized = Inputs(values, np.hstack(spreads), are_cells=True)
    if standardized.is_table:
        return [standardized]
    return [standardized, Inputs(values, np.hstack(by_block), are_cells=True)]
