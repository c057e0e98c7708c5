"""Fit an estimator to two halves of the samples, several times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing  # public, in spite of its name

from .._data.containers import adapter_of, as_samples
from .._data.coupling import rows_by_label
from .._data.factors import CoupledFactors
from .._data.parts import with_rows
from .._estimators import parameters
from .._estimators.covariate_checks import OF_COVARIATES
from .._estimators.pipelines import final_step
from .._estimators.restarts import in_parallel
from .._model.preparation.terms import NothingObservedError
from .._utils.support import quietly


def fit_halves(
    estimator: Any, X: Any, *, n_splits: int, n_jobs: int | None, random_state: Any
) -> list[tuple[Any, Any]]:
    """Return, for each random split, the factorizations of its two halves."""
    n_splits = parameters.check_count(n_splits, "n_splits")
    model, prefix = final_step(estimator)
    rng, data = parameters.check_seed(random_state), as_samples(X)[0]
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
    _check_same_features(fits)
    return list(zip(fits[::2], fits[1::2], strict=True))


def _check_same_features(fits: list[Any]) -> None:
    for mode in fits[0].factors_.keys() - {fits[0].sample_mode_}:
        if len(sizes := {len(fit.factors_[mode]) for fit in fits}) > 1:
            raise ValueError(
                f"The pipeline gives its halves {min(sizes)} to {max(sizes)} features "
                f"in mode {mode!r}, as an encoder does if a category is rare, so their "
                "loadings cannot be compared. Transform X first, as in "
                "pipeline[:-1].fit_transform(X), and pass the last step alone."
            )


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
    try:
        with quietly(OF_COVARIATES):
            return final_step(estimator.fit(_safe_indexing(X, rows)))[0]
    except NothingObservedError:
        raise ValueError(
            "So few samples have one of the blocks that a half of them lacks it. Leave "
            "that block out of the model, or pass samples that have data in it."
        ) from None
