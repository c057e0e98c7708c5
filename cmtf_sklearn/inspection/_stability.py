"""Which of a fit's components repeat in two halves of the samples."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import betaln

from .._estimators.pipelines import model_and_input
from .._estimators.supervised import SupervisedCMTF
from .._predict.new_samples.samples import blocks_with_a_say
from .._utils.algebra import TINY, total, unit_columns
from .._utils.support import Array
from ._halves import fit_halves


def component_stability(
    estimator: Any,
    X: Any,
    *,
    n_splits: int = 15,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Array:
    """Return, for each component, how well two halves of the samples agree on it.

    The factorization is fitted afresh to each half, and each half's components are
    paired with the estimator's. A stable component need not be meaningful: an artefact
    that all samples share, such as scatter or a batch, is stable too.

    Parameters
    ----------
    estimator : CMTF, CMTFALS, CMTFClassifier or CMTFRegressor, or a Pipeline or search
        The fitted model. It is not changed. Earlier steps of a pipeline transform X
        as they were fitted.
    X : CoupledDataset, xarray.Dataset, MuData, DataFrame or array-like
        The data, usually that of the fit.
    n_splits : int, default=15
        The number of random ways to halve the samples. With five, a component that
        repeats in a fifth of them would pass for stable with one seed in 17.
    n_jobs : int, optional
        How many fits run at once, as in joblib.
    random_state : int or RandomState, optional
        Seeds the halves, and an estimator that has no seed.

    Returns
    -------
    ndarray of shape (n_components,)
        From 0 to 1, for each column of `transform`. It is the median over the splits
        of the halves' congruence: the product of the loadings' cosines over a block's
        modes, without the samples, scaled so that random loadings would give 0. Blocks
        count by their `component_r2_`. Above 0.9, a component repeats. One that has
        died, or that a half lacks, has 0.

    See Also
    --------
    split_half : One figure for a whole rank.
    factor_intervals : How certain each loading of a stable component is.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(n_components=2, random_state=0)
    >>> model = CMTF(3).fit(data)
    >>> component_stability(model, data, random_state=0).round(1)
    array([1., 1., 0.])
    """
    model, X = model_and_input(estimator, X, supervised=True)
    shown: Any = slice(None)
    if isinstance(model, SupervisedCMTF):  # it shows some of a factorization without y
        model, X, shown = model.estimator_, model._aligned(X)[0], model._chosen
    data = model._aligned(X)[0]
    congruence = _Congruence(model, list(data.blocks))
    halves = fit_halves(
        model, data, n_splits=n_splits, n_jobs=n_jobs, random_state=random_state
    )
    scores = [congruence.between(one, other) for one, other in halves]
    return np.median(scores, axis=0).clip(0, 1)[shown]


class _Congruence:
    """Compares loadings in the blocks in which each component of one fit matters."""

    def __init__(self, model: Any, names: list[str]) -> None:
        fitted = model.decomposition_
        if lacking := [name for name in fitted.modes if name not in names]:
            raise ValueError(
                f"X lacks block {lacking[0]!r}, but the halves must be fitted to all "
                "the blocks that the estimator was."
            )
        if not hasattr(model, "component_r2_"):
            raise ValueError("This model was saved by an early version. Fit it again.")
        own, seen = {model.sample_mode_, *fitted._profiles}, fitted._seen
        # Any other block goes whole into both halves, or has no loadings to compare.
        self._axes = {
            name: axes
            for name in blocks_with_a_say(fitted.modes, model.sample_mode_)
            if (
                axes := [
                    a for a in fitted._axes[name] if a not in own and len(seen[a]) > 1
                ]
            )
        }
        if not self._axes:
            raise ValueError(
                f"No block has the sample mode {model.sample_mode_!r} once and two or "
                "more features, so halves of the samples have no loadings to agree on."
            )
        self._by_chance = {
            name: np.prod([_cosine_by_chance(len(seen[axis])) for axis in axes])
            for name, axes in self._axes.items()
        }
        shares = {name: abs(model.component_r2_[name]) for name in self._axes}
        whole = total(shares.values()) + TINY
        self._shares = {name: each / whole for name, each in shares.items()}
        # A feature in a large unit may decide a cosine only if it decided the fit.
        self._scales = model._feature_scales()
        self._alive, self._columns = fitted._alive, self._loadings(model)

    def between(self, one: Any, other: Any) -> Array:
        """Return that of the two halves' versions of each component."""
        first, second = self._paired(one), self._paired(other)
        cosines = {a: abs(np.sum(first[a] * second[a], axis=0)) for a in first}
        return total(
            self._shares[name]
            * ((product - self._by_chance[name]) / (1 - self._by_chance[name])).clip(0)
            for name, product in self._products(cosines).items()
        )

    def _paired(self, half: Any) -> dict[str, Array]:
        """Return a half's loadings in the fit's order, with zeros where it has none."""
        columns = self._loadings(half)
        # Each has a row for a component of the half, and a column for one of the fit.
        cosines = {a: abs(columns[a].T @ self._columns[a]) for a in columns}
        products = self._products(cosines)
        matches = total(self._shares[name] * each for name, each in products.items())
        theirs, ours = linear_sum_assignment(matches, maximize=True)
        paired = {axis: np.zeros_like(each) for axis, each in self._columns.items()}
        for axis, each in paired.items():
            each[:, ours] = columns[axis][:, theirs] * self._alive[ours]
        return paired

    def _loadings(self, model: Any) -> dict[str, Array]:
        """Return the unit-norm loadings by axis, with zeros for dead components."""
        fitted, axes = model.decomposition_, set().union(*self._axes.values())
        seen = fitted._seen
        return {
            axis: unit_columns(
                seen[axis] * self._scales.get(axis, 1.0) * fitted._alive
            )[0]
            for axis in axes
        }

    def _products(self, cosines: dict[str, Array]) -> dict[str, Array]:
        return {
            name: np.prod([cosines[axis] for axis in axes], axis=0)
            for name, axes in self._axes.items()
        }


def _cosine_by_chance(length: int) -> float:
    """Return the mean absolute cosine between two random directions."""
    return float(np.exp(betaln(length / 2, 0.5)) / np.pi)
