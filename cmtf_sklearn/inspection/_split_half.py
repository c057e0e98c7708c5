"""Whether two halves of the samples show the same components."""

from functools import partial
from typing import Any

import numpy as np

from .._data.matching import worst_match
from ._halves import fit_halves


def split_half(
    estimator: Any,
    X: Any,
    *,
    n_splits: int = 5,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> float:
    """Return how well the loadings agree when fitted to two halves of the samples.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that ends in one
        It is cloned, not changed. All its steps are fitted to each half.
    X : CoupledDataset, xarray.Dataset, DataFrame or array-like
        The data. A block without the sample mode goes whole into both halves, which
        flatters the agreement.
    n_splits : int, default=5
        The number of random ways to halve the samples.
    n_jobs : int, optional
        How many fits run at once, as in joblib.
    random_state : int or RandomState, optional
        Seeds the halves, and an estimator that has no seed.

    Returns
    -------
    float
        The median over the splits of the halves' factor match score, without the
        sample mode and the weights. A block counts as far as it holds the component.
        The score follows the worst-matched component, and is 0 if the halves keep
        different numbers of components, or none. Above 0.9, all of them replicate.

    See Also
    --------
    component_stability : The same for each component by itself.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(random_state=0)
    >>> split_half(CMTF(3), data, random_state=0) > 0.99
    True
    """
    halves = fit_halves(
        estimator, X, n_splits=n_splits, n_jobs=n_jobs, random_state=random_state
    )
    first = halves[0][0]
    skipped = [first.sample_mode_, *first.decomposition_._profiles]  # the samples' own
    match = partial(worst_match, weights=False, skipped=skipped, by_block=True)
    scores = [
        match(one.decomposition_, other.decomposition_)
        if one.n_components_ == other.n_components_ > 0
        else 0
        for one, other in halves
    ]
    return float(np.median(scores))
