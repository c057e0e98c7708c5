"""What the posterior's variances add to a block's expected loss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import column_means, column_sums
from ..._utils.support import Array
from ..objective.term import Term

# A variance that is this share of its squared mean shows in a float32 sum.
_VISIBLE = 1e-3


class ModelVariance(NamedTuple):
    """The variance of a block's model over that of its noise, summed over cells."""

    #: By index of the `Design.axis`. The sum is the block's degrees of freedom.
    by_slice: Array
    by_component: Array
    #: For each of the block's slots, the ridge on the means that it acts as.
    ridges: list[Array]


def model_variance(
    term: Term,
    means: Sequence[Array],
    variances: Sequence[Array],
    curvatures: Sequence[Array],
    temperature: float,
) -> ModelVariance:
    """Return it, given those of all that a term sees, and the weighted curvatures."""
    n_wide, axis = len(means) - len(term.design.offsets), term.design.axis
    squares = [each * each for each in means]
    # The ridges are differences. Tiny variances are magnified, or they would be lost.
    relative = [
        temperature * column_means(variance) / (column_means(square) + 1e-200)
        for variance, square in zip(variances, squares[:n_wide], strict=False)
    ]
    zoom = np.maximum(_VISIBLE / (np.max(relative, axis=0) + 1e-200), 1)
    zooms = [zoom] * n_wide + [1] * (len(means) - n_wide)
    moments = [
        square + by * temperature * variance
        for square, by, variance in zip(squares, zooms, variances, strict=True)
    ]
    ridges = [
        np.maximum(term.weight * expected - plain, 0) / by
        for expected, plain, by in zip(
            term.diagonals(means, moments), curvatures, zooms, strict=True
        )
    ]
    by_entry = squares[axis] * (ridges[axis] / temperature)
    by_entry += variances[axis] * (curvatures[axis] + ridges[axis])
    of_offsets = sum(
        len(means[place]) * column_means(variances[place] * curvatures[place])[0]
        for place in range(n_wide, len(means))
    )
    shares = term.block.row_counts[axis] / (term.block.n_observed or 1)
    by_slice = by_entry @ np.ones(len(zoom)) + shares * of_offsets
    return ModelVariance(by_slice, column_sums(by_entry), term.unmapped(ridges, 2))
