"""Some known spectra beside unknown ones, and spectra that holes leave undetermined."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset
from cmtf_sklearn.inspection import component_stability, factor_intervals

pytestmark = pytest.mark.filterwarnings("error")

EMISSION, EXCITATION = np.linspace(300, 550, 40), np.linspace(240, 450, 20)


def bands(wavelengths, centres, width):
    columns = np.exp(-0.5 * ((wavelengths[:, None] - centres) / width) ** 2)
    return columns / np.linalg.norm(columns, axis=0)


B = bands(EMISSION, [410, 450, 340, 490], 28)
C = bands(EXCITATION, [310, 345, 275, 380], 20)


def mixtures():
    """Return two analytes and two interferents, which the first ten samples lack."""
    rng = np.random.default_rng(0)
    amounts = rng.uniform(1, 10, (20, 4)) * [1, 2, 3, 1]
    amounts[:10, 2:] = 0
    return rng.normal(np.einsum("ir,jr,kr->ijk", amounts, B, C), 0.01), amounts


def dataset(X):
    labels = {"emission": EMISSION, "excitation": EXCITATION}
    return CoupledDataset(
        [X], modes=[("sample", "emission", "excitation")], labels=labels
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        CMTF(6),
        CMTF(4, solver="ncg"),
        CMTF(4, alpha=0, nonnegative=True),
        CMTF(6, nonnegative=True, unimodal="emission"),
        CMTFALS(6, nonnegative=True),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "known", [{}, {"excitation": C[:, 0]}, {"excitation": C[:, :2]}]
)
def test_the_known_come_first_and_the_others_are_found(model, known):
    X, amounts = mixtures()
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    scores = model.set_params(fixed={"emission": 3 * B[:, :2]} | known).fit_transform(
        dataset(X)
    )
    assert model.n_components_ == 4
    assert_allclose(model.factors_["emission"][:, :2], B[:, :2], atol=1e-12)
    assert_allclose(model.factors_["emission"][:, 2:4], B[:, 2:], atol=0.01)
    assert_allclose(abs(scores[:, :4]), amounts, atol=0.1)


def test_a_known_substance_that_is_absent_keeps_its_place(Estimator):
    X, _ = mixtures()
    fixed = {"emission": B[:, [3, 0]], "excitation": C[:, [3, 0]]}
    model = Estimator(4, nonnegative=True, fixed=fixed).fit(dataset(X[:10]))
    assert (model.weights_["block0"] > 0.1).tolist() == [False, True, True, False]
    assert_allclose(model.factors_["emission"][:, :3], B[:, [3, 0, 1]], atol=0.01)


def test_the_checks_and_a_warm_start_take_them():
    data = dataset(mixtures()[0])
    model = CMTF(5, nonnegative=True, fixed={"emission": B[:, :2]}, warm_start=True)
    first = model.fit_transform(data)
    assert_allclose(model.fit_transform(data), first, atol=0.01)
    found = factor_intervals(model, data, n_resamples=5, random_state=0)
    widths = (found.high["emission"] - found.low["emission"]).max(axis=0)
    assert widths[:2].max() < 1e-9 < widths[2:4].min()
    assert component_stability(model, data, n_splits=2, random_state=0)[:4].min() > 0.99


def test_loadings_that_the_holes_hide_are_named():
    X, gaps = mixtures()[0], EMISSION[:, None] - EXCITATION
    X[:, gaps < 15] = np.nan
    with pytest.warns(UserWarning, match="are undetermined at .* of mode 'e"):
        CMTF(4, nonnegative=True).fit(dataset(X))
    X[:, gaps < -30] = 0
    found = CMTF(4, nonnegative=True).fit(dataset(X)).factors_["excitation"]
    assert (C.T @ found).max(axis=1).min() > 0.99


def test_amounts_that_cannot_be_told_are_warned_of():
    X, _ = mixtures()
    with pytest.warns(UserWarning, match="fixed components are undetermined"):
        CMTF(3, fixed={"block0_1": B[:, :2]}).fit(X.sum(axis=2))
    model = CMTF(4, nonnegative=True, fixed={"emission": B, "excitation": C})
    model.fit_transform(dataset(X[:10]))
    with pytest.warns(UserWarning, match="may hold the fixed component"):
        model.transform(dataset(X[10:]))


def test_a_transposed_table_of_spectra_is_named():
    spectra = pd.DataFrame(B.T, list("abcd"), EMISSION)
    with pytest.raises(ValueError, match="along its columns"):
        CMTF(4, fixed={"emission": spectra}).fit(dataset(mixtures()[0]))
