"""Sparsity, weights, losses, spare components and rotation, on planted problems."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from benchmarks.peers.holes import mofa_factors
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import tensor_completion_score


def trials(function: Callable[..., Any], quick: bool, *arguments: Any) -> np.ndarray:
    return np.array(
        in_parallel(
            function, [(seed, *arguments) for seed in range(2 if quick else 40)]
        )
    )


def find_pattern(seed: int, strength: float) -> tuple[bool, float]:
    data, _ = make_coupled(weights={"X": [1, 0, 1], "Y": [0, 1, 1]}, random_state=seed)
    model = CMTF(3, sparsity=strength, n_init=5, random_state=seed).fit(data)
    weights = np.array(list(model.weights_.values()))
    pattern = sorted((weights.T > 0.1).tolist())
    return pattern == [[False, True], [True, False], [True, True]], np.sort(
        weights.ravel()
    )[1]


def sparsity(quick: bool) -> None:
    outcomes = {
        strength: trials(find_pattern, quick, strength) for strength in (0, 1e-3, 0.03)
    }
    print_table(
        "Weights [1, 0, 1] and [0, 1, 1]; a weight above 0.1 counts as present",
        ["sparsity", "Pattern right", "Median of the larger absent weight"],
        [
            [
                strength,
                f"{each[:, 0].sum():.0f} of {len(each)}",
                f"{np.median(each[:, 1]):.3f}",
            ]
            for strength, each in outcomes.items()
        ],
    )


def shared_congruence(seed: int, noise: dict[str, float]) -> list[float]:
    data, truth = make_coupled(noise=noise, random_state=seed)
    fits = (CMTF(3, block_weights=way).fit(data) for way in (None, "balanced", "noise"))
    return [
        abs(truth.factors["A"].T @ fit.factors_["A"]).max(axis=1).mean() for fit in fits
    ]


def block_weights(quick: bool) -> None:
    print_table(
        "Mean congruence of the shared factor",
        ["Noise in tensor", "Noise in matrix", "None", '"balanced"', '"noise"'],
        [
            [
                *noise.values(),
                *(
                    f"{mean:.6f}"
                    for mean in trials(shared_congruence, quick, noise).mean(axis=0)
                ),
            ]
            for noise in ({"X": 0.05, "Y": 1.0}, {"X": 1.0, "Y": 0.05})
        ],
    )


def held_out_errors(
    seed: int, blocks: dict[str, np.ndarray], means: dict[str, np.ndarray], loss: Any
) -> np.ndarray:
    """Return errors against the true means, by loss (given, squared) and block."""
    rng = np.random.default_rng(seed + 1_000_000)
    shown = {name: rng.random(block.shape) > 0.2 for name, block in blocks.items()}
    data = CoupledDataset(blocks, masks=shown)
    filled = [
        CMTF(3, loss=each).fit(data).impute(data).blocks for each in (loss, "squared")
    ]
    return np.array(
        [
            [tensor_completion_score(means[b], each[b], shown[b]) for b in means]
            for each in filled
        ]
    )


def counts_and_flags(seed: int) -> np.ndarray:
    _, truth = make_coupled(random_state=seed)
    logs, logits = (truth.reconstruct(name) for name in "XY")
    means = {
        "X": np.exp(0.4 * logs / logs.std()),
        "Y": special.expit(2.5 * logits / logits.std()),
    }
    rng = np.random.default_rng(seed)
    blocks = {"X": rng.poisson(means["X"]), "Y": rng.binomial(1, means["Y"])}
    return held_out_errors(seed, blocks, means, {"X": "poisson", "Y": "bernoulli"})


def outliers(seed: int) -> np.ndarray:
    data, truth = make_coupled(random_state=seed)
    rng, tensor = np.random.default_rng(seed), data.blocks["X"]
    gross = (rng.random(tensor.shape) < 0.05) * rng.normal(
        0, 10 * tensor.std(), tensor.shape
    )
    blocks = {**data.blocks, "X": tensor + gross}
    return held_out_errors(seed, blocks, {"X": truth.reconstruct("X")}, {"X": "huber"})


def losses(quick: bool) -> None:
    errors = np.concatenate(
        [trials(each, quick) for each in (counts_and_flags, outliers)], axis=2
    )
    names = (
        "Count tensor, poisson",
        "Its 0/1 matrix, bernoulli",
        "Tensor with 5% outliers, huber",
    )
    print_table(
        "Median completion score against the true means, 20% hidden",
        ["Block and loss", "That loss", "Squared loss", "Better in"],
        [
            [
                name,
                f"{np.median(own):.3f}",
                f"{np.median(squared):.3f}",
                f"{np.sum(own < squared)} of {len(own)}",
            ]
            for name, (own, squared) in zip(names, errors.T, strict=True)
        ],
    )


def survivors(seed: int, estimator: type, missing: float) -> bool:
    rank, noise = 2 + seed % 4, 0.1 + 0.05 * (seed % 6)
    data, _ = make_coupled(
        scenario=1 + seed // 4 % 3,
        n_components=rank,
        noise=noise,
        missing=missing,
        random_state=seed,
    )
    return estimator(2 * rank).fit(data).n_components_ == rank


def spare_components(quick: bool) -> None:
    print_table(
        "Twice the planted rank (2 to 5), noise 0.1 to 0.35: n_components_ is right",
        ["Estimator", "Complete", "30% missing"],
        [
            [estimator.__name__]
            + [f"{trials(survivors, quick, estimator, m).mean():.0%}" for m in (0, 0.3)]
            for estimator in (CMTF, CMTFALS)
        ],
    )


def worst_matches(seed: int, rank: int, noise: float) -> list[float]:
    """Return the worst correlation with the planted scores, for each method."""
    rng = np.random.default_rng(seed)
    truth, blocks = rng.normal(size=(150, rank)), []
    for size in 200, 100, 50:
        loadings = rng.normal(size=(rank, size)) * (rng.random((rank, size)) < 0.15)
        blocks.append(rng.normal(truth @ loadings, noise))
    found = [
        CMTF(10, offsets="features", rotation=each).fit_transform(
            CoupledDataset(blocks)
        )
        for each in (None, "varimax")
    ]
    worst = []
    for scores in *found, mofa_factors(blocks, 10)[0]:
        scores = scores[:, scores.std(axis=0) > 0]
        matches = abs(np.corrcoef(truth.T, scores.T)[:rank, rank:])
        pairs = linear_sum_assignment(matches, maximize=True)
        worst.append(matches[pairs].min() if scores.shape[1] >= rank else 0)
    return worst


def rotation(quick: bool) -> None:
    rows = []
    for rank, noise in (3, 0.5), (6, 1.0):
        cases = [(seed, rank, noise) for seed in range(1 if quick else 20)]
        found = np.transpose(in_parallel(worst_matches, cases))
        rows.append(
            [rank, noise, *(f"{np.median(f):.3f} ({f.min():.3f})" for f in found)]
        )
    print_table(
        "The worst component's match, with 15% of loadings nonzero: median (least)",
        ["Rank", "Noise", "No rotation", "varimax", "MOFA"],
        rows,
    )


if __name__ == "__main__":
    main(__doc__, sparsity, block_weights, losses, spare_components, rotation)
