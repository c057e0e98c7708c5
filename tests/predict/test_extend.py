"""`extend`: rows for labels that a fit never saw."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.datasets import make_coupled

MODES = {"X": ("A", "B", "C"), "Y": ("B", "V")}
SIZES = {"A": 30, "B": 12, "C": 7, "V": 9}


def problem(offsets=None, noise=0.05, **options):
    """Return true blocks, and a function that gives some of a noisy, holed copy."""
    rng = np.random.default_rng(0)
    shapes = {name: [SIZES[m] for m in modes] for name, modes in MODES.items()}
    plain, _ = make_coupled(
        shapes, modes=MODES, n_components=2, noise=0, random_state=0, **options
    )
    true = {name: block / block.std() for name, block in plain.blocks.items()}
    for shape in {"features": [(12, 7)], "modes": [(30, 1, 1), (12, 1), (7,)]}.get(
        offsets, []
    ):
        true["X"] = true["X"] + rng.normal(1, 1, shape)
    noisy = {
        name: np.where(rng.random(b.shape) < 0.2, np.nan, rng.normal(b, noise))
        for name, b in true.items()
    }

    def some(names="XY", sparse=False, **cuts):
        rows = {m: np.arange(size)[cuts.get(m, np.s_[:])] for m, size in SIZES.items()}
        blocks = {n: noisy[n][np.ix_(*(rows[m] for m in MODES[n]))] for n in names}
        for name, b in blocks.items() if sparse else ():
            seen = ~np.isnan(b)
            blocks[name] = SparseBlock(
                seen.nonzero(), b[seen], b.shape, absent="missing"
            )
        used = set().union(*(MODES[name] for name in names))
        labels = {m: [f"{m}{row}" for row in rows[m]] for m in used}
        return CoupledDataset(blocks, modes={n: MODES[n] for n in names}, labels=labels)

    return true, some


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [None, "features", "modes"])
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0}, {"block_weights": "feature_noise"}], ids=str
)
@pytest.mark.parametrize("new", ["A", "B", "C", "ABCV"])
@pytest.mark.filterwarnings("ignore:extend has ignored")
def test_new_labels_of_any_mode_are_predicted(Estimator, offsets, options, new):
    true, some = problem(offsets)
    cuts = {mode: np.s_[: -1 if mode == "C" else -2] for mode in new}
    model = Estimator(2, offsets={"X": offsets}, **options).fit(some(**cuts))
    before = pickle.dumps(model)
    grown = model.extend(some(sparse=new == "B"))
    assert pickle.dumps(model) == before
    for mode, factor in model.factors_.items():
        assert_array_equal(grown.factors[mode][: len(factor)], factor)
        assert grown.labels[mode].tolist() == [f"{mode}{n}" for n in range(SIZES[mode])]
    for name, block in true.items():
        assert np.sqrt(np.mean((grown.reconstruct(name) - block) ** 2)) < 0.04


def test_new_samples_get_the_rows_of_transform(Estimator):
    _, some = problem("modes")
    model = Estimator(4, offsets={"X": "modes"}).fit(some(A=np.s_[5:]))
    newcomers = some("X", A=np.s_[:5], B=np.s_[:2:-1])
    rows = model.extend(newcomers).factors["A"][25:]
    assert_allclose(rows * model._score_scale(), model.transform(newcomers), atol=1e-9)


def test_a_side_block_alone_places_an_item_and_nothing_gives_the_typical_row():
    true, some = problem(nonnegative=True)
    model = CMTF(2, nonnegative=True).fit(some(B=np.s_[:-2]))
    side = some("Y", B=np.s_[-2:])
    side = CoupledDataset(
        side.blocks,
        modes=side.modes,
        labels=side.labels,
        masks={"Y": np.arange(18).reshape(2, 9) < 9},
    )
    grown = model.extend(side)
    assert grown.factors["B"].min() >= 0
    assert_allclose(grown.reconstruct("X")[:, -2], true["X"][:, -2], atol=0.5)
    assert_allclose(grown.factors["B"][-1], model.factors_["B"].mean(axis=0), rtol=0.1)


@pytest.mark.filterwarnings("ignore:extend has ignored")
def test_counts():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(0, 0.5, (60, 2)) @ rng.normal(size=(2, 20)) + 3)
    counts, labels = rng.poisson(means), np.arange(20) + 100
    old = CoupledDataset([counts[:, :17]], labels={"block0_1": labels[:17]})
    model = CMTF(2, loss="poisson", offsets="features").fit(old)
    grown = model.extend(CoupledDataset([counts], labels={"block0_1": labels}))
    assert np.median(abs(grown.reconstruct("block0") / means - 1)[:, 17:]) < 0.1


@pytest.mark.filterwarnings("ignore:extend has ignored")
def test_what_cannot_be_told_new_is_refused(pair):
    _, some = problem()
    model = CMTF(2).fit(some())
    assert_array_equal(
        model.extend(some(A=np.s_[3:])).factors["A"], model.factors_["A"]
    )
    typo = some("Y")
    typo.labels["B"] = np.char.lower(typo.labels["B"].astype(str))
    with pytest.raises(ValueError, match=r"'B0'.*'b0'.*case"):
        model.extend(typo)
    with pytest.raises(ValueError, match=r"Unknown block 'y'.*'Y' is the nearest"):
        model.extend(CoupledDataset({"y": np.ones((2, 2))}))
    for rows in np.s_[:5, ::-1]:
        with pytest.raises(ValueError, match="extend needs labels"):
            CMTF(2).fit(CoupledDataset(pair)).extend(CoupledDataset(pair)[rows])


@pytest.mark.parametrize("count", [1, 2])
def test_new_days_of_a_tensor_get_their_offsets(Estimator, count):
    rng = np.random.default_rng(0)
    factors = (rng.normal(size=(size, 2)) for size in (20, 6, 10))
    X = rng.normal(
        np.einsum("ir,jr,kr->ijk", *factors) + rng.normal(size=(6, 10)), 0.05
    )

    def days(some):
        return CoupledDataset(
            [X[:, :, some]], labels={"block0_2": np.arange(10)[some] + 50}
        )

    model = Estimator(2, offsets="features").fit(days(slice(8)))
    found = model.extend(days(slice(8, 8 + count))).reconstruct("block0")
    assert np.std((found - X[:, :, : 8 + count])[:, :, 8:]) < 0.06


@pytest.mark.parametrize("offsets", [None, "features", "modes"])
@pytest.mark.parametrize("shown", [0, 3, 4])
def test_a_new_week_of_sums_with_its_days(Estimator, offsets, shown):
    rng, sums = np.random.default_rng(0), np.kron(np.eye(7), np.ones(4))
    A, B, C = (rng.normal(size=(size, 2)) for size in (30, 6, 28))
    true = np.einsum("ir,jr,kr->ijk", A, B, C)
    X = rng.normal(true, 0.02)
    Y = rng.normal(A @ (sums @ C).T + bool(offsets) * rng.normal(size=7), 0.02)
    X[:, :, 24 + shown :] = np.nan

    def weeks(first, last, H=sums, daily=True):
        some, days = slice(first, last), slice(4 * first, 4 * last)
        blocks = {"X": X[:, :, days]} if daily else {}
        modes = {"X": ("site", "gas", "day")} if daily else {}
        return CoupledDataset(
            blocks | {"Y": Y[:, some]},
            modes=modes | {"Y": ("site", "day")},
            maps={"Y": {"day": H[some, days]}},
            labels={"day": np.arange(28)[days] + 50, "day@Y": np.arange(7)[some] + 10},
        )

    model = Estimator(2, offsets={"Y": offsets}).fit(weeks(0, 6))
    grown = model.extend(weeks(6, 7, daily=shown > 0))
    assert_array_equal(grown.maps["Y"]["day"].toarray(), sums)
    assert np.std(grown.reconstruct("Y")[:, 6] - Y[:, 6]) < 0.03
    if shown:  # the sum tells of a single day that is missing
        assert np.std((grown.reconstruct("X") - true)[:, :, 24:]) < 0.03
    with pytest.raises(ValueError, match="does not map mode 'day' as it did"):
        model.extend(weeks(5, 7, 2 * sums))
