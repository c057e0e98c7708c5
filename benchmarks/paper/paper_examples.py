"""The paper's Examples 1 and 2, and how often a grid search finds the rank."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import TruncatedSVD
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS
from cmtf_sklearn.datasets import make_clusters, make_coupled
from cmtf_sklearn.metrics import tensor_completion_score


def cluster(seed: int) -> list[float]:
    data, groups = make_clusters(random_state=seed)
    ways = (
        (TruncatedSVD(2), data.blocks["Y"]),
        (CMTF(2), data.blocks["X"]),
        (CMTF(2), data),
    )
    return [
        adjusted_rand_score(
            groups, make_pipeline(model, KMeans(4, random_state=seed)).fit_predict(X)
        )
        for model, X in ways
    ]


def clustering(quick: bool) -> None:
    scores = np.array(
        in_parallel(cluster, [(seed,) for seed in range(2 if quick else 30)])
    )
    names = "SVD of the matrix", "CP of the tensor", "CMTF"
    print_table(
        f"Example 1: adjusted Rand index over {len(scores)} problems",
        ["Scores from", "Least", "Median", "Most"],
        [
            [name, *(f"{value:.2f}" for value in np.quantile(column, [0, 0.5, 1]))]
            for name, column in zip(names, scores.T, strict=True)
        ],
    )


def complete(share: float, seed: int) -> list[float]:
    data, truth = make_coupled(noise=0, missing={"X": share}, random_state=seed)
    with warnings.catch_warnings(action="ignore"):  # slices that are observed nowhere
        alone = CMTF(3).fit(data.blocks["X"]).impute(data.blocks["X"])
        coupled = CMTF(3).fit(data).impute(data).blocks["X"]
    full = truth.reconstruct("X")
    return [
        tensor_completion_score(full, each, data.masks["X"])
        for each in (alone, coupled)
    ]


def completion(quick: bool) -> None:
    seeds, rows = range(1 if quick else 20), []
    for share in (0.5, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995):
        scores = np.array(in_parallel(complete, [(share, seed) for seed in seeds]))
        summaries = [
            (f"{np.median(s):.2g}", np.sum(s < 0.01), f"{s.max():.2g}")
            for s in scores.T
        ]
        rows.append([f"{share:.1%}", *summaries[0], *summaries[1]])
    columns = [
        f"{model} {what}"
        for model in ("CP", "CMTF")
        for what in ("median", "under 0.01", "worst")
    ]
    print_table(
        f"Example 2: completion score over {len(seeds)} problems",
        ["Missing", *columns],
        rows,
    )


def finds_rank(estimator: type, problem: int, count: int) -> bool:
    rank = 2 + problem % 3
    noise = np.linspace(0.1, 0.35, count)[problem]
    data, _ = make_coupled(n_components=rank, noise=noise, random_state=problem)
    search = GridSearchCV(estimator(), {"n_components": range(1, 7)}, refit=False)
    return search.fit(data).best_params_["n_components"] == rank


def rank_search(quick: bool) -> None:
    count, rows = 1 if quick else 20, []
    for estimator in (CMTF, CMTFALS):
        found = in_parallel(finds_rank, [(estimator, p, count) for p in range(count)])
        rows.append([estimator.__name__, f"{sum(found)} of {count}"])
    title = "GridSearchCV over ranks 1 to 6; planted ranks 2 to 4, noise 0.1 to 0.35"
    print_table(title, ["Estimator", "Planted rank found"], rows)


if __name__ == "__main__":
    main(__doc__, clustering, completion, rank_search)
