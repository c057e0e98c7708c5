"""Bring the state of an estimator that an earlier version saved up to date."""

from typing import Any

import numpy as np

from .._core.support import Array
from .mode_options import check_nonnegative
from .presentation import ModePrior


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a saved state in the present format. docs/development.md lists them."""
    state = {"offsets": None, "fixed": None, "smooth": None} | state
    if "decomposition_" not in state or "_priors" in state:
        return state
    # Format 1 had no offsets, and a ridge in place of a posterior.
    empty: dict[str, Any] = {"_offset_kinds": {}, "_stretches": {}, "_calibrations": {}}
    state = empty | {"_uncertainty": None} | state
    # Until format 4, only the samples' prior was kept. The other modes show theirs.
    model, sample_mode = state["decomposition_"], state["sample_mode_"]
    ridge, known = state.pop("_sample_ridge"), state["_uncertainty"]
    try:
        bounded = check_nonnegative(state["nonnegative"], list(model.factors))
    except (TypeError, ValueError):  # it was set after the fit
        bounded = frozenset()
    priors = {
        mode: ModePrior(
            ridge=ridge,
            nonnegative=mode in bounded,
            typical=None,
            precision=None,
            offset_precisions={},
            smoothing=None,
        )
        for mode in model.factors
    }
    priors[sample_mode]["nonnegative"] = state.pop("_nonnegative_samples")
    if known:
        known = dict(known)
        own = {key: known.pop(key) for key in ("typical", "precision")}
        count = len(own["typical"])
        for mode, prior in priors.items():
            rows = model.factors[mode][:, :count].astype(float)
            prior["typical"], prior["precision"] = rows.mean(axis=0), _precision(rows)
            prior["offset_precisions"] = {
                name: float(_precision(offset.reshape(-1, 1).astype(float))[0])
                for name, offsets in model.offsets.items()
                for offset in offsets
                for other, size in zip(model.modes[name], offset.shape, strict=True)
                if other == mode and size > 1
            }
        priors[sample_mode]["typical"] = own["typical"]
        priors[sample_mode]["precision"] = own["precision"]
        priors[sample_mode]["offset_precisions"] = known.pop("offset_precisions")
        known["variances"] = known["variances"] | {sample_mode: np.zeros((1, count))}
    return state | {"_priors": priors, "_uncertainty": known}


def _precision(rows: Array) -> Array:
    return 1 / (rows.var(axis=0) + 1e-12 * np.mean(rows**2, axis=0) + 1e-100)
