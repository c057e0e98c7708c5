"""Each sample's misfit and influence."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .._data.adapters.tables import labelled_frame
from .._data.dataset import CoupledDataset
from .._estimators.pipelines import model_and_input
from .._utils.nearest import check_known
from .._utils.support import Array

# The chance that one of the two tests flags an ordinary sample.
_FALSE_ALARM = 0.005
# The median absolute deviation of a normal distribution.
_MAD = 0.6745
# Counting the parameters overstates what shrunken ones can fit, so this caps it.
_MOST_HAT = 0.75


def sample_diagnostics(
    estimator: Any, X: Any, *, reference: Any = None, block: str | None = None
) -> Any:
    """Return each sample's residual and leverage, and whether it is an outlier.

    Blocks that lack or repeat the sample mode do not count.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that holds one
        The fitted model.
    X : CoupledDataset, xarray.Dataset, DataFrame or array-like
        The samples to judge.
    reference : CoupledDataset, xarray.Dataset, DataFrame or array-like, optional
        The samples to judge them against, usually those of the fit. By default they
        are compared with each other, which misses a fault that they all have. If they
        are all those of the fit, the residuals allow for how much better it fits them.
    block : str, optional
        Only this block's residuals count, such as those of an assay beside a small
        table. All blocks still give the scores and the leverage.

    Returns
    -------
    pandas.DataFrame
        A row for each sample, with these columns. One without data has NaN.

        - "residual": its mean squared residual, or deviance, over that of the
          block's median sample. Of several blocks, the most unusual is shown.
        - "leverage": from 0 to 1, its share in fixing the loadings. They add up to
          the number of living components. With a `reference`, it is the share that
          the sample would have if it alone were added to those.
        - "outlier": whether either is far beyond the spread of the others. One or
          two in a hundred samples that follow the model are flagged, and about five in
          a hundred real ones.

        Its ``attrs["unusual_blocks"]`` has, by label, the most unusual block of each
        sample that is flagged for its residual.

    See Also
    --------
    cmtf_sklearn.plotting.OutlierDisplay : Draw this table.
    cmtf_sklearn.plotting.ResidualDisplay : The residual of each feature.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF, CoupledDataset
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(random_state=0)
    >>> data.blocks["Y"][7] *= -1  # as if two samples had been swapped
    >>> found = sample_diagnostics(CMTF(3).fit(data), data)
    >>> int(found["residual"].idxmax()), bool(found["outlier"][7])
    (7, True)
    >>> model = CMTF(3).fit(data[10:])
    >>> faulty = CoupledDataset({"Y": 10 * data[:3].blocks["Y"]}, modes=[("A", "V")])
    >>> sample_diagnostics(model, faulty, reference=data[10:])["outlier"].tolist()
    [True, True, True]
    """
    judged = _Samples.of(estimator, X)
    usual = judged if reference is None else _Samples.of(estimator, reference)
    if usual.seen.sum() < 3:
        what = "X" if reference is None else "reference"
        raise ValueError(
            f"Samples are compared with those of {what}, so it needs three or more "
            f"that have data, but has {usual.seen.sum()}. Pass the training data as "
            "reference."
        )
    if usual.were_fitted and not judged.were_fitted:
        usual, judged = _studentized(usual, judged)
    names, misfits = _judged_blocks(block, judged), []
    for name in names:
        costs, counts = judged.costs[name]
        if counts.any() and not (name in usual.costs and usual.costs[name][1].any()):
            raise ValueError(
                f"reference has no entry in block {name!r}, to judge X by. "
                "Pass the training data, or leave that block out of X."
            )
        misfits.append(_misfit(costs, counts, *usual.costs.get(name, (costs, counts))))
    count, seen = len(judged.seen), judged.seen
    worst = np.nan_to_num(np.array(misfits)[:, 1], nan=-np.inf).argmax(axis=0)
    residual, surprise = np.array(misfits)[worst, :, np.arange(count)].T
    leverage, extreme = np.full(count, np.nan), np.zeros(count, bool)
    leverage[seen], extreme[seen] = _leverage(
        judged.scores, usual.scores, reference is not None
    )
    misfit = surprise > stats.norm.isf(_FALSE_ALARM / len(misfits))
    columns = {"residual": residual, "leverage": leverage, "outlier": misfit | extreme}
    mode = judged.data.sample_mode
    table = labelled_frame(columns, judged.data._rows(mode), mode)
    unusual = [names[number] for number in worst[misfit]]
    table.attrs["unusual_blocks"] = dict(zip(table.index[misfit], unusual, strict=True))
    return table


def _judged_blocks(block: Any, judged: "_Samples") -> list[str]:
    if block is None:
        return list(judged.costs)
    if not isinstance(block, str):
        raise TypeError(f"block must be the name of one block, or None; got {block!r}.")
    check_known([block], judged.fitted_blocks, "block")
    if block not in judged.costs or not judged.costs[block][1].any():
        raise ValueError(
            f"The samples of X have no entries of their own in block {block!r}, and so "
            "no residuals there. Choose a block that X has, with the sample mode once."
        )
    return [block]


class _Samples(NamedTuple):
    data: CoupledDataset
    #: Which samples have any data, and their rows for the living components.
    seen: Array
    scores: Array
    #: By block, each sample's loss and its number of entries.
    costs: dict[str, tuple[Array, Array]]
    #: Whether they are the samples of the fit.
    were_fitted: bool
    #: By block, how many loadings and how many offsets all samples share.
    n_shared: dict[str, tuple[int, int]]
    fitted_blocks: list[str]

    @classmethod
    def of(cls, estimator: Any, X: Any) -> "_Samples":
        model, X = model_and_input(estimator, X)
        placement = model._placed(model._aligned(X)[0])
        data, parts = placement.data, placement.observations.items()
        rows, seen = placement.rows, placement.observed
        fitted = model._as_fitted
        scores = placement.samples.factor(rows)[np.ix_(seen, fitted._alive)]
        costs = {name: (each.costs(rows).clip(0), each.counts) for name, each in parts}
        own = fitted.factors[data.sample_mode][:, fitted._alive]
        # The fit's rows have columns of unit norm, and its samples are placed at them.
        were_fitted = len(own) == len(data) and bool(
            np.linalg.norm(own[seen] - scores) <= 0.5 * np.linalg.norm(own)
        )
        n_shared = {}
        for name, each in parts:
            design, axis = each.loadings.design, each.loadings.axis
            n_rows = sum(design.shape) - design.shape[axis]
            n_shared[name] = n_rows * scores.shape[1], sum(design.offset_lengths)
        return cls(data, seen, scores, costs, were_fitted, n_shared, list(fitted.modes))


def _studentized(fitted: _Samples, new: _Samples) -> tuple[_Samples, _Samples]:
    """Put the losses of the fit's samples and of new ones on one scale.

    As in regression, a residual has the variance ``1 - h`` within the fit, and
    ``1 + h`` outside. The mean of `h` is a block's parameters over its entries. The
    loadings' part of it goes with the sample's leverage.
    """
    average = _hat_values(fitted.scores, fitted.scores)[0].mean() or 1.0

    def scaled(samples: _Samples, sign: int) -> _Samples:
        leverages = np.zeros(len(samples.seen))
        leverages[samples.seen] = (
            _hat_values(samples.scores, fitted.scores)[0] / average
        )
        costs = dict(samples.costs)
        for name in costs.keys() & fitted.costs.keys():
            n_loadings, n_offsets = fitted.n_shared[name]
            h = (n_loadings * leverages + n_offsets) / max(
                fitted.costs[name][1].sum(), 1
            )
            costs[name] = (
                costs[name][0] / (1 + sign * h.clip(0, _MOST_HAT)),
                costs[name][1],
            )
        return samples._replace(costs=costs)

    return scaled(fitted, -1), scaled(new, 1)


def _misfit(costs: Array, counts: Array, usual: Array, usual_counts: Array) -> Array:
    """Return the mean costs over the usual median, and their standard scores."""
    result = np.full((2, len(costs)), np.nan)
    if (seen := counts > 0).any():
        known = usual_counts > 0
        means = usual[known] / usual_counts[known]
        median = np.median(means) or means.mean() or 1
        # A mean square's cube root is nearly normal, with a variance of 2 / (9 * count)
        # by chance alone. Real samples also differ in their noise.
        spread = (np.median(abs(np.cbrt(means / median) - 1)) / _MAD) ** 2
        beyond_chance = max(spread - np.median(2 / (9 * usual_counts[known])), 0)
        ratios = costs[seen] / counts[seen] / median
        variances = 2 / (9 * counts[seen]) + beyond_chance
        result[:, seen] = ratios, (np.cbrt(ratios) - 1) / np.sqrt(variances)
    return result


def _hat_values(scores: Array, usual: Array) -> tuple[Array, int]:
    """Return ``z @ inv(Z.T @ Z) @ z`` of each row, for the `usual` Z, and Z's rank."""
    _, values, turn = np.linalg.svd(usual, full_matrices=False)
    kept = values > 1e-10 * values.max(initial=0)
    return np.sum((scores @ turn[kept].T / values[kept]) ** 2, axis=1), int(kept.sum())


def _leverage(scores: Array, usual: Array, are_new: bool) -> tuple[Array, Array]:
    """Return the hat values of scores, and which are too high for normal ones."""
    hats, rank = _hat_values(scores, usual)
    hats = hats / (1 + hats) if are_new else hats
    count = len(usual) + are_new
    if not 0 < rank < count:
        return hats, np.zeros(len(hats), bool)
    return hats, hats > stats.beta.isf(_FALSE_ALARM, rank / 2, (count - rank) / 2)
