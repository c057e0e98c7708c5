"""Peers that predict held-out ratings, or rank films by clicks."""

import contextlib
import io
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.linear_model import Ridge

from benchmarks.data.real import Ratings
from benchmarks.peers import peer


def _one_hot(ratings: Ratings) -> scipy.sparse.csr_matrix:
    parts = zip((ratings.users, ratings.films), ratings.shape, strict=True)
    return scipy.sparse.hstack(
        [scipy.sparse.identity(size, format="csr")[index] for index, size in parts],
        format="csr",
    )


def _side_matrix(ratings: Ratings) -> scipy.sparse.coo_matrix:
    side = ratings.side
    return scipy.sparse.coo_matrix((side.values, side.coords), side.shape)


def biases(train: Ratings, test: Ratings) -> np.ndarray:
    return Ridge(5).fit(_one_hot(train), train.values).predict(_one_hot(test))


def fit_cmfrec(train: Ratings, rank: int, penalty: float) -> Any:
    X = scipy.sparse.coo_matrix((train.values, (train.users, train.films)), train.shape)
    name = "U" if train.side_modes[0] == "user" else "I"
    extra = {name: _side_matrix(train).toarray()} if train.side else {}
    model = peer("cmfrec").CMF(k=rank, lambda_=penalty, nthreads=1, verbose=False)
    return model.fit(X, **extra)


def cmfrec(train: Ratings, test: Ratings, rank: int) -> np.ndarray:
    """Return the best of three penalties on the test ratings, which flatters it."""
    predictions = [
        fit_cmfrec(train, rank, penalty).predict(test.users, test.films)
        for penalty in (10.0, 15.0, 25.0)
    ]
    return min(predictions, key=lambda each: np.sum((each - test.values) ** 2))


def myfm(train: Ratings, test: Ratings, rank: int) -> np.ndarray:
    """Return the mean over 200 Gibbs sweeps, with the side matrix as features."""

    def features(ratings: Ratings) -> scipy.sparse.csr_matrix:
        index = ratings.users if ratings.side_modes[0] == "user" else ratings.films
        extra = [_side_matrix(ratings).tocsr()[index]] if train.side else []
        return scipy.sparse.hstack([_one_hot(ratings), *extra], format="csr")

    groups = [*train.shape, train.side.shape[1]] if train.side else list(train.shape)
    model = peer("myfm").MyFMRegressor(rank, random_seed=0)
    with contextlib.redirect_stderr(io.StringIO()):
        model.fit(features(train), train.values, n_iter=200, group_shapes=groups)
    return model.predict(features(test))


def truncated_svd(clicks: Any, rank: int) -> np.ndarray:
    model = TruncatedSVD(rank, random_state=0)
    return model.fit_transform(clicks) @ model.components_


def implicit(clicks: Any, rank: int, penalty: float) -> np.ndarray:
    als = peer("implicit.als").AlternatingLeastSquares
    model = als(rank, penalty, alpha=5.0, num_threads=1, random_state=0)
    model.fit(scipy.sparse.csr_matrix(clicks), show_progress=False)
    return model.user_factors @ model.item_factors.T
