"""Scores for factors and for predictions of missing entries."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ._data.adapters import unpack
from ._data.coupling import matched
from ._data.factors import CoupledFactors
from ._data.matching import worst_match
from ._data.storage.base import to_numpy
from ._estimators.pipelines import fitted_model, model_and_input
from ._utils.checks import as_floats
from ._utils.nearest import check_known
from ._utils.support import Array

__all__ = ["completion_scorer", "factor_match_score", "tensor_completion_score"]


def factor_match_score(
    true: Any,
    estimated: Any,
    *,
    consider_weights: bool = True,
    skip_modes: str | Collection[str] = (),
) -> float:
    """Score how well the worst-matched true component was recovered.

    A pair of components scores the absolute product of its columns' cosines
    over all modes, times ``1 - |w - v| / max(w, v)``, where `w` and `v` are the
    components' weights summed over the blocks. The components are paired so
    that the worst pair is as good as it can be. The paper counts a score above
    ``0.99 ** n_modes`` as a success.

    Parameters
    ----------
    true, estimated : CoupledFactors, or fitted estimator or Pipeline
        Two models of the same blocks. Extra estimated components are ignored,
        and so are those of weight zero. Rows are matched by label where both have
        labels.
    consider_weights : bool, default=True
        Whether differing weights lower the score.
    skip_modes : str or collection of str, default=()
        Modes to leave out, such as the samples' when two fits have other samples.
        They may differ in size: weights are then compared for one row of them.

    Returns
    -------
    float
        From 0 to 1, higher being better; 0 if `estimated` has too few components.

    See Also
    --------
    cmtf_sklearn.inspection.component_stability : A check that needs no true factors.

    Examples
    --------
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> _, truth = make_coupled(random_state=0)
    >>> round(factor_match_score(truth, truth), 6)
    1.0
    """
    first, second = _as_factors(true, "true"), _as_factors(estimated, "estimated")
    skipped = [skip_modes] if isinstance(skip_modes, str) else list(skip_modes)
    check_known(skipped, first.factors, "mode", "skip_modes")
    if not first.factors.keys() - skipped:
        raise ValueError("skip_modes names every mode, which leaves none to compare.")
    if _layout(first, skipped) != _layout(second, skipped):
        raise ValueError(
            "true and estimated must model the same blocks, with the same modes and "
            f"sizes; got {_layout(first)} and {_layout(second)}. For fits of other "
            "samples, name their mode in skip_modes."
        )
    return worst_match(first, second, weights=consider_weights, skipped=skipped)


def _as_factors(model: Any, what: str) -> CoupledFactors:
    if isinstance(model, CoupledFactors):
        return model
    if not hasattr(model, "fit"):
        raise TypeError(
            f"{what} must be a CoupledFactors, or a fitted CMTF or CMTFALS; got "
            f"{type(model).__name__}."
        )
    return fitted_model(model, supervised=True).decomposition_


def _layout(
    model: CoupledFactors, skipped: Collection[str] = ()
) -> dict[str, list[tuple[str, int]]]:
    return {
        name: sorted((m, 0 if m in skipped else len(model.factors[m])) for m in modes)
        for name, modes in model.modes.items()
    }


def tensor_completion_score(X_true: Any, X_pred: Any, mask: Any) -> float:
    """Return the relative error of a prediction on the entries that were hidden.

    Parameters
    ----------
    X_true : array-like
        The true values. Cells that hold NaN are not known and are left out.
    X_pred : array-like
        The predictions.
    mask : array-like
        True or 1 where the model saw the entry. The other cells are scored.

    Returns
    -------
    float
        ``norm(X_true - X_pred) / norm(X_true)`` over those cells. Lower is
        better, and predicting zero scores 1.

    See Also
    --------
    completion_scorer : The same error, as the `scoring` of a search.

    Examples
    --------
    >>> tensor_completion_score([[3.0, 4.0]], [[0.0, 3.0]], mask=[[1, 0]])
    0.25
    """
    given = {"X_true": X_true, "X_pred": X_pred, "mask": mask}
    pieces = {name: unpack(name, each) for name, each in given.items()}
    true, predicted, mask = (
        _with_nan(matched(f"X_true and {name}", piece, pieces["X_true"]), name)
        for name, piece in pieces.items()
    )
    if not true.shape == predicted.shape == mask.shape:
        raise ValueError(
            "X_true, X_pred and mask must have one shape; got "
            f"{true.shape}, {predicted.shape} and {mask.shape}."
        )
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only 1 (observed) and 0 (hidden).")
    scored = (mask == 0) & ~np.isnan(true)
    true, predicted = true[scored].astype(float), predicted[scored]
    if not (np.isfinite(true).all() and np.isfinite(predicted).all()):
        raise ValueError("X_true and X_pred must be finite where mask is 0.")
    if not true.any():
        raise ValueError(
            "The completion score is undefined: where mask is 0, X_true has no "
            "known entry other than zero."
        )
    return float(np.linalg.norm(true - predicted) / np.linalg.norm(true))


def _with_nan(values: Any, what: str) -> Array:
    array = as_floats(to_numpy(values), what)
    return np.where(np.ma.getmask(values), np.nan, array)


def completion_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Return minus the completion score on held-out entries, for ``scoring=``.

    The entries are hidden as in the estimator's `score`, and pooled over blocks.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that holds one
        The fitted model.
    X : CoupledDataset, xarray.Dataset or array-like
        The samples to score.
    y : None
        Ignored.

    Returns
    -------
    float
        Higher is better, and predicting zero scores -1.

    See Also
    --------
    tensor_completion_score : The same error, for cells that you have hidden.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> -0.2 < completion_scorer(model, data) < 0
    True
    """
    model, X = model_and_input(estimator, X)
    return -float(model._completion_score(X))
