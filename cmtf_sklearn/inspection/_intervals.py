"""Bootstrap intervals for loadings and weights."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment
from sklearn.utils import check_scalar

from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.parts import with_components, with_rows
from .._estimators import parameters
from .._estimators.pipelines import model_and_input
from .._estimators.progress import ProgressBar
from .._estimators.restarts import in_parallel
from .._model.preparation.terms import NothingObservedError
from .._utils.algebra import unit_columns
from .._utils.support import Array, warn

# A fifth of the resamples may lack a block, before the rest are no fair sample.
_MOST_UNUSABLE = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class FactorIntervals:
    """What `factor_intervals` found.

    Attributes
    ----------
    low, high : dict of str to ndarray
        For every mode but the samples', the ends around `factors_`.
    weights_low, weights_high : dict of str to ndarray
        For every block, the ends around `weights_`.
    level : float
        The chance that an interval covers the true value.

    See Also
    --------
    factor_intervals : The function that returns these.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> from cmtf_sklearn.inspection import factor_intervals
    >>> found = factor_intervals(model, data, n_resamples=10, random_state=0)
    >>> bool((found.low["block1_1"] <= found.high["block1_1"]).all())
    True
    """

    low: dict[str, Array]
    high: dict[str, Array]
    weights_low: dict[str, Array]
    weights_high: dict[str, Array]
    level: float

    def __repr__(self) -> str:
        return f"FactorIntervals at level {self.level:g} for the modes {list(self.low)}"


def factor_intervals(
    estimator: Any,
    X: Any,
    *,
    level: float = 0.95,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> FactorIntervals:
    """Return bootstrap intervals for the loadings and the weights.

    The samples are drawn with replacement, and the entries of a block without the
    sample mode get random weights. Each resample is fitted from the fitted model
    with all its living components, which are then matched in order and sign. A
    progress bar appears after a few seconds, or at once if the estimator is verbose.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that holds one
        The fitted model. Earlier steps are not fitted again.
    X : CoupledDataset, xarray.Dataset, DataFrame or array-like
        The data that it was fitted to.
    level : float, default=0.95
        The chance that an interval should cover the true value.
    n_resamples : int, default=200
        The number of refits.
    n_jobs : int, optional
        How many run at once, as in joblib.
    random_state : int or RandomState, optional
        The seed of the resamples.

    Returns
    -------
    FactorIntervals
        Each holds for its loading alone, and given that the rank is right. Those of
        a dead component have no width.

    Raises
    ------
    ValueError
        If a block repeats the sample mode, so that the samples are not independent.

    See Also
    --------
    component_stability : Check first that the components repeat.
    cmtf_sklearn.plotting.LoadingDisplay : Draw the intervals as error bars.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(40, 8, 6), (40, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> found = factor_intervals(model, data, n_resamples=20, random_state=0)
    >>> found.low["block1_1"].shape
    (5, 2)
    """
    check_scalar(
        level, "level", Real, min_val=0, max_val=1, include_boundaries="neither"
    )
    if math.isnan(level):
        raise ValueError("level must lie between 0 and 1, got nan.")
    n_resamples = parameters.check_count(n_resamples, "n_resamples", least=2)
    seeds = parameters.check_seed(random_state).randint(2**31 - 1, size=n_resamples)
    model, X = model_and_input(estimator, X)
    data, fitted = model._aligned(X)[0], model.decomposition_
    fitted._check_has_no_profiles("factor_intervals")
    _check_resamplable(model, data)
    kept = np.flatnonzero(fitted._alive | bool(model.fixed))
    start = with_components(model._model_of(data), kept)

    calls = [(model, data, start, seed) for seed in seeds.tolist()]
    remote = data._stays_in_process
    n_jobs, refits = parameters.check_n_jobs(n_jobs), []
    with ProgressBar("Resamples", delay=0 if model.verbose else 3) as bar:
        for number, refit in enumerate(in_parallel(_refit, calls, n_jobs, remote), 1):
            refits += [refit] if refit else []
            bar.show(number / n_resamples, f"{number} of {n_resamples}")
    if len(refits) < max((1 - _MOST_UNUSABLE) * n_resamples, 2):
        raise ValueError(
            "So few samples have one of the blocks that many resamples lack it. Leave "
            "that block out of the model."
        )

    def ends(part: int, name: str, values: Array) -> Array:
        misses = [each[part][name] - values[..., kept] for each in refits]
        reach = np.zeros(values.shape)
        reach[..., kept] = _reach(np.array(misses), level, len(data), len(kept))
        return np.array([values - reach, values + reach])

    found = FactorIntervals({}, {}, {}, {}, float(level))
    for mode, factor in fitted.factors.items():
        if mode != data.sample_mode:
            least = np.minimum(factor, model._priors[mode]["nonnegative"] - 1)
            possible = ends(0, mode, factor).clip(least, np.maximum(factor, 1))
            found.low[mode], found.high[mode] = possible
    for name, weights in fitted.weights.items():
        found.weights_low[name], found.weights_high[name] = ends(1, name, weights)
    return found


def _check_resamplable(model: Any, data: CoupledDataset) -> None:
    fitted, mode = model.decomposition_, data.sample_mode
    if lacking := [name for name in fitted.modes if name not in data.blocks]:
        raise ValueError(f"X lacks the block {lacking[0]!r}. Pass the data of the fit.")
    if graphs := [name for name, each in data.modes.items() if each.count(mode) > 1]:
        raise ValueError(
            f"Block {graphs[0]!r} links the samples to each other, so they cannot be "
            "resampled one by one. Fit without it, or choose another sample_mode."
        )
    if mode in (model.fixed or ()):
        raise ValueError(
            f"The factor of the sample mode {mode!r} is fixed, so it has no rows for a "
            "resample. Choose another sample_mode."
        )
    if len(data) < 3 or not model.n_components_:
        raise ValueError(
            "Intervals need a living component, and three samples or more."
        )
    pinned = model.fixed or any(each["nonnegative"] for each in model._priors.values())
    if (
        model.n_components_ > 1
        and not (pinned or model._rotation)
        and max(map(len, data.modes.values())) < 3
    ):
        warn(
            "Matrices alone fit as well with their components mixed, so the intervals "
            "hold only for the rotation that the fit has chosen. rotation='varimax' "
            "gives one that can be read."
        )


def _refit(
    model: Any, data: CoupledDataset, start: CoupledFactors, seed: int
) -> tuple[dict[str, Array], dict[str, Array]] | None:
    """Return one resample's factors and weights, or None if it lacks a block."""
    rng, mode = np.random.default_rng(seed), data.sample_mode
    rows = np.sort(rng.integers(len(data), size=len(data)))
    data = data[rows]
    storages = {
        name: each
        if mode in data.modes[name]
        else each.reweighted(rng.standard_exponential)
        for name, each in data._storages.items()
    }
    start = with_rows(start, mode, rows)
    try:
        refit = model._refit(data._holding(storages), start)
    except NothingObservedError:
        return None
    return _matched(refit, model._rotated(start), mode)


def _matched(
    refit: CoupledFactors, start: CoupledFactors, sample_mode: str
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return a refit's loadings and weights, in the order and signs of its start."""
    cosines = {
        mode: unit_columns(factor)[0].T @ refit.factors[mode]
        for mode, factor in start.factors.items()
    }
    likeness = abs(np.prod(list(cosines.values()), axis=0))
    rows, order = linear_sum_assignment(likeness, maximize=True)
    signs = {mode: np.copysign(1, each[rows, order]) for mode, each in cosines.items()}
    loadings = {
        m: refit.factors[m][:, order] * signs[m] for m in signs if m != sample_mode
    }
    weights = {
        name: refit.weights[name][order] * np.prod([signs[m] for m in modes], axis=0)
        for name, modes in start.modes.items()
    }
    return loadings, weights


def _reach(misses: Array, level: float, n_samples: int, rank: int) -> Array:
    """Return the half-widths of symmetric intervals, from the resamples' misses."""
    # A bootstrap's spread is that of the residuals, which the fit has made too small,
    # and is itself uncertain.
    spare, tail = max(n_samples - rank, 1), (1 + level) / 2
    widening = math.sqrt(n_samples / spare) * stats.t.ppf(tail, spare)
    reach = np.quantile(abs(misses), level, axis=0, method="weibull")
    return reach * widening / stats.norm.ppf(tail)
