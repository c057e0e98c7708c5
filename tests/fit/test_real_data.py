"""One split of the real-data benchmark, against its baselines."""

from functools import partial

import pytest

from cmtf_sklearn import CMTF
from cmtf_sklearn.inspection import sample_diagnostics

pytest.importorskip("pandas")
pytest.importorskip("tqdm")
from benchmarks.accuracy.real_data import (
    cohort_trial,
    fill,
    rate,
    ratings_trial,
)
from benchmarks.data.real import SPECTRA, Unavailable, kinetic
from benchmarks.peers import holes as hole_peers
from benchmarks.peers import ratings as rating_peers
from benchmarks.settings import FOR_COHORTS, FOR_RATINGS


def error(trial, *arguments):
    try:
        return trial(*arguments)
    except Unavailable as reason:
        pytest.skip(str(reason))


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("options", [{}, FOR_RATINGS], ids=str)
def test_ratings_are_predicted_better_than_by_biases(options):
    ours = partial(rate, model=CMTF(10, **options))
    errors = [
        error(ratings_trial, "FilmTrust", each, 0)
        for each in (ours, rating_peers.biases)
    ]
    assert errors[0] < errors[1] - 0.005


@pytest.mark.filterwarnings(
    "ignore:Nothing is observed", "ignore:The fit is degenerate"
)
def test_a_graph_does_not_spoil_the_users_that_have_no_rating():
    ours, biases = (
        error(ratings_trial, "FilmTrust + trust", each, 0, True)
        for each in (partial(rate, model=CMTF(10)), rating_peers.biases)
    )
    assert ours < biases + 0.02


@pytest.mark.filterwarnings("ignore:The fit is degenerate")
def test_one_start_finds_the_weak_components_of_spectra():
    model = CMTF(4).fit(kinetic())
    assert model.n_components_ == 4
    assert 1 - model.r2_["block0"] < 0.00084


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("name", ["mrsa", "breast_tcga"])
def test_cohorts(name):
    ours = partial(fill, model=CMTF(15, **FOR_COHORTS))
    assert error(cohort_trial, name, ours, 0, "cells") < 0.76
    ours, ridge = (
        error(cohort_trial, name, each, 0, "assays")
        for each in (partial(fill, model=CMTF(15)), hole_peers.ridge)
    )
    assert ours < min(ridge + 0.08, 1)


def test_the_known_outliers_of_dorrit_are_flagged():
    try:
        dorrit = SPECTRA["dorrit"]()
    except Unavailable as reason:
        pytest.skip(str(reason))
    flags = sample_diagnostics(CMTF(4, nonnegative=True).fit(dorrit), dorrit)["outlier"]
    assert flags[[1, 2, 4]].all() and flags.sum() <= 6
