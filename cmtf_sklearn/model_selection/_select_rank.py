"""Compare ranks by held-out score, stability and fit."""

from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, check_cv
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.parallel import Parallel, delayed

from .._data.containers import adapter_of, as_dataset
from .._data.matching import worst_match
from .._estimators.pipelines import final_step
from .._fit.procedure import is_better
from .._utils.support import Array
from ._selection import RankSelection


def select_rank(
    estimator: Any,
    X: Any,
    ranks: Iterable[int],
    *,
    cv: Any = 5,
    groups: Any = None,
    scoring: Any = None,
    n_starts: int = 4,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> RankSelection:
    """Compare numbers of components by held-out score, stability and fit.

    Each rank is fitted once for each split and `n_starts` times on all the data.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that ends in one
        It is cloned, not changed. Earlier steps learn from training folds only.
    X : CoupledDataset, xarray.Dataset, DataFrame or array-like
        The data.
    ranks : iterable of int
        The values of `n_components` to try.
    cv : int, splitter or iterable of splits, default=5
        How to split the samples. An int is that many shuffled folds.
    groups : array-like of shape (n_samples,), optional
        For a splitter that keeps groups together, such as `GroupKFold`.
    scoring : callable, optional
        A scorer, such as `metrics.completion_scorer`. By default, the
        estimator's `score`.
    n_starts : int, default=4
        The fits that stability compares: one with the estimator's own `init`,
        and the rest from random starts. At least 2.
    n_jobs : int, optional
        The number of fits to run at once.
    random_state : int or RandomState, optional
        Seeds the folds, the starts, and an estimator that has no seed.

    Returns
    -------
    RankSelection
        Print it for a table. Predict with its `recommended_rank`, the smallest within
        one standard error of the best held-out score. Read the components at its
        `elbow_rank`, if it has one.

    Warns
    -----
    UserWarning
        If the recommended rank is the largest that was tried, or is unstable.

    See Also
    --------
    refit_at_elbow : The elbow of a `GridSearchCV`, without the further fits.
    cmtf_sklearn.inspection.component_stability : Which components of one fit repeat.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> found = select_rank(CMTF(), data, [1, 2, 3], cv=3, random_state=0)
    >>> found.recommended_rank, found.elbow_rank
    (2, 2)
    """
    candidates = _check_ranks(ranks)
    check_scalar(n_starts, "n_starts", Integral, min_val=2)
    if isinstance(scoring, str):
        raise ValueError(
            f"scoring={scoring!r} needs an outcome, which select_rank does not take. "
            "Leave it out, or use a GridSearchCV."
        )
    model, prefix = final_step(estimator)
    if not adapter_of(X).is_splittable(X):
        X = as_dataset(X)
    split_seed, *seeds = (
        check_random_state(random_state).randint(2**31 - 1, size=n_starts + 1).tolist()
    )
    estimator = clone(estimator)
    if model.random_state is None:
        estimator.set_params(**{f"{prefix}random_state": seeds[0]})

    splits = _splits(cv, X, groups, split_seed)
    search = GridSearchCV(
        estimator,
        {f"{prefix}n_components": candidates},
        scoring=scoring,
        cv=splits,
        n_jobs=n_jobs,
        refit=False,
        error_score="raise",
    ).fit(X)
    scores = np.column_stack(
        [search.cv_results_[f"split{n}_test_score"] for n in range(len(splits))]
    )
    if not np.isfinite(scores).all():
        raise ValueError(
            "A held-out score is not finite, so the ranks cannot be compared. Use "
            "fewer folds, so that each has enough observed entries."
        )

    starts = [
        {},
        *({"init": "random", "n_init": 1, "random_state": s} for s in seeds[1:]),
    ]
    fits = Parallel(n_jobs=n_jobs)(
        delayed(_fit)(estimator, X, {"n_components": rank, **start})
        for rank in candidates
        for start in starts
    )
    by_rank = [
        _best_first(fits[first : first + n_starts])
        for first in range(0, len(fits), n_starts)
    ]
    selection = RankSelection(
        ranks=np.array(candidates),
        scores=scores,
        stability=np.array([_agreement(*fitted) for fitted in by_rank]),
        r2={
            name: np.array([best.r2_[name] for best, *_ in by_rank])
            for name in fits[0].r2_
        },
        _n_living=np.array([best.n_components_ for best, *_ in by_rank]),
    )
    selection._warn_of_doubts()
    return selection


def _check_ranks(ranks: Any) -> list[int]:
    given = list(ranks) if isinstance(ranks, Iterable) else []
    if not given or not all(
        isinstance(rank, Integral) and int(rank) > 0 for rank in given
    ):
        raise ValueError(
            f"ranks must be positive integers, such as range(1, 7); got {ranks!r}."
        )
    return sorted({int(rank) for rank in given})


def _splits(cv: Any, X: Any, groups: Any, seed: int) -> list[tuple[Array, Array]]:
    if isinstance(cv, Integral):
        if groups is not None:
            raise ValueError("groups needs a splitter that uses them: cv=GroupKFold().")
        if (count := X.shape[0]) < int(cv):
            remedy = f"Pass cv={count} or less" if count > 1 else "It needs two or more"
            raise ValueError(
                f"X has only {count} samples, which is too few for cv={cv} folds. "
                f"{remedy}."
            )
        # Tables are often sorted by something that matters, such as a cohort.
        cv = KFold(cv, shuffle=True, random_state=seed)
    splits = list(check_cv(cv).split(X, groups=groups))
    if len(splits) < 2:
        raise ValueError("cv must give at least two splits, for a standard error.")
    return splits


def _fit(estimator: Any, X: Any, parameters: dict[str, Any]) -> Any:
    """Fit a clone whose last step has these parameters, and return that step."""
    estimator = clone(estimator)
    model, _ = final_step(estimator)
    model.set_params(**parameters)
    estimator.fit(X)
    return model


def _best_first(fits: list[Any]) -> list[Any]:
    """Put first the start that `fit` would keep."""
    best = fits[0]
    for fit in fits[1:]:
        if is_better(fit._merit, than=best._merit):
            best = fit
    return [best, *(fit for fit in fits if fit is not best)]


def _agreement(best: Any, *others: Any) -> float:
    match = partial(worst_match, best.decomposition_, weights=True, by_block=True)
    return float(np.mean([match(other.decomposition_) for other in others]))
