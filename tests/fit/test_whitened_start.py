"""The start that leaves out spare components under a noise level for each feature."""

import numpy as np
import pytest

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._fit import procedure


@pytest.mark.parametrize("weak, rank, is_short", [(0, 4, True), (0.07, 5, False)])
def test_it_stops_at_the_elbow_only_if_noise_alone_is_left(
    monkeypatch, weak, rank, is_short
):
    rng, verdicts, test = np.random.default_rng(0), [], procedure.leaves_only_noise
    monkeypatch.setattr(
        procedure,
        "leaves_only_noise",
        lambda *given: verdicts.append(test(*given)) or verdicts[-1],
    )
    scores = rng.normal(size=(120, 5)) * [1, 1, 1, 1, weak]
    blocks = [
        rng.normal(scores @ rng.normal(size=(5, n)), rng.uniform(0.2, 0.6, n)) + 7
        for n in (400, 300)
    ]
    model = CMTF(12, offsets="features", block_weights="feature_noise")
    assert model.fit(CoupledDataset(blocks)).n_components_ >= rank
    assert verdicts == [is_short]
    assert model.n_components_ == rank or not is_short
