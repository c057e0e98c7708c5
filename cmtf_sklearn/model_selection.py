"""Choose the number of components."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, check_cv
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.parallel import Parallel, delayed

from ._data.containers import adapter_of, as_dataset
from ._data.matching import worst_match
from ._estimators.pipelines import final_step
from ._fit.procedure import is_better
from ._utils.support import Array, import_extra, warn

__all__ = ["RankSelection", "select_rank"]

# Scores this close differ by where the solver stopped, as on exact data.
_TIE = 1e-6
# Starts that agree less than this have not found the same components.
_STABLE = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """What `select_rank` found for each rank.

    Attributes
    ----------
    ranks : ndarray of shape (n_ranks,)
        The numbers of components, in rising order.
    scores : ndarray of shape (n_ranks, n_splits)
        The held-out score on each split. Higher is better.
    stability : ndarray of shape (n_ranks,)
        The mean factor match score between the best start and the others, in which
        a block counts as far as it holds the component. Near 1, every start found
        the same components.
    r2 : dict of str to ndarray of shape (n_ranks,)
        By block, the R2 of the best start on all the data.
    """

    ranks: Array
    scores: Array
    stability: Array
    r2: dict[str, Array]
    #: How many components each rank's best start kept; None stands for all.
    _n_living: Array | None = None

    @property
    def mean_score(self) -> Array:
        """Mean held-out score of each rank."""
        return self.scores.mean(axis=1)

    @property
    def standard_error(self) -> Array:
        """Standard error of `mean_score` over the splits."""
        return self.scores.std(axis=1, ddof=1) / np.sqrt(self.scores.shape[1])

    @property
    def recommended_rank(self) -> int:
        """Smallest rank whose score is within one standard error of the best."""
        best = self.mean_score.argmax()
        enough = self.mean_score[best] - max(self.standard_error[best], _TIE)
        return int(self.ranks[self.mean_score >= enough].min())

    @property
    def largest_stable_rank(self) -> int | None:
        """Most living components with a stability of 0.9 or more; None if none."""
        living = self.ranks if self._n_living is None else self._n_living
        return int(living[self.stability >= _STABLE].max(initial=0)) or None

    def to_frame(self) -> Any:
        """Return the results as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each rank, with the columns "mean_score", "standard_error",
            "stability", and "r2_<block>" for each block.
        """
        pandas = import_extra("pandas", "RankSelection.to_frame")
        return pandas.DataFrame(self._columns(), pandas.Index(self.ranks, name="rank"))

    def _columns(self) -> dict[str, Array]:
        return {
            "mean_score": self.mean_score,
            "standard_error": self.standard_error,
            "stability": self.stability,
            **{f"r2_{name}": r2 for name, r2 in self.r2.items()},
        }

    def __repr__(self) -> str:
        columns = {name.rjust(6): values for name, values in self._columns().items()}
        lines = [
            f"RankSelection: rank {self.recommended_rank} is recommended",
            "  ".join(["  rank", *columns]),
        ]
        for row, rank in enumerate(self.ranks):
            mark = "*" if rank == self.recommended_rank else " "
            cells = (f"{v[row]:{len(name)}.3f}" for name, v in columns.items())
            lines.append("  ".join([f"{mark}{rank:5}", *cells]))
        return "\n".join([*lines, self._stable_note()])

    def _stable_note(self) -> str:
        rank = self.largest_stable_rank
        return f"The largest stable rank is {rank}." if rank else "No rank is stable."

    def _warn_of_doubts(self) -> None:
        rank, doubts = self.recommended_rank, []
        if rank == self.ranks[-1] > self.ranks[0]:
            doubts.append("is the largest rank tried, so a larger one may score better")
        if (stability := self.stability[self.ranks == rank][0]) < _STABLE:
            doubts.append(
                f"is unstable (stability {stability:.2f}), so its components may "
                "predict well but should not be interpreted"
            )
        if doubts:
            warn(
                f"The recommended rank, {rank}, {', and it '.join(doubts)}. "
                + self._stable_note()
            )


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
        Print it for a table. Its `recommended_rank` is the smallest within one
        standard error of the best held-out score. To interpret the components, go
        no higher than its `largest_stable_rank`.

    Warns
    -----
    UserWarning
        If the recommended rank is the largest that was tried, or is unstable.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> select_rank(CMTF(), data, [1, 2, 3], cv=3, random_state=0).recommended_rank
    2
    """
    candidates = _check_ranks(ranks)
    check_scalar(n_starts, "n_starts", Integral, min_val=2)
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
