"""What must hold of `partial_fit`: data in parts is modelled nearly as well."""

import pickle
from dataclasses import replace

import numpy as np
from numpy.testing import assert_array_equal

from .checking import contract
from .fitting import answers_of, dataset, scaled, watched
from .problems import labelled
from .properties import require_as_good


def _streamed(case, whole, first, *later):
    """Return the fit of some parts of a problem, which is saved between the calls."""
    fit = case.fit(first)
    with watched() as caught:
        for part in later:
            fit.model = pickle.loads(pickle.dumps(fit.model))
            fit.final.partial_fit(scaled(fit, dataset(fit.configuration, part)))
        assert not caught, [str(each.message) for each in caught]
        fit = replace(fit, problem=whole)
        fit.answers = answers_of(fit, fit.data)
    return fit


@contract
def samples_in_batches(case):
    """The last batch is one sample. Earlier samples keep their rows."""
    if not case.configuration.is_factorization:
        return
    parts = np.split(case.problem.labels("sample"), [20, 35])
    first, *later = (case.problem.at(sample=each) for each in parts)
    fit = _streamed(case, case.problem, first, *later)
    require_as_good(case, fit, slack=0.5)
    before = case.fit(first).final.factors_["sample"]
    assert_array_equal(fit.final.factors_["sample"][:20], before)


@contract
def later_entries_and_a_new_feature(case):
    """The matrix comes in two calls. Its last feature has a tiny unit, if it may."""
    configuration, problem = case.configuration, case.problem
    if not configuration.is_factorization:
        return
    problem = replace(problem, named=(*problem.named, "gene"))
    genes = problem.labels("gene")
    if configuration.standardizes and configuration.has_units("matrix"):
        units = labelled(np.where(genes == genes[-1], 1e-6, 1), "gene")
        problem = replace(problem, units={"matrix": units})
    matrix = problem.blocks["matrix"]
    is_late = (matrix["sample"] + matrix["gene"]) % 3 == 0
    first = problem.with_blocks(matrix=matrix.where(~is_late))
    # A scaler takes no new feature, and covariates have no effects on one.
    if not (configuration.is_pipeline or configuration.covariates):
        is_late = is_late | (matrix["gene"] == genes[-1])
        first = replace(first.at(gene=genes[:-1]), units={})
    later = replace(problem, blocks={"matrix": matrix.where(is_late)})
    require_as_good(case, _streamed(case, problem, first, later), slack=0.5)
