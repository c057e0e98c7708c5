"""Check each sample's error bars on its own entries.

The trials tell how large the errors of samples like the fitted ones are. A sample that
is larger or noisier shows that when some of its own entries are hidden and predicted.
"""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..._utils.support import Array
from ..features.layout import Blocks

# One of so many parts is hidden at a time, until so many cells have been tried.
_PARTS, _ENOUGH = 5, 20
# The errors are taken for Student's t, so that one wild error does not widen all bars.
# The squared scale that fits normal errors is this share of their variance.
_DOF, _NORMAL_SCALE = 4, 0.69
_STEPS = 30


def widenings(blocks: Blocks, errors_at: Callable[[Blocks], Blocks]) -> Array:
    """Return what each sample's standard deviations are multiplied by, one at least.

    `errors_at` predicts some entries without seeing them. By block, it returns their
    errors over their standard deviations.
    """
    samples, errors = [], []
    for hidden in _parts(blocks):
        for name, found in errors_at(hidden).items():
            samples.append(np.nonzero(hidden[name])[0])
            errors.append(found)
    of_sample = np.concatenate(samples)
    squares = np.concatenate(errors) ** 2 / _NORMAL_SCALE
    variances = np.ones(max(map(len, blocks.values())))
    # The trials count as one more error of the usual size.
    counts = np.bincount(of_sample, minlength=len(variances)) + 1
    for _ in range(_STEPS):  # the EM algorithm for a scale
        weights = (_DOF + 1) / (_DOF + squares / variances[of_sample])
        sums = np.bincount(of_sample, weights * squares, len(variances))
        variances = (sums + 1) / counts
    # Only what is two standard errors beyond the usual is taken for more than chance.
    errors_of_logs = np.sqrt(2 * (_DOF + 3) / _DOF / counts)
    return np.where(np.log(variances) > 2 * errors_of_logs, np.sqrt(variances), 1.0)


def _parts(blocks: Mapping[str, Array]) -> Iterator[Blocks]:
    """Yield entries to hide. They are at the same cells in every sample."""
    n_cells = sum(X[0].size for X in blocks.values())
    for part in range(min(_PARTS, math.ceil(_ENOUGH * _PARTS / n_cells))):
        hidden = {}
        for name, X in blocks.items():
            numbers = np.random.default_rng(0).permutation(X[0].size) % _PARTS
            hidden[name] = (numbers.reshape(X.shape[1:]) == part) & ~np.isnan(X)
        yield hidden
