"""Where each parameter lies in the one vector that solvers see."""

import copy
import itertools
import operator
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Self

import numpy as np

from ..._utils.support import Array
from .smoothing import Smoothness
from .term import Term


class Slots:
    """A point `x` is a flat array of *slots*, each a matrix.

    The first have a column for each component: one slot for each mode's factor,
    then one row of weights for each block that has no mode of its own to absorb
    them. The rest have a single column, one for each offset. The rank is however
    many columns `x` has room for.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        nonnegative: Collection[str],
        fixed: Mapping[str, Array],
        smooth: Mapping[str, Smoothness],
    ) -> None:
        self.terms = tuple(terms)
        self.nonnegative = frozenset(nonnegative)
        sizes = {
            mode: size
            for term in terms
            for mode, size in zip(term.modes, term.lengths, strict=True)
        }
        uses = Counter(mode for term in terms for mode in term.modes)
        self.modes = list(sizes)
        #: The number of rows of each slot.
        self.lengths = list(sizes.values())
        #: Whether each slot must be nonnegative.
        self.bounded = [m in self.nonnegative and m not in fixed for m in sizes]
        #: The slots that are known, with their unit-norm columns.
        self.fixed = {self.modes.index(mode): known for mode, known in fixed.items()}
        #: The slots that no solver moves.
        self.held = set(self.fixed)
        #: For each term, the slot of each axis, then that of its weights if any.
        self.slots: list[list[int]] = []
        #: For each term, a slot that it alone uses and that takes its weights.
        self.own_slots: list[int] = []
        #: The slots of varying modes, which hold what their profiles have in common.
        self.shapes: list[int] = []
        for term in terms:
            slots = [self.modes.index(mode) for mode in term.modes]
            # By name, so that the order of the axes makes no difference.
            own = [self.modes.index(m) for m in sorted(term.modes) if uses[m] == 1]
            mapped = [slots[axis] for axis in term.maps]
            own = [s for s in own if s not in self.fixed and s not in mapped]
            if not own:
                own = [self._add(1, self.nonnegative.issuperset(term.modes))]
                slots += own
            self.slots.append(slots)
            if term.block.roles:  # the profiles keep to any bound, and not their shape
                own = [slots[term.block.roles[1]]]
                self.bounded[own[0]] = False
                self.shapes += own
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
        self._lay_out(self.lengths)
        #: For each term, its `slots` and then its `offset_slots`.
        self.all_slots = list(map(operator.add, self.slots, self.offset_slots))
        #: For each slot, each term that uses it, with its place in `all_slots`.
        self.users: list[list[tuple[int, int]]] = [[] for _ in self.lengths]
        for index, slots in enumerate(self.all_slots):
            for place, slot in enumerate(slots):
                self.users[slot].append((index, place))
        #: The slots that are smooth: those modes' factors, and offsets along them.
        self.smooth = {self.modes.index(mode): smooth[mode] for mode in smooth}
        for term, slots in zip(
            terms if smooth else (), self.offset_slots, strict=False
        ):
            for slot, shape in zip(slots, term.design.offset_shapes, strict=True):
                if smoothness := _offset_smoothness(term, shape, smooth):
                    self.smooth[slot] = smoothness
        #: The factors whose mean row the offsets of all their blocks can take over.
        self.centred = [
            slot
            for slot in range(len(self.modes))
            if slot not in self.fixed
            and all(
                terms[i].offset_across(at) is not None for i, at in self.users[slot]
            )
        ]
        needs_mean = [
            slot not in self.fixed
            and not all(terms[i].ignores_mean(at) for i, at in uses)
            for slot, uses in enumerate(self.users[: len(self.modes)])
        ]
        #: For each term, the axes on which it sees a factor less its mean row. Another
        #: block needs that mean, which here would only cancel with an offset.
        self.about_mean = [
            [
                axis
                for axis, slot in enumerate(slots[: len(term.modes)])
                if term.ignores_mean(axis) and needs_mean[slot]
            ]
            for term, slots in zip(terms, self.slots, strict=True)
        ]
        #: By slot, the unit of each row of a factor whose features are standardized.
        self.units = {
            slots[term.design.axis]: term.units
            for term, slots in zip(terms, self.slots, strict=True)
            if term.units is not None
        }
        #: The number of observed entries of all blocks.
        self.n_observed = sum(term.block.n_observed for term in terms)

    def _lay_out(self, lengths: Sequence[int]) -> None:
        wide, offsets = lengths[: self.n_wide], lengths[self.n_wide :]
        self._n_rows, self._wide_rows = sum(wide), _end_to_end(wide)
        self._n_offsets, self._offset_rows = sum(offsets), _end_to_end(offsets)

    def resized(self, lengths: Mapping[int, int]) -> Self:
        """Return a copy whose points have other numbers of rows for some slots."""
        other = copy.copy(self)
        other._lay_out([lengths.get(*pair) for pair in enumerate(self.lengths)])
        return other

    def _add(self, length: int, bounded: bool) -> int:
        self.lengths.append(length)
        self.bounded.append(bounded)
        return len(self.lengths) - 1

    def uses_about_mean(self, slot: int) -> list[bool]:
        """Tell for each of a slot's `users` whether it sees it less its mean row."""
        return [axis in self.about_mean[index] for index, axis in self.users[slot]]

    def rank(self, x: Array) -> int:
        """Return the number of components at a point."""
        return (x.size - self._n_offsets) // self._n_rows

    def split(self, x: Array) -> list[Array]:
        """Return a view of each slot."""
        wide = x[: x.size - self._n_offsets].reshape(self._n_rows, self.rank(x))
        views = [wide[rows] for rows in self._wide_rows]
        if self._n_offsets:
            offsets = x[-self._n_offsets :, None]
            views += [offsets[rows] for rows in self._offset_rows]
        return views

    def join(self, slots: Sequence[Array]) -> Array:
        """Return the point that has these slots."""
        return np.concatenate([slot.ravel() for slot in slots])

    def slots_with(self, factors: Sequence[Array]) -> list[Array]:
        """Return these factors, free weights of one, and the first offsets.

        The weights may also be given, after the factors. Fixed slots keep their own.
        """
        factors = [self.fixed.get(slot, given) for slot, given in enumerate(factors)]
        weights = np.ones((self.n_wide - len(factors), 1, factors[0].shape[1]))
        offsets = [
            offset / unit
            for term in self.terms
            for offset, unit in zip(term.first_offsets, term.offset_units, strict=True)
        ]
        return [*factors, *weights, *offsets]

    def stack(self, factors: Sequence[Array]) -> Array:
        """Return the point of `slots_with` some factors."""
        return self.join(self.slots_with(factors))

    def select(self, slots: Sequence[Array], components: Array) -> list[Array]:
        """Return some components of arrays that are laid out as the slots are."""
        wide = (slot[..., components] for slot in slots[: self.n_wide])
        return [*wide, *slots[self.n_wide :]]

    def by_slot(self, by_term: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """Regroup arrays that are laid out as `all_slots` is, as `users` is."""
        return [[by_term[index][place] for index, place in uses] for uses in self.users]

    def by_term(self, by_slot: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """Undo `by_slot`."""
        return [
            [by_slot[s][self.users[s].index((index, at))] for at, s in enumerate(own)]
            for index, own in enumerate(self.all_slots)
        ]

    def bounds(self, x: Array) -> Array:
        """Return True for the entries of a point that must be nonnegative."""
        return np.repeat(self.bounded, [slot.size for slot in self.split(x)])


def _offset_smoothness(
    term: Term, shape: tuple[int, ...], smooth: Mapping[str, Smoothness]
) -> Smoothness | None:
    """Return that of an offset, along the smooth axis with most empty indices."""
    names, counts = term.axis_names, term.block.row_counts
    axes = [
        axis for axis, size in enumerate(shape) if size > 1 and names[axis] in smooth
    ]
    if not axes:
        return None
    axis = max(axes, key=lambda a: (np.sum(counts[a] == 0), shape[a], names[a]))
    # It is always learned: components would carry what too stiff an offset left.
    return Smoothness(smooth[names[axis]].roughness.in_fibres(shape, axis), None)


def _end_to_end(lengths: Sequence[int]) -> list[slice]:
    ends = list(itertools.accumulate(lengths, initial=0))
    return list(map(slice, ends, ends[1:]))
