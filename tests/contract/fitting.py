"""Fit a configuration to a problem, and check what must hold of every fit."""

import copy
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import dask
import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal
from sklearn.base import is_classifier, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.preprocessing import BlockScaler, BlockTransformer

from .configurations import KNOWN, PARTLY_KNOWN, Configuration
from .problems import NOISE, Problem, plant
from .storages import STORAGES, as_array


@dataclass
class Fit:
    """A fitted estimator, and its answers in the labels and units of the truth."""

    configuration: Configuration
    problem: Problem
    model: object
    #: By name, a DataArray of predictions and the block that they are of, or "y".
    answers: dict
    warnings: list

    @property
    def final(self):
        """The estimator, without the steps before it."""
        return self.model[-1] if self.configuration.is_pipeline else self.model

    @property
    def factorization(self):
        return getattr(self.final, "estimator_", self.final)

    @cached_property
    def data(self):
        return dataset(self.configuration, self.problem)


@dataclass
class Case:
    """A configuration with its planted problem, and the fit that others must match."""

    configuration: Configuration
    seed: int

    @cached_property
    def problem(self):
        return plant(self.configuration, self.seed)

    @cached_property
    def first(self):
        return self.fit(self.problem)

    def fit(self, problem, model=None, masked=False, **changes):
        """Return a fit, perhaps with `changes` to the configuration."""
        configuration = replace(self.configuration, **changes)
        model = estimator(configuration, problem) if model is None else model
        given = {name: np.array(each) for name, each in _arrays(problem).items()}
        before = copy.deepcopy(given)
        fit = Fit(configuration, problem, model, {}, [])
        with watched() as fit.warnings:
            data = dataset(configuration, problem, given, masked)
            model.fit(data, outcome(configuration, problem), **_groups(fit))
            fit.answers = answers_of(fit, data)
        for name, array in given.items():
            assert_array_equal(array, before[name], f"{name} was written to")
        _check_stop_reason(fit)
        return fit


def _groups(fit):
    if fit.configuration.is_factorization or "group" not in fit.problem.factors:
        return {}
    return {"groups": fit.problem.factors["group"].values}


@contextmanager
def watched():
    """Record the package's warnings, and raise any other, such as NumPy's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", UserWarning)
        with dask.config.set(scheduler="synchronous"):
            yield caught


def estimator(configuration, problem):
    options = {"n_components": configuration.rank} | configuration.options
    if options.get("fixed"):
        count = {KNOWN: None, PARTLY_KNOWN: 1}[options["fixed"]]
        options["fixed"] = {"marker": problem.factors["marker"].values[:, :count]}
    if configuration.is_factorization:
        model = configuration.estimator(**options)
    else:
        inner = CMTF(**options) if configuration.options else None
        model = configuration.estimator(estimator=inner, **configuration.outer)
    steps = [
        step(**given)
        for step, given in (
            (BlockTransformer, configuration.transformer),
            (BlockScaler, configuration.scaler),
        )
        if given is not None
    ]
    return make_pipeline(*steps, model) if steps else model


def outcome(configuration, problem):
    """Return the first planted score, or for a classifier whether it is high."""
    scores = problem.factors["sample"].sel(component=0).values
    if is_classifier(configuration.estimator()):
        return np.where(scores > np.median(scores), "high", "low")
    return scores


def _arrays(problem):
    """Return the blocks in their units, and the weights, as the user holds them."""
    arrays = {}
    for name, block in problem.blocks.items():
        arrays[name] = (block * problem.units.get(name, 1)).values
        if name in problem.weights:
            arrays[name, "weights"] = (
                problem.weights[name].transpose(*block.dims).values
            )
    return arrays


def dataset(configuration, problem, arrays=None, masked=False):
    """Return a problem as a dataset. If `masked`, its holes are full of litter."""
    arrays, store = arrays or _arrays(problem), STORAGES[configuration.storage]
    blocks, masks, weights = {}, {}, {}
    for name in problem.blocks:
        values = arrays[name]
        if masked and "sparse" not in configuration.storage:
            masks[name] = ~np.isnan(values)
            litter = np.resize([0, 1e30, np.inf, -np.inf, np.nan], values.shape)
            values = np.where(masks[name], values, litter)
        blocks[name] = store(values)
        if name in problem.weights:
            weights[name] = arrays[name, "weights"]
    labelled = set(problem.named) & set().union(*problem.modes.values())
    has_map = "weekly" in blocks
    return CoupledDataset(
        blocks,
        modes=problem.modes,
        sample_mode="sample",
        labels={mode: problem.labels(mode) for mode in labelled},
        masks=masks,
        weights=weights,
        maps={"weekly": {"day": problem.factors["map"].values}} if has_map else None,
        covariates=covariates(problem) if configuration.covariates else None,
    )


def covariates(problem):
    batches, ages = (problem.factors[name].to_series() for name in ("batch", "age"))
    return pd.DataFrame({"batch": batches.astype(int).astype("category"), "age": ages})


def answers_of(fit, data):
    """Return the model's cells, its fills of hidden cells, or its outcomes."""
    configuration, problem, final = fit.configuration, fit.problem, fit.final
    if is_regressor(final) or is_classifier(final):
        assert np.isfinite(fit.model.transform(data)).all(), "scores are not finite"
        samples = problem.factors["sample"].sel(component=0, drop=True)
        if is_classifier(final):
            found = {"y": samples.copy(data=fit.model.predict_proba(data)[:, 0])}
        else:
            found = {"y": samples.copy(data=fit.model.predict(data))}
        assert np.isfinite(found["y"]).all(), "outcomes are not finite"
        return {("y", "predicted"): found["y"]}

    results = {"filled": filled(fit, problem)}
    if configuration.is_factorization:
        assert np.isfinite(fit.model.transform(data)).all(), "scores are not finite"
        assert np.isfinite([final.loss_, *final.r2_.values()]).all(), final.r2_
        blocks = {n: final.decomposition_.reconstruct(n) for n in problem.blocks}
        results["fitted"] = as_answers(fit, problem, blocks)
    return {
        (name, kind): answer
        for kind, answers in results.items()
        for name, answer in answers.items()
    }


def filled(fit, problem):
    """Return by block a fit's fills of a problem's hidden cells, and NaN elsewhere."""
    holed = scaled(fit, dataset(fit.configuration, problem.without_hidden()))
    if fit.configuration.is_factorization:
        blocks = fit.final.impute(holed).blocks
    else:
        deviations = fit.final.transform_std(holed).blocks.values()
        assert all(np.isfinite(as_array(each)).all() for each in deviations)
        blocks = fit.final.transform(holed).blocks
    answers = as_answers(fit, problem, blocks)
    return {name: each.where(problem.hidden(name)) for name, each in answers.items()}


def as_answers(fit, problem, blocks):
    """Return a model's blocks with a problem's labels, in the units of its truth."""
    answers = {}
    for name, values in _unscaled(fit, problem, blocks).items():
        block = problem.blocks[name]
        answers[name] = block.copy(data=as_array(values)) / problem.units.get(name, 1)
        # A run's profiles are unknown on the days that it lacks.
        is_run = name == "tensor" and fit.configuration.option("varying")
        shown = block.where(~problem.hidden(name))
        needed = shown.notnull().any("marker") if is_run else True
        assert np.isfinite(answers[name].where(needed, 0)).all(), (
            f"{name} is not finite"
        )
    return answers


def scaled(fit, data):
    return data if fit.final is fit.model else fit.model[:-1].transform(data)


def _unscaled(fit, problem, blocks):
    if fit.final is fit.model:
        return blocks
    arrays = {name: as_array(block) for name, block in blocks.items()}
    plain = replace(fit.configuration, storage="array")
    data = dataset(plain, replace(problem, weights={}), arrays)
    return fit.model[:-1].inverse_transform(data).blocks


def _check_stop_reason(fit):
    if not fit.configuration.is_factorization:
        return
    model = fit.final
    warned = any(each.category is ConvergenceWarning for each in fit.warnings)
    assert warned == (model.stop_reason_ in ("max_iter", "max_fun"))
    if model.stop_reason_ == "max_iter":
        assert model.n_iter_ == model.max_iter
    assert model.stop_reason_ in ("tol", "gtol", "precision", "max_iter", "max_fun")


def truth(fit, name):
    """Return the right answer for a block or for "y", and the unit of its errors."""
    if name != "y":
        return fit.problem.truth[name], fit.problem.noise[name]
    scores = fit.problem.factors["sample"].sel(component=0, drop=True)
    if is_classifier(fit.final):
        return 1.0 * (scores > scores.median()), 0.5
    return scores, 2 * NOISE * float(scores.std())
