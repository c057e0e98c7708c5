"""Kinds of study that the model did not generate.

Each is fitted without some of its cells. On those, the predictions must be no worse
than the offsets alone, all the routes to a prediction must agree, and the imputer's
error bars must be true.
"""

from dataclasses import replace
from functools import wraps

import numpy as np
from sklearn.base import is_classifier

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn.inspection import sample_diagnostics

from .checking import contract, distance, require
from .fitting import as_answers, dataset, filled, outcome, watched
from .problems import SIZES, labelled

# So few cells are held out that an error can be this much above the offsets' by chance.
CHANCE = 1.15


def study(make):
    """Make a property of a function from a case and a generator to a problem."""

    @contract
    @wraps(make)
    def holds(case):
        problem = make(case, np.random.default_rng(case.seed))
        if case.configuration.is_supervised:
            _check_outcomes(case, problem, problem)
            return
        options = case.configuration.options
        if case.configuration.has_spare_components:  # a study may have two more
            options = options | {"n_components": 5}
        fit = case.fit(problem.without_hidden(), options=options)
        fills = {n: fit.answers[n, "filled"] for n in fit.problem.blocks}
        _check_fills(fit, problem, fills)
        if case.configuration.is_factorization:
            _check_routes(fit)
        else:
            _check_bands(fit, problem, fills)

    return holds


def _offsets_alone(fit, name):
    """Return the naive predictions of a block, which learn nothing of a sample."""
    block = fit.problem.blocks[name]
    others = [axis for axis in block.dims if axis not in ("marker", "gene")]
    means = block.mean(others).fillna(block.mean())
    configuration = fit.configuration
    has_none = configuration.offsets(name) is None and configuration.has_units(name)
    return 0 * means if has_none else means


def _check_fills(fit, problem, fills):
    for name in {"tensor", "matrix"} & fills.keys():
        right = problem.blocks[name].where(fills[name].notnull())
        error = distance(right, fills[name])
        most = CHANCE * distance(right, _offsets_alone(fit, name))
        require(
            error <= most, f"{name} is off by {error:.2g}, and {most:.2g} is allowed"
        )


def _check_bands(fit, problem, fills):
    deviations = fit.model.transform_std(
        dataset(fit.configuration, problem.without_hidden())
    )
    deviations, inside = as_answers(fit, problem, deviations.blocks), []
    for name, fill in fills.items():
        sizes = (abs(fill - problem.blocks[name]) / deviations[name]).values
        inside.extend(sizes[~np.isnan(sizes)] <= 1.645)
    # On days of each sample's own, rounding alone moves the share from 88 to 98%.
    has_own_days = "tensor" in fills and len(problem.labels("day")) > SIZES["day"]
    # Effects hold some of a replicate's twin, which takes the share to 97 or 98%.
    has_twins = fit.configuration.covariates and "group" in problem.factors
    most = 0.99 if has_own_days or has_twins else 0.97
    require(0.8 <= np.mean(inside) <= most, f"90% bands cover {np.mean(inside):.0%}")


def _check_routes(fit):
    """Compare `impute` with `reconstruct` and the scores, and run the diagnostics."""
    final, problem = fit.final, fit.problem
    with watched():
        scores = fit.model.transform(fit.data)
        assert sample_diagnostics(fit.model, fit.data)["leverage"].max() <= 1 + 1e-6
    routes = {}
    if "graph" not in problem.blocks:  # it bears on the fitted rows alone
        routes["reconstruct"] = {n: fit.answers[n, "fitted"] for n in problem.blocks}
    if not (final.varying or fit.configuration.covariates):  # scores lack those too
        rebuilt = final.inverse_transform(scores).blocks
        routes["inverse_transform"] = {
            name: answer
            for name, answer in as_answers(fit, problem, rebuilt).items()
            if fit.configuration.offsets(name) != "modes"  # scores lack those
        }
    for route, answers in routes.items():
        for name in {"tensor", "matrix"} & answers.keys():
            gap = distance(answers[name], fit.answers[name, "filled"])
            gap /= distance(problem.blocks[name], _offsets_alone(fit, name))
            require(gap < 0.25, f"{route} is {gap:.2g} of {name}'s spread from impute")


def _check_outcomes(case, fitted, new):
    """Learn from the first samples of one problem, and predict the last of another."""
    samples = fitted.labels("sample")
    first, last = np.split(samples, [2 * len(samples) // 3])
    fit = case.fit(fitted.at(sample=first).without_hidden())
    new, configuration = new.at(sample=last), case.configuration
    data = dataset(configuration, new.without_hidden())
    y, known = outcome(configuration, new), outcome(configuration, fit.problem)
    with watched():
        if is_classifier(fit.final):
            y, known = (1.0 * (each == "high") for each in (y, known))
            predicted = fit.model.predict_proba(data)[:, 0]
        else:
            predicted = fit.model.predict(data)
    error, of_mean = (np.linalg.norm(y - each) for each in (predicted, known.mean()))
    require(
        error <= CHANCE * of_mean, f"y is off by {error:.2g}; the mean by {of_mean:.2g}"
    )


def _repeated(case, rng, *, copies, noise):
    """Return subjects that each have a pattern of their own, measured several times."""
    problem, configuration = case.problem, case.configuration
    samples = problem.labels("sample")
    own = {
        name: block + 0.5 * rng.normal(size=block.shape)
        for name, block in problem.blocks.items()
        if configuration.has_units(name) and name != "graph"
    }
    problem = problem.with_blocks(**own).at(sample=samples // copies)
    problem = problem.renamed("sample", samples)
    subjects = labelled(samples // copies, "sample")
    problem = replace(problem, factors=problem.factors | {"group": subjects})
    return problem.with_blocks(
        **{n: problem.blocks[n] + noise * rng.normal(size=own[n].shape) for n in own}
    )


@study
def replicates(case, rng):
    return _repeated(case, rng, copies=3, noise=0.01)


@study
def pairs(case, rng):
    return _repeated(case, rng, copies=2, noise=0.2)


@study
def days_of_each_samples_own(case, rng):
    """A visit is up to eleven days late, so that only three samples share a day."""
    problem = case.problem
    if "tensor" not in problem.blocks:
        return problem
    problem = problem.renamed("day", 12 * problem.labels("day"))
    planned, days = problem.blocks["tensor"], np.arange(96)
    delays = labelled(rng.permutation(problem.labels("sample")) % 12, "sample")
    tensor = planned.sel(day=days // 12 * 12).assign_coords(day=days)
    tensor = tensor.where(tensor["day"] % 12 == delays)
    return problem.at(day=days).with_blocks(tensor=tensor)


@study
def values_at_a_ceiling(case, rng):
    matrix = case.problem.blocks["matrix"]
    if case.configuration.has_units("matrix"):
        return case.problem.with_blocks(
            matrix=matrix.clip(max=matrix.quantile(0.15).item())
        )
    return case.problem.with_blocks(matrix=matrix.clip(max=1))


@study
def values_that_are_mostly_tied(case, rng):
    """The others lie anywhere, so nothing can beat the means."""
    matrix = case.problem.blocks["matrix"]
    others = rng.uniform(-3, 0, matrix.shape) * case.configuration.has_units("matrix")
    values = np.where(rng.random(matrix.shape) < 0.08, others, 1.0)
    return case.problem.with_blocks(
        matrix=matrix.copy(data=values).where(matrix.notnull())
    )


@study
def a_narrow_table_with_redundant_columns(case, rng):
    """It has a noisy value, both flags of a category, and a constant."""
    problem = case.problem.at(gene=[0, 1, 2, 3])
    matrix = problem.blocks["matrix"].copy()
    flags = 1.0 * (matrix[:, 1] > matrix[:, 1].median()).values
    matrix[:, 1:] = np.c_[flags, 1 - flags, np.ones_like(flags)]
    if case.configuration.has_units("matrix"):
        matrix[:, 0] += rng.normal(size=len(flags))
    return problem.with_blocks(matrix=matrix)


@study
def columns_that_are_seen_a_few_times(case, rng):
    """Only the other columns are judged, since these tell too little of themselves."""
    problem = case.problem
    matrix, hidden = problem.blocks["matrix"], problem.hidden("matrix")
    is_thin = matrix["gene"] < 3
    is_seen = (rng.random(matrix.shape).argsort(axis=0) < 2) | ~is_thin.values
    problem = problem.with_blocks(matrix=matrix.where(is_seen))
    return replace(problem, held_out={"matrix": hidden & ~is_thin})


@study
def holes_in_patterns(case, rng):
    """A third get a short form of two questions, and another third drop out early."""
    problem, held_out = case.problem, {}
    matrix = problem.blocks["matrix"]
    held_out["matrix"] = (matrix["sample"] % 3 == 0) & (matrix["gene"] >= 2)
    if (tensor := problem.blocks.get("tensor")) is not None:
        late = (tensor["sample"] % 3 == 1) & (tensor["day"] >= 5)
        held_out["tensor"] = late.broadcast_like(tensor)
    return replace(problem, held_out=held_out)


@study
def samples_that_lack_an_assay(case, rng):
    """It is of other things than the tensor, so only its means can be predicted."""
    problem = case.problem
    if "tensor" not in problem.blocks:
        return problem
    matrix = problem.blocks["matrix"]
    problem = problem.with_blocks(
        matrix=matrix.copy(data=rng.permutation(matrix.values))
    )
    lacking = (matrix["sample"] % 3 == 0).broadcast_like(matrix)
    return replace(problem, held_out={"matrix": lacking})


@contract
def new_samples_unlike_the_fitted_ones(case):
    """They lie three times as far from the means, and one cell in twenty is off."""
    problem, configuration = case.problem, case.configuration
    rng, blocks = np.random.default_rng(case.seed), {}
    for name in {"tensor", "matrix"} & problem.blocks.keys():
        if configuration.has_units(name):
            block = problem.blocks[name]
            blocks[name] = block + 2 * (block - block.mean("sample"))
    for name in sorted(blocks):
        blocks[name] += rng.random(blocks[name].shape) < 0.05
    scores = 3 * problem.factors["sample"]
    new = replace(
        problem.with_blocks(**blocks), factors=problem.factors | {"sample": scores}
    )
    if case.configuration.is_supervised:
        _check_outcomes(case, problem, new)
        return
    with watched() as caught:
        fills = filled(case.first, new)
    _check_fills(case.first, new, {name: fills[name] for name in blocks})
    if not configuration.is_factorization:
        _check_bands(case.first, new, fills)
    require(not caught, [str(each.message) for each in caught])


@contract
def an_unseen_batch_and_a_hole_get_the_typical_effect(case):
    fit, configuration = case.first, case.configuration
    if not configuration.covariates:
        return
    data, found = fit.data, []
    parts = {"modes": data.modes, "labels": data.labels, "maps": data.maps}
    for batch, message in ("new", "did not see"), (None, "is missing for"):
        table = data.covariates.assign(batch=batch)
        with watched() as caught:
            result = fit.model.transform(
                CoupledDataset(data.blocks, covariates=table, **parts)
            )
        assert sum(message in str(each.message) for each in caught) == 1
        found.append(result.blocks["matrix"] if hasattr(result, "blocks") else result)
    np.testing.assert_array_equal(*found)
