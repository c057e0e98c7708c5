"""What the posterior's variances add to a block's expected loss.

The symbols are those of "The variance of a model" in docs/mathematics.md.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY, column_means, column_sums
from ..._utils.support import Array
from ..objective.term import Term
from ..objective.variables import Use
from .inflation import leverages

# A variance that is this share of its squared mean shows in a float32 sum.
_VISIBLE = 1e-3


class ModelVariance(NamedTuple):
    """The variance of a block's model over that of its noise, summed over cells."""

    #: By index of the `Design.axis`. The sum is the block's degrees of freedom.
    by_slice: Array
    by_component: Array
    #: For each of the block's uses, the ridge on the means that it acts as.
    ridges: dict[Use, Array]
    #: What the `variance_inflation` weights the indices by, if the block has one.
    leverages: Array | None = None
    #: The same as `by_slice`, for each axis that is whitened.
    by_axis: Mapping[int, Array] = {}


def model_variance(
    term: Term,
    values: Sequence[Array],
    *,
    variances: Mapping[Use, Array],
    curvatures: Mapping[Use, Array],
    temperature: float,
) -> ModelVariance:
    """Return it, given the `Posterior.seen_variances` and the weighted curvatures."""
    means = term.seen(values)
    scaled = [temperature * variances[use] for use in term.uses]
    ridges = _ridges(term, means, scaled, [curvatures[use] for use in term.uses])

    # An offset's entry adds v h / T, which is shared out by the slices' entries.
    of_offsets = sum(
        len(means[use.place]) * column_means(variances[use] * curvatures[use])[0]
        for use in term.offset_uses
    )
    by_entry, by_slice = {}, {}
    for axis in {term.design.axis, *term.design.whitening}:
        # Along any one axis, an entry adds m^2 rho / T + v (h + rho) / T.
        use, ridge = term.uses[axis], ridges[axis]
        added = means[axis] ** 2 * (ridge / temperature)  # (indices, components)
        added += variances[use] * (curvatures[use] + ridge)
        shares = term.block.row_counts[axis] / (term.block.n_observed or 1)
        by_entry[axis] = added
        by_slice[axis] = added @ np.ones(added.shape[1]) + shares * of_offsets
    return ModelVariance(
        by_slice=by_slice[term.design.axis],
        by_component=column_sums(by_entry[term.design.axis]),
        by_axis={axis: by_slice[axis] for axis in term.design.whitening},
        ridges={use: use.curvature(ridges[use.place]) for use in term.uses},
        leverages=leverages(term, means, ridges, temperature),
    )


def _ridges(
    term: Term,
    means: Sequence[Array],
    variances: Sequence[Array],
    curvatures: Sequence[Array],
) -> list[Array]:
    """Return rho: the curvature at the expected squares, less that at the means.

    Rounding would swallow the difference that a tiny variance makes. It is linear in
    such variances, so they are magnified, and the difference is divided again.
    """
    squares = [each * each for each in means]
    relative = [
        column_means(variances[use.place]) / (column_means(squares[use.place]) + TINY)
        for use in term.factor_uses
    ]
    by_component = np.maximum(_VISIBLE / (np.max(relative, axis=0) + TINY), 1)
    magnifications = [by_component] * len(relative) + [1] * len(term.offset_uses)
    moments = [
        square + by * variance
        for square, by, variance in zip(squares, magnifications, variances, strict=True)
    ]
    expected = term.diagonals(means, moments)
    return [
        np.maximum(term.weight * each - plain, 0) / by
        for each, plain, by in zip(expected, curvatures, magnifications, strict=True)
    ]
