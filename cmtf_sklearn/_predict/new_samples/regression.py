"""A ridge regression whose targets are known only through their normal equations.

The symbols are those of "The calibration" in docs/mathematics.md. In the comments on
shapes, n counts the samples, R the columns of a row, and k the ridges that are tried.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY, spans
from ..._utils.rows import RowEquations
from ..._utils.support import Array

# The ridges that are tried, as multiples of the predictors' largest sum of squares.
_RIDGES = np.array([np.inf, *np.logspace(1.5, -4, 23), 1e-5, 1e-7, 1e-12])
# Samples hardly differ along a direction if they have this share of the variance there.
_HARDLY = 0.05
# They really differ there if they have so many times the variance of their noise.
_BEYOND_NOISE = 10


class AffineMap(NamedTuple):
    """The prediction ``predictors @ slope + intercept``."""

    slope: Array
    intercept: Array
    #: The share of the targets' variance that it leaves.
    unexplained: float


@dataclass(frozen=True, kw_only=True)
class RowRegression:
    """Finds the affine map of the `predictors` that best solves the `equations`."""

    # RidgeCV takes no such targets, and has no rule of one standard error. With it,
    # unrelated blocks were 4% worse than their means.

    #: (n, R) The ridge is on the coefficients of ``predictors @ metric``.
    predictors: Array
    metric: Array
    least_ridge: float
    equations: RowEquations
    #: (n, R) Rows that roughly solve the equations.
    guess: Array

    def fit(self, weights: Array) -> AffineMap:
        """Return the map for samples of these weights.

        With each sample left out in turn, the largest ridge wins whose error is within
        a standard error of the lowest.
        """
        used, gram, rhs = weights > 0, self.equations.gram, self.equations.rhs
        gram = weights[used, None, None] * (gram if len(gram) == 1 else gram[used])
        equations = RowEquations(gram, weights[used, None] * rhs[used])
        rows, guess, n_samples = self.predictors[used], self.guess[used], len(gram)
        mean_gram = gram.mean(axis=0)
        root = matrix_root(mean_gram, inverse=True)
        inverse = root @ root.T

        # s: (n, 1) how much of the block each sample has, against the average.
        shares = np.einsum("irs,rs->i", gram, inverse) + TINY
        shares = (shares / shares.mean())[:, None]
        # y: a step from the guess, as if the sample had the mean matrix, is never wild.
        targets = guess - equations.gradient(guess) @ inverse / shares

        slopes, leverages = self._ridge_path(rows, targets, shares)
        # b: (k, R) each intercept solves the sum of the equations, given its slope.
        moments = np.tensordot(rows, gram, (0, 0))  # the sum of z[a] G[r, s]
        explained = np.tensordot(slopes, moments, ((1, 2), (0, 2)))  # that of G B'z
        intercepts = (equations.rhs.sum(axis=0) - explained) / n_samples @ inverse

        errors = np.empty((len(slopes), n_samples))
        for some in spans(len(slopes), 2**14 // rows.size):  # to stay in the cache
            leverage = leverages[some, :, None]
            fitted = rows @ slopes[some] + intercepts[some, None]  # (k, n, R)
            left_out = ((fitted - leverage * targets) / (1 - leverage)).swapaxes(0, 1)
            # Twice the cost of each prediction p, which is p'Gp - 2 p'r.
            pulled = left_out @ gram - 2 * equations.rhs[:, None]
            errors[some] = np.einsum("ikr,ikr->ki", left_out, pulled)
        excess = errors - errors[errors.sum(axis=1).argmin()]
        best = np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(n_samples))

        slope, intercept = slopes[best].copy(), intercepts[best].copy()
        misses = targets - rows @ slope - intercept, targets - intercepts[0]
        left, whole = (np.sum(shares * (miss @ mean_gram) * miss) for miss in misses)
        return AffineMap(slope, intercept, min(left / (whole or 1), 1.0))

    def without_extrapolation(
        self, found: AffineMap, used: Array, wanted: Array
    ) -> AffineMap:
        """Return a map for the `wanted` samples, which the `used` ones have given.

        Along a direction in which these hardly differ, no slope can be learned. If they
        differ by more than noise there, a row stays as it is, as far as the map has
        proved to be right. Otherwise the direction is left out.
        """
        centre = self.predictors[used].mean(axis=0)
        few, many = (self.predictors[each] - centre for each in (used, wanted))
        whitening = matrix_root(many.T @ many / len(many), inverse=True)
        shares, directions = np.linalg.eigh(
            (few @ whitening).T @ (few @ whitening) / len(few)
        )
        if not (is_unseen := shares < _HARDLY).any():
            return found
        # (R, unseen) A row times this gives its coordinates along those directions.
        unseen = whitening @ directions[:, is_unseen]
        # They are taken out of the components that hold them, and of the least precise
        # ones first. In a few samples, the others may go with them by chance.
        variances, information = (
            np.mean(many**2, axis=0),
            np.sum(self.metric**2, axis=1),
        )
        held = unseen.T * variances / (1 + variances * information)
        projection = unseen @ np.linalg.solve(held @ unseen, held)
        noise = np.sum(np.linalg.lstsq(self.metric, unseen, rcond=None)[0] ** 2)
        is_real = shares[is_unseen].sum() > _BEYOND_NOISE * noise
        kept = is_real * (1 - found.unexplained) * np.eye(len(centre))
        change = projection @ (kept - found.slope)
        return found._replace(
            slope=found.slope + change, intercept=found.intercept - centre @ change
        )

    def _ridge_path(
        self, rows: Array, targets: Array, shares: Array
    ) -> tuple[Array, Array]:
        """Return the slopes (k, R, R) and the samples' leverages (k, n), by one SVD."""
        centred, roots = rows - (shares * rows).mean(axis=0), np.sqrt(shares)
        left, values, right = np.linalg.svd(
            roots * centred @ self.metric, full_matrices=False
        )
        ridges = _RIDGES[:, None] * (values.max(initial=0) ** 2 or 1)
        gains = values / (values**2 + np.maximum(ridges, self.least_ridge))
        slopes = self.metric @ (right.T * gains[:, None]) @ (left.T @ (roots * targets))
        leverages = shares / len(rows) + left**2 @ (values * gains).T
        return slopes, np.minimum(leverages, 1 - 1e-6).T


def matrix_root(matrix: Array, *, inverse: bool = False) -> Array:
    """Return `P` with ``P @ P.T`` a positive semidefinite matrix, or its inverse."""
    power = -0.5 if inverse else 0.5
    norms = np.sqrt(np.diag(matrix)) + TINY
    values, vectors = np.linalg.eigh(matrix / norms / norms[:, None])
    kept = values > 1e-10
    return norms[:, None] ** (2 * power) * vectors[:, kept] * values[kept] ** power
