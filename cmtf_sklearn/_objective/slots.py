"""Where each parameter lies in the one vector that solvers see."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from .._core.support import Array
from .term import Term


class Slots:
    """A point `x` is a flat array of *slots*, each a matrix.

    The first have a column for each component: one slot for each mode's factor,
    then one row of weights for each block that has no mode of its own to absorb
    them. The rest have a single column, one for each offset. The rank is however
    many columns `x` has room for.
    """

    def __init__(self, terms: Sequence[Term], nonnegative: Collection[str]) -> None:
        self.terms = tuple(terms)
        self.nonnegative = frozenset(nonnegative)
        sizes = {
            mode: size
            for term in terms
            for mode, size in zip(term.modes, term.block.shape, strict=True)
        }
        uses = Counter(mode for term in terms for mode in term.modes)
        self.modes = list(sizes)
        #: The number of rows of each slot.
        self.lengths = list(sizes.values())
        #: Whether each slot must be nonnegative.
        self.bounded = [mode in self.nonnegative for mode in sizes]
        #: For each term, the slot of each axis, then that of its weights if any.
        self.slots: list[list[int]] = []
        #: For each term, a slot that it alone uses and that takes its weights.
        self.own_slots: list[int] = []
        for term in terms:
            slots = [self.modes.index(mode) for mode in term.modes]
            # By name, so that the order of the axes makes no difference.
            own = [self.modes.index(m) for m in sorted(term.modes) if uses[m] == 1]
            if not own:
                own = [self._add(1, self.nonnegative.issuperset(term.modes))]
                slots += own
            self.slots.append(slots)
            self.own_slots.append(min(reversed(own), key=self.bounded.__getitem__))
        #: How many slots have a column for each component.
        self.n_wide = len(self.lengths)
        #: How often each term (row) uses each of those (column).
        self.incidence = np.array(
            [np.bincount(slots, minlength=self.n_wide) for slots in self.slots], float
        )
        #: For each term, the slot of each offset.
        self.offset_slots = [
            [self._add(length, False) for length in term.design.offset_lengths]
            for term in terms
        ]
        self._n_rows = sum(self.lengths[: self.n_wide])
        self._n_offsets = sum(self.lengths[self.n_wide :])

    def _add(self, length: int, bounded: bool) -> int:
        self.lengths.append(length)
        self.bounded.append(bounded)
        return len(self.lengths) - 1

    def rank(self, x: Array) -> int:
        """Return the number of components at a point."""
        return (x.size - self._n_offsets) // self._n_rows

    def split(self, x: Array) -> list[Array]:
        """Return a view of each slot."""
        rank, start, views = self.rank(x), 0, []
        for slot, length in enumerate(self.lengths):
            width = rank if slot < self.n_wide else 1
            views.append(x[start : start + length * width].reshape(length, width))
            start += length * width
        return views

    def join(self, slots: Sequence[Array]) -> Array:
        """Return the point that has these slots."""
        return np.concatenate([slot.ravel() for slot in slots])

    def stack(self, factors: Sequence[Array]) -> Array:
        """Return the point with these factors, free weights of one, and first offsets.

        The weights may also be given, after the factors.
        """
        weights = np.ones((self.n_wide - len(factors), factors[0].shape[1]))
        offsets = [
            offset / unit
            for term in self.terms
            for offset, unit in zip(term.first_offsets, term.offset_units, strict=True)
        ]
        return self.join([*factors, weights, *offsets])

    def select(self, slots: Sequence[Array], components: Array) -> list[Array]:
        """Return some components of arrays that are laid out as the slots are."""
        wide = (slot[..., components] for slot in slots[: self.n_wide])
        return [*wide, *slots[self.n_wide :]]

    def bounds(self, x: Array) -> Array:
        """Return True for the entries of a point that must be nonnegative."""
        return np.repeat(self.bounded, [slot.size for slot in self.split(x)])

    def users(self, slot: int) -> list[tuple[int, int]]:
        """Return each term that uses a slot, with its place in `all_slots`."""
        return [
            (index, place)
            for index, slots in enumerate(self.all_slots)
            for place, other in enumerate(slots)
            if other == slot
        ]

    @cached_property
    def all_slots(self) -> list[list[int]]:
        """For each term, its `slots` and then its `offset_slots`."""
        pairs = zip(self.slots, self.offset_slots, strict=True)
        return [list(itertools.chain(*pair)) for pair in pairs]
