"""`fixed`: loadings that are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.model_selection import GridSearchCV

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.metrics import factor_match_score


@pytest.mark.parametrize("alpha", ["auto", 0])
@pytest.mark.parametrize("modes", ["A", "B", "V", "BC", "ABC"])
def test_columns_keep_their_order_sign_and_direction(Estimator, planted, alpha, modes):
    data, truth = planted(missing=0.2, noise=0.05)
    known = {mode: truth.factors[mode][:, [2, 0, 1]] * [-1, 1, -1] for mode in modes}
    given = {mode: factor * [1e-3, 5, 1e4] for mode, factor in known.items()}
    model = Estimator(3, alpha=alpha, fixed=given).fit(data)
    for mode, factor in known.items():
        assert_allclose(model.factors_[mode], factor, atol=1e-12)
    assert factor_match_score(truth, model) > 0.95
    assert model.score(data) > 0.98


def test_scores_are_those_of_nonnegative_least_squares(Estimator):
    rng = np.random.default_rng(0)
    B, C = rng.random((12, 3)), rng.random((9, 3))
    design = np.einsum("jr,kr->jkr", B, C).reshape(-1, 3)
    X = rng.normal(design @ [2, -0.5, 1], 0.1).reshape(1, 12, 9)
    fixed = {"block0_1": B, "block0_2": C}
    model = Estimator(3, nonnegative=True, alpha=0, fixed=fixed).fit(X)
    expected = nnls(design / np.linalg.norm(design, axis=0), X.ravel())[0]
    assert expected[1] == 0
    assert_allclose(model.weights_["block0"], expected, atol=1e-3)
    assert_allclose(model.transform(X)[0], expected, atol=1e-8)


def test_an_absent_component_keeps_its_place(Estimator, planted):
    data, truth = planted()
    known = np.insert(truth.factors["B"], 1, np.arange(8), axis=1)
    model = Estimator(4, fixed={"B": known}).fit(data)
    assert model.n_components_ == 3
    assert model.weights_["X"][1] == 0 == abs(model.transform(data)[:, 1]).max()
    assert_allclose(model.factors_["B"], known / np.linalg.norm(known, axis=0))


@pytest.mark.parametrize("options", [{"offsets": "features"}, {"n_init": 2}], ids=str)
def test_rows_go_by_label_even_where_nothing_is_observed(planted, options):
    data, truth = planted()
    data.blocks["X"][:, 3] = np.nan
    names = list("abcdefgh")
    data = CoupledDataset(data.blocks, modes=data.modes, labels={"B": names})
    known = pd.DataFrame(truth.factors["B"], names)[::-1]
    model = CMTF(3, fixed={"B": known}, warm_start=True, **options)
    search = GridSearchCV(model, {"alpha": ["auto", 0]}, cv=2).fit(data)
    assert_allclose(search.best_estimator_.fit(data).factors_["B"], truth.factors["B"])
    with pytest.raises(ValueError, match=r"no row for the label 'h'"):
        CMTF(3, fixed={"B": known[1:]}).fit(data)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"b": np.ones((8, 3))}, "mode 'b'.*Did you mean 'B'"),
        ({"B": np.ones((8, 4))}, r"shape \(8, 4\), .* n_components=3 at most"),
        ({"B": np.eye(8, 3, 1)}, "column of zeros"),
        ({"B": np.full((8, 3), np.nan)}, "finite"),
        (np.ones((8, 3)), "mapping"),
    ],
)
def test_bad_loadings(planted, fixed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CMTF(3, fixed=fixed).fit(planted()[0])
