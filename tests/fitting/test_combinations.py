"""What holds for any fit, under random pairs and triples of options."""

import copy
import os
from dataclasses import dataclass, replace

import numpy as np
import pytest
from naive import best_offsets
from numpy.testing import assert_allclose
from sklearn.base import clone

from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, SparseBlock

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::sklearn.exceptions.ConvergenceWarning"
)

MODES = {"X": ("sample", "marker", "day"), "Y": ("sample", "gene")}
SIZES = {"sample": 24, "marker": 10, "day": 8, "gene": 9}
CHOICES = {
    "offsets": ["features", "modes"],
    "block_weights": ["balanced", "noise", "feature_noise"],
    "nonnegative": [True, "marker"],
    "smooth": ["day", {"day": 3}],
    "alpha": [0, 0.01],
    "loss": ["huber", {"Y": "poisson"}, {"Y": "negative_binomial"}],
    "sparsity": [1e-3],
    "fixed": ["marker"],
    "missing": [0.2],
    "weights": [True],
    "mapped": [True],
}


@dataclass
class Case:
    model: CMTF
    blocks: dict
    weights: dict
    maps: dict

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        names = rng.choice(list(CHOICES), 2 + seed % 2, replace=False).tolist()
        options = {n: CHOICES[n][rng.integers(len(CHOICES[n]))] for n in names}
        A, B, V = (rng.normal(size=(SIZES[m], 2)) for m in ("sample", "marker", "gene"))
        days = np.linspace(0, 1, SIZES["day"])
        C = np.c_[0.2 + days**2, 1.2 - days]
        if "nonnegative" in options:
            A, B, V = (each.clip(0) for each in (A, B, V))
        maps = {}
        if options.pop("mapped", False):
            maps = {"Y": {"gene": np.eye(9) + 0.5 * np.eye(9, k=1)}}
        means = {"X": np.einsum("ir,jr,kr->ijk", A * [2, 1], B, C), "Y": A @ V.T / 2}
        if "offsets" in options:
            means = {n: m + rng.normal(1, 0.5, m.shape[-1]) for n, m in means.items()}
        blocks = {name: rng.normal(mean, 0.05) for name, mean in means.items()}
        if isinstance(options.get("loss"), dict):
            blocks["Y"] = 1.0 * rng.poisson(np.exp(means["Y"].clip(None, 4)))
        blocks["X"][rng.random(blocks["X"].shape) < options.pop("missing", 0)] = np.nan
        weights = {}
        if options.pop("weights", False):
            weights = {"Y": rng.uniform(0.5, 2, blocks["Y"].shape)}
        if "fixed" in options:
            options["fixed"] = {"marker": B}
        alternates = seed % 3 == 0 and not {"loss", "sparsity"} & options.keys()
        return cls(
            (CMTFALS if alternates else CMTF)(2, **options), blocks, weights, maps
        )

    @property
    def data(self):
        return CoupledDataset(
            self.blocks, modes=MODES, weights=self.weights, maps=self.maps
        )

    def fitted(self):
        return clone(self.model).fit(self.data)


def predictions(model):
    return {name: model.decomposition_.reconstruct(name) for name in MODES}


def assert_alike(found, expected, case):
    for name, block in case.blocks.items():
        # Fits stop where what is left to gain is small beside the noise.
        noise = np.nanstd(block - expected[name])
        assert np.std(found[name] - expected[name]) < 0.1 * noise, (name, case.model)


@pytest.fixture(
    params=range(int(os.environ.get("CMTF_COMBINATIONS", 30))), scope="module"
)
def solved(request):
    case = Case.draw(request.param)
    return case, case.fitted(), request.param


def test_r2_follows_its_formula_and_every_method_works(solved):
    case, model, _ = solved
    for name, found in predictions(model).items():
        X, W = case.blocks[name], case.weights.get(name, 1)
        base = best_offsets(X, model.offsets, W)
        if name in model.decomposition_.links and model.offsets == "modes":
            base = poisson_offsets(X, W)
        r2 = 1 - np.nansum(W * (X - found) ** 2) / np.nansum(W * (X - base) ** 2)
        assert model.r2_[name] == pytest.approx(r2, abs=1e-3)
        assert model.component_r2_[name].sum() == pytest.approx(model.r2_[name])
    assert model.r2_["X"] > 0.9
    assert model.score(case.data) > 0.5
    assert np.isfinite(model.impute(case.data).blocks["X"]).all()
    if model.offsets == "features":  # they have taken all that they can
        rows = model.factors_["sample"]
        assert (
            abs(rows.min(0) if model.nonnegative is True else rows.mean(0)).max() < 1e-9
        )


def poisson_offsets(X, W):
    """Return the best product of row and column effects, by proportional fitting."""
    base = np.ones(X.shape)
    for axis in [0, 1] * 50:
        base *= (W * X).sum(axis, keepdims=True) / (W * base + 1e-12).sum(
            axis, keepdims=True
        )
    return base


def test_storage_changes_nothing(solved):
    case, model, seed = solved
    X = case.blocks["X"]
    if seed % 5 == 0:
        dask = pytest.importorskip("dask")
        stored = pytest.importorskip("dask.array").from_array(X, (12, 10, 8))
        with dask.config.set(scheduler="synchronous"):
            other = replace(case, blocks=case.blocks | {"X": stored}).fitted()
    else:
        cells = np.nonzero(~np.isnan(X))
        absent = "missing" if np.isnan(X).any() or seed % 2 else "zero"
        stored = SparseBlock(cells, X[cells], X.shape, absent=absent)
        other = replace(case, blocks=case.blocks | {"X": stored}).fitted()
    assert_alike(predictions(other), predictions(model), case)
    assert other.r2_ == pytest.approx(model.r2_, abs=2e-3)


def test_the_order_of_the_samples_and_the_units_change_nothing(solved):
    case, model, seed = solved
    rng = np.random.default_rng(seed)
    order, has_counts = rng.permutation(SIZES["sample"]), model.decomposition_.links
    units = dict.fromkeys(MODES, 1 if has_counts else 1e4)
    if model.block_weights == "feature_noise" and not (
        model.offsets == "modes" or model.fixed
    ):
        units["X"] = 10 ** rng.uniform(-3, 3, (SIZES["marker"], 1))
    blocks = {name: (units[name] * X)[order] for name, X in case.blocks.items()}
    weights = {name: W[order] for name, W in case.weights.items()}
    other = predictions(replace(case, blocks=blocks, weights=weights).fitted())
    found = {name: other[name][np.argsort(order)] / units[name] for name in MODES}
    assert_alike(found, predictions(model), case)


def test_a_warm_start_stays_put(solved):
    case, model, _ = solved
    warm = copy.copy(model).set_params(warm_start=True).fit(case.data).fit(case.data)
    assert_alike(predictions(warm), predictions(model), case)
    assert_allclose(warm.weights_["X"], model.weights_["X"], rtol=0.02)
