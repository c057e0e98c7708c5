"""Whether two halves of the samples show the same components."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing  # public, in spite of its name

from .._data.containers import adapter_of, as_dataset
from .._data.coupling import rows_by_label
from .._data.factors import CoupledFactors
from .._data.matching import worst_match
from .._data.parts import with_rows
from .._estimators import parameters
from .._estimators.pipelines import final_step
from .._estimators.restarts import in_parallel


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

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(random_state=0)
    >>> split_half(CMTF(3), data, random_state=0) > 0.99
    True
    """
    n_splits = parameters.check_count(n_splits, "n_splits")
    model, prefix = final_step(estimator)
    rng, data = parameters.check_seed(random_state), as_dataset(X)
    if len(data) < 4:
        raise ValueError(f"X has {len(data)} samples, but two halves need at least 4.")
    estimator = clone(estimator)
    if model.random_state is None:
        estimator.set_params(**{f"{prefix}random_state": rng.randint(2**31 - 1)})
    # Earlier steps of a pipeline may need the user's own container.
    X = X if adapter_of(X).is_splittable(X) else data
    halves = [
        (estimator, X, data, np.sort(rows))
        for _ in range(n_splits)
        for rows in np.array_split(rng.permutation(len(data)), 2)
    ]
    n_jobs = parameters.check_n_jobs(n_jobs)
    fits = list(in_parallel(_fit, halves, n_jobs, data._stays_in_process))
    # A varying mode's loadings are the samples' own.
    skipped = [data.sample_mode, *fits[0].decomposition_._profiles]
    match = partial(worst_match, weights=False, skipped=skipped, by_block=True)
    scores = [
        match(one.decomposition_, other.decomposition_)
        if one.n_components_ == other.n_components_ > 0
        else 0
        for one, other in zip(fits[::2], fits[1::2], strict=True)
    ]
    return float(np.median(scores))


def _fit(estimator: Any, X: Any, data: Any, rows: Any) -> Any:
    estimator, mode = clone(estimator), data.sample_mode
    model = final_step(estimator)[0]
    # Parameters that have a row for each sample are cut as the data is.
    init = model.init
    n_rows = len(init.factors.get(mode, ())) if isinstance(init, CoupledFactors) else 0
    if n_rows == len(data):
        model.init = with_rows(init, mode, rows)
    if isinstance(model.fixed, Mapping) and mode in model.fixed:
        labels = data._labelling.get(mode)
        known = rows_by_label(f"fixed[{mode!r}]", model.fixed[mode], labels, mode)
        model.fixed = {**model.fixed, mode: known[rows]}
    return final_step(estimator.fit(_safe_indexing(X, rows)))[0]
