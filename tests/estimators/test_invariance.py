"""What must not change a fit: orders, units, hidden values and parallelism."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmtf_sklearn import CoupledDataset

pytestmark = pytest.mark.filterwarnings("error")

# Two fits that round differently stop at slightly different points.
CLOSE = 1.5e-3


@pytest.fixture(params=[0.0, 0.3], ids=["complete", "masked"])
def problem(request, planted, layout):
    """Data in each layout, with a seed of its own, and a generator."""
    seed = sum(layout.encode()) + int(10 * request.param)
    data, _ = planted(layout, missing=request.param, random_state=seed)
    return data, np.random.default_rng(seed)


def rebuilt(data, blocks, **changes):
    return CoupledDataset(blocks, **{"modes": data.modes, "sample_mode": "A"} | changes)


def assert_same_fit(first, second, rows=None, unit=1.0):
    """Compare fits, of which the second has other orders of rows, or other units."""
    for mode, factor in first.factors_.items():
        expected = factor[rows[mode]] if rows else factor
        assert_allclose(second.factors_[mode], expected, atol=CLOSE, err_msg=mode)
    for name, weights in first.weights_.items():
        assert_allclose(second.weights_[name] / unit, weights, rtol=10 * CLOSE)
    assert second.loss_ / unit**2 == pytest.approx(first.loss_, rel=CLOSE)
    assert second.r2_ == pytest.approx(first.r2_, abs=CLOSE)


def test_order_of_samples_and_features(Estimator, problem):
    data, rng = problem
    first = Estimator(3).fit(data)
    rows = {mode: rng.permutation(len(f)) for mode, f in first.factors_.items()}
    shuffled = rebuilt(
        data,
        {
            name: block[np.ix_(*(rows[mode] for mode in data.modes[name]))]
            for name, block in data.blocks.items()
        },
    )
    second = Estimator(3).fit(shuffled)
    assert_same_fit(first, second, rows)
    assert_allclose(
        second.transform(shuffled), first.transform(data)[rows["A"]], atol=10 * CLOSE
    )
    assert first.score(data[rows["A"]]) == pytest.approx(first.score(data))


def test_order_of_blocks_and_axes(Estimator, problem):
    data, rng = problem
    blocks, modes = {}, {}
    for name in reversed(data.blocks):
        given = data.modes[name]
        # A repeated mode keeps its order, or the block would be another.
        shift = rng.integers(1, len(given)) if len(set(given)) == len(given) else 0
        axes = np.roll(np.arange(len(given)), shift)
        blocks[name] = data.blocks[name].transpose(axes).copy()
        modes[name] = tuple(given[axis] for axis in axes)
    turned = rebuilt(data, blocks, modes=modes)
    first, second = Estimator(3).fit(data), Estimator(3).fit(turned)
    assert_same_fit(first, second)
    assert second.score(turned) == pytest.approx(first.score(data), abs=CLOSE)
    assert_allclose(first.transform(turned), first.transform(data), atol=1e-10)
    expected = first.impute(data).blocks["Y"]
    filled = first.impute(turned).blocks["Y"]
    assert_allclose(
        filled.transpose([modes["Y"].index(m) for m in data.modes["Y"]]), expected
    )


def test_units(Estimator, problem):
    data, _ = problem
    first = Estimator(3).fit(data)
    for unit in (1e-12, 1e12):
        scaled = rebuilt(data, {name: unit * b for name, b in data.blocks.items()})
        second = Estimator(3).fit(scaled)
        assert_same_fit(first, second, unit=unit)
        assert_allclose(
            second.transform(scaled) / unit, first.transform(data), atol=10 * CLOSE
        )
        assert second.score(scaled) == pytest.approx(first.score(data), abs=CLOSE)


@pytest.mark.parametrize("options", [{"alpha": 0}, {"alpha": 0.01}, {"init": "random"}])
def test_units_with_other_settings(Estimator, planted, options):
    data, _ = planted(missing=0.2)
    scaled = rebuilt(data, {name: 1e-12 * b for name, b in data.blocks.items()})
    fits = (Estimator(3, random_state=0, **options).fit(d) for d in (data, scaled))
    assert_same_fit(*fits, unit=1e-12)


def test_each_blocks_own_units_when_balanced(Estimator, problem, assert_same_factors):
    data, rng = problem
    scaled = rebuilt(
        data, {name: 10 ** rng.uniform(-6, 6) * b for name, b in data.blocks.items()}
    )
    fits = (Estimator(3, block_weights="balanced").fit(d) for d in (data, scaled))
    assert_same_factors(*fits, atol=CLOSE)


def test_what_masked_cells_hold(Estimator, planted, layout, assert_same_factors):
    data, _ = planted(layout, missing=0.3)
    rng, fillers = np.random.default_rng(0), [0, 1e300, np.inf, -np.inf, np.nan]
    blocks = {
        name: np.where(data.masks[name], block, rng.choice(fillers, block.shape))
        for name, block in data.blocks.items()
    }
    littered = rebuilt(data, blocks, masks=data.masks)
    first, second = Estimator(3).fit(data), Estimator(3).fit(littered)
    assert_same_factors(first, second)
    assert_array_equal(first.transform(data), second.transform(littered))


@pytest.mark.parametrize("init", ["svd", "random", "given"])
def test_n_jobs(Estimator, planted, assert_same_factors, init):
    data, truth = planted(missing=0.2)
    options = {"init": truth if init == "given" else init, "n_init": 3}
    serial, again, parallel = (
        Estimator(3, n_jobs=n_jobs, random_state=5, **options).fit(data)
        for n_jobs in (None, 1, 2)
    )
    assert_same_factors(serial, again)
    assert_same_factors(serial, parallel, atol=1e-9)
    assert serial.n_iter_ == parallel.n_iter_


def test_svd_start_does_not_depend_on_the_seed(Estimator, pair, assert_same_factors):
    fits = (Estimator(random_state=seed).fit(CoupledDataset(pair)) for seed in (0, 1))
    assert_same_factors(*fits)
