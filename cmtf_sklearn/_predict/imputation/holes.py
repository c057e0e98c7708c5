"""The kinds of hole that a block can have, and entries held out in their patterns."""

from collections.abc import Mapping

import numpy as np

from ..._utils.support import Array
from ..features.spreads import others

#: A lone cell, and a sample's whole block. Along axis n, a sample's slice is of kind
#: 2n, and of kind 2n + 1 if it lies after the sample's last entry.
CELL, BLOCK = 0, 1
# The share that is held out of each kind, and how much more if all holes are of it.
_RARE, _USUAL = 0.03, 0.12
_ENOUGH = 100
# A held-out tail is at most this share of a sample's visits.
_TAIL = 0.4
# A sample can take on another's holes if it keeps this share of the other's entries.
_ALIKE = 0.7


def counts(X: Array) -> Array:
    """Return how many entries each sample has."""
    return np.sum(~np.isnan(X.reshape(len(X), -1)), axis=1)


def kinds(seen: Array, coordinates: Mapping[int, Array]) -> Array:
    """Return what kind of hole each cell is, or -1 where it is observed."""
    found = np.where(seen, -1, CELL).astype(np.int8)
    # An ordered axis comes last, since its neighbours tell most.
    for axis in sorted(range(1, seen.ndim), key=coordinates.__contains__):
        present = _slices(seen, axis)
        if seen.ndim > 2:
            np.copyto(found, 2 * axis, where=~present)
        if axis in coordinates:
            later = _later(present, axis, coordinates[axis])
            np.copyto(found, 2 * axis + 1, where=later == 0)
    np.copyto(found, BLOCK, where=~_slices(seen, 0))
    return found


def _slices(seen: Array, axis: int) -> Array:
    """Tell which of each sample's slices along an axis have an entry."""
    return np.asarray(seen.any(others(axis, seen.ndim), keepdims=True))


def _later(present: Array, axis: int, coordinates: Array) -> Array:
    """Count a sample's slices at or after each index."""
    order = np.argsort(-coordinates)
    return present.take(order, axis).cumsum(axis).take(np.argsort(order), axis)


def shares(found: Array) -> Array:
    """Return each kind's share of the holes, apart from cells that no sample has."""
    holes = found[(found >= 0) & ((found < 0).any(axis=0) | (len(found) == 1))]
    return np.bincount(holes, minlength=2 * found.ndim) / max(len(holes), 1)


def held_out(
    seen: Array,
    coordinates: Mapping[int, Array],
    *,
    may_lose_it: Array,
    groups: Array,
    rng: np.random.Generator,
) -> Array:
    """Return entries to hide, most in the patterns that the block's own holes have.

    `may_lose_it` tells which samples have another block to predict this one from. All
    samples of one of the `groups` get the same draws.
    """

    def draw(shape: tuple[int, ...]) -> Array:
        return rng.random((groups.max() + 1, *shape[1:]))[groups]

    usual = _USUAL * shares(kinds(seen, coordinates))
    partial = np.arange(len(usual)) != BLOCK
    wanted = usual[partial].sum() * seen.sum()
    hidden = _borrowed(seen, groups, wanted, rng)
    # What could not be borrowed is drawn kind by kind.
    usual[partial] *= max(1 - hidden.sum() / max(wanted, 1), 0)
    rates = _RARE + usual
    # A small block must give more of itself, to show how large the errors are.
    enough = _ENOUGH * len(seen) / (groups.max() + 1)
    needed = min(enough, (_RARE + _USUAL) * seen.sum()) - hidden.sum()
    rates[CELL] = max(rates[CELL], needed / max(seen.sum(), 1))
    hidden |= draw(seen.shape) < rates[CELL]
    by_sample = (len(seen),) + (1,) * (seen.ndim - 1)
    for axis in range(1, seen.ndim if len(seen) > 1 else 0):
        present = _slices(seen, axis)
        if seen.ndim > 2:
            hidden |= draw(present.shape) < rates[2 * axis]
        if axis in coordinates:
            tails = np.ceil(_TAIL * draw(by_sample) * present.sum(axis, keepdims=True))
            tails *= draw(by_sample) < rates[2 * axis + 1] / (_TAIL / 2)
            hidden |= _later(present, axis, coordinates[axis]) <= tails
    # Only a whole block that is drawn as such may leave a sample with nothing.
    hidden &= _slices(seen & ~hidden, 0)
    whole = may_lose_it.reshape(by_sample) & (draw(by_sample) < rates[BLOCK])
    hidden = seen & (hidden | whole)
    return hidden if (seen & ~hidden).any() else np.zeros_like(seen)


def _borrowed(
    seen: Array, groups: Array, wanted: float, rng: np.random.Generator
) -> Array:
    """Return about so many entries, at which groups take on other samples' holes.

    A sample lends as often as it has holes. A group that would be left much emptier
    than its lender borrows nothing, since its trial would be harder than the real one.
    """
    cells = seen.reshape(len(seen), -1)
    n_seen = cells.sum(axis=1)
    n_holes = (cells.any(axis=0).sum() - n_seen) * (n_seen > 0)
    if not n_holes.any():
        return np.zeros_like(seen)
    lenders = rng.choice(len(seen), groups.max() + 1, p=n_holes / n_holes.sum())[groups]
    hidden = cells & ~cells[lenders]
    lost = np.bincount(groups, hidden.sum(axis=1))
    is_alike = np.bincount(groups, n_seen - _ALIKE * n_seen[lenders]) >= lost
    order = rng.permutation(np.flatnonzero(is_alike))
    chosen = order[np.cumsum(lost[order]) - lost[order] / 2 <= wanted]
    return (hidden & np.isin(groups, chosen)[:, None]).reshape(seen.shape)
