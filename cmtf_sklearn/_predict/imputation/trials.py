"""Fit the model with some entries held out, and guess at those."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from ..._data.dataset import CoupledDataset
from ..._utils.support import Array, quietly
from ..features.layout import Blocks, Layout
from . import holes
from .joint import Gaussian, conditionals, fit_gaussian
from .predictors import Guesses, Statistics, guesses, statistics
from .stacking import Stack, fit_stack, predictions
from .standard import for_the_model, from_the_model

# A fit that only serves to judge the predictors need not converge far.
_ROUGH = 1e-6


class Trial(NamedTuple):
    """A fitted model, and by block what goes with it."""

    estimator: Any
    statistics: dict[str, Statistics]
    gaussian: Gaussian | None
    #: At the entries that were held out.
    guesses: dict[str, Guesses]
    effects: Blocks


def held_out(
    blocks: Blocks,
    layouts: Mapping[str, Layout],
    groups: Array,
    rng: np.random.Generator,
) -> Blocks:
    """Return True at the entries to hide. Each sample keeps one block at least."""
    seen, hidden = {name: ~np.isnan(X) for name, X in blocks.items()}, {}
    left = {
        name: holes.counts(X) > 0
        for name, X in blocks.items()
        if layouts[name]["axis"] is not None
    }
    for name in rng.permutation(list(blocks)).tolist():
        has_others = np.zeros(len(seen[name]), bool)
        for other in left.keys() - {name} if name in left else ():
            has_others |= left[other]
        hidden[name] = holes.held_out(
            seen[name],
            layouts[name]["coordinates"],
            may_lose_it=has_others,
            groups=groups if name in left else np.zeros(1, int),
            rng=rng,
        )
        if name in left:
            left[name] = holes.counts(np.where(hidden[name], np.nan, blocks[name])) > 0
    return hidden


def run_trial(
    estimator: Any,
    data: CoupledDataset,
    blocks: Blocks,
    layouts: Mapping[str, Layout],
    hidden: Blocks | None,
    *,
    narrow: Blocks,
    repeats: float,
) -> Trial:
    """Fit a clone to standardized blocks, less any `hidden` entries.

    `narrow` has the cells that get a joint Gaussian, if any do, and `repeats` is the
    samples' design effect.
    """
    estimator = clone(estimator)
    if hidden:
        blocks = {name: np.where(hidden[name], np.nan, X) for name, X in blocks.items()}
        estimator.set_params(tol=max(estimator.tol, _ROUGH), verbose=0)
    # The imputer has named any far value itself, and in the user's units.
    with quietly(".*" if hidden else "In block .* lies far from all others"):
        estimator.fit(for_the_model(data, blocks, layouts))
    with quietly("Covariate "):  # the fit has given these warnings
        models = model_of(estimator, data, blocks, layouts)
        effects = effects_of(estimator, data, blocks, layouts)
    blocks, models = less(blocks, effects), less(models, effects)
    factor = estimator.factors_[data.sample_mode]
    scores = _living(estimator, factor * estimator._score_scale())
    known = {
        name: statistics(X, models[name], scores, layouts[name])
        for name, X in blocks.items()
    }
    gaussian = fit_gaussian(blocks, narrow, models, repeats) if narrow else None
    found = guess(
        estimator,
        blocks,
        models,
        scores,
        known=known,
        gaussian=gaussian,
        layouts=layouts,
        wanted=hidden or {},
        effects=effects,
    )
    return Trial(estimator, known, gaussian, found, {} if hidden else effects)


def model_of(
    estimator: Any,
    data: CoupledDataset,
    blocks: Blocks,
    layouts: Mapping[str, Layout],
    by_scores: bool = False,
) -> Blocks:
    """Return what the components say of every cell of standardized blocks.

    With `by_scores`, the observed cells are modelled as they were until format 9.
    """
    given = for_the_model(data, blocks, layouts)
    models = from_the_model(estimator._predicted(given), blocks, layouts)
    if not by_scores:
        return models
    fitted = estimator.inverse_transform(np.asarray(estimator.transform(given)))
    seen = from_the_model(fitted, blocks, layouts)
    return {n: np.where(np.isnan(X), models[n], seen[n]) for n, X in blocks.items()}


def effects_of(
    estimator: Any, data: CoupledDataset, blocks: Blocks, layouts: Mapping[str, Layout]
) -> Blocks:
    """Return what the covariates add to the standardized blocks that they bear on."""
    if not (names := blocks.keys() & estimator.decomposition_.effects.keys()):
        return {}
    given = for_the_model(data, blocks, layouts)
    return from_the_model(estimator._due_to_covariates(given), names, layouts)


def less(blocks: Blocks, effects: Blocks) -> Blocks:
    """Return blocks at typical covariates, which is how the predictors see them."""
    return blocks | {name: blocks[name] - each for name, each in effects.items()}


def scores_of(
    estimator: Any, data: CoupledDataset, blocks: Blocks, layouts: Mapping[str, Layout]
) -> Array:
    """Return the samples' scores. They matter only if a sample lacks a block."""
    if all(holes.counts(X).all() for X in blocks.values()):
        return np.zeros((len(data), estimator.n_components_))
    given = for_the_model(data, blocks, layouts)
    return _living(estimator, estimator.transform(given))


def _living(estimator: Any, scores: Any) -> Array:
    return np.asarray(scores, float)[:, estimator.decomposition_._alive]


def guess(
    estimator: Any,
    blocks: Blocks,
    models: Blocks,
    scores: Array,
    *,
    known: Mapping[str, Statistics],
    gaussian: Gaussian | None,
    layouts: Mapping[str, Layout],
    wanted: Blocks,
    effects: Blocks,
) -> dict[str, Guesses]:
    """Return the guesses at the `wanted` holes, with the `effects` put back."""
    counts = {name: holes.counts(X) for name, X in blocks.items()}
    in_all = sum(each for n, each in counts.items() if layouts[n]["axis"] is not None)
    rank, found = max(estimator.n_components_, 1), {}
    joint = conditionals(gaussian, blocks) if gaussian and wanted else {}
    for name, where in wanted.items():
        # It is a half with as many entries as components, in this block and in all.
        support = (counts[name] / (counts[name] + rank) + in_all / (in_all + rank)) / 2
        support = np.ones(1) if layouts[name]["axis"] is None else support
        found[name] = guesses(
            blocks[name],
            models[name],
            known=known[name],
            layout=layouts[name],
            support=support,
            scores=scores,
            wanted=where,
            conditional=joint.get(name),
        )
        if name in effects:
            means = found[name].means + effects[name][where]
            found[name] = found[name]._replace(means=means)
    return found


def judge(
    X: Array,
    layout: Layout,
    known: Statistics,
    *,
    hidden: list[Array],
    guessed: list[Guesses],
    is_joint: bool,
    effects: Array | float,
) -> tuple[Stack, float]:
    """Return a block's stack, and its held-out error over that of the means."""
    found = Guesses(*map(np.concatenate, zip(*guessed, strict=True)))
    truth, units = (
        np.concatenate([np.broadcast_to(array, X.shape)[each] for each in hidden])
        for array in (X, layout["units"])
    )
    plain = np.concatenate([_plain_means(X, each)[each] for each in hidden])
    stack = fit_stack(found, truth, X - effects, known, is_joint)
    # Each kind counts as often as the block has it; all alike if it has no holes.
    shares = holes.shares(holes.kinds(~np.isnan(X), layout["coordinates"])) + 1e-6
    counts = np.bincount(found.kinds, minlength=len(shares))
    weights = (shares / counts.clip(1))[found.kinds]
    ours, means = (
        weights @ (units * (each - truth)) ** 2
        for each in (predictions(stack, found), plain)
    )
    return stack, float(np.sqrt(ours / means)) if means else np.nan


def _plain_means(X: Array, hidden: Array) -> Array:
    """Return each cell's mean over the samples that show it, or else the block's."""
    seen = ~np.isnan(X) & ~hidden
    counts, sums = seen.sum(axis=0), np.sum(X, axis=0, where=seen)
    means = np.where(counts, sums / counts.clip(1), sums.sum() / counts.sum())
    return np.broadcast_to(means, X.shape)
