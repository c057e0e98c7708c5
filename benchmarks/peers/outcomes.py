"""Linear peers that predict outcomes from blocks."""

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from tensorly.regression import CP_PLSR

from benchmarks.data.real import Blocks


def prepared(train: Blocks, test: Blocks) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Centre each block, put the means in its holes, and scale it to one size."""
    parts = []
    for name, block in train.items():
        means = np.nan_to_num(np.nanmean(block, axis=0))
        both = [np.nan_to_num(each - means) for each in (block, test[name])]
        parts.append(
            [each / np.linalg.norm(both[0]) * len(block) ** 0.5 for each in both]
        )
    return [part[0] for part in parts], [part[1] for part in parts]


def flat(blocks: list[np.ndarray]) -> np.ndarray:
    return np.hstack([block.reshape(len(block), -1) for block in blocks])


def ridge(train: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    alphas = train.var(axis=0).sum() * np.logspace(-4, 3, 29) + 1e-12
    return RidgeCV(alphas).fit(train, Y).predict(test).reshape(len(test), -1)


def pls(train: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    return PLSRegression(3, scale=False).fit(train, Y).predict(test)


def multiway_pls(
    train: list[np.ndarray], Y: np.ndarray, test: list[np.ndarray]
) -> np.ndarray:
    """CP_PLSR takes one tensor, so several blocks go in side by side."""
    X, Z = (train[0], test[0]) if len(train) == 1 else (flat(train), flat(test))
    return CP_PLSR(3).fit(X.copy(), Y.copy()).predict(Z.copy())


def logistic(train: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Fit on the principal axes, which gives the same probabilities sooner."""
    axes = np.linalg.svd(train, full_matrices=False)[2].T
    tuned = LogisticRegressionCV(Cs=np.logspace(-2, 3, 6), cv=3, scoring="neg_log_loss")
    return tuned.fit(train @ axes, y).predict_proba(test @ axes)
