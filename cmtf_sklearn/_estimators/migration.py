"""Bring the state of an estimator that an earlier version saved up to date."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._blocks.losses import LOSSES
from .._fit.results.stored import ModePrior, NoiseLevels
from .._model.preparation.units import Units
from .._utils.algebra import TINY
from .._utils.support import Array
from .mode_options import check_nonnegative


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a saved state in the present format. docs/development.md lists them."""
    state = {"offsets": None, "fixed": None, "smooth": None, "varying": None} | state
    state = {"rotation": None, "unimodal": None} | state
    if "decomposition_" in state:
        state.setdefault("_profile_shapes", {})  # in format 6
        state = {"_unrotated": None, "_rotation": {}} | state  # in format 9
        # Until format 7, all was stored in the user's units.
        state.setdefault("_block_units", dict.fromkeys(state["block_weights_"], 1.0))
        state.setdefault("_loss_unit", 1.0)
    if "decomposition_" in state and "_priors" not in state:
        state = _to_format_4(state)
    state = _to_format_5(state) if "_stretches" in state else state
    for prior in state.get("_priors", {}).values():
        prior.setdefault("about_mean", [])  # in format 7
        prior.setdefault("unimodal", False)  # in format 10
    if "_huber_deltas" in state:  # until format 9
        deltas = state.pop("_huber_deltas")
        state["_loss_parameters"] = {n: {"delta": each} for n, each in deltas.items()}
    return _to_format_11(state) if "_by_feature" in state else state


def migrated_imputer(state: dict[str, Any]) -> dict[str, Any]:
    """Return a saved imputer's state, which fills as it did when it was saved."""
    state = {"min_value": None, "max_value": None} | state
    if "estimator_" in state and "_bounds" not in state:
        state |= {"_bounds": {}, "_gaussian": None}
        for layout in state["_layouts"].values():
            layout.update(constants=None, least_weight=0.0)
        for stack in state["_stacks"].values():
            stack["by_feature"] = None
    if "estimator_" in state and "_widens" not in state:  # until format 9
        state["_widens"] = False
        for name, layout in state["_layouts"].items():
            layout["range"] = state["_statistics"][name]["cloud"] = None
            state["_stacks"][name]["leverage"] = np.inf
    return state


def _to_format_11(state: dict[str, Any]) -> dict[str, Any]:
    """Part the dispersions from the noise levels, which were along one axis."""
    fixed = state["fixed"] if isinstance(state["fixed"], Mapping) else {}
    for mode, prior in state["_priors"].items():
        prior["n_known"] = state["decomposition_"].n_components if mode in fixed else 0
        if mode in fixed and np.ndim(fixed[mode]) == 2:
            prior["n_known"] = np.shape(fixed[mode])[1]
    model, units = (
        state["decomposition_"],
        Units(state["_block_units"], state["_loss_unit"]),
    )
    weights = units.standard_weights(state["block_weights_"])
    thetas, levels = {}, {}
    for name, (axis, values) in state.pop("_by_feature").items():
        if LOSSES[state["_loss_names"][name]].first_theta:
            thetas[name] = axis, values
        else:
            whitening = {model._axes[name].index(axis): values}
            levels[name] = NoiseLevels(
                kind="features", whitening=whitening, variance=1 / weights[name]
            )
    return state | {"_thetas": thetas, "_noise_levels": levels, "_margins": {}}


def _to_format_5(state: dict[str, Any]) -> dict[str, Any]:
    """Rename what is the same. No feature was standardized before."""
    state["_by_feature"], state["_unit_factors"] = state.pop("_stretches"), {}
    if known := state["_uncertainty"]:
        names = {"heats": "temperatures", "firmness": "cooling"}
        state["_uncertainty"] = {names.get(key, key): v for key, v in known.items()}
    return state


def _to_format_4(state: dict[str, Any]) -> dict[str, Any]:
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
            unimodal=False,
            n_known=0,
            typical=None,
            precision=None,
            offset_precisions={},
            about_mean=[],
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
    return 1 / (rows.var(axis=0) + 1e-12 * np.mean(rows**2, axis=0) + TINY)
