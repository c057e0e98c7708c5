"""Which blocks and features a prediction rests on."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any, cast

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._data.adapters.tables import TableAdapter
from .._data.containers import adapter_of, as_samples, give_back
from .._data.dataset import CoupledDataset
from .._estimators import parameters
from .._estimators.pipelines import fitted_sample_mode
from .._estimators.restarts import in_parallel
from .._predict.supervision.outcomes import read_target
from .._utils.nearest import check_known
from .._utils.support import Array, quietly


def permutation_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    mode: str | None = None,
    scoring: Any = None,
    n_repeats: int = 5,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Any:
    """Return how much the score falls when a block or a feature is shuffled.

    Use samples that the estimator was not fitted to. A block or a feature whose
    information the others share can seem unimportant.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that takes X, such as a `CMTFClassifier` or a Pipeline.
    X : CoupledDataset, xarray.Dataset, MuData, DataFrame or array-like
        The samples. Sparse blocks stay sparse.
    y : array-like, or None
        The outcome, matched to the samples as in `CMTFClassifier.fit`. None suits a
        score that needs none.
    mode : str, optional
        Shuffle each index of this mode in turn, in all blocks that have it, among the
        samples that have the block. By default each block is shuffled whole, with its
        holes. A block without the samples has an importance of zero.
    scoring : str, callable, list or dict, optional
        As in `sklearn.inspection.permutation_importance`. By default, the estimator's
        `score`. For a classifier, "neg_log_loss" varies less than the accuracy.
    n_repeats : int, default=5
        How often each is shuffled.
    n_jobs : int, optional
        How many are scored at once, as in joblib.
    random_state : int or RandomState, optional
        Seeds the shuffles.

    Returns
    -------
    sklearn.utils.Bunch, or a dict of these if `scoring` names several scores
        - "names": an array of the blocks' names, or of the mode's labels.
        - "importances": the score less the shuffled score, with a row for each name
          and a column for each repeat.
        - "importances_mean", "importances_std": their mean and standard deviation over
          the repeats.

    See Also
    --------
    component_stability : Which components repeat in other samples.
    sklearn.inspection.permutation_importance : The same for the columns of one table.

    Examples
    --------
    >>> import numpy as np
    >>> from cmtf_sklearn import CMTFRegressor, CoupledDataset
    >>> blood, urine = np.random.default_rng(0).normal(size=(2, 200, 4))
    >>> modes = {"blood": ("subject", "marker"), "urine": ("subject", "salt")}
    >>> data = CoupledDataset({"blood": blood, "urine": urine}, modes=modes)
    >>> y = blood[:, 2]
    >>> model = CMTFRegressor(random_state=0).fit(data[:100], y[:100])
    >>> found = permutation_importance(model, data[100:], y[100:], random_state=0)
    >>> found.names.tolist(), (found.importances_mean > 0.1).tolist()
    (['blood', 'urine'], [True, False])
    >>> found = permutation_importance(model, data[100:], y[100:], mode="marker")
    >>> int(found.names[found.importances_mean.argmax()])
    2
    """
    check_is_fitted(estimator)
    n_repeats = parameters.check_count(n_repeats, "n_repeats")
    n_jobs, rng = parameters.check_n_jobs(n_jobs), parameters.check_seed(random_state)
    scorer = check_scoring(estimator, scoring)
    data, has_values = as_samples(X, fitted_sample_mode(estimator))
    if len(data) < 2:
        raise ValueError(f"X has {len(data)} sample, but shuffling needs two or more.")
    y = None if y is None else read_target(y, data, "permutation_importance")
    shuffler: _BlockShuffler | _IndexShuffler | _TableShuffler
    if not has_values:
        shuffler = _TableShuffler(X, data, mode)
    elif mode is None:
        shuffler = _BlockShuffler(X, data)
    else:
        shuffler = _IndexShuffler(X, data, mode)

    def scores_of(number: int, keys: Array) -> list[Any]:
        with quietly():
            return [
                scorer(estimator, shuffler.shuffled(number, each), y) for each in keys
            ]

    baseline = scorer(estimator, X, y)
    # All get the same shuffles, so that their differences are not those of chance.
    keys = np.array([rng.permutation(len(data)) for _ in range(n_repeats)])
    calls = [(number, keys) for number in range(len(shuffler.names))]
    scores = list(in_parallel(scores_of, calls, n_jobs, data._stays_in_process))
    if not isinstance(baseline, Mapping):
        return _summary(shuffler.names, baseline, scores, lambda score: score)
    return {
        key: _summary(shuffler.names, baseline, scores, itemgetter(key))
        for key in baseline
    }


def _summary(
    names: Array, baseline: Any, scores: list[list[Any]], pick: Callable[[Any], float]
) -> Bunch:
    drops = pick(baseline) - np.array([[pick(s) for s in row] for row in scores])
    return Bunch(
        names=names.copy(),
        importances=drops,
        importances_mean=drops.mean(axis=1),
        importances_std=drops.std(axis=1),
    )


class _BlockShuffler:
    """Gives the samples each other's part of one block."""

    def __init__(self, X: Any, data: CoupledDataset) -> None:
        self._given, self._data = X, data
        self.names = np.array(list(data.blocks), object)

    def shuffled(self, number: int, keys: Array) -> Any:
        data, name = self._data, self.names[number]
        storage = data._storage(name)
        for axis, mode in enumerate(data._axes[name]):
            if mode == data.sample_mode:
                storage = storage.take(axis, np.argsort(keys))
        return give_back(data._holding(data._storages | {name: storage}), self._given)


class _IndexShuffler:
    """Gives the samples each other's slice at one index of a mode."""

    def __init__(self, X: Any, data: CoupledDataset, mode: Any) -> None:
        samples, flat = data.sample_mode, data._flat
        if not isinstance(mode, str):
            raise TypeError(
                f"mode must be the name of one mode, or None; got {mode!r}."
            )
        check_known([mode], data._sizes | flat._sizes, "mode")
        blocks = [
            n for n, m in flat.modes.items() if mode in m and m.count(samples) == 1
        ]
        if mode == samples or not blocks:
            usable = {
                m
                for each in flat.modes.values()
                if each.count(samples) == 1
                for m in each
            }
            raise ValueError(
                f"mode={mode!r} does not describe the samples, so it cannot be "
                f"shuffled among them. Choose one of {sorted(usable - {samples})}."
            )
        self._data, self._mode, self.names = data, mode, flat._rows(mode).plain().values
        self._given = X
        #: By block, the samples that have it. The others must go on lacking it.
        self._present = {}
        for name in blocks:
            counts = data._storage(name).moments([flat.modes[name].index(samples)], 1)[
                0
            ]
            self._present[name] = np.flatnonzero(counts)

    def shuffled(self, number: int, keys: Array) -> Any:
        data, storages = self._data, self._data._storages
        for name, present in self._present.items():
            order, axes = np.arange(len(data)), data._axes[name]
            order[present] = present[np.argsort(keys[present])]
            over = axes.index(data.sample_mode)
            for axis in (axis for axis, mode in enumerate(axes) if mode == self._mode):
                storages[name] = storages[name].with_slice_shuffled(
                    axis, number, over=over, order=order
                )
        return give_back(data._holding(storages), self._given)


class _TableShuffler:
    """Shuffles a table that is not yet all numbers: whole, or column by column."""

    def __init__(self, X: Any, samples: CoupledDataset, mode: Any) -> None:
        ((block, (_, of_columns)),) = samples.modes.items()
        self._table, self._adapter = X, cast(TableAdapter, adapter_of(X))
        columns = self._adapter.value_columns(X)
        if mode is None:
            self.names, self._groups = np.array([block], object), [columns]
        else:
            check_known([mode], [of_columns], "mode")
            self.names, self._groups = np.array(columns), [[each] for each in columns]

    def shuffled(self, number: int, keys: Array) -> Any:
        return self._adapter.with_columns_shuffled(
            self._table, self._groups[number], np.argsort(keys)
        )
