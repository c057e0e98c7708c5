"""What each parameter does, and how a bad one is refused."""

import io
import re
import sys
from functools import partial

import numpy as np
import pytest
import tqdm.auto
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, CoupledFactors
from cmtf_sklearn.metrics import factor_match_score

pytestmark = pytest.mark.filterwarnings("error")

AMOUNTS = [-1.0, np.nan, np.inf, "1", None, True]
COUNTS = [0, -1, 2.0, "2", None, True]
BAD = {
    "n_components": COUNTS,
    "n_init": COUNTS,
    "max_iter": COUNTS,
    "max_fun": COUNTS,
    "alpha": AMOUNTS,
    "tol": AMOUNTS,
    "gtol": AMOUNTS,
    "sparsity": AMOUNTS,
    "solver": ["als", None, ["ncg"]],
    "init": ["nndsvd", None, np.ones((20, 2)), {"sample": np.ones((20, 2))}],
    "n_jobs": [0, 1.5, "2", True],
    "block_weights": [
        "equal",
        2.0,
        [1, 2],
        np.ones(2),
        {"other": 1},
        *({"block1": weight} for weight in [0, *AMOUNTS]),
    ],
    "offsets": ["rows", True, 0, ["modes"] * 2, {"other": "modes"}, {"block0": "all"}],
    "nonnegative": [1, None, "other", ["sample", "other"]],
    "unimodal": [1, True, "other", ["sample", "other"], {"block0_1": True}],
    "fixed": [
        1,
        "sample",
        {"other": np.ones((2, 2))},
        *(
            {"block0_1": np.ones(shape)}
            for shape in [5, (2, 6), (6, 3), (6, 0), (6, 1, 1)]
        ),
    ],
    "smooth": [
        1,
        True,
        "other",
        "sample",
        *({"block0_1": v} for v in [-1, np.nan, "1"]),
    ],
    "varying": [1, ["block0_1"], "other", "sample", "block1_1"],
    "rotation": ["promax", True, 1, ["varimax"]],
    "loss": ["l2", None, {"other": "huber"}, {"block0": "l2"}],
    "warm_start": ["yes", 1, None],
    "verbose": [-1, "yes", 0.5, None],
    "random_state": [-1, "seed", 0.5, np.random.default_rng(0)],
}


@pytest.mark.parametrize(
    ("cls", "name"), [(c, name) for c in (CMTF, CMTFALS) for name in c().get_params()]
)
def test_bad_parameter_is_named(pair, cls, name):
    data = CoupledDataset(pair)
    for value in BAD[name]:
        model = cls(**{name: value})
        with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
            model.fit(data)
        with pytest.raises(NotFittedError):
            model.transform(data)


def test_numpy_scalars_are_taken(Estimator, pair, assert_same_factors):
    plain = {"n_components": 2, "alpha": 0.5**8, "n_jobs": 1, "random_state": 3}
    plain |= {"n_init": 2, "verbose": False, "warm_start": True, "max_iter": 500}
    scalars = {name: np.array(value)[()] for name, value in plain.items()}
    assert_same_factors(*(Estimator(**p).fit(pair[0]) for p in (plain, scalars)))


def test_only_n_components_is_positional(Estimator):
    with pytest.raises(TypeError):
        Estimator(2, "svd")


def test_block_weights_multiply_the_losses(Estimator, planted, assert_same_factors):
    data, _ = planted(noise=0.3, missing=0.2)
    X, Y = data.blocks.values()
    weighted = Estimator(3, alpha=0, block_weights={"Y": 9}).fit(data)
    scaled = Estimator(3, alpha=0).fit(
        CoupledDataset({"X": X, "Y": 3 * Y}, modes=data.modes)
    )
    assert weighted.block_weights_ == {"X": 1, "Y": 9}
    assert_same_factors(weighted, scaled, atol=1e-4)
    assert weighted.loss_ == pytest.approx(scaled.loss_)
    assert_allclose(3 * weighted.weights_["Y"], scaled.weights_["Y"], rtol=1e-4)
    assert weighted.r2_["Y"] > Estimator(3, alpha=0).fit(data).r2_["Y"]


def test_balanced_weights_equalize_sums_of_squares(Estimator, planted):
    data, _ = planted("scenario3", missing=0.2)
    weights = Estimator(3, block_weights="balanced").fit(data).block_weights_
    squares = {name: np.nansum(block**2) for name, block in data.blocks.items()}
    assert_allclose(
        [weights[name] * squares[name] for name in squares],
        np.mean(list(squares.values())),
    )


def test_alpha_shrinks_the_model(Estimator, planted):
    data, _ = planted()
    fits = [Estimator(3, alpha=alpha).fit(data) for alpha in (0, 0.003, 0.03)]
    assert (np.diff([fit.weights_["X"].sum() for fit in fits]) < 0).all()
    assert (np.diff([fit.loss_ for fit in fits]) > 0).all()


def test_a_looser_tol_stops_sooner(Estimator, planted):
    data, _ = planted(missing=0.3)
    model = Estimator(3, alpha=0, init="random", random_state=0)
    loose, tight = (clone(model).set_params(tol=tol).fit(data) for tol in (1e-2, 1e-6))
    assert loose.n_iter_ < tight.n_iter_
    for fit in (loose, tight):
        changes = -np.diff(fit.loss_curve_) / fit.loss_curve_[1:]
        assert fit.stop_reason_ == "tol"
        assert changes[-1] <= fit.tol < changes[:-1].min()


@pytest.mark.parametrize("solver", ["lbfgs", "ncg"])
def test_gtol_and_max_fun(planted, solver):
    data, _ = planted()
    loose, tight = (
        CMTF(3, solver=solver, tol=0, gtol=gtol).fit(data) for gtol in (1e-3, 1e-6)
    )
    assert loose.stop_reason_ == tight.stop_reason_ == "gtol"
    assert loose.n_iter_ < tight.n_iter_
    with pytest.warns(ConvergenceWarning, match="max_fun=5"):
        model = CMTF(3, solver=solver, max_fun=5).fit(data)
    assert model.stop_reason_ == "max_fun"
    assert model.n_iter_ <= 5


def test_a_given_init_is_where_the_fit_starts(Estimator, planted, layout):
    data, truth = planted(layout, noise=0)
    model = Estimator(3, init=truth).fit(data)
    assert model.loss_curve_[0] < 1e-9
    assert factor_match_score(truth, model) == pytest.approx(1)


def test_init_must_suit_the_data(Estimator, planted):
    data, truth = planted()
    with pytest.raises(ValueError, match=r"init has 3 components.*n_components=2"):
        Estimator(2, init=truth).fit(data)
    with pytest.raises(ValueError, match=r"init has 20 rows for mode 'A'.*15"):
        Estimator(3, init=truth).fit(data[:15])
    with pytest.raises(ValueError, match="init must model block 'Z'"):
        Estimator(3, init=truth).fit(planted("scenario3")[0])
    labelled = CoupledFactors(truth.factors, truth.modes, labels={"V": list("abcdef")})
    other = CoupledDataset(data.blocks, modes=data.modes, labels={"V": list("bacdef")})
    with pytest.raises(ValueError, match="init and the data label mode 'V'"):
        Estimator(3, init=labelled).fit(other)


def test_a_zero_in_init_does_not_silence_a_component(Estimator, planted):
    data, truth = planted(noise=0)
    start = planted(noise=0)[1]
    start.weights["Y"][:] = 0
    assert factor_match_score(truth, Estimator(3, init=start).fit(data)) > 0.999
    start.factors["B"][:, 2] = 0
    with pytest.raises(ValueError, match="Column 2 of mode 'B' in init"):
        Estimator(3, init=start).fit(data)


def test_n_init_keeps_the_lowest_objective(Estimator, planted, assert_same_factors):
    data, _ = planted()
    options = {"init": "random", "alpha": 0, "max_iter": 2}
    rng = np.random.RandomState(1)
    with pytest.warns(ConvergenceWarning):
        singles = [
            Estimator(3, random_state=rng, **options).fit(data) for _ in range(5)
        ]
        best = Estimator(3, n_init=5, random_state=1, **options).fit(data)
    assert len({fit.loss_ for fit in singles}) == 5
    assert_same_factors(best, min(singles, key=lambda fit: fit.loss_))


def test_warm_start_continues(Estimator, planted, layout):
    data, _ = planted(layout, missing=0.2)
    model = Estimator(3, alpha=0, max_iter=3, warm_start=True)
    with pytest.warns(ConvergenceWarning):
        stopped_at = model.fit(data).loss_
    model.set_params(max_iter=1000).fit(data)
    assert model.loss_curve_[0] < stopped_at
    converged = model.loss_
    assert model.fit(data).n_iter_ <= 2
    assert model.loss_ == pytest.approx(converged)


@pytest.mark.parametrize(
    "rows", [slice(None), slice(9, None, -1)], ids=["more", "as many"]
)
def test_warm_start_on_other_samples(Estimator, planted, rows):
    data, _ = planted(noise=0)
    model = Estimator(3, warm_start=True).fit(data[:10]).fit(data[rows])
    assert model.loss_curve_[0] < 1e-6
    assert len(model.factors_["A"]) == len(data[rows])


def test_warm_start_keeps_what_a_graph_of_the_samples_said(Estimator, planted):
    data, _ = planted("figure1")
    data = CoupledDataset(data.blocks, modes=data.modes, sample_mode="C")
    model = Estimator(3, alpha=0, warm_start=True).fit(data)
    assert model.fit(data).n_iter_ <= 2


def test_warm_start_refuses_another_model(Estimator, planted, pair):
    data, _ = planted()
    model = Estimator(3, warm_start=True).fit(data)
    for other in (CoupledDataset(pair), CoupledDataset(pair)[:5], pair[0]):
        with pytest.raises(ValueError, match="warm_start"):
            model.fit(other)
    with pytest.raises(ValueError, match="warm_start has 3 components"):
        model.set_params(n_components=2).fit(data)


def test_without_warm_start_a_fit_begins_anew(Estimator, pair, assert_same_factors):
    X = pair[0]
    assert_same_factors(Estimator().fit(X[::-1]).fit(X), Estimator().fit(X))


@pytest.fixture
def draw_every_iteration(monkeypatch):
    monkeypatch.setattr(tqdm.auto, "tqdm", partial(tqdm.auto.tqdm, mininterval=0))


@pytest.mark.usefixtures("draw_every_iteration")
@pytest.mark.parametrize("n_init", [1, 3])
def test_progress_bar(Estimator, pair, capsys, assert_same_factors, n_init):
    quiet = Estimator(n_init=n_init, random_state=0).fit(pair[0])
    assert capsys.readouterr() == ("", "")
    model = Estimator(n_init=n_init, random_state=0, verbose=1).fit(pair[0])
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), err[-1]) == ("", 1, "\n")
    frames = err.split("\r")[1:]
    shares = [int(re.search(r"(\d+)%", frame)[1]) for frame in frames]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 100)
    assert len(frames) == 3 + (model.n_iter_ if n_init == 1 else n_init)
    assert f"{model.loss_:.6g} ({model.stop_reason_})" in frames[-1]
    assert_same_factors(model, quiet)


class Interrupting(io.StringIO):
    has_fired = False

    def write(self, text):
        if "iteration 2" in text and not self.has_fired:
            self.has_fired = True
            raise KeyboardInterrupt
        return super().write(text)


@pytest.mark.usefixtures("draw_every_iteration")
@pytest.mark.parametrize("warm_start", [False, True])
def test_an_interrupted_fit_leaves_the_earlier_one(
    Estimator, planted, monkeypatch, warm_start
):
    data, other = planted()[0], planted(random_state=1)[0][:12]
    model = Estimator(3, warm_start=warm_start).fit(data).set_params(verbose=1)
    scores, loss, factor = (
        model.transform(data),
        model.loss_,
        model.factors_["A"].copy(),
    )
    monkeypatch.setattr(sys, "stderr", Interrupting())
    with pytest.raises(KeyboardInterrupt):
        model.fit(other)
    assert sys.stderr.getvalue().endswith("\n")
    assert model.loss_ == loss
    assert_array_equal(model.factors_["A"], factor)
    assert_array_equal(model.transform(data), scores)
