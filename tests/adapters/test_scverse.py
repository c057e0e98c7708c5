"""AnnData and MuData."""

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
