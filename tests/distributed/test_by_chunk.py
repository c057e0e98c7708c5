"""New samples are solved for on the workers, and only scores and sums come back."""

import os
import pickle
import platform
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import completion_scorer

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_answers_are_those_in_memory_and_no_equations_come_back(loss, weighted):
    shapes, rank = [(300, 12, 9), (300, 10)], 6
    data = make_coupled(shapes, n_components=rank, missing=0.3, random_state=0)[0]
    tensor, matrix = data.blocks.values()
    matrix[:120] = np.nan  # so that a whole chunk lacks it
    weights = {"block0": np.linspace(1, 2, 300)[:, None, None]} if weighted else None
    whole = CoupledDataset([tensor, matrix], weights=weights)
    lazy = CoupledDataset(
        [da.from_array(tensor, (110, -1, -1)), matrix], weights=weights
    )
    model, sizes = CMTF(rank, loss=loss, offsets="modes", tol=1e-4).fit(whole), []

    def scheduler(*arguments, **options):
        result = dask.get(*arguments, **options)
        sizes.append(len(pickle.dumps(result)))
        return result

    with dask.config.set(scheduler=scheduler):
        scores = model.transform(lazy)
        assert len(sizes) == 1 and sizes[0] < 2 * scores.nbytes
        assert_allclose(scores, model.transform(whole), atol=1e-6)
        assert completion_scorer(model, lazy) == pytest.approx(
            completion_scorer(model, whole)
        )
        assert len(sizes) == 2 and sizes[1] < scores.nbytes / 2
        assert model.score(lazy) == pytest.approx(model.score(whole))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's allocator")
def test_a_task_reuses_memory_under_dasks_setting_and_then_restores_it():
    code = """
import resource, numpy as np
from cmtf_sklearn._blocks.chunked.allocator import reusing_memory

def faults(cells):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(cells)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    within = faults(2**18)
print(within, faults(3 * 2**17))
"""
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    within, after = map(int, printed.split())
    assert within < after / 10
