"""The estimators' methods and fitted attributes, against naive computations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import TruncatedSVD
from sklearn.exceptions import NotFittedError

from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import completion_scorer, factor_match_score

pytestmark = pytest.mark.filterwarnings("error")

masked_or_not = pytest.mark.parametrize("missing", [0, 0.3])


def naive_block(model, name, **replaced):
    """Sum a block's outer products, with some factors replaced."""
    factors = [(model.factors_ | replaced)[m] for m in model.decomposition_.modes[name]]
    axes = "ijkl"[: len(factors)]
    rule = ",".join(f"{axis}r" for axis in axes) + f",r->{axes}"
    return np.einsum(rule, *factors, model.weights_[name])


def naive_rows(model, blocks):
    """Regress each sample, on the first axis of its blocks, on the loadings."""
    rank, rows = model.n_components, []
    roots = {name: np.sqrt(model.block_weights_[name]) for name in blocks}
    design = np.hstack(
        [
            roots[b] * naive_block(model, b, A=np.eye(rank)).reshape(rank, -1)
            for b in blocks
        ]
    ).T
    for x in np.hstack([roots[b] * v.reshape(len(v), -1) for b, v in blocks.items()]):
        seen = ~np.isnan(x)
        rows.append(np.linalg.lstsq(design[seen], x[seen], rcond=None)[0])
    return np.array(rows)


def scale(model, names="XY"):
    return np.sqrt(sum(model.block_weights_[b] * model.weights_[b] ** 2 for b in names))


def subset(data, names, **changed):
    return CoupledDataset(
        {name: changed.get(name, data.blocks[name]) for name in names},
        modes={name: data.modes[name] for name in names},
        sample_mode=data.sample_mode,
    )


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


# What a fit finds


@masked_or_not
def test_defaults_reconstruct_exact_data(Estimator, planted, layout, missing):
    data, truth = planted(layout, noise=0, missing=missing)
    model = Estimator(3).fit(data)
    for name in data.blocks:
        assert relative_error(naive_block(model, name), truth.reconstruct(name)) < 1e-5
    assert factor_match_score(truth, model) > 0.9999


@masked_or_not
def test_loss_and_r2_are_the_papers(Estimator, planted, layout, missing):
    data, _ = planted(layout, missing=missing)
    model = Estimator(3, alpha=0).fit(data)
    errors = {
        name: np.nansum((block - naive_block(model, name)) ** 2)
        for name, block in data.blocks.items()
    }
    assert model.loss_ == pytest.approx(sum(errors.values()) / 2, rel=1e-9)
    assert model.r2_ == pytest.approx(
        {b: 1 - errors[b] / np.nansum(data.blocks[b] ** 2) for b in errors}, rel=1e-9
    )
    curve = model.loss_curve_
    assert curve.shape == (model.n_iter_,)
    assert curve[-1] == model.loss_
    assert (np.diff(curve) <= 0).all()
    assert model.stop_reason_ in ("tol", "gtol")


@masked_or_not
def test_standard_form(Estimator, planted, layout, missing):
    data, truth = planted(layout, missing=missing)
    model = Estimator(3).fit(data)
    assert model.factors_ is model.decomposition_.factors
    assert model.weights_ is model.decomposition_.weights
    assert model.decomposition_.modes == data.modes
    assert factor_match_score(truth, model) > 0.85
    assert (np.diff(scale(model, data.blocks)) < 0).all()
    signed = set()
    for mode, factor in model.factors_.items():
        assert_allclose(np.linalg.norm(factor, axis=0), 1)
        if (factor[abs(factor).argmax(axis=0), range(3)] < 0).any():
            signed.add(mode)
    assert "A" not in signed
    for name, modes in data.modes.items():
        others = set().union(*(m for b, m in data.modes.items() if b != name))
        if set(modes) - others:
            assert len(signed & set(modes)) <= 1
            assert (model.weights_[name] > 0).all()
        else:
            assert not signed & set(modes)


def test_the_start_leaves_no_trace_in_signs_or_order(
    Estimator, planted, layout, assert_same_factors
):
    data, truth = planted(layout)
    # The same model: each block gets an even number of changes of sign.
    order, flips = [2, 0, 1], np.array([-1, 1, -1])
    disguised = CoupledFactors(
        {mode: 2 * flips * f[:, order] for mode, f in truth.factors.items()},
        truth.modes,
        {
            b: w[order] / (2 * flips) ** len(truth.modes[b])
            for b, w in truth.weights.items()
        },
    )
    first, second = (Estimator(3, init=each).fit(data) for each in (truth, disguised))
    assert_same_factors(first, second, atol=1e-6)


def test_a_graph_can_have_a_negative_weight(Estimator, planted):
    data, truth = planted("figure1", noise=0)
    model = Estimator(3).fit(data)
    assert_allclose(model.weights_["Z"], truth.weights["Z"], rtol=1e-4)


def test_no_training_data_is_kept(Estimator):
    data, _ = make_coupled(missing=0.2, random_state=0)
    model = Estimator(3, n_init=2, verbose=1, random_state=0).fit(data)
    own = sum(f.nbytes for f in model.factors_.values()) + model.loss_curve_.nbytes
    counts = sum(8 * sum(block.shape) for block in data.blocks.values())
    # Each entry of a factor has a variance, and each index of a block has a count.
    assert len(pickle.dumps(model)) < 2 * own + counts + 4000
    for array in (*model.factors_.values(), *model.weights_.values()):
        assert array.base is None


@pytest.mark.parametrize(
    "method", ["transform", "inverse_transform", "impute", "score"]
)
def test_methods_need_a_fit(Estimator, pair, method):
    with pytest.raises(NotFittedError):
        getattr(Estimator(), method)(pair[1])
    assert not hasattr(Estimator(), "factors_")


# transform


@masked_or_not
@pytest.mark.parametrize("names", ["XY", "X", "Y"])
def test_transform_is_least_squares(Estimator, planted, names, missing):
    model = Estimator(3, alpha=0, block_weights={"Y": 4}).fit(planted()[0])
    data, _ = planted(noise=0.3, missing={"X": missing, "Y": missing / 10})
    new = subset(data[:7], names)
    expected = naive_rows(model, new.blocks) * scale(model)
    assert_allclose(model.transform(new), expected, atol=1e-8)


@masked_or_not
def test_transform_agrees_with_the_fit(Estimator, planted, layout, missing):
    data, _ = planted(layout, noise=0.3, missing=missing)
    model = Estimator(3)
    scores = model.fit_transform(data)
    assert_array_equal(scores, model.transform(data))
    assert relative_error(scores, model.factors_["A"] * scale(model)) < 1e-3


@pytest.mark.parametrize("alpha", [0, 0.05])
def test_transform_keeps_the_fits_penalty(Estimator, planted, alpha):
    data, _ = planted(noise=0.3, missing=0.3)
    model = Estimator(3, alpha=alpha, block_weights="balanced").fit(data)
    assert (
        relative_error(model.transform(data), model.factors_["A"] * scale(model)) < 1e-3
    )


@masked_or_not
def test_a_row_depends_on_its_sample_alone(Estimator, planted, missing):
    data, _ = planted("scenario3", missing={"Y": missing})
    model = Estimator(3).fit(data)
    alone = np.vstack([model.transform(data[[row]]) for row in range(len(data))])
    assert_allclose(alone, model.transform(data), atol=1e-10)
    assert_allclose(model.transform(data[[4, 4, 0]]), alone[[4, 4, 0]], atol=1e-10)


@pytest.mark.parametrize(("alpha", "tolerance"), [(0, 1e-6), ("auto", 0.02)])
def test_one_matrix_is_scored_as_by_the_svd(Estimator, alpha, tolerance):
    data, _ = make_coupled([(30, 12)], weights={"block0": [9, 5, 2]}, random_state=0)
    X = data.blocks["block0"]
    expected = TruncatedSVD(3, algorithm="arpack", random_state=0).fit_transform(X)
    scores = Estimator(3, alpha=alpha).fit_transform(X)
    scores *= np.sign((scores * expected).sum(axis=0))
    assert relative_error(scores, expected) < tolerance


def test_leaving_a_block_out_is_as_if_it_were_missing(Estimator, planted):
    data, _ = planted("scenario3")
    model = Estimator(3).fit(data)
    blank = subset(data, "XYZ", X=data.blocks["X"] * np.nan)
    assert_allclose(model.transform(blank), model.transform(subset(data, "Y")))
    assert model.score(blank) == pytest.approx(model.score(subset(data, "Y")))
    assert_array_equal(model.transform(subset(data, "XY")), model.transform(data))


@pytest.fixture
def customers(planted):
    """Figure 1 with the customers as samples: the last axis, and both of a graph."""
    data, _ = planted("figure1")
    return CoupledDataset(data.blocks, modes=data.modes, sample_mode="C")


def test_a_graph_of_the_samples_has_no_say(Estimator, customers):
    model = Estimator(3).fit(customers)
    scores = model.transform(customers)
    assert relative_error(scores, model.factors_["C"] * model.weights_["X"]) < 0.05
    for other in (
        subset(customers, "X"),
        subset(customers, "XYZ", Z=np.ones_like(customers.blocks["Z"])),
    ):
        assert_array_equal(model.transform(other), scores)
        assert model.score(other) == model.score(customers)
    assert_allclose(model.transform(customers[2:5]), scores[2:5])
    assert model.inverse_transform(scores[:3]).blocks["Z"].shape == (3, 3)
    with pytest.raises(ValueError, match=r"\['Z'\].*'C' exactly once"):
        model.transform(subset(customers, "Z"))


@masked_or_not
@pytest.mark.parametrize("mode", "BCV")
def test_sample_mode_on_any_axis(Estimator, planted, mode, missing):
    data, _ = planted(missing=missing)
    data = CoupledDataset(data.blocks, modes=data.modes, sample_mode=mode)
    model = Estimator(3).fit(data)
    weights = model.weights_["Y" if mode == "V" else "X"]
    assert model.sample_mode_ == mode
    assert relative_error(model.transform(data), model.factors_[mode] * weights) < 1e-3
    assert model.score(data[:3]) > 0.9


# inverse_transform and impute


def test_inverse_transform_gives_the_models_blocks(Estimator, planted, layout):
    data, _ = planted(layout)
    model = Estimator(3, block_weights="balanced").fit(data)
    scores = np.random.default_rng(0).standard_normal((4, 3))
    back = model.inverse_transform(scores)
    assert (back.modes, back.sample_mode, len(back)) == (data.modes, "A", 4)
    for name, block in back.blocks.items():
        assert_allclose(block, naive_block(model, name, A=scores / scale(model)))
    with pytest.raises(ValueError, match=r"2 columns.*3 components"):
        model.inverse_transform(scores[:, :2])


def test_impute_fills_only_what_is_missing(Estimator, planted, layout):
    data, _ = planted(layout, missing=0.3)
    model = Estimator(3).fit(data[:15])
    new = data[15:]
    filled, rows = model.impute(new), model.transform(new) / scale(model)
    for name, block in new.blocks.items():
        seen = new.masks[name]
        assert np.isnan(block[~seen]).all()
        assert filled.masks[name].all()
        assert_array_equal(filled.blocks[name][seen], block[seen])
        expected = naive_block(model, name, A=rows)
        assert_allclose(filled.blocks[name][~seen], expected[~seen])


def as_xarray(X):
    coords = {"id": [f"s{i}" for i in range(len(X))], "gene": list("dcba")}
    return xr.DataArray(X, coords, ("id", "gene"), name="Y", attrs={"unit": "mg"})


# How to wrap a matrix, and how to get it back.
CONTAINERS = {
    "array": (np.asarray, np.asarray),
    "frame": (lambda X: as_xarray(X).to_pandas(), pd.DataFrame.to_numpy),
    "dataarray": (as_xarray, xr.DataArray.to_numpy),
    "xarray": (lambda X: as_xarray(X).to_dataset(), lambda X: X["Y"].to_numpy()),
    "dataset": (lambda X: CoupledDataset({"Y": X}), lambda X: X.blocks["Y"]),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_kind_of_container_comes_back(Estimator, pair, kind):
    wrap, unwrap = CONTAINERS[kind]
    Y = pair[1]
    Y[[0, 5], [1, 3]] = np.nan
    model = Estimator().fit(wrap(Y))
    scores = model.transform(wrap(Y))
    filled, back = model.impute(wrap(Y)), model.inverse_transform(scores)
    assert type(filled) is type(back) is type(wrap(Y))
    _, loadings = model.factors_.values()
    assert_allclose(unwrap(back), scores @ loadings.T)
    assert_allclose(unwrap(filled), np.where(np.isnan(Y), scores @ loadings.T, Y))
    if kind == "frame":
        pd.testing.assert_frame_equal(filled, wrap(unwrap(filled)))
        assert list(back.columns) == list("dcba")
    elif kind in ("dataarray", "xarray"):
        xr.testing.assert_identical(filled, wrap(unwrap(filled)))
        assert list(back["gene"]) == list("dcba")


def test_impute_of_masked_and_sparse_arrays(Estimator, pair):
    Y = pair[1]
    model, hidden = Estimator().fit(Y), np.eye(*Y.shape, dtype=bool)
    filled = model.impute(np.ma.array(np.where(hidden, 1e9, Y), mask=hidden))
    assert np.ma.isMaskedArray(filled)
    assert not np.ma.is_masked(filled)
    assert_array_equal(filled, model.impute(np.where(hidden, np.nan, Y)))
    sparse = scipy.sparse.csr_array(Y * ~hidden)
    assert type(model.impute(sparse)) is scipy.sparse.csr_array
    assert_array_equal(model.impute(sparse).toarray(), sparse.toarray())


# score


@masked_or_not
def test_score_is_of_hidden_entries(Estimator, planted, missing):
    model = Estimator(3, alpha=0, block_weights={"Y": 3}).fit(planted("scenario3")[0])
    data = planted("scenario3", noise=0.5, missing=missing)[0][:8]
    blocks = subset(data, "XY").blocks
    error = 0
    for fold in range(5):
        # The second axis is the longest of each block's features.
        hidden = {
            name: np.random.RandomState(0).permutation(block.shape[1])[fold::5]
            for name, block in blocks.items()
        }
        seen = {name: block.copy() for name, block in blocks.items()}
        for name in blocks:
            seen[name][:, hidden[name]] = np.nan
        rows = naive_rows(model, seen)
        for name, block in blocks.items():
            residual = block - naive_block(model, name, A=rows)
            error += np.nansum(residual[:, hidden[name]] ** 2)
    share = error / sum(np.nansum(block**2) for block in blocks.values())
    assert model.score(data) == pytest.approx(1 - share)
    assert completion_scorer(model, data) == pytest.approx(-np.sqrt(share))


def test_score_does_not_reward_fitting_noise(Estimator):
    rng = np.random.default_rng(0)
    train, test = rng.standard_normal((2, 60, 10))
    model = Estimator(8, alpha=0).fit(train)
    back = model.inverse_transform(model.transform(test))
    assert relative_error(back, test) < 0.6
    assert model.score(test) < 0


def test_score_is_the_same_on_every_call(Estimator, pair):
    data = CoupledDataset(pair)
    models = [Estimator(random_state=seed).fit(data) for seed in (None, 1)]
    assert len({model.score(data) for model in 2 * models}) == 1


def test_score_of_nothing_is_refused(Estimator, pair):
    model = Estimator().fit(CoupledDataset(pair))
    blank = CoupledDataset([block * np.nan for block in pair])
    for score in (model.score, lambda data: completion_scorer(model, data)):
        with pytest.raises(ValueError, match=r"'block0', 'block1'.*no observed entry"):
            score(blank)


def test_feature_names_out(Estimator, pair):
    names = Estimator().fit(CoupledDataset(pair)).get_feature_names_out()
    assert names.tolist() == [f"{Estimator.__name__.lower()}{i}" for i in range(2)]


def test_a_refit_forgets_the_earlier_input(Estimator, pair):
    model = Estimator().fit(pd.DataFrame(pair[1], columns=list("abcd")))
    model.fit(CoupledDataset(pair))
    assert not hasattr(model, "feature_names_in_")
    assert model.n_features_in_ == 34
    assert isinstance(model.inverse_transform([[1, 1]]), CoupledDataset)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_both_solvers_find_the_same_fit(planted, layout, assert_same_factors, missing):
    data, truth = planted(layout, missing=missing)
    fits = (CMTF(3, solver=s, init=truth, alpha=0).fit(data) for s in ("lbfgs", "ncg"))
    assert_same_factors(*fits, atol=5e-3)
