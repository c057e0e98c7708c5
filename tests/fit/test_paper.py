"""Small seeded versions of the paper's experiments, and of the real-data figures."""

import os
from pathlib import Path

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset
from cmtf_sklearn.datasets import make_clusters, make_coupled
from cmtf_sklearn.metrics import factor_match_score, tensor_completion_score


def succeeds(model, **problem):
    data, truth = make_coupled(**problem)
    return factor_match_score(truth, model.fit(data)) > 0.99 ** len(truth.factors)


@pytest.mark.parametrize("estimator", [CMTF, CMTFALS])
@pytest.mark.parametrize("rank", [3, 4, 6])
@pytest.mark.parametrize(("scenario", "noise"), [(1, 0.35), (2, 0.25), (3, 0.1)])
def test_defaults_find_the_factors_with_components_to_spare(
    estimator, rank, scenario, noise
):
    assert succeeds(estimator(rank), scenario=scenario, noise=noise, random_state=rank)


def test_defaults_find_correlated_factors():
    assert succeeds(CMTF(4), correlation=0.7, noise=0.05, random_state=0)


@pytest.mark.parametrize("seed", range(3))
def test_defaults_do_as_well_as_a_start_at_the_truth_with_unequal_weights(seed):
    data, truth = make_coupled(weights="random", noise=0.25, random_state=seed)
    best = factor_match_score(truth, CMTF(3, init=truth, alpha=0).fit(data))
    assert factor_match_score(truth, CMTF(3).fit(data)) > best - 0.02


@pytest.mark.filterwarnings("ignore")
def test_the_papers_opt_survives_overfactoring_and_its_als_does_not():
    def successes(model):
        return sum(succeeds(model, random_state=seed) for seed in range(4))

    assert (
        successes(CMTF(3, solver="ncg", alpha=0)) == successes(CMTFALS(3, alpha=0)) == 4
    )
    assert successes(CMTF(4, solver="ncg", alpha=0)) >= 3
    assert successes(CMTFALS(4, alpha=0, max_iter=500)) <= 1


def test_only_both_blocks_together_separate_the_clusters():
    data, groups = make_clusters(random_state=0)
    pipeline = make_pipeline(CMTF(2), KMeans(4, random_state=0))
    assert adjusted_rand_score(groups, pipeline.fit_predict(data)) >= 0.99
    for block in data.blocks.values():
        assert adjusted_rand_score(groups, pipeline.fit_predict(block)) < 0.6


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize(
    ("missing", "summary", "bound"), [(0.98, np.median, 0.01), (0.995, max, 1.5)]
)
def test_completion_is_exact_or_shrinks_toward_zero(missing, summary, bound):
    scores = []
    for seed in range(3):
        data, truth = make_coupled(noise=0, missing={"X": missing}, random_state=seed)
        filled = CMTF(3).fit(data).impute(data).blocks["X"]
        scores.append(
            tensor_completion_score(truth.reconstruct("X"), filled, data.masks["X"])
        )
    assert summary(scores) < bound


@pytest.mark.parametrize(("rank", "noise"), [(2, 0.35), (4, 0.1)])
def test_grid_search_finds_the_planted_rank(rank, noise):
    data, _ = make_coupled(
        [(30, 12, 10), (30, 8)], n_components=rank, noise=noise, random_state=0
    )
    search = GridSearchCV(CMTF(), {"n_components": range(1, 7)}, cv=3, refit=False)
    assert search.fit(data).best_params_["n_components"] == rank


@pytest.fixture(scope="module")
def serology():
    if "CMTF_DATA_DIR" not in os.environ:
        pytest.skip(
            "CMTF_DATA_DIR is not set; it names the folder that holds hiv_serology/"
        )
    prepared = np.load(next(Path(os.environ["CMTF_DATA_DIR"]).rglob("prepared.npz")))
    return [prepared["binding"], prepared["glycans"]]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [CMTF, CMTFALS])
def test_hiv_serology_is_fitted_and_completed(estimator, serology):
    r2 = list(estimator(6).fit(CoupledDataset(serology)).r2_.values())
    assert np.average(r2, weights=[np.nansum(block**2) for block in serology]) >= 0.62
    for share, bound in ((0.2, 0.632), (0.9, 0.85)):
        shown = np.random.default_rng(0).random(serology[0].shape) >= share
        data = CoupledDataset(serology, masks={"block0": shown})
        filled = estimator(6).fit(data).impute(data).blocks["block0"]
        assert tensor_completion_score(serology[0], filled, shown) <= bound


def test_a_large_matrix_does_not_bend_what_a_small_tensor_fixes():
    weights = {"X": [1, 1, 1], "Y": [30, 30, 30]}
    assert all(
        succeeds(CMTF(3), weights=weights, noise=0.25, random_state=s) for s in range(5)
    )
