"""AnnData and MuData."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.preprocessing import BlockScaler

anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:mudata")


def modality(X, rows, prefix):
    obs = pd.DataFrame(index=[f"cell{row}" for row in rows])
    var = pd.DataFrame(index=[f"{prefix}{column}" for column in range(X.shape[1])])
    return anndata.AnnData(X[rows], obs, var)


def study(n_cells=60, n_genes=40):
    """Three kinds of cell. A sixth lack the RNA, and another sixth the protein."""
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=n_cells)
    counts = rng.poisson(5 * np.eye(3)[kinds].repeat(10, axis=1)).astype(float)
    rna = scipy.sparse.csr_matrix(counts)
    rna.resize(n_cells, n_genes)
    protein = rng.normal(5 * np.eye(3)[kinds] @ rng.normal(size=(3, 8)))
    rows, sixth = rng.permutation(n_cells), n_cells // 6
    parts = {"rna": (rna, rows[sixth:]), "protein": (protein, rows[:-sixth][::-1])}
    mdata = mudata.MuData({n: modality(X, own, n) for n, (X, own) in parts.items()})
    return mdata, kinds[[int(name[4:]) for name in mdata.obs_names]]


@pytest.mark.slow
def test_a_search_and_a_clustering_never_make_a_modality_dense():
    mdata, kinds = study(3000, 10_000)
    CMTF(1).fit(mdata)  # which may load Numba
    tracemalloc.start()
    try:
        data = CoupledDataset.from_mudata(mdata)
        steps = make_pipeline(BlockScaler(center=False), CMTF())
        grid, folds = (
            {"cmtf__n_components": [2, 3]},
            KFold(2, shuffle=True, random_state=0),
        )
        search = GridSearchCV(steps, grid, cv=folds).fit(data)
        found = make_pipeline(CMTF(3), KMeans(3, random_state=0)).fit_predict(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(data.blocks["rna"], SparseBlock)
    assert peak < 3000 * 10_000 * 8 / 5
    assert search.best_params_ == {"cmtf__n_components": 3}
    assert data.labels["sample"].tolist() == mdata.obs_names.tolist()
    assert adjusted_rand_score(kinds, found) > 0.95


def test_a_sample_that_a_sparse_modality_lacks_is_missing_and_not_zero(Estimator):
    mdata, _ = study()
    dense = mdata.copy()
    dense.mod["rna"].X = dense.mod["rna"].X.toarray()
    results = []
    for each in (mdata, dense):
        model = Estimator(3, alpha=0, tol=1e-12).fit(each)
        filled = CoupledDataset.from_mudata(model.impute(each)).to_xarray()
        scale = BlockScaler(center=False).fit(each).scale_["rna"]
        results.append([filled["rna"], filled["protein"], model.score(each), scale])
    for first, second in zip(*results, strict=True):
        assert np.isfinite(first).all()
        assert_allclose(first, second, atol=1e-3)


def test_a_mudata_comes_back_with_its_samples_and_annotations():
    mdata, kinds = study()
    mdata.obs["kind"], mdata.obsm["old"] = kinds, np.ones((60, 2))
    scaled = BlockScaler(center=False).fit_transform(mdata)
    for name, mod in mdata.mod.items():
        assert_array_equal(scaled.mod[name].obs_names, mod.obs_names)
    filled = CMTF(3).fit(mdata).impute(mdata)
    assert [mod.n_obs for mod in filled.mod.values()] == [60, 60]
    for each in (scaled, filled):
        assert scipy.sparse.issparse(each.mod["rna"].X)
        assert_array_equal(each.obs["kind"], kinds)
        assert "old" in each.obsm


def column_names(data):
    """Return names that differ by level, or MuData would overwrite its own columns."""
    return [f"{type(data).__name__}_{name}" for name in ("flag", "count", "note")]


def annotate(data, rng):
    """Give an AnnData or a MuData something in every slot."""
    flag, count, note = column_names(data)
    for side, size in (("obs", data.n_obs), ("var", data.n_vars)):
        table = getattr(data, side)
        table[flag], table[count] = rng.random(size) < 0.5, np.arange(size)
        table[note] = [f"n{number}" for number in range(size)]
        getattr(data, f"{side}m")["place"] = rng.random((size, 2))
        getattr(data, f"{side}m")["table"] = table[[flag, note]].copy()
        links = rng.random((size, size)) * (rng.random((size, size)) < 0.1)
        getattr(data, f"{side}p")["links"] = scipy.sparse.csr_matrix(links)
    data.uns["source"] = {"site": "north"}


def assert_kept(found, given):
    flag, count, note = column_names(given)
    assert found.uns["source"] == {"site": "north"}
    for side in ("obs", "var"):
        table, arrays, pairs = (getattr(given, side + end) for end in ("", "m", "p"))
        rows = np.arange(len(table))
        if not table.index.equals(getattr(found, side).index):
            rows = getattr(found, side).index.get_indexer(table.index)
        for name in (flag, count, note):
            assert (
                getattr(found, side)[name].iloc[rows].tolist() == table[name].tolist()
            )
        assert getattr(found, side)[flag].dtype.kind == "b"
        assert_array_equal(getattr(found, f"{side}m")["place"][rows], arrays["place"])
        notes = getattr(found, f"{side}m")["table"][note].iloc[rows]
        assert notes.tolist() == table[note].tolist()
        links = getattr(found, f"{side}p")["links"]
        assert links.nnz == pairs["links"].nnz
        assert_array_equal(links[rows][:, rows].toarray(), pairs["links"].toarray())


@pytest.mark.parametrize("method", ["impute", "scale"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_every_annotation_is_kept_and_can_be_written(method, shuffled, tmp_path):
    mdata, rng = study()[0], np.random.default_rng(0)
    mdata = mdata[rng.permutation(60)].copy() if shuffled else mdata
    for mod in mdata.mod.values():
        mod.raw, mod.layers["counts"] = mod.copy(), mod.X.astype(int)
        annotate(mod, rng)
    annotate(mdata, rng)
    if method == "impute":
        result = CMTF(3).fit(mdata).impute(mdata)
    else:
        result = BlockScaler(center=False).fit_transform(mdata)
    assert_array_equal(result.obs_names, mdata.obs_names)
    assert_kept(result, mdata)
    for name, mod in result.mod.items():
        assert_array_equal(
            np.ravel(result.obsm[name]), mdata.obs_names.isin(mod.obs_names)
        )
        expected = mdata.obs_names[:9].intersection(mod.obs_names)
        assert set(result[:9].mod[name].obs_names) == set(expected)

    result.write_h5mu(tmp_path / "file.h5mu")
    opened = mudata.read_h5mu(tmp_path / "file.h5mu")
    assert_kept(opened, mdata)
    for name, mod in mdata.mod.items():
        assert_kept(opened.mod[name], mod)
        own = opened.mod[name][mod.obs_names]
        assert abs(own.layers["counts"] - mod.layers["counts"]).max() == 0
        assert abs(own.raw.X - mod.X).max() == 0
    gained = ~result.mod["protein"].obs_names.isin(mdata.mod["protein"].obs_names)
    assert gained.sum() == 10 * (method == "impute")
    assert np.isnan(result.mod["protein"].layers["counts"][gained]).all()
    assert result.mod["protein"].obs["AnnData_flag"][gained].isna().all()


@pytest.mark.parametrize("lacking", [["rna"], ["protein"], ["rna", "protein"]])
def test_a_slice_may_leave_a_modality_without_samples(Estimator, lacking):
    mdata = study()[0]
    model = Estimator(3).fit(mdata)
    rows = ~np.all([np.ravel(mdata.obsm[name]) for name in lacking], axis=0)
    part = mdata[rows]
    assert_allclose(model.transform(part), model.transform(mdata)[rows], atol=1e-9)
    found, expected = (
        CoupledDataset.from_mudata(model.impute(each)).to_xarray()
        for each in (part, mdata)
    )
    for name in mdata.mod:
        assert_allclose(found[name], expected[name][rows], atol=1e-9)
    scaled = BlockScaler(center=False).fit(mdata).transform(part)
    assert [m.shape for m in scaled.mod.values()] == [
        m.shape for m in part.mod.values()
    ]
    with pytest.raises(ValueError, match=r"no observed entry|no label .* in common"):
        Estimator(3).fit(part)


def test_a_slice_may_leave_a_modality_without_features():
    mdata = study()[0]
    model, part = CMTF(3).fit(mdata), mdata[:, mdata.mod["rna"].var_names]
    alone = mudata.MuData({"rna": mdata.mod["rna"]})
    rows = mdata.obs_names.get_indexer(alone.obs_names)
    with pytest.warns(UserWarning, match="Nothing is observed"):
        assert_allclose(model.transform(part)[rows], model.transform(alone))
        assert model.impute(part).mod["protein"].n_vars == 0


@pytest.mark.parametrize("offsets", [None, "features"])
def test_a_sparse_modality_may_lack_both_genes_and_cells(Estimator, offsets):
    mdata = study()[0]
    model = Estimator(3, offsets=offsets).fit(mdata)
    rna, results = mdata.mod["rna"][:, ::-2].copy(), []
    for _ in range(2):
        part = mudata.MuData({"rna": rna, "protein": mdata.mod["protein"]})
        data = pickle.loads(pickle.dumps(CoupledDataset.from_mudata(part)))
        filled = model.impute(data).to_xarray()["rna"]
        results.append([model.transform(data), model.score(data), filled])
        rna = anndata.AnnData(
            scipy.sparse.csr_matrix(rna.X).toarray(), rna.obs, rna.var
        )
    for first, second in zip(*results, strict=True):
        assert_allclose(first, second, atol=1e-8)


def test_layers_are_read_in_place_of_x():
    mdata = study()[0]
    expected = CoupledDataset.from_mudata(mdata).to_xarray()
    rna = mdata.mod["rna"]
    rna.layers["double"], rna.X = 2 * rna.X, None
    data = CoupledDataset.from_mudata(mdata, layers={"rna": "double"})
    assert isinstance(data.blocks["rna"], SparseBlock)
    assert_array_equal(data.to_xarray()["rna"], 2 * expected["rna"])
    assert_array_equal(data.to_xarray()["protein"], expected["protein"])
    for layers, match in (
        ({"rna": "logs"}, r"'rna' has no layer 'logs'.*\['double'\]"),
        ({"RNA": "double"}, "Did you mean 'rna'"),
        ("double", "must be a mapping"),
        (None, "without X.*layers"),
    ):
        with pytest.raises((ValueError, TypeError), match=match):
            CoupledDataset.from_mudata(mdata, layers=layers)


def test_an_anndata_of_counts_is_split_and_scaled():
    rna = study()[0].mod["rna"]
    rna.X = rna.X.astype(np.int32)
    search = GridSearchCV(CMTF(), {"n_components": [1, 3]}, cv=2).fit(rna)
    assert search.best_params_ == {"n_components": 3}
    scaled = BlockScaler(center=False).fit_transform(rna)
    assert (scaled.X.data**2).sum() == pytest.approx(rna.n_obs)


@pytest.mark.filterwarnings("ignore:.*not unique", "ignore:.*duplicat")
def test_what_cannot_be_joined_is_refused():
    X = np.ones((6, 2))
    for rows, match in (
        ([0, 0, 1], "'cell0' twice"),
        ([4, 5], "no label .* in common"),
    ):
        mdata = mudata.MuData(
            {"a": modality(X, [0, 1], "a"), "b": modality(X, rows, "b")}
        )
        with pytest.raises(ValueError, match=match):
            CoupledDataset.from_mudata(mdata)
    with pytest.raises(TypeError, match="holds blocks itself"):
        CoupledDataset([mdata])
    with pytest.raises(TypeError, match="needs a MuData"):
        CoupledDataset.from_mudata(mdata.mod["a"])
    with pytest.raises(ValueError, match="without X"):
        CMTF().fit(anndata.AnnData(obs=mdata.obs[[]]))
