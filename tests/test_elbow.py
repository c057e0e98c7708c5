"""The rank after which further components hardly lower the error."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from benchmarks.data.generated import mixtures
from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import completion_scorer
from cmtf_sklearn.model_selection import RankSelection, refit_at_elbow, select_rank
from cmtf_sklearn.preprocessing import BlockScaler


def results(gains, ranks=None):
    """Return those of a search whose log error falls by these gains from rank 1 on."""
    errors = 0.5 * np.exp(-np.cumsum([0, *gains]))
    ranks = np.arange(1, len(errors) + 1) if ranks is None else np.array(ranks)
    return {"param_n_components": ranks, "mean_test_score": 1 - errors[ranks - 1]}


@pytest.mark.parametrize(
    "gains, elbow",
    [
        ([1, 2, 0.1, 0.1, 0.1], 3),
        ([3, 0.8, 0.7, 0.05, 0.05], 4),  # weak substances after a strong one
        ([3, 0.1, 0.1, 0.1, 0, 0], 2),  # scatter, and then dead components
        ([0.2, 5, -2, 2.2, 0.1], 3),  # one poor fit
        ([0.03, 0.03, 0, 0], 3),  # much noise
        ([1, 20, 5, 3], 3),  # an exact fit, and then rounding
    ],
)
def test_the_elbow_is_the_last_clear_gain_under_either_score(gains, elbow):
    found = results(gains)
    assert refit_at_elbow(found) + 1 == elbow
    found["mean_test_score"] = -np.sqrt(1 - found["mean_test_score"])
    assert refit_at_elbow(pd.DataFrame(found)) + 1 == elbow


@pytest.mark.parametrize(
    "gains", [[0.3] * 5, [0.4, 0.3, 0.2, 0.15], [0, 0, 0], [-0.1] * 3, [0.1, 2], []]
)
def test_without_an_elbow_it_warns_and_takes_the_best_score(gains):
    found = results(gains)
    with pytest.warns(UserWarning, match="no elbow"):
        assert refit_at_elbow(found) == found["mean_test_score"].argmax()


def test_a_gain_within_the_splits_disagreement_is_no_elbow():
    found = results([0.5, 0, 0])
    for number, gain in enumerate([1.5, 0, 0]):
        found[f"split{number}_test_score"] = results([gain, 0, 0])["mean_test_score"]
    with pytest.warns(UserWarning, match="no elbow"):
        refit_at_elbow(found)


def test_a_gap_shares_out_its_gain_and_failed_fits_are_left_out():
    found = results([1, 1] + [0.15] * 17, ranks=[20, 1, 3, 4, 2, 12])
    assert refit_at_elbow(found) == 2
    found["mean_test_score"][5] = np.nan
    assert refit_at_elbow(found) == 2


@pytest.mark.parametrize("ranks", [[1, 2, 16], [1, 2, 3, 16], [1, 2, 3, 4, 20]])
def test_a_gap_makes_no_elbow_where_the_gains_fade(ranks):
    found = results(0.3 * 0.7 ** np.arange(19), ranks)
    with pytest.warns(UserWarning, match="no elbow"):
        refit_at_elbow(found)


@pytest.mark.slow
@pytest.mark.parametrize("scoring", [None, completion_scorer])
def test_in_a_pipeline_with_other_parameters(scoring):
    data = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)[0]
    grid = {"cmtf__n_components": [4, 1, 2, 3], "cmtf__alpha": [0.5, 1e-6]}
    pipeline = make_pipeline(BlockScaler(center=False), CMTF())
    search = GridSearchCV(pipeline, grid, cv=3, scoring=scoring, refit=refit_at_elbow)
    assert search.fit(data).best_params_ == {
        "cmtf__n_components": 2,
        "cmtf__alpha": 1e-6,
    }


def test_scatter_raises_the_best_rank_but_not_the_elbow():
    X, count = mixtures(1)
    grid = {"n_components": range(1, 6)}
    search = GridSearchCV(CMTF(nonnegative=True), grid, cv=2, refit=refit_at_elbow)
    assert search.fit(X[:12]).best_params_ == {"n_components": count}
    assert search.cv_results_["mean_test_score"].argmax() + 1 > count


@pytest.mark.parametrize(
    "change, message",
    [
        ({"param_pca__n_components": [5, 6, 7]}, "several ranks"),
        ({"mean_test_score": [1, 2, 3.0]}, "best value is 1 or 0"),
        ({"mean_test_score": [np.nan] * 3}, "No candidate"),
        ({"param_n_components": None}, "search over n_components"),
        (
            {"mean_test_score": None, "mean_test_a": [0] * 3, "mean_test_b": [0] * 3},
            "one score",
        ),
    ],
)
def test_a_search_that_cannot_have_an_elbow_is_refused(change, message):
    found = {k: v for k, v in (results([1, 0]) | change).items() if v is not None}
    with pytest.raises(ValueError, match=message):
        refit_at_elbow(found)


def test_a_selection_has_the_elbow_and_shows_the_digits_that_differ():
    scores = 1 - np.outer([0.5, 0.001, 0.00096, 0.00093], [1, 1.01])
    found = RankSelection(np.arange(1, 5), scores, np.ones(4), {})
    assert found.elbow_rank == 2 and "The elbow is at rank 2." in repr(found)
    shown = [line[1:].split()[1] for line in repr(found).splitlines()[2:6]]
    assert len(set(shown)) == 4
    assert b"model_selection._" not in pickle.dumps(found)
    flat = RankSelection(np.arange(1, 5), np.full((4, 2), 0.5), np.ones(4), {})
    assert flat.elbow_rank is None and "There is no elbow." in repr(flat)


def test_a_large_constant_column_changes_neither_rank():
    data = make_coupled([(40, 8, 6), (40, 5)], n_components=2, random_state=0)[0]
    tensor, matrix = data.blocks.values()
    data = CoupledDataset([tensor, np.c_[matrix, np.full(40, 1e4 * matrix.std())]])
    model = CMTF(offsets="features", block_weights="balanced")
    found = select_rank(model, data, range(1, 5), cv=3, n_starts=2, random_state=0)
    assert found.mean_score.min() > 1 - 1e-5
    assert found.recommended_rank == found.elbow_rank == 2
    with pytest.raises(ValueError, match="needs an outcome"):
        select_rank(model, data, [1, 2], scoring="r2")
