"""Predict a sample's holes from all its cells, in every block, as one Gaussian vector.

A few components cannot hold a narrow table's structure: its exact sums, or two columns
that only resemble each other. A full covariance can, if there are more samples than
features. It is estimated by the EM algorithm for data with holes.
"""

from collections.abc import Iterator, Mapping
from typing import TypedDict

import numpy as np

from ..._utils.algebra import spans
from ..._utils.support import Array
from ..features.spreads import deviations

# Each hole pattern costs a cubic solve, so wider data is left to the other predictors.
_MOST_FEATURES = 100
# A tensor's own structure does as well, and gives truer error bars, unless there are so
# many samples for each feature.
_SAMPLES_BESIDE_A_TENSOR = 4
# More entries than this add little to the covariance.
_MOST_ENTRIES = 200_000
# The iteration ends when no feature's unexplained variance changes by this share.
# The trials must use the same, or their error bars would not carry over.
_TOL, _MAX_ITERATIONS = 0.1, 50
# The share of each variance that is taken to be noise, even in an exact sum.
_NUGGET = 1e-7


class Gaussian(TypedDict):
    """A distribution of the cells that vary, taken block by block in C order."""

    #: By block, True at those cells. It has the shape of one sample.
    cells: dict[str, Array]
    means: Array
    spreads: Array
    #: The inverse of the correlation matrix.
    precision: Array
    #: What a hole's variance is multiplied by, since the regressions are estimates.
    inflation: Array


def narrow_cells(blocks: Mapping[str, Array], repeats: float = 1) -> dict[str, Array]:
    """Return the cells that vary over the samples, or nothing if they are too many.

    So many samples as `repeats` count as one.
    """
    cells = {name: np.isfinite(deviations(X)) for name, X in blocks.items()}
    counts = [np.sum(~np.isnan(blocks[n]), axis=0)[each] for n, each in cells.items()]
    n_features = sum(map(len, counts))
    if not 1 < n_features <= _MOST_FEATURES:
        return {}
    has_tensor = any(X.ndim > 2 for X in blocks.values())
    needed = n_features * (_SAMPLES_BESIDE_A_TENSOR if has_tensor else 1)
    return cells if np.median(np.hstack(counts)) > needed * repeats else {}


def fit_gaussian(
    blocks: Mapping[str, Array],
    cells: dict[str, Array],
    models: Mapping[str, Array],
    repeats: float = 1,
) -> Gaussian:
    """Return that of some `narrow_cells`, given a model of each block.

    The blocks have the samples first.
    """
    X, model = (
        np.hstack([arrays[name][:, each] for name, each in cells.items()])
        for arrays in (blocks, models)
    )
    n_features, spreads = X.shape[1], deviations(X)
    centres = np.ma.masked_invalid(X).mean(axis=0).filled(0)
    spreads[np.isinf(spreads)] = 1  # if a trial has held out all that varied
    some = np.random.default_rng(0).permutation(len(X))[: _MOST_ENTRIES // n_features]
    n_independent = min(len(X) / repeats, len(some))
    X, model = ((each[np.sort(some)] - centres) / spreads for each in (X, model))

    means, scatter = _start(X, model)
    covariance = _shrunk(scatter, n_independent)
    precision = np.linalg.inv(covariance)
    for _ in range(_MAX_ITERATIONS):
        filled, uncertainty = X - means, np.zeros(n_features**2)
        for rows, holes, values, inverses in _solved(filled, precision):
            filled[rows[:, None], holes] = values
            pairs = holes[:, :, None] * n_features + holes[:, None, :]
            uncertainty += np.bincount(pairs.ravel(), inverses.ravel(), n_features**2)
        means = means + filled.mean(axis=0)
        scatter = np.cov(filled.T, bias=True)
        scatter += uncertainty.reshape(scatter.shape) / len(X)
        covariance = _shrunk(scatter, n_independent)
        before, precision = precision, np.linalg.inv(covariance)
        if np.allclose(precision.diagonal(), before.diagonal(), rtol=_TOL):
            break
    scales, counts = np.sqrt(covariance.diagonal()), np.sum(~np.isnan(X), axis=0)
    return Gaussian(
        cells=cells,
        means=centres + spreads * means,
        spreads=spreads * scales,
        precision=precision * np.outer(scales, scales),
        inflation=1 + n_features / (counts * n_independent / len(X)).clip(1),
    )


def _start(X: Array, model: Array) -> tuple[Array, Array]:
    """Return the means and covariance of standardized data, with a model in its holes.

    With the means in the holes, a sample that is far larger than the others would need
    hundreds of steps, because the covariance follows that sample's own last fills.
    """
    missing = np.isnan(X)
    filled = np.where(missing, model, X)
    # One further residual of one spread keeps a feature with few entries uncertain.
    squares = np.nansum((X - model) ** 2, axis=0) + 1
    variances = squares / (np.sum(~missing, axis=0) + 1)
    scatter = np.cov(filled.T, bias=True) + np.diag(missing.mean(axis=0) * variances)
    return filled.mean(axis=0), scatter


def _shrunk(covariance: Array, n_samples: float) -> Array:
    """Weaken the correlations by a ridge on each feature's unexplained variance.

    A ridge on its whole variance would blur exact sums, which this leaves sharp.
    """
    covariance = covariance + _NUGGET * np.eye(len(covariance))
    unexplained = 1 / np.linalg.inv(covariance).diagonal()
    ridged = covariance + np.diag(unexplained * len(covariance) / n_samples)
    scales = np.sqrt(covariance.diagonal() / ridged.diagonal())
    return ridged * np.outer(scales, scales)


def _solved(X: Array, precision: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield rows of centred data that have equally many holes, and their conditionals.

    For n rows with m holes, these are the rows (n,), the holes' columns (n, m), their
    means (n, m) and their covariances (n, m, m). With the precision matrix P, holes h
    and observed cells o, the covariance is inv(P_hh), and the mean -inv(P_hh) P_ho x_o.
    """
    missing = np.isnan(X)
    counts, pulls = missing.sum(axis=1), np.nan_to_num(X) @ precision
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for part in spans(len(alike), 2**20 // count**2):
            rows = alike[part]
            holes = np.nonzero(missing[rows])[1].reshape(len(rows), count)
            inverses = np.linalg.inv(precision[holes[:, :, None], holes[:, None, :]])
            values = -np.einsum("ijk,ik->ij", inverses, pulls[rows[:, None], holes])
            yield rows, holes, values, inverses


def conditionals(
    gaussian: Gaussian, blocks: Mapping[str, Array]
) -> dict[str, tuple[Array, Array]]:
    """Return by block each hole's mean and variance, with NaN at all other cells."""
    n_samples = max(map(len, blocks.values()))
    columns = [
        blocks[name][:, each]
        if name in blocks
        else np.full((n_samples, each.sum()), np.nan)
        for name, each in gaussian["cells"].items()
    ]
    X = (np.hstack(columns) - gaussian["means"]) / gaussian["spreads"]
    means, variances = np.full((2, *X.shape), np.nan)
    for rows, holes, values, inverses in _solved(X, gaussian["precision"]):
        means[rows[:, None], holes] = values
        variances[rows[:, None], holes] = np.einsum("ijj->ij", inverses)
    means = gaussian["means"] + gaussian["spreads"] * means
    variances *= gaussian["spreads"] ** 2 * gaussian["inflation"]

    found, start = {}, 0
    for name, each in gaussian["cells"].items():
        own = slice(start, start + each.sum())
        start = own.stop
        both = np.full((2, n_samples, *each.shape), np.nan)
        both[0][:, each], both[1][:, each] = means[:, own], variances[:, own]
        found[name] = both[0], both[1]
    return found
