"""The generators and the real data set."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from tensorly.datasets import load_covid19_serology

from cmtf_sklearn.datasets import load_covid_serology, make_clusters, make_coupled


@pytest.mark.parametrize(
    ("scenario", "shapes"),
    [
        (1, {"Y": (50, 20)}),
        (2, {"Y": (50, 20, 25)}),
        (3, {"Y": (50, 20), "Z": (30, 25)}),
    ],
)
def test_scenarios(scenario, shapes):
    data, truth = make_coupled(scenario=scenario, noise=0, random_state=0)
    found = {name: block.shape for name, block in data.blocks.items()}
    assert found == {"X": (50, 30, 40), **shapes}
    assert truth.modes == data.modes
    for factor in truth.factors.values():
        assert_allclose(np.linalg.norm(factor, axis=0), [1, 1, 1])
    tensor = np.einsum("ir,jr,kr->ijk", *(truth.factors[mode] for mode in "ABC"))
    assert_allclose(data.blocks["X"], tensor, atol=1e-15)


def test_noise_and_missing_are_shares_of_each_block():
    clean, _ = make_coupled(noise=0, random_state=0)
    noisy, _ = make_coupled(noise={"X": 0.35, "Y": 2}, random_state=0)
    holed, _ = make_coupled(noise=0, missing={"X": 0.9}, random_state=0)
    for name, level in {"X": 0.35, "Y": 2}.items():
        noise = noisy.blocks[name] - clean.blocks[name]
        assert np.linalg.norm(noise) / np.linalg.norm(clean.blocks[name]) == (
            pytest.approx(level)
        )
        seen = holed.masks[name]
        assert_array_equal(holed.blocks[name][seen], clean.blocks[name][seen])
    assert (holed.masks["X"].sum(), holed.masks["Y"].sum()) == (6000, 1000)


def test_random_weights_are_those_of_table_2():
    _, truth = make_coupled(
        [(2, 2), (2, 2)], n_components=2000, weights="random", random_state=0
    )
    first, second = truth.weights.values()
    assert_array_equal(first, np.round(first))
    assert first.min() == 1
    assert np.sqrt(np.mean((first - 1) ** 2)) == pytest.approx(5, rel=0.05)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_correlated_and_nonnegative_factors():
    _, truth = make_coupled([(5000, 2)], correlation=0.8, random_state=0)
    factor = truth.factors["sample"]
    assert_allclose(factor.T @ factor, 0.8 + 0.2 * np.eye(3), atol=0.02)
    _, truth = make_coupled([(9, 8, 7)], nonnegative=True, random_state=0)
    assert all((factor > 0).all() for factor in truth.factors.values())


@pytest.mark.parametrize("make", [make_coupled, make_clusters])
def test_the_seed_decides(make):
    first, same, other = (make(random_state=seed)[0].blocks["Y"] for seed in (0, 0, 1))
    assert_array_equal(first, same)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(
    ("make", "name", "values"),
    [
        (make_coupled, "scenario", [0, "1", [1]]),
        (make_coupled, "n_components", [0, 1.5]),
        (make_coupled, "noise", [-1, np.nan, np.inf, "low", {"Q": 1}, None]),
        (make_coupled, "missing", [-0.1, 1.5, np.nan, {"X": 2}]),
        (make_coupled, "correlation", [-0.1, 2, np.nan]),
        (make_coupled, "weights", ["equal", {"X": [1, 2]}, {"Q": [1, 2, 3]}]),
        (make_coupled, "modes", [[("A", "B")]]),
        (make_coupled, "shapes", [(20, 6, 5), [(20, -1)], [(20, 2.5)], 5]),
        (make_clusters, "n_samples", [3, 10.0]),
        (make_clusters, "spread", [-1, np.nan]),
    ],
)
def test_bad_argument_is_named(make, name, values):
    for value in values:
        with pytest.raises((ValueError, TypeError), match=name):
            make(**{name: value})


def test_each_block_tells_only_half_of_the_groups_apart():
    data, groups = make_clusters(42, random_state=0)
    assert sorted(np.bincount(groups)) == [10, 10, 11, 11]
    for name, halves in {"X": groups // 2, "Y": groups % 2}.items():
        rows = data.blocks[name].reshape(42, -1)
        two, four = (KMeans(k, random_state=0).fit_predict(rows) for k in (2, 4))
        assert np.linalg.matrix_rank(rows) == 2
        assert adjusted_rand_score(halves, two) == 1
        assert adjusted_rand_score(groups, four) < 0.6


def test_serology_is_cut_from_the_panel():
    bunch, panel = load_covid_serology(), load_covid19_serology()
    data, readouts = bunch.data, list(panel.ticks[2])
    receptors = [readouts.index(label) for label in data.labels["receptor"]]
    assert_array_equal(data.blocks["fc_receptors"], panel.tensor[:, :, receptors])
    assert data.shape[1] == panel.tensor[0].size
    for label, column in zip(
        data.labels["isotype"], data.blocks["isotypes"].T, strict=True
    ):
        isotype, antigen = label.split(" ", 1)
        assert isotype.startswith("Ig")
        cell = panel.ticks[1].index(antigen), readouts.index(isotype)
        assert_array_equal(column, panel.tensor[:, *cell])
    assert_array_equal(bunch.target, panel.ticks[0])
    assert "Zohar" in bunch.DESCR
    assert "one panel" in bunch.DESCR
    X, y = load_covid_serology(return_X_y=True)
    assert_array_equal(X.blocks["isotypes"], data.blocks["isotypes"])
    assert_array_equal(y, bunch.target)
