"""Batches, subjects and slopes as covariates, beside centring and MOFA with groups."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV

from benchmarks.data.real import array_of, labels_of
from benchmarks.peers.holes import mofa_with_groups
from benchmarks.settings import BALANCED, FOR_COHORTS
from benchmarks.tools.running import in_parallel, main, median_seconds, peak_bytes
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFImputer, CoupledDataset, SparseBlock

#: By data set, its batches and its biology.
STUDIES = {"stemcells": ("study", "cell_type"), "vac18": ("subject", "stimulation")}
RANK = 3


def rand_index(scores: np.ndarray, truth: np.ndarray) -> float:
    """Return the mean over five runs of k-means."""
    count = len(np.unique(truth))
    runs = (KMeans(count, n_init=10, random_state=seed) for seed in range(5))
    return np.mean([adjusted_rand_score(truth, k.fit_predict(scores)) for k in runs])


def with_holes(name: str, share: float, seed: int) -> tuple[np.ndarray, pd.Series]:
    X = array_of(name, "gene")
    X[np.random.default_rng(seed).random(X.shape) < share] = np.nan
    return X, pd.Series(labels_of(name, STUDIES[name][0]), dtype="category", name="b")


def batch_means(X: np.ndarray, batches: pd.Series) -> np.ndarray:
    table = pd.DataFrame(X)
    means = table.groupby(batches, observed=True).transform("mean")
    return means.fillna(table.mean()).to_numpy()


def indices(name: str, share: float, seed: int) -> list[float]:
    (X, batches), model = with_holes(name, share, seed), CMTF(10, **BALANCED)
    found = [
        model.fit_transform(X),
        model.fit_transform(X - batch_means(X, batches)),
        model.fit_transform(CoupledDataset([X], covariates=batches)),
        mofa_with_groups(X, batches.cat.codes.to_numpy(), 10),
    ]
    return [rand_index(each, labels_of(name, STUDIES[name][1])) for each in found]


def clusters(quick: bool) -> None:
    rows = []
    for name in list(STUDIES)[: 1 if quick else None]:
        array_of(name, "gene")  # to skip at once without the data
        for share, count in [(0, 1)] + [(0.3, 10)] * (not quick):
            found = np.array(
                in_parallel(indices, [(name, share, s) for s in range(count)])
            )
            cells = [
                f"{f.mean():.2f}" + f" ({f.min():.2f})" * (count > 1) for f in found.T
            ]
            rows.append([name, f"{share:.0%}", *cells])
    print_table(
        "Adjusted Rand index against the biology: mean (least)",
        ["Data", "Holes", "Plain", "Centred first", "Covariate", "MOFA with groups"],
        rows,
    )


def fill_errors(name: str, seed: int) -> list[float]:
    (X, batches), truth = with_holes(name, 0.3, seed), array_of(name, "gene")
    model, means = CMTF(10, **FOR_COHORTS), batch_means(X, batches)
    imputer, known = (
        CMTFImputer(random_state=0),
        CoupledDataset([X], covariates=batches),
    )
    fills = [
        model.fit(X).impute(X),
        model.fit(X - means).impute(X - means) + means,
        model.fit(known).impute(known).blocks["block0"],
        imputer.fit_transform(X),
        imputer.fit_transform(known).blocks["block0"],
    ]
    errors = [((each - truth) / truth.std(axis=0))[np.isnan(X)] for each in fills]
    deviations = imputer.transform_std(known).blocks["block0"] / truth.std(axis=0)
    covered = np.mean(abs(errors[-1]) <= 1.645 * deviations[np.isnan(X)])
    return [*(np.sqrt(np.mean(each**2)) for each in errors), covered]


def fills(quick: bool) -> None:
    rows = []
    for name in list(STUDIES)[: 1 if quick else None]:
        array_of(name, "gene")
        cases = [(name, seed) for seed in range(1 if quick else 4)]
        *errors, covered = np.mean(in_parallel(fill_errors, cases), axis=0)
        rows.append([name, *(f"{each:.3f}" for each in errors), f"{covered:.0%}"])
    header = ["Plain", "Centred first", "Covariate", "Imputer", "With the covariate"]
    print_table(
        "RMSE of 30% hidden cells, in standard deviations",
        ["Data", *header, "Its 90% bands"],
        rows,
    )


def planted_blocks(
    seed: int,
    shapes: list[tuple[int, ...]],
    n_levels: int,
    effect: float,
    slope: float = 0.0,
) -> tuple[list[np.ndarray], pd.DataFrame]:
    """Return blocks of three components, with batches and a slope of some sizes."""
    rng, n_samples = np.random.default_rng(seed), shapes[0][0]
    batches, ages = (
        rng.integers(n_levels, size=n_samples),
        rng.normal(50, 10, n_samples),
    )
    scores, blocks = rng.normal(size=(n_samples, RANK)), []
    for _, *shape in shapes:
        X = scores
        for size in shape:
            X = X[..., None, :] * rng.normal(size=(size, RANK))
        of_batches, slopes = rng.normal(size=(n_levels, *shape)), rng.normal(size=shape)
        X = X.sum(axis=-1) + slope * np.multiply.outer(ages / 10, slopes)
        blocks.append(rng.normal(X + effect * of_batches[batches]))
    return blocks, pd.DataFrame({"batch": pd.Categorical(batches), "age": ages})


def highest_correlation(scores: np.ndarray, table: pd.DataFrame) -> float:
    columns, count = pd.get_dummies(table).to_numpy(float), scores.shape[1]
    return abs(np.corrcoef(scores.T, columns.T)[:count, count:]).max()


def search(seed: int, n_fitted: int) -> list[float]:
    count = n_fitted + 2000
    blocks, table = planted_blocks(seed, [(count, 12, 8), (count, 30)], 4, 1.0, 1.0)
    data, grid = CoupledDataset(blocks, covariates=table), {"n_components": range(1, 7)}
    found = GridSearchCV(CMTF(), grid, cv=3).fit(data[:n_fitted])
    noise = np.random.default_rng(seed + 1000).normal(size=(n_fitted, RANK))
    return [
        found.best_params_["n_components"] == RANK,
        highest_correlation(found.transform(data[n_fitted:]), table[n_fitted:]),
        highest_correlation(noise, table[:n_fitted]),
    ]


def planted(quick: bool) -> None:
    rows = []
    for n_fitted in [200] + [1000] * (not quick):
        cases = [(seed, n_fitted) for seed in range(1 if quick else 20)]
        is_right, *found = np.transpose(in_parallel(search, cases))
        cells = [f"{np.median(each):.2f} ({each.max():.2f})" for each in found]
        rows.append([n_fitted, f"{is_right.sum():.0f} of {len(cases)}", *cells])
    print_table(
        "Four batches and a slope; the highest correlation with them: median (most)",
        ["Fitted samples", "Rank found", "New samples' scores", "Chance, in the fit"],
        rows,
    )


def idle_ratios(name: str, seed: int) -> list[float]:
    """Return the error on hidden cells with each idle covariate, over that without."""
    rng = np.random.default_rng(seed)
    if name == "planted":
        truth = planted_blocks(seed, [(100, 10, 6)], 2, 0.0)[0][0]
    else:
        truth = array_of(name, "gene")
    X, count = np.where(rng.random(truth.shape) < 0.3, np.nan, truth), len(truth)
    idle = [pd.Series(rng.permutation(count) % k, dtype="category") for k in (2, 10)]
    errors = []
    for covariate in None, *idle, pd.Series(rng.normal(size=count)):
        data = CoupledDataset([X], covariates=covariate)
        filled = CMTF(10, **FOR_COHORTS).fit(data).impute(data).blocks["block0"]
        errors.append(np.linalg.norm((filled - truth) / truth.std(axis=0)))
    return [each / errors[0] for each in errors[1:]]


def idle(quick: bool) -> None:
    rows = []
    for name in ["planted"] + [*STUDIES] * (not quick):
        cases = [(name, seed) for seed in range(1 if quick else 10)]
        found = np.transpose(in_parallel(idle_ratios, cases))
        rows.append([name, *(f"{f.mean():.3f} ({f.max():.3f})" for f in found)])
    print_table(
        "Error of 30% hidden cells with a random covariate, over none: mean (most)",
        ["Data", "2 levels", "10 levels", "A slope"],
        rows,
    )


def stored(kind: str, X: np.ndarray) -> object:
    rng = np.random.default_rng(0)
    if kind == "counts":
        return rng.poisson(np.exp(X / 4))
    if kind == "sparse with zeros":
        return csr_array(np.maximum(X - np.quantile(X, 0.9), 0))
    if kind == "sparse with holes":
        cells = np.nonzero(rng.random(X.shape) < 0.1)
        return SparseBlock(cells, X[cells], X.shape, absent="missing")
    return np.where(rng.random(X.shape) < 0.3, np.nan, X) if "holes" in kind else X


def cost(quick: bool) -> None:
    rows, n = [], 200 if quick else 2000
    kinds = {
        "matrix": (n, 500),
        "matrix with holes": (n, 500),
        "tensor with holes": (n, 25, 20),
        "counts": (n // 2, 200),
        "sparse with holes": (2 * n, 1000),
        "sparse with zeros": (2 * n, 1000),
    }
    for kind, shape in list(kinds.items())[: 1 if quick else None]:
        model = CMTF(
            6, offsets="features", loss="poisson" if kind == "counts" else "squared"
        )
        fits = []
        for n_levels, effect in (10, 0.0), (10, 1.0), (100, 1.0):
            (X,), table = planted_blocks(0, [shape], n_levels, effect)
            covariates = table["batch"] if effect else None
            data = CoupledDataset([stored(kind, X)], covariates=covariates)
            fits.append(partial(model.fit, data))
        found = median_seconds(*fits, repeats=3), [peak_bytes(each) for each in fits]
        rows.append([kind, *(f"{x / each[0]:.1f}" for each in found for x in each[1:])])
    print_table(
        "A fit with batches, over one of the same data without them",
        ["Block", "Time, 10 levels", "100 levels", "Memory, 10 levels", "100 levels"],
        rows,
    )


if __name__ == "__main__":
    main(__doc__, clusters, fills, planted, idle, cost)
