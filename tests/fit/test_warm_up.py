"""The first runs of a variational fit."""

import pytest
from sklearn.datasets import load_breast_cancer, load_wine


@pytest.mark.parametrize("load, rank", [(load_wine, 4), (load_breast_cancer, 5)])
def test_weak_components_beside_one_of_a_large_unit_survive(Estimator, load, rank):
    # The singular values have an elbow at this rank, so the start counts as near.
    assert Estimator(rank, offsets="features").fit(load().data).n_components_ == rank
