"""Learn how far a sample's other blocks can be trusted to predict one that it lacks.

Real residuals are correlated within a sample, so a block's unmodelled structure
passes for evidence on the other blocks' components. A ridge regression on the training
samples keeps what carries over. It is worth 14% on absent assays.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._fit.results.stored import Calibration
from ..._utils.algebra import spans, times_rows, total
from ..._utils.support import Array
from .projection import Observations, RowPrior, project

# The ridges that are tried, as multiples of the predictors' largest sum of squares.
_RIDGES = np.array([np.inf, *np.logspace(1.5, -4, 23), 1e-5, 1e-7, 1e-12])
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
        onsager = misfits[:, None] * ridge * (rows - block.origin)
        return cls(expected, rhs + ridge * block.origin, onsager, mean_gram)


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
        information = total(
            equations[o].mean_gram / blocks[o].temperature for o in others
        )
        metric = _root(information, 0.5)
        # The Onsager term is rough, and holds the answer. Directions in which the rows
        # vary less than it moved them would predict the training samples alone.
        moved = rows - project([blocks[other] for other in others], prior, n_samples)
        least = float(np.sum((moved[has_it] @ metric) ** 2))
        rhs = own.rhs - (own.onsager - own.onsager[has_it].mean(axis=0))
        regress = partial(
            _regress, rows, metric, least, own.gram, rhs, as_if_new([name])
        )
        slope, intercept, unexplained = regress(1.0 * (has_it & has_others))
        if not has_others[has_it].all():
            # The rest tell only of the mean, and count less the better these fit.
            slope, intercept, _ = regress(has_it * np.where(has_others, 1, unexplained))
        calibrations[name] = Calibration(
            slope=slope, intercept=intercept, gram=own.mean_gram, shifts=[]
        )
    return calibrations


def _regress(
    rows: Array,
    metric: Array,
    least: float,
    gram: Array,
    rhs: Array,
    guess: Array,
    weights: Array,
) -> tuple[Array, Array, float]:
    """Return the affine map of `rows` that best solves each sample's equations.

    It is a regression on ``rows @ metric``, with a ridge of `least` or more. With
    each sample left out in turn, the largest wins whose error is within a standard
    error of the lowest. The share of the variance that it leaves is returned too.
    """
    # RidgeCV has neither. With it, unrelated blocks were 4% worse than their means.
    used = weights > 0
    gram = weights[used, None, None] * (gram if len(gram) == 1 else gram[used])
    rows, rhs, guess = rows[used], (weights[:, None] * rhs)[used], guess[used]
    n_samples, root = len(rows), _root(gram.mean(axis=0), -0.5)
    inverse = root @ root.T
    # How much of the block each sample has, against the average.
    shares = np.einsum("irs,rs->i", gram, inverse) + 1e-100
    shares = (shares / shares.mean())[:, None]

    # A step from the guess, as if the sample had the mean matrix, is never wild.
    targets = guess + (rhs - times_rows(gram, guess)) @ inverse / shares
    centred = rows - (shares * rows).mean(axis=0)
    basis, values, turn = np.linalg.svd(
        np.sqrt(shares) * centred @ metric, full_matrices=False
    )
    projected = basis.T @ (np.sqrt(shares) * targets)
    ridges = _RIDGES[:, None] * (values.max(initial=0) ** 2 or 1)
    gains = values / (values**2 + np.maximum(ridges, least))
    maps = metric @ (turn.T * gains[:, None]) @ projected
    pulls = np.tensordot(maps, np.tensordot(rows, gram, (0, 0)), ((1, 2), (0, 2)))
    intercepts = (rhs.sum(axis=0) - pulls) / n_samples @ inverse
    leverages = np.minimum(shares / n_samples + basis**2 @ (values * gains).T, 1 - 1e-6)
    errors = np.empty((len(ridges), n_samples))
    for some in spans(len(ridges), 2**14 // rows.size):
        leverage = leverages.T[some, :, None]
        fitted = rows @ maps[some] + intercepts[some, None]
        left_out = ((fitted - leverage * targets) / (1 - leverage)).swapaxes(0, 1)
        errors[some] = np.einsum(
            "ikr,ikr->ki", left_out, left_out @ gram - 2 * rhs[:, None]
        )
    excess = errors - errors[errors.sum(axis=1).argmin()]
    best = np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(n_samples))
    slope, intercept = maps[best].copy(), intercepts[best].copy()
    misses = targets - rows @ slope - intercept, targets - intercepts[0]
    left, whole = (np.sum(shares * (m @ gram.mean(axis=0)) * m) for m in misses)
    return slope, intercept, min(left / (whole or 1), 1.0)


def _root(matrix: Array, power: float) -> Array:
    """Return `P` with ``P @ P.T`` the matrix or its inverse, for a power of +-0.5."""
    norms = np.sqrt(np.diag(matrix)) + 1e-150
    values, vectors = np.linalg.eigh(matrix / norms / norms[:, None])
    kept = values > 1e-10
    return norms[:, None] ** (2 * power) * vectors[:, kept] * values[kept] ** power
