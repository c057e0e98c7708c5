"""Learn how far a sample's other blocks can be trusted to predict one that it lacks.

Real residuals are correlated within a sample, so a block's unmodelled structure
passes for evidence on the other blocks' components. A ridge regression on the training
samples keeps what carries over. It is worth 14% on absent assays.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._core.algebra import column_squares, total
from .._core.support import Array
from .._results.stored import Calibration
from .projection import Observations, RowPrior, project

# The ridges that are tried, as multiples of the predictors' sum of squares.
_RIDGES = np.append(np.inf, np.logspace(1, -12, 40))
# A regression needs this many samples with the block and another.
_FEWEST = 5


class _Equations(NamedTuple):
    """A block's normal equations for each training sample."""

    #: The expected normal matrices; one if all samples share it.
    gram: Array
    rhs: Array
    #: The part of `rhs` that a new sample would not have. Loadings were drawn toward a
    #: training sample's residuals: the Onsager term, worth 1.5% on absent assays.
    onsager: Array
    #: The mean normal matrix of the samples that have the block.
    mean_gram: Array

    @classmethod
    def of(cls, block: Observations, rows: Array) -> "_Equations":
        (gram, rhs), ridge = block.equations(rows), block.curvatures(rows)[1]
        costs, counts = block.costs(rows), block.counts
        misfits = costs / counts.clip(1) / (costs.sum() / (counts.sum() or 1) or 1)
        mean_gram = gram.sum(axis=0) / (len(gram) == 1 or np.count_nonzero(counts) or 1)
        expected = gram + ridge[:, :, None] * np.eye(rows.shape[1])
        return cls(expected, rhs, misfits[:, None] * ridge * rows, mean_gram)


def calibrate(
    blocks: Mapping[str, Observations], prior: RowPrior
) -> dict[str, Calibration]:
    """Return a `Calibration` for each block that enough samples have beside another."""
    n_samples = len(next(iter(blocks.values())).counts)
    zeros = np.zeros((n_samples, len(prior.typical)))
    blocks = {name: each.remembering(zeros) for name, each in blocks.items()}
    fitted = project(list(blocks.values()), prior, n_samples)
    equations = {name: _Equations.of(each, fitted) for name, each in blocks.items()}

    def as_if_new(names: list[str]) -> Array:
        onsager = np.sum([equations[name].onsager for name in names], axis=0)
        some = [blocks[name] for name in names]
        return project(some, prior, n_samples, (np.zeros(1), -onsager))

    calibrations = {}
    for name, block in blocks.items():
        others, has_it = [other for other in blocks if other != name], block.counts > 0
        has_others = np.any([blocks[other].counts for other in others], axis=0)
        if np.count_nonzero(has_it & has_others) < _FEWEST:
            continue
        own, rows = equations[name], as_if_new(others)
        targets, weights = _targets(own, as_if_new([name]), has_it)
        information = total(
            equations[o].mean_gram / blocks[o].temperature for o in others
        )
        given = rows, targets, _root(information, 0.5), own.mean_gram
        slope, intercept, unexplained = _regress(*given, weights * has_others)
        if not has_others[has_it].all():
            # The rest tell only of the mean, and count less the better these fit.
            weights *= np.where(has_others, 1, unexplained)
            slope, intercept, _ = _regress(*given, weights)
        calibrations[name] = Calibration(
            slope=slope, intercept=intercept, gram=own.mean_gram, shifts=[]
        )
    return calibrations


def _targets(own: _Equations, guess: Array, has_it: Array) -> tuple[Array, Array]:
    """Return the rows that a block alone gives, and how much of it each sample has.

    They are a step from the guess as if with the mean matrix, which is never wild.
    """
    root = _root(own.mean_gram, -0.5)
    inverse = root @ root.T
    shares = np.einsum("irs,rs->i", own.gram, inverse) / max(root.shape[1], 1) + 1e-100
    rhs = own.rhs - (own.onsager - own.onsager[has_it].mean(axis=0))
    steps = (rhs - (own.gram @ guess[:, :, None])[:, :, 0]) @ inverse
    return guess + steps / shares[:, None], has_it * shares


def _regress(
    rows: Array, targets: Array, metric: Array, gram: Array, weights: Array
) -> tuple[Array, Array, float]:
    """Return the slope, the intercept, and the share of the variance that is left.

    The predictors are ``rows @ metric``, and `gram` weights the errors. The ridge with
    the least leave-one-out error wins.
    """
    # RidgeCV gives the same, but its checks add a quarter to the time of a small fit.
    used = weights > 0
    rows, targets, weights = rows[used], targets[used], weights[used]
    centres = [np.average(each, 0, weights) for each in (rows, targets)]
    roots, outputs = np.sqrt(weights)[:, None], _root(gram, 0.5)
    X, Y = roots * (rows - centres[0]) @ metric, roots * (targets - centres[1])
    basis, values, turn = np.linalg.svd(X, full_matrices=False)
    gains = values / (values**2 + _RIDGES[:, None] * (values @ values or 1))
    projected, errors = basis.T @ Y, []
    for shares in gains * values:
        leverages = np.minimum(basis**2 @ shares + weights / weights.sum(), 1 - 1e-6)
        residuals = (Y - basis * shares @ projected) @ outputs
        errors.append(column_squares(residuals.T) @ (1 - leverages) ** -2)
    best = np.argmin(errors)
    slope = metric @ (turn.T * gains[best]) @ projected
    return slope, centres[1] - centres[0] @ slope, errors[best] / (errors[0] or 1)


def _root(matrix: Array, power: float) -> Array:
    """Return `P` with ``P @ P.T`` the matrix or its inverse, for a power of +-0.5."""
    norms = np.sqrt(np.diag(matrix)) + 1e-150
    values, vectors = np.linalg.eigh(matrix / norms / norms[:, None])
    kept = values > 1e-10
    return norms[:, None] ** (2 * power) * vectors[:, kept] * values[kept] ** power
