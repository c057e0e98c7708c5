"""What a block that sees sums of rows tells of each row, and of each sum.

Mean-field would credit every row of a sum with all that is known of the sum. Two
unobserved days of a week are then both taken as known, and their prior is learned
wrong. One round of belief propagation is exact if no row is in two sums.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..._utils.support import Array
from ..objective.maps import Map
from ..objective.priors import Prior
from ..objective.variables import Use


class Shares(NamedTuple):
    """Each array has a column for each component."""

    #: What each of the mode's rows learns.
    information: Array
    #: The posterior variance of each sum.
    variances: Array
    #: The part of `Marginals.log_det` that is in no single row.
    log_det: Array


def through_sums(
    on_seen: Mapping[Use, Array], on_rows: Array, prior: Prior
) -> Iterator[tuple[Use, Shares]]:
    """Yield the shares of each use that sees sums, given the information on those."""
    for use, on_sums in on_seen.items():
        if use.map:
            yield use, shared_out(use.map, on_sums, on_rows, prior.precision)


def shared_out(each: Map, on_sums: Array, on_rows: Array, precision: Array) -> Shares:
    """Share out the information on sums. That `on_rows` counts it in full."""
    entries = coo_array(each.squares)
    (sums, rows), squares = entries.coords, entries.data
    on_sums = np.broadcast_to(on_sums, (entries.shape[0], len(precision)))
    on_rows = np.broadcast_to(on_rows, (entries.shape[1], len(precision)))
    shares = Shares(
        np.empty(on_rows.shape), np.empty(on_sums.shape), np.empty(len(precision))
    )
    for column, prior in enumerate(precision):  # one at a time, as a map may be dense
        full = squares * on_sums[sums, column]
        # What each row adds to the variance of a sum, before that sum is seen.
        parts = squares / (np.maximum(on_rows[rows, column] - full, 0) + prior)
        before = np.bincount(sums, parts, len(on_sums))
        others = on_sums[sums, column] * np.maximum(before[sums] - parts, 0)
        learned, gains = full / (1 + others), on_sums[:, column] * before
        shares.information[:, column] = np.bincount(rows, learned, len(on_rows))
        shares.variances[:, column] = before / (1 + gains)
        singly = np.log1p(learned * parts / squares).sum()
        shares.log_det[column] = np.log1p(gains).sum() - singly
    return shares
