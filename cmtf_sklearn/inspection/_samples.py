"""Each sample's misfit and influence."""

from typing import Any

import numpy as np
from scipy import stats

from .._adapters.tables import labelled_frame
from .._core.support import Array
from .._estimators.pipelines import model_and_input
from .._new_samples.samples import any_data

# The chance that one of the two tests flags an ordinary sample.
_FALSE_ALARM = 0.005
# The median absolute deviation of a normal distribution.
_MAD = 0.6745


def sample_diagnostics(estimator: Any, X: Any) -> Any:
    """Return each sample's residual and leverage, and whether it is an outlier.

    Blocks that lack or repeat the sample mode do not count.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that holds one
        The fitted model.
    X : CoupledDataset, xarray.Dataset, DataFrame or array-like
        The samples to compare with each other; usually those of the fit.

    Returns
    -------
    pandas.DataFrame
        A row for each sample, with these columns. One without data has NaN.

        - "residual": its mean squared residual, or deviance, over that of the
          block's median sample. Of several blocks, the most unusual is shown.
        - "leverage": from 0 to 1, its share in fixing the loadings. They add up to
          the number of living components.
        - "outlier": whether either is far beyond the spread of the others. One or
          two ordinary samples in a hundred are flagged.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(random_state=0)
    >>> data.blocks["Y"][7] *= -1  # as if two samples had been swapped
    >>> found = sample_diagnostics(CMTF(3).fit(data), data)
    >>> int(found["residual"].idxmax()), bool(found["outlier"][7])
    (7, True)
    """
    model, X = model_and_input(estimator, X)
    data, samples = model._arranged(model._aligned(X)[0]), model._sample_model()
    parts = samples.parts(data)
    rows = samples.project(parts, len(data))
    seen = any_data(parts)
    if seen.sum() < 3:
        raise ValueError(
            "Samples are compared with each other, so X needs three or more."
        )

    misfits = np.array([_misfit(each.costs(rows), each.counts) for _, each in parts])
    worst = np.nan_to_num(misfits[:, 1], nan=-np.inf).argmax(axis=0)
    residual, surprise = misfits[worst, :, np.arange(len(data))].T
    leverage, extreme = np.full(len(data), np.nan), np.zeros(len(data), bool)
    scores = samples.factor(rows)[np.ix_(seen, model.decomposition_._alive)]
    leverage[seen], extreme[seen] = _leverage(scores)
    misfit = surprise > stats.norm.isf(_FALSE_ALARM / len(parts))
    columns = {"residual": residual, "leverage": leverage, "outlier": misfit | extreme}
    return labelled_frame(columns, data._rows(data.sample_mode), data.sample_mode)


def _misfit(costs: Array, counts: Array) -> Array:
    """Return the mean costs over their median, and how many deviations out they are."""
    result = np.full((2, len(costs)), np.nan)
    if (seen := counts > 0).any():
        means = np.maximum(costs[seen], 0) / counts[seen]
        ratios = means / (np.median(means) or means.mean() or 1)
        # A mean square's cube root is nearly normal, with this variance by chance
        # alone. Real samples also differ in their noise.
        roots, chance = np.cbrt(ratios), 2 / (9 * counts[seen])
        spread = (np.median(abs(roots - 1)) / _MAD) ** 2
        variance = chance + max(spread - np.median(chance), 0)
        result[:, seen] = ratios, (roots - 1) / np.sqrt(variance)
    return result


def _leverage(scores: Array) -> tuple[Array, Array]:
    """Return the hat values of scores, and which are too high for normal ones."""
    basis, values, _ = np.linalg.svd(scores, full_matrices=False)
    basis = basis[:, values > 1e-10 * values.max(initial=0)]
    hats, (count, rank) = np.einsum("ir,ir->i", basis, basis), basis.shape
    if not 0 < rank < count:
        return hats, np.zeros(count, bool)
    return hats, hats > stats.beta.isf(_FALSE_ALARM, rank / 2, (count - rank) / 2)
