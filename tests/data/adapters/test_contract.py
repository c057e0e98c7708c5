"""The contract that every adapter passes, and one fit from every container."""

import io
import pickle
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._data.adapters import ADAPTERS, adapter_for
from cmtf_sklearn._data.containers import as_dataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.preprocessing import BlockScaler

need = pytest.importorskip


def columns_of(frame, ids="sample"):
    return {ids: list(frame.index)} | {name: frame[name].to_numpy() for name in frame}


def entries(frame):
    cells = np.nonzero(frame.notna().to_numpy())
    return SparseBlock(cells, frame.to_numpy()[cells], frame.shape, absent="missing")


def data_array(frame):
    coords = {"sample": list(frame.index), "feature": list(frame)}
    return need("xarray").DataArray(frame.to_numpy(), coords)


def annotated(frame, convert=np.asarray):
    return need("anndata").AnnData(convert(frame.to_numpy()), frame[[]], frame.T[[]])


def modalities(frames, convert=np.asarray):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return need("mudata").MuData(
            {n: annotated(f, convert) for n, f in frames.items()}
        )


def by_brackets(container, rows):
    return container[rows]


def by_position(container, rows):
    return container.iloc[rows]


def by_name(container, rows):
    return container.isel(sample=rows)


def in_arrow(table, rows):
    return table.take(np.arange(len(table))[rows])


def pickled(container, path):
    return pickle.loads(pickle.dumps(container))


def through(write, read):
    """Return a trip through a file, given the names of a writer and a reader."""

    def function(name):
        module, _, attribute = name.rpartition(".")
        return getattr(need(module), attribute)

    def trip(container, path):
        if "." in write:
            function(write)(container, path)
        else:
            getattr(container, write)(path)
        return function(read)(path)

    return trip


def through_npz(matrix, path):
    scipy.sparse.save_npz(file := io.BytesIO(), matrix)
    return scipy.sparse.load_npz(io.BytesIO(file.getvalue()))


#: How to make each container of a DataFrame, whether it keeps labels and holes, how
#: its users select rows, and how they save it.
Kind = namedtuple(
    "Kind",
    "make labelled holes rows saved",
    defaults=[True, True, by_brackets, pickled],
)
PANDAS = {"rows": by_position, "saved": through("to_parquet", "pandas.read_parquet")}
ARROW = {
    "rows": in_arrow,
    "saved": through("pyarrow.parquet.write_table", "pyarrow.parquet.read_table"),
}
H5AD = through("write_h5ad", "anndata.read_h5ad")
H5MU = through("write_h5mu", "mudata.read_h5mu")
CSR = scipy.sparse.csr_matrix
KINDS = {
    "pandas": Kind(lambda f: f, **PANDAS),
    "pandas, ids in a column": Kind(lambda f: pd.DataFrame(columns_of(f)), **PANDAS),
    "pandas, nullable": Kind(lambda f: f.astype("Float64"), **PANDAS),
    "polars": Kind(
        lambda f: need("polars").DataFrame(columns_of(f), nan_to_null=True),
        saved=through("write_parquet", "polars.read_parquet"),
    ),
    "arrow": Kind(lambda f: need("pyarrow").table(columns_of(f)), **ARROW),
    "arrow, from pandas": Kind(lambda f: need("pyarrow").Table.from_pandas(f), **ARROW),
    "arrow, ids in a dictionary": Kind(
        lambda f: need("pyarrow").table(
            columns_of(f) | {"sample": pd.Categorical(f.index)}
        ),
        **ARROW,
    ),
    "DataArray": Kind(
        data_array, rows=by_name, saved=through("to_netcdf", "xarray.load_dataarray")
    ),
    "Dataset": Kind(
        lambda f: data_array(f).to_dataset(name="X"),
        rows=by_name,
        saved=through("to_netcdf", "xarray.load_dataset"),
    ),
    "AnnData": Kind(annotated, saved=H5AD),
    "AnnData, sparse": Kind(lambda f: annotated(f, CSR), holes=False, saved=H5AD),
    "MuData": Kind(lambda f: modalities({"X": f}), saved=H5MU),
    "MuData, sparse": Kind(
        lambda f: modalities({"X": f}, CSR), holes=False, saved=H5MU
    ),
    "numpy": Kind(lambda f: f.to_numpy(), False),
    "masked": Kind(lambda f: np.ma.masked_invalid(f.to_numpy()), False),
    "dask": Kind(lambda f: need("dask.array").from_array(f.to_numpy(), 7), False),
    "torch": Kind(lambda f: need("torch").tensor(f.to_numpy()), False),
    "scipy": Kind(
        lambda f: scipy.sparse.csc_array(f.to_numpy()), False, False, saved=through_npz
    ),
    "COO": Kind(lambda f: need("sparse").COO(f.to_numpy(), fill_value=np.nan), False),
    "GCXS": Kind(lambda f: need("sparse").GCXS(f.to_numpy()), False, False),
    "SparseBlock": Kind(
        entries, False, rows=lambda b, rows: CoupledDataset([b])[rows].blocks["block0"]
    ),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning:mudata", "ignore:numpy.ndarray size changed"
)


def frames_of(holes, seed=0):
    data, _ = make_coupled(
        {"X": (14, 6), "Y": (14, 5)},
        n_components=2,
        missing=0.1 * holes,
        random_state=seed,
    )
    return {
        name: pd.DataFrame(
            block,
            pd.Index([f"s{i}" for i in range(14)], dtype=object),
            pd.Index([f"{name}{j}" for j in range(block.shape[1])], dtype=object),
        )
        for name, block in data.blocks.items()
    }


def as_frame(container):
    data = as_dataset(container)
    (storage,) = data._storages.values()
    labels = (data.labels.get(mode) for mode in data.modes[storage.name])
    return pd.DataFrame(np.asarray(storage.with_nan()), *labels)


def assert_holds(container, frame, labelled):
    found = as_frame(container)
    assert_allclose(found, frame, atol=1e-6)
    if labelled:
        assert (list(found.index), list(found)) == (list(frame.index), list(frame))


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def test_every_adapter_is_tried():
    frame = frames_of(False)["X"]
    tried = {adapter_for(kind.make(frame)) for kind in KINDS.values()}
    # These hold no matrix. Runs are tried in test_runs.py.
    others = frame.index, need("pyarrow").array([1]), [frame, frame[:3]]
    assert tried | set(map(adapter_for, others)) == set(ADAPTERS)


@pytest.mark.slow
def test_an_adapter_reads_and_gives_back(kind):
    frame = frames_of(kind.holes)["X"]
    given, plain = kind.make(frame.copy()), CMTF().fit(frame)
    assert_holds(given, frame, kind.labelled)
    model = pickle.loads(pickle.dumps(CMTF().fit(given)))
    scores = model.transform(given)
    assert_allclose(scores, plain.transform(frame), atol=1e-6)
    assert model.score(given) == pytest.approx(plain.score(frame))
    back = as_frame(model.inverse_transform(scores))
    assert_allclose(back, plain.inverse_transform(scores), atol=1e-6)

    filled = model.impute(given)
    assert_holds(filled, plain.impute(frame), kind.labelled)
    assert type(filled) is (
        np.ndarray if isinstance(given, SparseBlock) else type(given)
    )
    scaler = BlockScaler(center=kind.holes)
    scaled = scaler.fit_transform(given)
    assert type(scaled) is type(given)
    assert_holds(
        scaled, BlockScaler(center=kind.holes).fit_transform(frame), kind.labelled
    )
    assert_holds(scaler.inverse_transform(scaled), frame, kind.labelled)
    assert_holds(given, frame, kind.labelled)  # nothing was written to it


def test_an_adapter_refuses_what_is_infinite(kind):
    frame = frames_of(False)["X"]
    frame.iloc[2, 3] = np.inf
    if kind is KINDS["masked"]:
        frame = frame * 1j
    with pytest.raises(ValueError, match=r"inf|omplex"):
        CMTF().fit(kind.make(frame))


def test_pandas_output_has_the_samples_labels(kind):
    frame = frames_of(kind.holes)["X"]
    scores = CMTF().set_output(transform="pandas").fit_transform(kind.make(frame))
    assert_array_equal(scores.index, frame.index if kind.labelled else range(14))


def notes_on(container):
    """Return a container's type, and all that it holds besides its values."""
    if hasattr(container, "obsmap"):
        return [notes_on(each) for each in container.mod.values()]
    if hasattr(container, "var_names"):
        return container.obs.to_dict(), container.var.to_dict(), container.X.dtype
    if hasattr(container, "indexes"):
        return container.attrs, {
            n: c.values.tolist() for n, c in container.coords.items()
        }
    if isinstance(container, pd.DataFrame):
        ids = container.dtypes.get("sample")
        return container.index.tolist(), container.index.dtype, list(container), ids
    return getattr(container, "schema", None)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["filtered", "sliced", "filtered and saved"])
def test_some_rows_give_what_the_plain_array_gives(kind, change, tmp_path):
    frame = frames_of(kind.holes)["X"]
    rows = slice(3, 13) if change == "sliced" else np.flatnonzero(np.arange(14) % 4)
    whole, frame, array = kind.make(frame), frame.iloc[rows], frame.to_numpy()[rows]
    given = kind.rows(whole, rows)
    if "saved" in change:
        given = given.copy() if hasattr(given, "is_view") else given
        given = kind.saved(given, str(tmp_path / "file.h5mu"))
    model, plain = CMTF().fit(given), CMTF().fit(array)
    scores = model.set_output(transform="pandas").transform(given)
    assert_allclose(scores, plain.transform(array), atol=1e-6)
    assert_array_equal(
        scores.index, frame.index if kind.labelled else range(len(frame))
    )
    assert_allclose(model.transform(whole).iloc[rows], scores, atol=1e-6)
    assert model.score(given) == pytest.approx(plain.score(array))
    assert_allclose(
        model.transform(model.inverse_transform(scores.to_numpy())),
        plain.transform(plain.inverse_transform(scores.to_numpy())),
        atol=1e-6,
    )

    scaler = BlockScaler(center=False)
    for found, expected in (
        (model.impute(given), plain.impute(array)),
        (scaler.fit_transform(given), scaler.fit_transform(array)),
    ):
        assert notes_on(found) == notes_on(given)
        if "saved" in change:
            found = kind.saved(found, str(tmp_path / "result.h5mu"))
        assert_holds(
            found, pd.DataFrame(expected, frame.index, frame.columns), kind.labelled
        )


@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name].labelled])
def test_labels_that_new_data_lack_are_missing(Estimator, name):
    kind, frame = KINDS[name], frames_of(KINDS[name].holes)["X"]

    def make(frame):
        given = kind.make(frame)
        # A bare table must have all its columns, as scikit-learn demands.
        return CoupledDataset([given]) if adapter_for(given).is_table else given

    some, fitted = ["X4", "X0", "X2"], frame.iloc[:, :5]
    model, plain = Estimator().fit(make(fitted)), Estimator().fit(fitted)
    holed = frame[some].reindex(columns=fitted.columns)
    given = make(frame[some])
    assert_allclose(model.transform(given), plain.transform(holed), atol=1e-6)
    assert model.score(given) == pytest.approx(plain.score(holed))
    assert_holds(model.impute(given), plain.impute(holed)[some], True)

    new = frame.iloc[4:, [5, 1]]
    found, expected = model.extend(make(new)), plain.extend(new)
    (block,) = found.modes
    assert_allclose(found.reconstruct(block), expected.reconstruct("block0"), atol=1e-6)


def model_by_label(data, frames):
    fit, tables = CMTF(tol=1e-12).fit(data).decomposition_, {}
    for name, frame in frames.items():
        rows, columns = (fit.labels[mode] for mode in fit.modes[name])
        rows = [row if isinstance(row, str) else f"s{sum(row)}" for row in rows]
        table = pd.DataFrame(fit.reconstruct(name), rows, columns)
        tables[name] = table.loc[frame.index, frame.columns]
    return pd.concat(tables.values(), axis=1)


def with_levels(frame, rng):
    """Label sample 13 as (ten=10, one=3), with the levels in any order."""
    numbers = np.array([int(label[1:]) for label in frame.index])
    levels = [numbers // 10 * 10, numbers % 10]
    index = pd.MultiIndex.from_arrays(levels, names=["ten", "one"])
    return frame.set_axis(index.reorder_levels(rng.permutation(2).tolist()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_container_in_any_order_gives_the_same_fit_by_label(seed):
    rng, frames = np.random.default_rng(seed), frames_of(True, seed % 3)
    expected = model_by_label(CoupledDataset(frames), frames)
    modes = {name: ("sample", f"{name}_1") for name in frames}

    def shuffled():
        return {
            name: frames[name]
            .sample(frac=1, random_state=rng)
            .sample(frac=1, axis=1, random_state=rng)
            for name in rng.permutation(list(frames)).tolist()
        }

    def one_of(*names):
        return KINDS[rng.choice(names)].make

    def long(frame, name):
        rows = (
            frame.rename_axis("sample")
            .reset_index()
            .melt("sample", var_name=f"{name}_1")
        )
        columns = rows.sample(frac=1, random_state=rng).to_dict("list")
        makers = pd.DataFrame, need("polars").DataFrame, need("pyarrow").table
        return makers[rng.integers(3)](columns)

    tables = "pandas", "pandas, ids in a column", "polars", "arrow"
    blocks = *tables, "DataArray", "AnnData"
    arrays = {n: data_array(f).rename(feature=f"{n}_1") for n, f in shuffled().items()}
    datasets = [
        CoupledDataset({n: one_of(*blocks)(f) for n, f in shuffled().items()}),
        CoupledDataset({n: with_levels(f, rng) for n, f in shuffled().items()}),
        CoupledDataset.from_frames(
            {n: one_of(*tables)(f) for n, f in shuffled().items()}, modes=modes
        ),
        CoupledDataset.from_frames(
            {n: with_levels(f, rng) for n, f in shuffled().items()}, modes=modes
        ),
        CoupledDataset.from_frames(
            {n: long(f, n) for n, f in shuffled().items()},
            modes=modes,
            values=dict.fromkeys(frames, "value"),
        ),
        CoupledDataset.from_xarray(
            need("xarray").merge([a.rename(n) for n, a in arrays.items()], join="outer")
        ),
        CoupledDataset.from_mudata(modalities(shuffled())),
    ]
    for data in datasets:
        assert_allclose(model_by_label(data, frames), expected, atol=1e-4)

    first, second = shuffled().values()
    with pytest.raises(ValueError, match="in which order a block without labels is"):
        CoupledDataset([first, second, second.to_numpy()])
