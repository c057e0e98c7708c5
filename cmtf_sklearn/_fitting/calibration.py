"""Learn how far a sample's other blocks can be trusted to predict one that it lacks.

Real residuals are correlated within a sample, so a block's unmodelled structure
passes for evidence on the other blocks' components. A regression on the training
samples, checked by leaving each out, keeps what carries over.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

from .._core.algebra import spans
from .._core.support import Array
from .._objective.design import Design
from .offsets import fit_offsets
from .projection import Evidence, RowPrior, project

# The ridges that are tried, as multiples of the predictors' largest sum of squares.
_RIDGES = np.append(np.logspace(1.5, -4, 23), [1e-5, 1e-7, 1e-12])
# A regression needs this many samples with the block and another.
_FEWEST = 5


class Calibration(TypedDict):
    """The row that predicts a block is ``row @ slope + intercept``."""

    slope: Array
    intercept: Array
    #: The normal matrix of the block, for a sample that has as much of it as most.
    gram: Array
    #: For each axis, what to add on the link's scale so that the mean comes out right.
    shifts: list[Array]


class _Sums(NamedTuple):
    """A block's normal equations for each training sample, as if it were new."""

    #: The expected normal matrices; one if all samples share it.
    gram: Array
    rhs: Array
    #: The part of `rhs` that a new sample would not have.
    echo: Array
    #: The mean normal matrix of the samples that have the block.
    mean_gram: Array


def calibrate(
    evidence: Mapping[str, Evidence], prior: RowPrior
) -> dict[str, Calibration]:
    """Return a `Calibration` for each block that enough samples have beside another."""
    n_samples = len(next(iter(evidence.values())).counts)
    zeros = np.zeros((n_samples, len(prior.typical)))
    evidence = {name: each.remembering(zeros) for name, each in evidence.items()}
    full = project(list(evidence.values()), prior, n_samples)
    sums = {name: _sums(each, full) for name, each in evidence.items()}

    def rows_from(names: list[str]) -> Array:
        echo = np.sum([sums[name].echo for name in names], axis=0)
        some = [evidence[name] for name in names]
        return project(some, prior, n_samples, (np.zeros(1), -echo))

    calibrations = {}
    for name, each in evidence.items():
        others, used = [other for other in evidence if other != name], each.counts > 0
        informed = np.any([evidence[other].counts for other in others], axis=0)
        if np.count_nonzero(used & informed) < _FEWEST:
            continue
        rows, (gram, rhs, echo, mean_gram) = rows_from(others), sums[name]
        metric = np.sum([sums[o].mean_gram / evidence[o].heat for o in others], axis=0)
        rhs = rhs - (echo - echo[used].mean(axis=0))  # the mean is no echo
        metric, given = _power(metric, 0.5), [evidence[other] for other in others]
        # The echo is known only roughly, and holds the answer. Directions in which the
        # rows vary less than it moved them would predict the training samples alone.
        moved = (rows - project(given, prior, n_samples))[used] @ metric
        least = float(np.vdot(moved, moved))
        regress = partial(_regress, rows, metric, least, gram, rhs, rows_from([name]))
        slope, intercept, unexplained = regress(1.0 * (used & informed))
        if not informed[used].all():
            # The others tell only of the mean, and count less the better these fit.
            slope, intercept, _ = regress(used * np.where(informed, 1, unexplained))
        shifts = _shifts(each, rows @ slope + intercept) if each.loss.link else []
        calibrations[name] = Calibration(
            slope=slope, intercept=intercept, gram=mean_gram, shifts=shifts
        )
    return calibrations


def _sums(evidence: Evidence, rows: Array) -> _Sums:
    (gram, rhs), doubt = evidence.equations(rows), evidence.curvatures(rows)[1]
    costs, counts = evidence.costs(rows), evidence.counts
    # The loadings were drawn toward a training sample's own residuals, by their
    # variance times its row: the Onsager term of the cavity method.
    unrest = costs / np.maximum(counts, 1) / (costs.sum() / (counts.sum() or 1) or 1)
    mean_gram = gram.sum(axis=0) / (len(gram) == 1 or np.count_nonzero(counts) or 1)
    expected = gram + doubt[:, :, None] * np.eye(rows.shape[1])
    return _Sums(expected, rhs, unrest[:, None] * doubt * rows, mean_gram)


def _power(matrix: Array, power: float) -> Array:
    """Return `P` with ``P @ P.T`` the matrix or its inverse, for a power of +-0.5."""
    norms = np.sqrt(np.diag(matrix)) + 1e-150
    values, vectors = np.linalg.eigh(matrix / norms / norms[:, None])
    kept = values > 1e-10
    return norms[:, None] ** (2 * power) * vectors[:, kept] * values[kept] ** power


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
    each sample left out in turn, the firmest wins whose error is within a standard
    error of the lowest. The share of the variance that it leaves is returned too.
    """
    # RidgeCV knows neither an error that is weighted by sample, nor that rule.
    used = weights > 0
    gram = weights[used, None, None] * (gram if len(gram) == 1 else gram[used])
    rows, rhs, guess = rows[used], (weights[:, None] * rhs)[used], guess[used]
    n_samples, root = len(rows), _power(gram.mean(axis=0), -0.5)
    inverse = root @ root.T
    # How much of the block each sample has, against the average.
    shares = np.einsum("irs,rs->i", gram, inverse) + 1e-100
    shares = (shares / shares.mean())[:, None]

    # A step from the guess, as if the sample had the mean matrix, is never wild.
    targets = guess + (rhs - (gram @ guess[:, :, None])[:, :, 0]) @ inverse / shares
    centred = rows - (shares * rows).mean(axis=0)
    basis, values, turn = np.linalg.svd(
        np.sqrt(shares) * centred @ metric, full_matrices=False
    )
    projected = basis.T @ (np.sqrt(shares) * targets)
    ridges = np.append(np.inf, _RIDGES * (values.max(initial=0) ** 2 or 1))[:, None]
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
    left, total = (np.sum(shares * (m @ gram.mean(axis=0)) * m) for m in misses)
    return slope, intercept, min(left / (total or 1), 1.0)


def _shifts(evidence: Evidence, rows: Array) -> list[Array]:
    """Return offsets that match each feature's mean, which a link does not keep."""
    loadings, order = evidence.loadings, len(evidence.block.shape)
    axes = [axis for axis in range(order) if axis != loadings.axis]
    design = Design(evidence.block.shape, tuple((axis,) for axis in axes))
    offsets = fit_offsets(
        evidence.block, design, evidence.loss, loadings.model(rows), sweeps=6, ridge=1
    )
    offsets.insert(loadings.axis, np.zeros((1, 1)))
    return [offset[:, 0] for offset in offsets]
