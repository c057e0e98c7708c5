"""Predict the holes of each fibre from its own entries, by a covariance along it."""

from typing import TypedDict

import numpy as np
from scipy.optimize import nnls

from ..._utils.algebra import TINY
from ..._utils.roughness import Chains, Roughness
from ..._utils.support import Array

# A longer axis without coordinates has too many covariances, so its positions serve.
_LONGEST_FREE = 200
# The least share of the variance that is white, which keeps the solves well posed.
_NUGGET = 0.02
# Conjugate gradients take so many steps. A fixed number keeps fibres independent.
_STEPS = 15
# More entries than this add little to three variances and a range.
_MOST_ENTRIES = 200_000


class Covariance(TypedDict):
    """A `matrix`, or else a constant, an exponential in the gap, and white noise."""

    matrix: Array | None
    #: The indices' places, in units of the exponential's range.
    places: Array
    #: The variances of those three parts.
    parts: Array


def fit_covariance(X: Array, axis: int, coordinates: Array | None) -> Covariance:
    """Return the covariance that a block's fibres along an axis have in common."""
    fibres = _fibres(X, axis)
    if coordinates is None and X.shape[axis] <= _LONGEST_FREE:
        return Covariance(matrix=_shrunk(fibres), places=np.zeros(0), parts=np.zeros(0))
    places = (
        np.arange(X.shape[axis], dtype=float) if coordinates is None else coordinates
    )
    order = np.argsort(places)
    step = np.count_nonzero(~np.isnan(fibres)) // _MOST_ENTRIES + 1
    some = np.random.default_rng(0).permutation(len(fibres))[::step]
    gaps, products, counts, variance = _covariogram(
        fibres[some][:, order], places[order]
    )
    best, reach, shared = np.inf, 1.0, np.zeros(2)
    for trial in np.geomspace(gaps.min() / 2, 2 * gaps.max(), 20) if len(gaps) else ():
        design = np.c_[np.ones(len(gaps)), np.exp(-gaps / trial)]
        found, error = nnls(design * counts[:, None] ** 0.5, products * counts**0.5)
        if error < best and (found.sum() < variance or trial > gaps.min()):
            best, reach, shared = error, trial, found
    parts = np.append(shared, max(variance - shared.sum(), _NUGGET * variance))
    parts = parts + 1e-6 * variance + TINY
    return Covariance(matrix=None, places=(places - places.min()) / reach, parts=parts)


def _covariogram(fibres: Array, places: Array) -> tuple[Array, Array, Array, float]:
    """Return bins' mean gaps, mean products and counts of pairs, and the variance."""
    fibre, index = np.nonzero(~np.isnan(fibres))
    values, at = fibres[fibre, index], places[index]
    gaps, products = [np.zeros(0)], [np.zeros(0)]
    # Each entry is paired with a few ever more distant ones, so the cost is linear.
    for lag in np.unique(np.geomspace(1, len(places), 12).astype(int)):
        paired = fibre[lag:] == fibre[:-lag]
        gaps.append((at[lag:] - at[:-lag])[paired])
        products.append((values[lag:] * values[:-lag])[paired])
    gap, product = np.concatenate(gaps) + TINY, np.concatenate(products)
    bins = (4 * np.log2(gap / gap.max(initial=0))).clip(-80).astype(int) + 80
    counts = np.bincount(bins)
    sums = [np.bincount(bins, each)[counts > 0] for each in (gap, product)]
    counts = counts[counts > 0]
    mean_gaps, mean_products = (each / counts for each in sums)
    return (
        mean_gaps,
        mean_products,
        counts,
        float(values @ values) / max(len(values), 1),
    )


def _shrunk(fibres: Array) -> Array:
    """Return the pairwise covariance, shrunk toward one of equal correlations.

    Each pair moves by its sampling variance's share of the pairs' spread.
    """
    seen, values = 1.0 * ~np.isnan(fibres), np.nan_to_num(fibres)
    counts, apart = seen.T @ seen, ~np.eye(fibres.shape[1], dtype=bool)
    sums = values.T @ values
    variance = np.trace(sums) / max(np.trace(counts), 1) + TINY
    target = np.where(apart, sums[apart].sum() / max(counts[apart].sum(), 1), variance)
    departures = (sums - counts * target) / counts.clip(1)
    noise = ((values**2).T @ values**2 + variance**2) / counts.clip(1) ** 2
    spread = np.sum((counts * (departures**2 - noise))[apart]) / max(
        counts[apart].sum(), 1
    )
    spread = max(spread, 0)
    found, vectors = np.linalg.eigh(
        target + departures * spread / (spread + noise + TINY)
    )
    # Pairwise estimates are not consistent. Negative eigenvalues show by how much.
    floor = max(_NUGGET * variance, -2 * found[0])
    return (vectors * np.maximum(found, floor)) @ vectors.T


def krige(
    X: Array, axis: int, covariance: Covariance, wanted: Array
) -> tuple[Array, Array]:
    """Return predictions, right where `wanted`, and the share of the variance left.

    That share is one under a free covariance.
    """
    fibres = _fibres(X, axis)
    rows = _fibres(wanted, axis).any(axis=1) & ~np.isnan(fibres).all(axis=1)
    found, left = np.zeros(fibres.shape), np.ones(fibres.shape)
    if rows.any() and (matrix := covariance["matrix"]) is not None:
        found[rows] = _by_matrix(fibres[rows], matrix)
    elif rows.any():
        found[rows], left[rows] = _by_gaps(fibres[rows], covariance)
    shape = np.moveaxis(X, axis, -1).shape
    found, left = (np.moveaxis(each.reshape(shape), -1, axis) for each in (found, left))
    return found, left


def _by_matrix(fibres: Array, matrix: Array) -> Array:
    """Solve for all fibres at once, each with the matrix cut to its own entries."""
    seen, matrix = ~np.isnan(fibres), matrix / np.trace(matrix)
    residual = np.nan_to_num(fibres)
    direction, found = residual.copy(), np.zeros(fibres.shape)
    squares = _dots(residual, residual)
    for _ in range(_STEPS):
        image = direction @ matrix
        step = squares / (_dots(direction, image) + TINY)
        image *= step
        found += image
        image *= seen
        residual -= image
        before, squares = squares, _dots(residual, residual)
        direction *= squares / (before + TINY)
        direction += residual
    return found


def _by_gaps(fibres: Array, covariance: Covariance) -> tuple[Array, Array]:
    """Use that an exponential covariance has a tridiagonal inverse."""
    (constant, drifting, white), places = covariance["parts"], covariance["places"]
    order = np.argsort(places)
    near = np.exp(-np.diff(places[order]).clip(1e-6))
    links = 1 / (1 - near**2)
    bands = np.zeros((3, len(places)))
    bands[0] = np.append(links, 1) + np.append(0, links - 1)
    bands[1, :-1] = -near * links
    information, values = ~np.isnan(fibres.T) / white, np.nan_to_num(fibres.T)
    chains = Chains(
        Roughness(order, bands), information, np.full(len(fibres), 1 / drifting)
    )
    found, rest = chains.solve(information * values), 1 - chains.solve(information)
    of_level = 1 / (1 / constant + np.sum(information * rest, axis=0))
    found += rest * of_level * np.sum(information * (values - found), axis=0)
    variances = chains.variances() + rest**2 * of_level + white
    return found.T, variances.T / covariance["parts"].sum()


def _fibres(X: Array, axis: int) -> Array:
    return np.moveaxis(X, axis, -1).reshape(-1, X.shape[axis])


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)[:, None]
