import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFALS
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import completion_scorer
from cmtf_sklearn.model_selection import RankSelection, select_rank
from cmtf_sklearn.model_selection._select_rank import _best_first
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

DATA, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
QUICK = {"cv": 2, "n_starts": 2, "random_state": 0}


def selection(scores):
    ranks = np.arange(1, len(scores) + 1)
    return RankSelection(ranks, np.array(scores), 1 / ranks, {"X": ranks / 10})


@pytest.mark.parametrize("Estimator", [CMTF, CMTFALS])
def test_it_finds_the_planted_rank(Estimator):
    estimator = Estimator(max_iter=100)
    found = select_rank(estimator, DATA, [4, 1, 2], cv=3, n_starts=3, random_state=0)
    assert found.recommended_rank == 2
    assert found.ranks.tolist() == [1, 2, 4]
    assert found.scores.shape == (3, 3)
    assert found.stability[1] > 0.99
    fitted = Estimator(2, random_state=0).fit(DATA)
    assert {name: r2[1] for name, r2 in found.r2.items()} == pytest.approx(
        fitted.r2_, abs=1e-3
    )
    assert estimator.get_params() == Estimator(max_iter=100).get_params()


@pytest.mark.parametrize("scoring", [None, completion_scorer])
def test_the_scores_of_a_pipeline_are_those_of_cross_validation(scoring):
    pipeline = make_pipeline(BlockScaler(), make_pipeline(CMTF(2, random_state=1)))
    options = {"cv": GroupKFold(2), "groups": np.arange(30) % 5, "scoring": scoring}
    found = select_rank(
        clone(pipeline).set_params(pipeline__cmtf__n_components=5),
        DATA,
        [2],
        n_starts=2,
        **options,
    )
    assert_allclose(found.scores[0], cross_val_score(pipeline, DATA, **options))


def test_a_seed_fixes_the_result_whatever_the_container():
    first, second = (
        select_rank(CMTF(init="random"), X, [1, 3], **QUICK).to_frame()
        for X in (DATA, DATA.to_xarray())
    )
    assert_allclose(first, second)


def test_an_unpenalized_matrix_is_unstable_since_its_factors_can_rotate():
    found = select_rank(CMTFALS(alpha=0), DATA.blocks["block1"], [1, 2], **QUICK)
    assert found.r2["block0"][1] > 0.95
    assert found.stability[0] > 0.99 > found.stability[1]


@pytest.mark.parametrize(
    ("scores", "rank"),
    [
        ([[0.1, 0.1], [0.71, 0.71], [0.7, 0.9]], 2),
        ([[0.1, 0.1], [0.39, 0.99], [0.7, 0.9]], 3),
        ([[0.1, 0.1], [1 - 1e-9] * 2, [1, 1]], 2),
    ],
)
def test_the_smallest_rank_within_one_standard_error_of_the_best_wins(scores, rank):
    assert selection(scores).recommended_rank == rank


def test_the_result_reads_as_a_table(monkeypatch):
    found = selection([[0.1, 0.3], [0.7, 0.9]])
    assert repr(found).splitlines() == [
        "RankSelection: rank 2 is recommended",
        "  rank  mean_score  standard_error  stability    r2_X",
        "     1       0.200           0.100      1.000   0.100",
        "*    2       0.800           0.100      0.500   0.200",
        "There is no elbow. The largest stable rank is 1.",
    ]
    assert_allclose(found.to_frame().loc[2], [0.8, 0.1, 0.5, 0.2])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        found.to_frame()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ranks": 3}, "ranks must be positive integers"),
        ({"ranks": []}, "ranks must be positive integers"),
        ({"ranks": range(3)}, "ranks must be positive integers"),
        ({"ranks": [1.5]}, "ranks must be positive integers"),
        ({"n_starts": 1}, "n_starts"),
        ({"estimator": PCA()}, "CMTF or CMTFALS"),
        ({"estimator": CMTF}, "an instance of"),
        ({"estimator": CMTF(alpha=-1)}, "alpha"),
        ({"cv": ShuffleSplit(1)}, "at least two splits"),
        ({"groups": np.arange(30)}, "GroupKFold"),
        ({"cv": KFold(2), "scoring": lambda *_: np.nan}, "not finite"),
    ],
)
@pytest.mark.filterwarnings("ignore:One or more of the test scores")
def test_bad_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        select_rank(**{"estimator": CMTF(), "X": DATA, "ranks": [1], **changes})


def test_a_doubtful_choice_is_warned_of():
    data, _ = make_coupled([(30, 8, 6), (30, 5)], random_state=0)
    options = {"cv": 3, "n_starts": 2, "random_state": 0}
    with pytest.warns(UserWarning, match="2, is the largest rank tried"):
        select_rank(CMTF(), data, [1, 2], **options)
    with warnings.catch_warnings(action="error"):
        found = select_rank(CMTF(), data, [2, 3, 4], **options)
    assert (found.recommended_rank, found.largest_stable_rank) == (3, 3)
    matrix = data.blocks["block1"]  # whose components are not unique
    with pytest.warns(UserWarning, match=r"unstable .* largest stable rank is 1"):
        found = select_rank(CMTF(alpha=0), matrix, [1, 2, 3], **options)
    assert "largest stable rank is 1" in repr(found)


def test_a_stable_rank_that_only_a_larger_fit_shows_is_explained():
    ranks, stability, living = np.array([[1, 2, 3], [1, 0.5, 1], [1, 2, 2]])
    found = RankSelection(ranks.astype(int), np.zeros((3, 2)), stability, {}, living)
    assert "stable rank is 2, if dead components do not count." in repr(found)


def test_too_few_samples_for_the_folds_are_told_what_to_pass(pair):
    with pytest.raises(ValueError, match=r"only 4 samples.*Pass cv=4 or less"):
        select_rank(CMTF(), pair[0][:4], [1, 2])


def test_the_best_start_is_the_one_that_fit_would_keep(pair):
    # The loss holds the penalties of learned priors, and so cannot rank fits.
    good, poor = (CMTF(rank).fit(pair[0]) for rank in (2, 1))
    poor.loss_ = good.loss_ / 2
    assert _best_first([poor, good]) == [good, poor]
