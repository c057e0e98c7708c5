"""The start of ``init="svd"``: as many components as the data shows, or else grown."""

from dataclasses import dataclass, replace

from .._core.support import Array
from .._objective.objective import Objective
from .._solvers.point import Point
from .._solvers.stopping import Run
from .compression import compress
from .growth import grow
from .starts import start_through_maps, starts_around_fixed, svd_start
from .subspaces import OVERSAMPLING, Subspaces, leading_subspaces

#: An objective below this is an exact fit.
EXACT = 1e-12
# A start need not be converged further than this.
_START_TOL = 1e-6
# With more components, one in a poor place matters little, and growing is slow.
_MOST_GROWN = 10
# Growing has no shrinkage. It needs this many entries for each parameter, and this
# share of the cells, or the first components would grow without end in the holes.
_AMPLE, _DENSE = 5, 0.5


@dataclass(frozen=True)
class FirstStart:
    """Finds a point of a least-squares objective, from its singular vectors."""

    objective: Objective
    run: Run
    #: Whether components that would surely die may be left out.
    shrinkage: bool
    may_grow: bool

    def find(self, rank: int) -> tuple[Array, bool]:
        """Return the point, and whether its components have formed."""
        if self.objective.fixed:
            return self._around_fixed(rank), False
        if any(term.maps for term in self.objective.terms):
            return self._through_maps(rank)
        found = leading_subspaces(self.objective, rank)
        fewer = self.shrinkage and 0 < found.shown < rank
        if fewer and (x := self._as_shown(found)) is not None:
            return x, True
        if found.rank_is_clear or not self._can_grow(rank):
            return self._all_at_once(found, rank), found.rank_is_clear
        # With zeros for its missing cells, a copy would hide the weak components.
        whole = self.objective.terms[0].block.is_even
        if whole and (small := compress(self.objective, found.bases)):
            return small.expand(grow(small.objective, small.axes, rank, self.run)), True
        return grow(self.objective, found.bases, rank, self.run), True

    def _around_fixed(self, rank: int) -> Array:
        objective = self.objective
        free = Objective(objective.terms, objective.nonnegative)
        x = replace(self, objective=free, shrinkage=False).find(rank)[0]
        factors = free.split(self._roughly(free, x).x)[: len(free.modes)]
        starts = starts_around_fixed(objective, factors)
        points = [self._roughly(objective, x) for x in starts]
        return min(points, key=lambda point: point.value).x

    def _through_maps(self, rank: int) -> tuple[Array, bool]:
        terms = [replace(t, modes=t.axis_names, maps={}) for t in self.objective.terms]
        apart = Objective(terms, self.objective.nonnegative)
        x, formed = replace(self, objective=apart).find(rank)
        x = self._roughly(apart, x).x
        return start_through_maps(self.objective, apart, x), formed

    def _roughly(self, objective: Objective, x: Array) -> Point:
        return replace(self.run).minimize(objective, x, 1e-3, patience=30, damping=0.1)

    def _as_shown(self, found: Subspaces) -> Array | None:
        """Return a fit of the components that show, if it leaves only white noise."""
        objective = self.objective
        bases = [basis[:, : found.shown + OVERSAMPLING] for basis in found.bases]
        x = self._all_at_once(
            found._replace(bases=bases, rank_is_clear=True), found.shown
        )
        if found.noise is not None:
            point = replace(self.run).minimize(objective, x, rough=1e-3, patience=20)
            return point.x if 2 * point.value <= found.noise else None
        if x.size >= self._entries:
            return None
        # On exact data no shrinkage is left to part a spare one from the others.
        point = replace(self.run).minimize(objective, x, rough=1e-2, patience=200)
        if point.value < EXACT**0.5:
            point = replace(self.run).minimize(objective, point.x, patience=200)
        return point.x if point.value < EXACT else None

    @property
    def _entries(self) -> int:
        return sum(term.block.n_observed for term in self.objective.terms)

    def _can_grow(self, rank: int) -> bool:
        """Tell whether it is a single tensor with few components and ample entries.

        A matrix has no poor minima to speak of. Coupled blocks would each split a
        component, in order to borrow a part of it for the others.
        """
        objective, modes = self.objective, self.objective.terms[0].modes
        return (
            self.may_grow
            and len(objective.terms) == 1
            and len(set(modes)) == len(modes) > 2
            and 1 < rank <= _MOST_GROWN
            and objective.terms[0].block.density >= _DENSE
            and self._entries >= _AMPLE * rank * sum(objective.lengths)
        )

    def _all_at_once(self, found: Subspaces, rank: int) -> Array:
        """Return a start that, for large blocks, is fitted to a compressed copy."""
        # With zeros for its missing cells, a copy would show which rows are popular.
        small = found.is_even and compress(self.objective, found.bases)
        if not small:
            return svd_start(self.objective, found, rank)
        x, run = small.start(found, rank), replace(self.run)
        if self.shrinkage and not found.rank_is_clear:
            point = run.minimize(small.objective, x, 1e-3, patience=30, damping=1.0)
        else:
            point = run.minimize(small.objective, x, _START_TOL)
        return small.expand(point.x)
