"""The metrics, against their formulas."""

from itertools import permutations

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError

from cmtf_sklearn import CMTF, CoupledFactors
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import (
    completion_scorer,
    factor_match_score,
    tensor_completion_score,
)

MODES = {"X": ("A", "B", "C"), "Y": ("A", "V"), "Z": ("C", "C")}


def random_model(rank, rng, **options):
    sizes = {"A": 4, "B": 3, "C": 2, "V": 3}
    factors = {mode: rng.standard_normal((size, rank)) for mode, size in sizes.items()}
    weights = {name: rng.standard_normal(rank) for name in MODES}
    return CoupledFactors(factors, MODES, weights, **options)


def brute_force(true, estimated, consider_weights):
    def weight(model, r):
        return sum(
            abs(model.weights[name][r])
            * np.prod([np.linalg.norm(model.factors[mode][:, r]) for mode in modes])
            for name, modes in MODES.items()
        )

    def match(r, s):
        score = 1.0
        for mode, factor in true.factors.items():
            a, b = factor[:, r], estimated.factors[mode][:, s]
            score *= abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)
        w, v = weight(true, r), weight(estimated, s)
        return score * (1 - abs(w - v) / max(w, v) if consider_weights else 1)

    rank, offered = true.n_components, estimated.n_components
    scores = [[match(r, s) for s in range(offered)] for r in range(rank)]
    return max(
        min(scores[r][s] for r, s in enumerate(chosen))
        for chosen in permutations(range(offered), rank)
    )


@pytest.mark.parametrize("consider_weights", [True, False])
@pytest.mark.parametrize("ranks", [(1, 1), (1, 3), (4, 4), (3, 5)])
def test_fms_is_the_best_of_all_matchings(ranks, consider_weights):
    rng = np.random.default_rng(0)
    for _ in range(10):
        true, estimated = (random_model(rank, rng) for rank in ranks)
        score = factor_match_score(true, estimated, consider_weights=consider_weights)
        assert score == pytest.approx(brute_force(true, estimated, consider_weights))


def test_fms_ignores_order_and_how_scale_is_split():
    true = random_model(3, np.random.default_rng(0))
    order, scales = [1, 2, 0], np.array([-2, 0.1, 5])
    factors = {mode: factor[:, order] for mode, factor in true.factors.items()}
    weights = {name: each[order] for name, each in true.weights.items()}
    factors["A"] *= scales
    factors["B"] /= scales
    weights["Y"] /= scales
    same = CoupledFactors(factors, MODES, weights)
    assert factor_match_score(true, same) == pytest.approx(1)
    larger = CoupledFactors(factors, MODES, {b: 4 * w for b, w in weights.items()})
    assert factor_match_score(true, larger) == pytest.approx(0.25)
    assert factor_match_score(true, larger, consider_weights=False) == pytest.approx(1)


def test_fms_is_zero_for_too_few_or_empty_components():
    rng = np.random.default_rng(0)
    true, hollow = random_model(3, rng), random_model(3, rng)
    hollow.factors["A"][:, 1] = 0
    assert factor_match_score(true, random_model(2, rng)) == 0
    assert factor_match_score(true, hollow) == 0


def test_fms_takes_fitted_estimators(Estimator, planted):
    data, truth = planted()
    model = Estimator(3).fit(data)
    expected = factor_match_score(truth, model.decomposition_)
    assert factor_match_score(truth, model) == expected
    assert factor_match_score(model, truth) == pytest.approx(expected)


def test_fms_matches_rows_by_label():
    true = random_model(2, np.random.default_rng(0), labels={"V": list("abc")})
    factors = true.factors | {"V": true.factors["V"][[2, 0, 1]]}
    turned = CoupledFactors(factors, MODES, true.weights, labels={"V": list("cab")})
    assert factor_match_score(true, turned) == pytest.approx(1)
    other = CoupledFactors(factors, MODES, true.weights, labels={"V": list("abd")})
    with pytest.raises(ValueError, match="label mode 'V' differently"):
        factor_match_score(true, other)


def test_fms_refuses_what_it_cannot_compare(planted):
    truth = planted()[1]
    with pytest.raises(ValueError, match="same blocks"):
        factor_match_score(truth, planted("scenario2")[1])
    with pytest.raises(TypeError, match="estimated must be a CoupledFactors"):
        factor_match_score(truth, truth.factors)
    with pytest.raises(NotFittedError):
        factor_match_score(CMTF(), truth)


@pytest.mark.parametrize("dtype", [bool, int, float])
def test_completion_score_is_the_papers(dtype):
    rng = np.random.default_rng(0)
    true, predicted = rng.standard_normal((2, 5, 4, 3))
    W = (rng.random(true.shape) < 0.5).astype(int)
    expected = np.linalg.norm((1 - W) * (true - predicted)) / np.linalg.norm(
        (1 - W) * true
    )
    predicted[W == 1] = np.nan  # not scored
    mask = W.astype(dtype)
    assert tensor_completion_score(true, predicted, mask) == pytest.approx(expected)
    assert tensor_completion_score(true, 0 * true, mask) == 1


@pytest.mark.parametrize(
    "true",
    [[[4, np.nan]], np.ma.array([[4, 1e9]], mask=[[0, 1]])],
    ids=["nan", "masked"],
)
def test_completion_score_leaves_out_unknown_truth(true):
    assert tensor_completion_score(true, [[3, 7]], [[0, 0]]) == 0.25


@pytest.mark.parametrize(
    ("true", "predicted", "mask", "message"),
    [
        ([[1, 2]], [[1], [2]], [[0, 0]], "one shape"),
        ([[1, 2]], [[1, 2]], [[0, 2]], "mask must hold only"),
        ([[1, 2]], [[1, np.nan]], [[1, 0]], "finite"),
        ([[1, 2]], np.ma.array([[1, 2]], mask=[[0, 1]]), [[1, 0]], "finite"),
        ([[1, 2]], [[1, 2]], [[1, 1]], "undefined"),
        ([[1, 0]], [[1, 2]], [[1, 0]], "undefined"),
    ],
)
def test_completion_score_refuses(true, predicted, mask, message):
    with pytest.raises(ValueError, match=message):
        tensor_completion_score(true, predicted, mask)


def test_completion_scorer_refuses_other_estimators(pair):
    with pytest.raises(TypeError, match=r"CMTF or CMTFALS.*PCA"):
        completion_scorer(PCA().fit(pair[1]), pair[1])


def test_skipped_modes_may_differ_in_anything():
    _, truth = make_coupled(random_state=0)
    rows = np.random.default_rng(0).choice([-1, 1], (20, 3)) / 50**0.5
    other = CoupledFactors(truth.factors | {"A": rows}, truth.modes, truth.weights)
    assert factor_match_score(truth, other, skip_modes="A") == pytest.approx(1)
    with pytest.raises(ValueError, match="skip_modes"):
        factor_match_score(truth, other)
    with pytest.raises(ValueError, match=r"mode 'a'.*Did you mean 'A'"):
        factor_match_score(truth, other, skip_modes=["a"])
    with pytest.raises(ValueError, match="every mode"):
        factor_match_score(truth, truth, skip_modes=truth.factors)
