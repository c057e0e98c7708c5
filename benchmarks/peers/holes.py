"""Peers that fill the holes of a cohort whose blocks are centred."""

import contextlib
import io
from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import RidgeCV

from benchmarks.data.real import Blocks, Unavailable, present
from benchmarks.peers import peer


def _flat(block: np.ndarray) -> np.ndarray:
    return block.reshape(len(block), -1)


def ridge(shown: Blocks) -> Blocks:
    """Regress each block on all the others, with zeros for what is missing."""
    flat = {name: np.nan_to_num(_flat(block)) for name, block in shown.items()}
    predicted = {}
    for name, block in shown.items():
        others = np.hstack([each for other, each in flat.items() if other != name])
        rows = present(block)
        model = RidgeCV(np.logspace(0, 6, 25)).fit(others[rows], flat[name][rows])
        predicted[name] = model.predict(others).reshape(block.shape)
    return predicted


def mofa_factors(matrices: list[np.ndarray], rank: int) -> tuple[np.ndarray, Any]:
    """Return MOFA's scores, and its loadings of each matrix."""
    return _mofa([[each] for each in matrices], rank)


def mofa_with_groups(X: np.ndarray, groups: np.ndarray, rank: int) -> np.ndarray:
    """Return its scores for one matrix, whose samples are in numbered groups."""
    by_group = [X[groups == number] for number in np.unique(groups)]
    scores = np.empty((len(X), rank))
    scores[np.argsort(groups, kind="stable")] = _mofa([by_group], rank)[0]
    return scores


def _mofa(views: list[list[np.ndarray]], rank: int) -> tuple[np.ndarray, Any]:
    entry_point = peer("mofapy2.run.entry_point").entry_point
    with contextlib.redirect_stdout(io.StringIO()):
        run = entry_point()
        run.set_data_options(scale_views=False)
        run.set_data_matrix(views)
        run.set_model_options(factors=rank)
        run.set_train_options(convergence_mode="fast", seed=1, quiet=True)
        run.build()
        run.run()
    return run.model.nodes["Z"].getExpectation(), run.model.nodes["W"].getExpectation()


def mofa(shown: Blocks, rank: int) -> Blocks:
    """Return MOFA's model of the flattened blocks."""
    flat = [_flat(block) for block in shown.values()]
    kept = [~np.isnan(each).all(axis=0) for each in flat]
    # MOFA drops a sample that has no data at all.
    rows = np.any([present(each) for each in flat], axis=0)
    matrices = [
        each[rows][:, columns] for each, columns in zip(flat, kept, strict=True)
    ]
    scores, loadings = mofa_factors(matrices, rank)
    predicted = {}
    for (name, block), columns, weights in zip(
        shown.items(), kept, loadings, strict=True
    ):
        model = np.zeros(_flat(block).shape)
        model[np.ix_(rows, columns)] = scores @ weights.T
        predicted[name] = model.reshape(block.shape)
    return predicted


def means(shown: Blocks) -> Blocks:
    return {name: np.zeros(block.shape) for name, block in shown.items()}


def _flattened(shown: Blocks, imputer: Any) -> Blocks:
    flat = [_flat(block) for block in shown.values()]
    filled = imputer.set_params(keep_empty_features=True).fit_transform(np.hstack(flat))
    parts = np.hsplit(filled, np.cumsum([each.shape[1] for each in flat])[:-1])
    return {
        n: p.reshape(b.shape) for (n, b), p in zip(shown.items(), parts, strict=True)
    }


def knn(shown: Blocks) -> Blocks:
    return _flattened(shown, KNNImputer())


def iterative(shown: Blocks) -> Blocks:
    """Regress each feature on all the others. It takes minutes beyond a few hundred."""
    if (count := sum(block[0].size for block in shown.values())) > 200:
        raise Unavailable(f"{count} features")
    return _flattened(shown, IterativeImputer(max_iter=5, random_state=0))


def kriging(shown: Blocks, days: dict[str, np.ndarray], axis: int = 2) -> Blocks:
    """Predict each fibre of a tensor from itself, by one covariance for all fibres.

    Over days it is a constant, an exponential in the gap, and white noise. Otherwise it
    is the fibres' own, shrunk by a tenth toward its diagonal.
    """
    predicted = means(shown)
    for name in (name for name, block in shown.items() if block.ndim == 3):
        moved = np.moveaxis(shown[name], axis, -1)
        fibres = moved.reshape(-1, moved.shape[-1])
        seen, values = ~np.isnan(fibres), np.nan_to_num(fibres)
        counts = 1.0 * seen.T @ seen
        moments = values.T @ values / counts.clip(1)
        if (places := days.get(f"{name}_{axis}")) is not None:
            covariance = _over_days(moments, counts, abs(places - places[:, None]))
        else:
            found, vectors = np.linalg.eigh(moments)
            covariance = 0.9 * (vectors * found.clip(0)) @ vectors.T
            covariance += np.diag(0.1 * moments.diagonal() + 1e-9)
        for pattern in np.unique(seen, axis=0):
            rows = (seen == pattern).all(axis=1)
            gains = np.linalg.solve(
                covariance[pattern][:, pattern], covariance[pattern]
            )
            values[rows] = values[rows][:, pattern] @ gains
        predicted[name] = np.moveaxis(values.reshape(moved.shape), -1, axis)
    return predicted


def _over_days(moments: np.ndarray, counts: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    fits, roots = [], np.sqrt(counts.ravel())
    for reach in np.geomspace(gaps[gaps > 0].min() / 2, 2 * gaps.max(), 20):
        parts = np.array([gaps >= 0, np.exp(-gaps / reach), gaps == 0]).reshape(3, -1)
        variances, error = nnls((parts * roots).T, moments.ravel() * roots)
        fits.append((error, (variances + np.array([0, 0, 1e-3])) @ parts))
    return min(fits, key=lambda fit: fit[0])[1].reshape(gaps.shape)
