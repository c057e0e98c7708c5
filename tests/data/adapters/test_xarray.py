import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from numpy.testing import assert_array_equal

from cmtf_sklearn import CoupledDataset, SparseBlock
from cmtf_sklearn._data.containers import as_container, as_dataset, give_back


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    assay = xr.DataArray(
        rng.random((3, 2, 4)),
        {"subject": ["b", "c", "a"], "day": pd.date_range("2024-01-01", periods=2)},
        ("subject", "day", "probe"),
        attrs={"unit": "mg"},
    )
    blood = xr.DataArray(rng.random((2, 2)), {"subject": ["d", "a"], "marker": [0, 1]})
    joined = xr.merge([assay.rename("assay"), blood.rename("blood")], join="outer")
    return joined.assign_coords(age=("subject", [30, 40, 50, 60]))


def test_variables_are_blocks_and_coordinates_are_labels(study):
    data = CoupledDataset.from_xarray(study)
    assert data.modes == {name: study[name].dims for name in ("assay", "blood")}
    assert list(data.labels) == ["subject", "day", "marker"]
    assert data.labels["subject"].tolist() == ["a", "b", "c", "d"]
    assert data.masks["blood"].all(axis=1).tolist() == [True, False, False, True]
    xr.testing.assert_equal(data.to_xarray(), study.drop_vars("age"))


def test_the_sample_mode_survives_a_round_trip(study):
    data = CoupledDataset.from_xarray(study, sample_mode="probe")
    assert CoupledDataset.from_xarray(data.to_xarray()).sample_mode == "probe"


def test_dask_stays_lazy_both_ways(study):
    runs = []
    with Callback(start=runs.append):
        back = CoupledDataset.from_xarray(study.chunk(subject=2))[1:].to_xarray()
    assert not runs
    assert_array_equal(back["assay"].data.compute(), study["assay"][1:])


def test_a_repeated_mode_survives_a_round_trip():
    graph = SparseBlock(([0], [1]), [5], (2, 2), absent="zero")
    data = CoupledDataset(
        {"G": graph}, modes={"G": ("id", "id")}, labels={"id": ["p", "q"]}
    )
    labelled = data.to_xarray()
    assert labelled["G"].sel({"id": "p", "id'": "q"}) == 5
    assert CoupledDataset.from_xarray(labelled).modes == data.modes
    turned = CoupledDataset.from_xarray(labelled.isel({"id'": [1, 0]}))
    assert_array_equal(turned.blocks["G"], graph.to_dense())


def test_a_stacked_dimension_is_labelled_by_tuples(study):
    data = CoupledDataset.from_xarray(study.stack(cell=("marker", "probe")))
    assert data.labels["cell"][1] == (0, 1)
    assert data.to_xarray().sizes["cell"] == 8


def double(variable):
    return variable.copy(data=2 * variable.data)


def test_containers_come_back_with_their_coordinates_and_attributes(study):
    for given in (study, study["assay"]):
        back = give_back(as_dataset(given * 2), like=given)
        xr.testing.assert_identical(
            back,
            given.assign({n: double(v) for n, v in given.items()})
            if given is study
            else double(given),
        )
    back = as_container(as_dataset(study["assay"]), "dataarray")
    xr.testing.assert_equal(back, study["assay"].drop_vars("age"))


def test_bad_datasets(study):
    with pytest.raises(TypeError, match=r"xarray\.Dataset, not DataArray"):
        CoupledDataset.from_xarray(study["assay"])
    with pytest.raises(ValueError, match=r"set_coords\('age'\)"):
        CoupledDataset.from_xarray(study.reset_coords("age"))
    with pytest.raises(ValueError, match="label 'a' twice"):
        CoupledDataset.from_xarray(study.assign_coords(subject=list("abca")))
    with pytest.raises(ValueError, match="'marker' has an empty label"):
        CoupledDataset.from_xarray(study.assign_coords(marker=[1, np.nan]))
    with pytest.raises(ValueError, match="'gene' has the name of a mode"):
        CoupledDataset({"gene": [[1]]}, modes=[("id", "gene")]).to_xarray()


def test_without_xarray_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        CoupledDataset([[[1.0]]]).to_xarray()
