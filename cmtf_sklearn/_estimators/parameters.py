"""Check an estimator's parameters against the data they are to be used on."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state, check_scalar

from .._blocks.losses import LOSSES, Loss
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._model.preparation.offsets import KINDS
from .._model.preparation.weights import NOISE_WEIGHTS
from .._utils.checks import by_block


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a parameter that must be an integer."""
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    return int(check_scalar(value, name, Integral, min_val=least))


def check_amount(value: Any, name: str) -> float:
    """Return a parameter that must be a finite number, zero or more."""
    if isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    check_scalar(value, name, Real, min_val=0)
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)


def check_choice(
    value: Any, name: str, choices: Iterable[str], others: str = ""
) -> str:
    """Return a parameter that must be one of some strings."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{others}; got {value!r}.")
    return value


def check_flag(value: Any, name: str) -> bool:
    """Return a parameter that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_verbose(verbose: Any) -> bool:
    """Return whether to show progress."""
    if isinstance(verbose, bool | np.bool_):
        return bool(verbose)
    return check_count(verbose, "verbose", least=0) > 0


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return a number of workers, as joblib takes it."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be None or an integer other than 0; got {n_jobs!r}."
        )
    return int(n_jobs)


def check_seed(random_state: Any) -> np.random.RandomState:
    """Return the source of the random starts."""
    try:
        return check_random_state(random_state)
    except ValueError:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1 or a "
            f"numpy.random.RandomState; got {random_state!r}."
        ) from None


def check_init(init: Any) -> str | CoupledFactors:
    """Return the first start, or the name of the way to make it."""
    if not isinstance(init, CoupledFactors):
        return check_choice(init, "init", ["svd", "random"], ", or a CoupledFactors")
    for mode, factor in init.factors.items():
        if (empty := np.flatnonzero(~factor.any(axis=0))).size:
            raise ValueError(
                f"Column {empty[0]} of mode {mode!r} in init is all zeros, from which "
                "no solver can grow a component. Fill it with random numbers."
            )
    return init


def check_alpha(alpha: Any) -> float:
    """Return the strength of the fixed ridge, which is zero for "auto"."""
    if isinstance(alpha, str):
        check_choice(alpha, "alpha", ["auto"], ", or a number")
        return 0.0
    return check_amount(alpha, "alpha")


def check_losses(loss: Any, names: Sequence[str]) -> dict[str, Loss]:
    """Return each block's loss."""
    given = dict.fromkeys(names, loss)
    if isinstance(loss, Mapping):
        given = dict.fromkeys(names, "squared") | by_block("loss", loss, names)
    for value in given.values():
        check_choice(value, "loss", LOSSES, ", or a mapping of these by block")
    return {name: LOSSES[value] for name, value in given.items()}


def check_offsets(offsets: Any, names: Sequence[str]) -> dict[str, str]:
    """Return the kind of offsets of each block that has some."""
    given = dict.fromkeys(names, offsets)
    if isinstance(offsets, Mapping):
        given = by_block("offsets", offsets, names)
    others = ", None or a mapping of these by block"
    return {
        name: check_choice(given[name], "offsets", KINDS, others)
        for name in names
        if given.get(name) is not None
    }


def check_block_weights(
    block_weights: Any, names: Sequence[str]
) -> dict[str, float] | str:
    """Return each block's weight, or the name of the way to find them."""
    if block_weights is None:
        return dict.fromkeys(names, 1.0)
    if not isinstance(block_weights, Mapping):
        choices, others = ["balanced", *NOISE_WEIGHTS], ", None or a mapping by block"
        return check_choice(block_weights, "block_weights", choices, others)
    given, weights = by_block("block_weights", block_weights, names), {}
    for name in names:
        weights[name] = check_amount(given.get(name, 1), f"block_weights[{name!r}]")
        if weights[name] == 0:
            raise ValueError(
                f"block_weights[{name!r}] must be positive. "
                "To ignore a block, leave it out of the data."
            )
    return weights


def check_start(
    model: CoupledFactors, data: CoupledDataset, rank: int, what: str
) -> None:
    """Raise unless a model can be the start of a fit."""
    model._check_has_no_profiles(what)
    if model.n_components != rank:
        raise ValueError(
            f"{what} has {model.n_components} components, but n_components={rank}."
        )
    for name, modes in data.modes.items():
        if sorted(model.modes.get(name, ())) != sorted(modes):
            raise ValueError(
                f"{what} must model block {name!r} with the modes {modes}, but its "
                f"blocks are {model.modes}."
            )
    for mode, size in data._sizes.items():
        if len(model.factors[mode]) != size:
            raise ValueError(
                f"{what} has {len(model.factors[mode])} rows for mode {mode!r}, whose "
                f"size in the data is {size}."
            )
        if not same_labels(model, data, mode):
            raise ValueError(f"{what} and the data label mode {mode!r} differently.")


def same_labels(model: CoupledFactors, data: CoupledDataset, mode: str) -> bool:
    """Tell whether a mode's labels agree, where both sides have some."""
    if mode not in model.labels or mode not in data.labels:
        return True
    order = model._labels(mode).order_of(data._labels(mode))
    return order is not None and bool((np.diff(order) > 0).all())
