"""What must hold for every configuration.

A property takes a `Case`. Each fit in it is also checked for finite results, stray
warnings, a true stop reason and unchanged inputs. Answers are compared in units of the
planted noise.
"""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from naive import best_offsets
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFImputer
from cmtf_sklearn.inspection import (
    component_associations,
    component_stability,
    permutation_importance,
    sample_diagnostics,
    split_half,
)
from cmtf_sklearn.plotting import ResidualDisplay

from .checking import contract, distance, require
from .fitting import answers_of, dataset, outcome, truth, watched
from .problems import design_matrix, labelled
from .storages import as_array


def _require_same(case, fit):
    """Two fits stop at slightly different points, but far closer than the noise."""
    for key, answer in fit.answers.items():
        gap = distance(answer, case.first.answers[key]) / truth(case.first, key[0])[1]
        require(gap < 0.15, f"{key} moved by {gap:.2g} times the noise")


def require_as_good(case, fit, slack=0.2):
    """Only the planted cells count, and not those of an added sample or column."""
    for key, answer in fit.answers.items():
        right, noise = truth(case.first, key[0])
        first = case.first.answers[key].where(answer.notnull())
        error, before = (distance(each, right) / noise for each in (answer, first))
        require(
            error < 1.3 * before + slack,
            f"the error of {key} rose from {before:.2g} to {error:.2g} times the noise",
        )


@contract
def recovers_the_truth(case):
    for key, answer in case.first.answers.items():
        right, noise = truth(case.first, key[0])
        if key == ("graph", "filled"):
            continue  # the graph has no say in where a sample is placed
        error = distance(answer, right) / noise
        most = 1.5 if key[1] == "filled" else 1  # a fill has had less to go by
        require(error < most, f"{key} is off by {error:.2g} times the noise")
    require(not case.first.warnings, [str(w.message) for w in case.first.warnings])


@contract
def r2_follows_its_formula(case):
    """It is checked on the factorization alone, of data that nothing has scaled."""
    configuration = case.configuration
    fit = case.first
    if not configuration.is_factorization or configuration.is_pipeline:
        names = "offsets", "block_weights", "loss"
        options = {name: configuration.option(name) for name in names}
        fit = case.fit(
            case.problem, estimator=CMTF, options=options, scaler=None, transformer=None
        )
    for name in {"tensor", "matrix"} & set(configuration.blocks):
        X, kind = case.problem.blocks[name].values, fit.configuration.offsets(name)
        are_several = kind == "modes" or configuration.covariates
        if are_several and not configuration.has_units(name):
            continue  # offsets that multiply have no closed form
        error = np.nansum((X - fit.answers[name, "fitted"].values) ** 2)
        left = X - best_offsets(X, kind)
        if configuration.covariates:  # they are strong, and so hardly shrunk
            columns, left = (
                design_matrix(case.problem.factors),
                left.reshape(len(X), -1),
            )
            left = left - columns @ np.linalg.pinv(columns) @ np.nan_to_num(left)
        r2 = 1 - error / np.nansum(left**2)
        found = fit.final.r2_[name]
        require(abs(found - r2) < 0.01, f"R2 of {name} is {found:.4f}, not {r2:.4f}")
        if fit.final.weights_[name].any():
            assert fit.final.component_r2_[name].sum() == pytest.approx(found)


def _fit_in_units(case, **units):
    """Return the fit in other units. Weights that the user sets must follow them."""
    configuration = case.configuration
    units = {
        name: units.get(name, units["others"]) if configuration.has_units(name) else 1.0
        for name in configuration.blocks
    }
    weights, changes = configuration.option("block_weights"), {}
    scaled = configuration.scaler is not None and configuration.scaler.get(
        "scale", True
    )
    if len(set(units.values())) > 1 and not (isinstance(weights, str) or scaled):
        weights = {n: (weights or {}).get(n, 1) / unit**2 for n, unit in units.items()}
        changes["options"] = configuration.options | {"block_weights": weights}
    fit = case.fit(replace(case.problem, units=units), **changes)
    _require_same(case, fit)
    return fit


@contract
def one_tiny_unit(case):
    fit, first = _fit_in_units(case, others=1e-12), case.first
    if (
        case.configuration.is_factorization
        and len(set(fit.problem.units.values())) == 1
    ):
        with watched():
            scores = [each.model.score(each.data) for each in (fit, first)]
        require(np.ptp(scores) < 0.005, f"the scores are {scores}")


@contract
def units_far_apart(case):
    _fit_in_units(case, matrix=1e12, others=1e-9)


@contract
def everyday_units(case):
    """These are near enough to one for the blocks to be fitted as they come."""
    _fit_in_units(case, matrix=1e-4, others=2e4)


@contract
def units_of_features(case):
    genes = case.problem.labels("gene")
    exponents = np.random.default_rng(case.seed).uniform(-6, 6, len(genes))
    units = labelled(10 ** (exponents * case.configuration.has_units("matrix")), "gene")
    _require_same(case, case.fit(replace(case.problem, units={"matrix": units})))


@contract
def order_of_samples_and_features(case):
    rng, problem = np.random.default_rng(case.seed), case.problem
    axes = {axis for block in problem.blocks.values() for axis in block.dims}
    orders = {axis: rng.permutation(problem.labels(axis)) for axis in sorted(axes)}
    _require_alike(case, case.fit(problem.at(**orders)))


@contract
def order_of_blocks_and_axes(case):
    blocks = {
        name: block if name == "graph" else block.transpose(*np.roll(block.dims, 1))
        for name, block in reversed(case.problem.blocks.items())
    }
    _require_alike(case, case.fit(replace(case.problem, blocks=blocks)))


def _require_alike(case, fit):
    # The imputer draws the cells that it holds out by their positions.
    is_random = case.configuration.estimator is CMTFImputer
    (require_as_good if is_random else _require_same)(case, fit)


@contract
def constant_column(case):
    """Offsets take a constant of any size. Without them, it needs a component."""
    configuration = case.configuration
    is_absorbed = configuration.offsets("matrix") and configuration.has_units("matrix")
    value = 2020 if configuration.storage == "float32" else 20240131
    fit = case.fit(case.problem.with_column(value if is_absorbed else 1))
    require_as_good(case, fit)
    if is_absorbed and configuration.is_factorization:
        r2, before = (each.final.r2_["matrix"] for each in (fit, case.first))
        require(r2 > before - 0.1, f"R2 fell from {before:.2f} to {r2:.2f}")


@contract
def column_that_is_constant_but_for_rounding(case):
    """Such is the total of some shares."""
    rounding = 2e-16 * (case.problem.labels("sample") % 2)
    values = 1 + rounding * case.configuration.has_units("matrix")
    require_as_good(case, case.fit(case.problem.with_column(values)))


@contract
def column_of_zeros(case):
    require_as_good(case, case.fit(case.problem.with_column(0)))


@contract
def column_of_flags(case):
    """It spoils no other column, and the imputer keeps its fills from 0 to 1."""
    first = case.problem.blocks["matrix"].isel(gene=0, drop=True)
    fit = case.fit(case.problem.with_column(1.0 * (first > first.median())))
    require_as_good(case, fit)
    configuration = case.configuration
    if (
        configuration.estimator is CMTFImputer
        and "max_value" not in configuration.outer
    ):
        fills = fit.answers["matrix", "filled"].sel(gene=-1)
        assert fills.min() >= 0 and fills.max() <= 1


@contract
def few_columns_and_their_total(case):
    """Such a table is exactly of low rank. That does no harm."""
    problem = case.problem.at(gene=[0, 1, 2, 3])
    total = problem.blocks["matrix"].sum("gene", skipna=False)
    if not case.configuration.has_units("matrix"):
        total = problem.blocks["matrix"].isel(gene=0, drop=True)  # a flag stays one
    fit = case.fit(problem.with_column(total))
    require_as_good(case, fit, slack=1)


@contract
def one_typing_error(case):
    """A warning says where the error is, unless Huber's loss has resisted it.

    The imputer and the supervised estimators warn of it, and are not harmed either.
    """
    if not case.configuration.has_units("matrix"):
        return
    matrix = case.problem.blocks["matrix"].copy()
    matrix.loc[{"sample": 1, "gene": 2}] = 9999
    fit = case.fit(case.problem.with_blocks(matrix=matrix))
    is_named = any("at sample 1, gene 2" in str(each.message) for each in fit.warnings)
    assert is_named or case.configuration.loss("matrix") == "huber"
    if not (is_named and case.configuration.is_factorization):
        require_as_good(case, fit)


@contract
def far_larger_samples(case):
    """Such are the largest countries. The imputer fills them as well as its model."""
    configuration, problem = case.configuration, case.problem
    is_imputer = configuration.estimator is CMTFImputer
    if not (is_imputer and configuration.has_units("matrix")):
        return
    sizes = np.ones(len(problem.labels("sample")))
    sizes[:3] = 300, 200, 50
    right = (5 + problem.truth["matrix"]) * labelled(sizes, "sample")
    matrix = right + problem.blocks["matrix"] - problem.truth["matrix"]
    holes = problem.hidden("matrix") & (matrix["sample"] == 0)
    problem = replace(problem, blocks={"matrix": matrix.where(~holes)})
    imputed = case.fit(problem, blocks=("matrix",))
    model = imputed.factorization
    options = model.get_params()
    alone = case.fit(
        problem, blocks=("matrix",), estimator=type(model), options=options, outer={}
    )
    error, of_model = (
        distance(each.answers["matrix", "filled"].where(holes), right)
        / distance(right.sel(sample=0), 0)
        for each in (imputed, alone)
    )
    message = f"the fills are off by {error:.0%}, and the model's by {of_model:.0%}"
    require(error < of_model + 0.1, message)


@contract
def column_of_zeros_beside_a_large_unit(case):
    """Where features are standardized, it takes no noise from the largest of them."""
    configuration = case.configuration
    problem = case.problem.with_column(0)
    genes = problem.labels("gene")
    is_large = (genes == 0) & configuration.has_units("matrix")
    units = labelled(np.where(is_large, 1e9, 1.0), "gene").assign_coords(gene=genes)
    fit = case.fit(replace(problem, units={"matrix": units}))
    noise = truth(case.first, "matrix")[1]
    for (name, kind), answer in fit.answers.items():
        if name == "matrix" and is_large.any() and configuration.standardizes:
            error = float(abs(answer.sel(gene=-1)).max()) / noise
            require(error < 1, f"its {kind} values are {error:.2g} times the noise")


@contract
def empty_column(case):
    """The tensor gets an empty slice too."""
    problem = case.problem.with_column(np.nan)
    if "tensor" in problem.blocks:
        tensor = problem.blocks["tensor"]
        problem = problem.with_blocks(tensor=tensor.where(tensor["marker"] != 0))
    fit = case.fit(problem)
    fit.answers = {
        k: a.drop_sel(marker=0) if k[0] == "tensor" else a
        for k, a in fit.answers.items()
    }
    require_as_good(case, fit)
    if case.configuration.is_factorization:
        with watched():
            assert np.isfinite(fit.model.score(fit.data))


@contract
def duplicated_column(case):
    twin = case.problem.blocks["matrix"].isel(gene=0, drop=True)
    require_as_good(case, case.fit(case.problem.with_column(twin)))


@contract
def column_with_one_value(case):
    values = np.full(len(case.problem.labels("sample")), np.nan)
    values[2] = 1
    require_as_good(case, case.fit(case.problem.with_column(values)))


@contract
def column_with_two_close_values(case):
    """New samples then lie thousands of its spreads away."""
    if case.configuration.is_factorization or not case.configuration.has_units(
        "matrix"
    ):
        return
    new = np.random.default_rng(case.seed).normal(
        size=len(case.problem.labels("sample"))
    )
    values = np.full(len(new), np.nan)
    values[:2] = 1, 1.001
    fit = case.fit(case.problem.with_column(values))
    fit = replace(fit, problem=case.problem.with_column(new))
    with watched():
        fit.answers = answers_of(fit, fit.data)
    require_as_good(case, fit)


@contract
def empty_sample(case):
    samples = np.insert(case.problem.labels("sample"), 4, -1)
    require_as_good(case, case.fit(case.problem.at(sample=samples)))


@contract
def entry_weights(case):
    """Wrong entries with next to no weight do no harm."""
    matrix, rng = case.problem.blocks["matrix"], np.random.default_rng(case.seed)
    is_wrong = matrix.copy(data=rng.random(matrix.shape) < 0.05)
    wrong = (
        1 - matrix if case.configuration.loss("matrix") == "bernoulli" else matrix + 5
    )
    problem = case.problem.with_blocks(matrix=matrix.where(~is_wrong, wrong))
    weights = matrix.copy(
        data=np.where(is_wrong, 1e-8, rng.uniform(0.8, 1.2, matrix.shape))
    )
    require_as_good(case, case.fit(replace(problem, weights={"matrix": weights})))


@contract
def one_precise_sample(case):
    """It has a hundredth of the noise, and the weight that goes with that."""
    configuration, problem = case.configuration, case.problem
    matrix = problem.blocks["matrix"]
    is_precise = (matrix["sample"] == 0) & configuration.has_units("matrix")
    right = problem.truth["matrix"]
    matrix = matrix.where(~is_precise, right + (matrix - right) / 100)
    weights = {"matrix": (1 + 1e4 * is_precise).broadcast_like(matrix)}
    require_as_good(
        case, case.fit(replace(problem.with_blocks(matrix=matrix), weights=weights))
    )


@contract
def holes_whatever_they_hold(case):
    rng = np.random.default_rng(case.seed)
    blocks = {
        name: block.where(rng.random(block.shape) > 0.1)
        for name, block in case.problem.blocks.items()
    }
    require_as_good(case, case.fit(case.problem.with_blocks(**blocks), masked=True))


@contract
def one_sample(case):
    """One sample is placed as it is among others, and can be fitted alone."""
    first = case.first
    with watched():
        alone, among = (first.model.transform(first.data[:n]) for n in (1, 9))
    if hasattr(alone, "blocks"):
        alone, among = (as_array(each.blocks["matrix"]) for each in (alone, among))
    assert_allclose(alone[0], among[0], atol=1e-3 * abs(among).max())
    case.fit(case.problem.at(sample=[1]))


@contract
def two_columns(case):
    require_as_good(case, case.fit(case.problem.at(gene=[0, 1])), slack=1)


@contract
def pandas_output_in_a_pipeline(case):
    configuration, first = case.configuration, case.first
    steps = [copy.deepcopy(first.model)]
    with watched():
        if configuration.estimator is CMTFImputer:  # it gives blocks, and not scores
            steps.append(CMTF(2).fit(first.model.transform(first.data)))
        pipeline = make_pipeline(*steps)
        plain = pipeline.transform(first.data)
        table = pipeline.set_output(transform="pandas").transform(first.data)
        make_pipeline(pipeline, Ridge().fit(table, plain[:, 0])).predict(first.data)
    assert_array_equal(table, plain)
    assert_array_equal(table.index, case.problem.labels("sample"))
    assert_array_equal(table.columns, pipeline[-1].get_feature_names_out())


@contract
def repeats_itself_in_memory(case):
    """A clone gives the same fit from plain arrays, and so does a pickle."""
    first = case.first
    again = case.fit(case.problem, clone(first.model), storage="array")
    _require_same(case, again)
    if case.configuration.storage == "array":
        assert all(
            first.answers[key].equals(each) for key, each in again.answers.items()
        )
    opened = pickle.loads(pickle.dumps(again.model))
    with watched():
        found, expected = (each.transform(again.data) for each in (opened, again.model))
    if hasattr(found, "blocks"):
        found, expected = (each.blocks["matrix"] for each in (found, expected))
    assert_array_equal(found, expected)


@contract
def warm_start(case):
    """A second fit stays where the first one ended."""
    fit = replace(case.first, model=copy.deepcopy(case.first.model))
    if case.configuration.is_factorization:
        fit.final.set_params(warm_start=True)
    _require_same(case, case.fit(case.problem, fit.model))


@contract
def warm_start_in_another_unit(case):
    fit = replace(case.first, model=copy.deepcopy(case.first.model))
    if case.configuration.is_factorization:
        fit.final.set_params(warm_start=True)
    units = {n: 0.01 for n in case.problem.blocks if case.configuration.has_units(n)}
    is_common = len(units) == len(case.problem.blocks)
    problem = replace(case.problem, units=units if is_common else {})
    require_as_good(case, case.fit(problem, fit.model))


@contract
def running_out_of_iterations(case):
    configuration = case.configuration
    names = "offsets", "block_weights"
    options = {name: configuration.option(name) for name in names}
    options |= configuration.options | {"max_iter": 1, "tol": 0}
    fit = case.fit(case.problem, options=options)
    assert fit.factorization.stop_reason_ in ("max_iter", "precision")


@contract
def each_check_of_a_fit(case):
    """The checks take every configuration, and find the blocks that matter."""
    fit, configuration = case.first, case.configuration
    if configuration.estimator is CMTFImputer:
        return
    y = outcome(configuration, case.problem)
    with watched():
        stability = component_stability(fit.model, fit.data, n_splits=1, random_state=0)
        found = permutation_importance(
            fit.model, fit.data, y, n_repeats=1, random_state=0
        )
        shares = component_associations(fit.model, fit.data, pd.Series(y, name="y")).r2
    require(shares.max() > 0.2, f"no component follows the outcome: {shares}")
    assert (
        stability.shape == shares.shape == (np.shape(fit.model.transform(fit.data))[1],)
    )
    assert ((stability >= 0) & (stability <= 1)).all()
    assert found.names.tolist() == list(configuration.blocks)
    require(found.importances.max() > -1e-9, "shuffling every block helps")
    if "tensor" in configuration.blocks:
        require(stability.max() > 0.7, f"no component repeats: {stability}")


@contract
def a_faulty_sample_and_a_faulty_feature_are_found(case):
    """They are judged by a sound fit, so that no component can take them up."""
    fit, configuration, problem = case.first, case.configuration, case.problem
    if not configuration.is_factorization:
        return
    matrix, rng = problem.blocks["matrix"], np.random.default_rng(case.seed)
    if configuration.loss("matrix") == "bernoulli":
        wrong = 1.0 * (problem.truth["matrix"] < 0.5)
    else:
        wrong = matrix + 20 * (rng.random(matrix.shape) < 0.5)

    def with_faults(where):
        return dataset(
            configuration, problem.with_blocks(matrix=wrong.where(where, matrix))
        )

    with watched():
        table = sample_diagnostics(
            fit.model, with_faults(matrix["sample"] == 7), block="matrix"
        )
        display = ResidualDisplay.from_estimator(
            fit.model,
            with_faults(matrix["gene"] == 5),
            block="matrix",
            ax=Figure().subplots(),
        )
    require(table["residual"].idxmax() == 7, table["residual"].nlargest(3))
    require(display.residuals.argmax() == 5, display.residuals)


@contract
def halves_agree(case):
    fit, configuration = case.first, case.configuration
    if configuration.is_factorization and configuration.loss("matrix") == "squared":
        model = clone(fit.model)  # a spare component may live in one half alone
        (model[-1] if configuration.is_pipeline else model).set_params(n_components=2)
        with watched():
            agreement = split_half(model, fit.data, n_splits=1, random_state=0)
        assert 0 <= agreement <= 1 + 1e-9
        if "tensor" in configuration.blocks:
            require(agreement > 0.8, f"the halves agree to {agreement:.2f}")


@contract
def new_data_in_another_unit_is_warned_of(case):
    fit, configuration, problem = case.first, case.configuration, case.problem
    if not configuration.has_units("matrix"):
        return
    raw = replace(problem, units=dict.fromkeys(problem.blocks, 1000))
    with watched() as caught:
        fit.model.transform(dataset(configuration, raw))
    assert any("far from the scale" in str(each.message) for each in caught)


@contract
def a_typing_error_on_a_day_that_few_samples_have(case):
    problem, configuration = case.problem, case.configuration
    is_judged = configuration.loss("tensor") == "squared" and not configuration.option(
        "varying"
    )
    if "tensor" in problem.blocks and is_judged:
        tensor = problem.blocks["tensor"]
        tensor = tensor.where((tensor["day"] != 3) | (tensor["sample"] < 17))
        tensor.loc[{"sample": 1, "marker": 2, "day": 3}] = 9999
        fit = case.fit(problem.with_blocks(tensor=tensor))
        assert any("marker 2" in str(each.message) for each in fit.warnings)
