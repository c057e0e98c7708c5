"""Check an estimator's parameters against the data they are to be used on."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state, check_scalar

from .._core.algebra import unit_columns
from .._core.checks import by_block
from .._core.losses import LOSSES, Loss
from .._core.nearest import check_known
from .._core.roughness import Roughness
from .._core.support import Array
from .._data.coupling import rows_by_label
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._fitting.offsets import KINDS
from .._labels.labels import Labels
from .._objective.smoothing import Course
from .._objective.term import Term

NOISE_WEIGHTS = ("noise", "feature_noise")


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


def check_nonnegative(nonnegative: Any, modes: Sequence[str]) -> frozenset[str]:
    """Return the modes that are constrained."""
    if isinstance(nonnegative, bool | np.bool_):
        return frozenset(modes if nonnegative else ())
    named = [nonnegative] if isinstance(nonnegative, str) else nonnegative
    if not isinstance(named, list | tuple | set | frozenset):
        raise TypeError(
            f"nonnegative must be True, False or names of modes; got {nonnegative!r}."
        )
    check_known(named, modes, "mode", "nonnegative")
    return frozenset(named)


def check_fixed(fixed: Any, data: CoupledDataset, rank: int) -> dict[str, Array]:
    """Return the known factors by mode, in the data's order and at unit norm."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must be a mapping of modes to arrays; got {fixed!r}.")
    sizes, factors = data._sizes, {}
    check_known(fixed or (), sizes, "mode", "fixed")
    for mode, given in (fixed or {}).items():
        what = f"fixed[{mode!r}]"
        factor = rows_by_label(what, given, data._labelling.get(mode), mode)
        if factor.shape != (sizes[mode], rank):
            raise ValueError(
                f"{what} has the shape {factor.shape}, but needs {(sizes[mode], rank)}"
                ": a row for each index of the mode, and n_components columns."
            )
        if not (np.isfinite(factor).all() and factor.any(axis=0).all()):
            raise ValueError(f"{what} must be finite, and have no column of zeros.")
        factors[mode] = unit_columns(factor / abs(factor).max(axis=0))[0]
    return factors


def check_smooth(
    smooth: Any, data: CoupledDataset, fixed: Collection[str]
) -> dict[str, Course]:
    """Return the course of each mode that is to be smooth, and can bend."""
    given = [] if smooth is None else [smooth] if isinstance(smooth, str) else smooth
    if not isinstance(given, list | tuple | set | frozenset | Mapping):
        raise TypeError(
            f"smooth must be names of modes, or a mapping of these to strengths; got "
            f"{smooth!r}."
        )
    sizes, courses = data._sizes, {}
    check_known(given, sizes, "mode", "smooth")
    for mode in given:
        strength = given[mode] if isinstance(given, Mapping) else None
        learned = strength is None or (isinstance(strength, str) and strength == "auto")
        strength = None if learned else check_amount(strength, f"smooth[{mode!r}]")
        if mode == data.sample_mode:
            raise ValueError(
                f"smooth names the sample mode {mode!r}, but samples must be "
                "independent to be split and transformed. Choose another sample_mode."
            )
        if mode in fixed:
            raise ValueError(f"Mode {mode!r} is both fixed and smooth. Choose one.")
        labels = data._labelling.get(mode, Labels.numbers(sizes[mode]))
        coordinates = coordinates_of(labels, mode)
        if strength != 0 and sizes[mode] > 2:
            courses[mode] = Course(Roughness.along(coordinates), strength)
    return courses


def coordinates_of(labels: Labels, mode: str) -> Array:
    """Return the places of a smooth mode's indices."""
    coordinates = None if labels.empty().any() else labels.coordinates()
    if coordinates is None or not np.isfinite(coordinates).all():
        raise ValueError(
            f"smooth needs finite numbers or dates as the labels of mode {mode!r}, not "
            f"text or nulls; it has {labels.take(slice(3)).shown()}. Convert them, or "
            "give no labels for even steps."
        )
    return coordinates


def check_block_weights(block_weights: Any, terms: Sequence[Term]) -> list[float]:
    """Return each term's weight. Those of the noise are found during the fit."""
    if block_weights is None:
        return [1.0] * len(terms)
    if isinstance(block_weights, Mapping):
        given = by_block("block_weights", block_weights, [t.name for t in terms])
        weights = [
            check_amount(given.get(t.name, 1), f"block_weights[{t.name!r}]")
            for t in terms
        ]
        if 0 in weights:
            raise ValueError(
                f"block_weights[{terms[weights.index(0)].name!r}] must be positive. "
                "To ignore a block, leave it out of the data."
            )
        return weights
    others = ", None or a mapping by block"
    check_choice(block_weights, "block_weights", ["balanced", *NOISE_WEIGHTS], others)
    mean = sum(term.energy for term in terms) / len(terms)
    return [mean / term.energy if term.energy else 1.0 for term in terms]


def check_start(
    model: CoupledFactors, data: CoupledDataset, rank: int, what: str
) -> None:
    """Raise unless a model can be the start of a fit."""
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
