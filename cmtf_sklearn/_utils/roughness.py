"""How much a column bends along uneven coordinates, as a banded quadratic form."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array, diags_array

from .algebra import TINY
from .support import Array

# Near-equal coordinates would tie their rows so hard that a solve loses all digits.
_STIFFEST = 250.0
# Added to a diagonal, as a share of it, so that rounding leaves it positive definite.
_JITTER = 1e-14


def second_differences(before: Array, after: Array) -> Array:
    """Return the weights of three values, given the gaps on both sides of the middle.

    The squares of such sums add up to about the integral of the squared second
    derivative. Gaps of one give 1, -2 and 1.
    """
    before, after = np.maximum(before, 1e-9), np.maximum(after, 1e-9)
    weights = np.array([1 / before, -1 / before - 1 / after, 1 / after])
    weights *= np.sqrt(2 / (before + after))
    return weights * np.minimum(_STIFFEST / np.linalg.norm(weights, axis=0), 1)


def bending_at(coordinates: Array, rows: Array, new: Array) -> tuple[Array, Array]:
    """Return `a` and `b` of the roughness ``a * x**2 - 2 * b * x`` of further rows.

    Each is placed among the given rows by itself, so none depends on another.
    """
    order, count = np.argsort(coordinates), len(coordinates)
    nearby = np.searchsorted(coordinates[order], new) + np.arange(-2, 2)[:, None]
    exists = np.insert((nearby >= 0) & (nearby < count), 2, True, axis=0)
    nearby = order[nearby.clip(0, count - 1)]
    places = np.insert(coordinates[nearby], 2, new, axis=0)
    gaps = np.diff(places, axis=0) / (np.ptp(coordinates) / (count - 1))
    values = np.insert(rows[nearby], 2, 0, axis=0)
    a, b = np.zeros((len(new), 1)), np.zeros(values.shape[1:])
    for first in range(3):
        three = slice(first, first + 3)
        weights = second_differences(gaps[first], gaps[first + 1])
        weights = (weights * exists[three].all(axis=0))[:, :, None]
        a += weights[2 - first] ** 2
        b -= weights[2 - first] * (weights * values[three]).sum(axis=0)
    return a, b


@dataclass(frozen=True, eq=False)
class Roughness:
    """The sum of a column's squared `second_differences`, in units of the mean gap."""

    #: The rows, in the order in which neighbours follow each other.
    order: Array
    #: In that order, the form's diagonal and the two below it, padded with zeros.
    bands: Array

    @classmethod
    def along(cls, coordinates: Array) -> "Roughness":
        """Return that of a mode with three or more coordinates, in any order."""
        order, count = np.argsort(coordinates, kind="stable"), len(coordinates)
        gaps = np.diff(coordinates[order]) / (np.ptp(coordinates) / (count - 1))
        weights, bands = second_differences(gaps[:-1], gaps[1:]), np.zeros((3, count))
        for first in range(3):
            for second in range(first, 3):
                part = weights[first] * weights[second]
                bands[second - first, first : count - 2 + first] += part
        return cls(order, bands)

    def __call__(self, rows: Array) -> Array:
        """Return that of each column."""
        return np.maximum(np.einsum("ir,ir->r", rows, self.matrix @ rows), 0)

    def in_fibres(self, shape: tuple[int, ...], axis: int) -> "Roughness":
        """Return that of a flattened array, whose one axis is this mode."""
        cells = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, -1)
        order = cells[..., self.order].ravel()
        return Roughness(order, np.tile(self.bands, len(order) // len(self.order)))

    @cached_property
    def matrix(self) -> csr_array:
        """The form, for rows in their own order."""
        diagonal, first, second = self.bands
        first, second, back = first[:-1], second[:-2], np.argsort(self.order)
        bands = [second, first, diagonal, first, second]
        return diags_array(bands, offsets=range(-2, 3), format="csr")[back][:, back]


class CoupledRows:
    """The equations of rows that each have a normal matrix, and a cost of bending.

    `gram` has the shape (1 or rows, rank, rank), and `stiffness` is each column's.
    """

    def __init__(self, roughness: Roughness, gram: Array, stiffness: Array) -> None:
        self._order, rank = roughness.order, len(stiffness)
        gram = gram if len(gram) == 1 else gram[self._order]
        bands = np.zeros((2 * rank + 1, len(self._order), rank))
        bands[::rank] = roughness.bands[:, :, None] * stiffness
        for below in range(rank):
            bands[below, :, : rank - below] += gram.diagonal(-below, 1, 2)
        self._root = _cholesky(bands.reshape(len(bands), -1))

    def solve(self, rhs: Array) -> Array:
        """Solve for an array of the shape (rows, rank), or (rows, rank, count)."""
        flat, rows = (
            rhs[self._order].reshape(self._root.shape[1], -1),
            np.empty_like(rhs),
        )
        found = cho_solve_banded((self._root, True), flat, check_finite=False)
        rows[self._order] = found.reshape(rhs.shape)
        return rows


class Chains:
    """Gaussian columns, whose precisions are a diagonal plus a cost of bending."""

    def __init__(self, roughness: Roughness, diagonal: Array, stiffness: Array) -> None:
        self._order, self._shape = (
            roughness.order,
            (len(stiffness), len(roughness.order)),
        )
        bands = roughness.bands[:, None] * stiffness[:, None]
        bands[0] += (diagonal if len(diagonal) == 1 else diagonal[self._order]).T
        self._bands = bands.reshape(3, -1)  # end to end, for one call to LAPACK
        self._root = _cholesky(self._bands)

    @property
    def log_determinants(self) -> Array:
        """That of each column's precision."""
        return 2 * np.log(self._root[0]).reshape(self._shape).sum(axis=1)

    def solve(self, rhs: Array) -> Array:
        """Return each column's covariance times that column of `rhs`."""
        flat = rhs[self._order].T.ravel()
        return self._as_rows(cho_solve_banded((self._root, True), flat))

    def variances(self) -> Array:
        """Return the diagonals of the covariances.

        Two neighbours part those before them from those after. So their precision
        is what is left of their own after eliminating from either end.
        """
        bands = self._bands
        turned = np.array([np.roll(band[::-1], -n) for n, band in enumerate(bands)])
        ahead = _pair_precisions(self._root)
        behind = _pair_precisions(_cholesky(turned))[::-1, ::-1]
        own = np.array([bands[0, :-1], bands[1, :-1], bands[0, 1:]])
        own[::2] *= 1 + _JITTER
        first, between, second = ahead + behind - own
        floor = _JITTER * own[0]
        variances = 1 / np.maximum(first - between**2 / second, floor)
        return self._as_rows(np.append(variances, self._root[0, -1] ** -2))

    def _as_rows(self, flat: Array) -> Array:
        rows = np.empty(self._shape[::-1])
        rows[self._order] = flat.reshape(self._shape).T
        return rows


def _cholesky(bands: Array) -> Array:
    loaded = np.array(bands, order="F")
    loaded[0] += _JITTER * loaded[0] + TINY
    return cholesky_banded(loaded, overwrite_ab=True, lower=True, check_finite=False)


def _pair_precisions(root: Array) -> Array:
    """Return the 2 x 2 matrix of each two neighbours, with the earlier eliminated."""
    first, between, second = root[0, :-1], root[1, :-1], root[0, 1:]
    return np.array([first**2, first * between, between**2 + second**2])
