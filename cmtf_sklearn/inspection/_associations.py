"""Which components follow what is known of the samples."""

from typing import Any

import numpy as np
from scipy import stats

from .._data.covariates import read_covariates
from .._estimators.pipelines import model_and_input
from .._utils.algebra import column_squares
from .._utils.support import Array, import_extra


def component_associations(estimator: Any, X: Any, table: Any) -> Any:
    """Test how far each component's scores follow each column of a table.

    Numbers and dates are tested by their correlation with the scores. Text,
    categoricals and booleans are levels, and are tested by a one-way analysis of
    variance. Each column is tested alone, on the samples that have a value in it.

    Parameters
    ----------
    estimator : CMTF, CMTFALS, CMTFClassifier or CMTFRegressor, or a Pipeline or search
        The fitted model.
    X : CoupledDataset, xarray.Dataset, MuData, DataFrame or array-like
        The samples. Those without any data are left out.
    table : pandas, polars or Arrow table, or Series
        What is known of the samples, such as the plate, the age and the diagnosis. Its
        rows are matched by label if both sides have labels, and else by position.

    Returns
    -------
    pandas.DataFrame
        A row for each component and each column of `table`, with the columns
        "component", "covariate", "r2", "p_value" and "q_value". `r2` is the share of
        the scores' variance that the covariate explains; by chance, `k` levels among
        `n` samples explain about ``(k - 1) / (n - 1)``. `q_value` is the false
        discovery rate of Benjamini and Hochberg, over all rows. The figures are NaN
        where nothing can be tested: for a dead component, a constant, or a column
        with a level for each sample.

    See Also
    --------
    cmtf_sklearn.plotting.AssociationDisplay : Its heat map.

    Notes
    -----
    The p-values take the samples to be independent, so they are too small for a
    subject's trait if each subject has several samples. They are also too small for
    the outcome of a supervised estimator on its training samples.

    Examples
    --------
    >>> import pandas as pd
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, truth = make_coupled(n_components=2, random_state=0)
    >>> dose = truth.factors["A"][:, 0]
    >>> known = pd.DataFrame({"dose": dose, "plate": ["a", "b"] * 25})
    >>> found = component_associations(CMTF(2).fit(data), data, known)
    >>> found.loc[found.q_value < 0.001, "covariate"].tolist()
    ['dose']
    """
    pandas = import_extra("pandas", "Returning a DataFrame")
    model, X = model_and_input(estimator, X, supervised=True)
    data, mode = model._aligned(X)[0], model.sample_mode_
    covariates = read_covariates("table", table, mode=mode, samples=data._rows(mode))
    scores = np.asarray(model.transform(X), float)
    seen = getattr(model, "estimator_", model)._placed(data).observed
    tests = [
        _test(scores[seen], each.values[seen], each.has_levels)
        for each in covariates.values()
    ]
    r2, p_values = (np.array(each).T.ravel() for each in zip(*tests, strict=True))
    q_values, is_tested = p_values.copy(), ~np.isnan(p_values)
    if is_tested.any():
        q_values[is_tested] = stats.false_discovery_control(p_values[is_tested])
    return pandas.DataFrame(
        {
            "component": np.arange(scores.shape[1]).repeat(len(covariates)),
            "covariate": list(covariates) * scores.shape[1],
            "r2": r2,
            "p_value": p_values,
            "q_value": q_values,
        }
    )


def _test(scores: Array, values: Array, has_levels: bool) -> tuple[Array, Array]:
    """Return each component's R2 on a covariate, and the p-value of its F-test."""
    known = ~np.isnan(values)
    scores, values = scores[known], values[known]
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    dof = len(distinct) - 1 if has_levels else min(len(distinct) - 1, 1)
    spare = len(values) - dof - 1
    if dof < 1 or spare < 1:
        return np.full(scores.shape[1], np.nan), np.full(scores.shape[1], np.nan)
    centred = scores - scores.mean(axis=0)
    if not has_levels:
        values = (values - values.mean()) / np.ptp(values)
        explained = (values @ centred) ** 2 / (values @ values)
    else:
        sums = np.array([np.bincount(codes, column) for column in centred.T])
        explained = sums**2 @ (1 / counts)
    total = np.where(np.ptp(scores, axis=0) > 0, column_squares(centred), np.nan)
    r2 = np.minimum(explained / total, 1)
    # Under the null hypothesis, R2 has a beta distribution. That is the F-test.
    return r2, stats.beta.sf(r2, dof / 2, spare / 2)
