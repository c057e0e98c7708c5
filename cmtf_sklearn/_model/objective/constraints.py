"""The sets that a factor may be confined to, each with its projection."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY
from ..._utils.rows import RowEquations
from ..._utils.support import Array


class Face(NamedTuple):
    """The part of a constraint's boundary on which the next step is to stay.

    A *pool* is a run of equal entries that can only move together.
    """

    #: True at the entries that cannot move by themselves.
    held: Array
    #: The flat positions of the pools' entries, pool by pool, and each pool's size.
    pooled: Array = np.zeros(0, int)
    sizes: Array = np.zeros(0, int)

    @classmethod
    def joined(cls, faces: Sequence["Face"]) -> "Face":
        """Return that of a point, given each of its variables'."""
        starts = np.cumsum([0] + [face.held.size for face in faces])
        return cls(
            np.concatenate([face.held.ravel() for face in faces]),
            np.concatenate(
                [f.pooled + at for f, at in zip(faces, starts, strict=False)]
            ),
            np.concatenate([face.sizes for face in faces]),
        )

    def along(self, vectors: Array) -> Array:
        """Return the part of some flat vectors that lies along it."""
        found = vectors * ~self.held.ravel()
        if self.sizes.size:
            found[..., self.pooled] = self._means(vectors)
        return found

    def steps_of_pools(self, gradient: Array, curvatures: Array) -> Array:
        """Return a Newton step for each pool by itself, at the `pooled` entries."""
        return self._means(gradient.ravel()) / (self._means(curvatures.ravel()) + TINY)

    def _means(self, vectors: Array) -> Array:
        starts = np.cumsum(self.sizes) - self.sizes
        sums = np.add.reduceat(vectors[..., self.pooled], starts, axis=-1)
        return (sums / self.sizes).repeat(self.sizes, axis=-1)


class Constraint:
    """It allows everything. Methods take a factor's rows."""

    #: Whether it keeps columns from being negated.
    is_bounded = False
    #: Whether a solver must ask for the `face`.
    has_faces = False
    #: Whether its columns are unimodal, which ties the rows together.
    has_one_peak = False
    #: How many of the first columns are given.
    n_known = 0

    @property
    def is_free(self) -> bool:
        """Whether it asks nothing. A copy in another process is not `FREE` itself."""
        return not (self.is_bounded or self.n_known)

    def without_known(self) -> "Constraint":
        """Return what would hold if no column were given."""
        return self

    def in_runs(self, present: Array) -> "Constraint":
        """Return that of stacked runs, each of which has its `present` indices."""
        return self

    def project(self, rows: Array) -> None:
        """Move the rows in place to the nearest that are allowed."""

    def reflect(self, rows: Array) -> None:
        """Make a start allowed, in place. Its columns may have any sign."""
        self.project(rows)

    def face(self, rows: Array, gradient: Array) -> Face:
        """Return the one that a short step down the gradient does not leave."""
        return Face(np.zeros(rows.shape, bool))

    def solve(self, equations: RowEquations, rows: Array) -> Array:
        """Return the allowed rows of least cost. The present `rows` may be a start."""
        return equations.solve()

    def common_part(self, rows: Array) -> Array:
        """Return the row that offsets should take over from all rows."""
        return rows.mean(axis=0)

    def common_move(self, normal: Array, gradient: Array, rows: Array) -> Array:
        """Return the allowed Newton step of all rows together."""
        return RowEquations(normal[None], -gradient[None]).solve()


FREE = Constraint()


class Nonnegative(Constraint):
    """No entry is below zero."""

    is_bounded = has_faces = True

    def project(self, rows: Array) -> None:
        np.maximum(rows, 0, out=rows)

    def reflect(self, rows: Array) -> None:
        self.project(np.abs(rows, out=rows))

    def face(self, rows: Array, gradient: Array) -> Face:
        return Face((rows <= 0) & (gradient > 0))

    def solve(self, equations: RowEquations, rows: Array) -> Array:
        return equations.solve(nonnegative=True)

    def common_part(self, rows: Array) -> Array:
        return rows.min(axis=0)

    def common_move(self, normal: Array, gradient: Array, rows: Array) -> Array:
        # The unknown is the columns' least entry after the move.
        least = rows.min(axis=0)
        together = RowEquations(normal[None], (normal @ least - gradient)[None])
        return together.solve(nonnegative=True) - least


NONNEGATIVE = Nonnegative()


@dataclass(frozen=True, eq=False)
class Known(Constraint):
    """The user has given the first columns."""

    #: At unit norm.
    columns: Array
    #: What the other columns keep to.
    others: Constraint
    #: Whether the fit has no other column.
    is_whole: bool

    def __post_init__(self) -> None:
        vars(self).update(
            n_known=self.columns.shape[1],
            has_faces=not self.is_whole,
            has_one_peak=self.others.has_one_peak and not self.is_whole,
            is_bounded=self.others.is_bounded and not self.is_whole,
        )

    def without_known(self) -> Constraint:
        return self.others

    def project(self, rows: Array) -> None:
        rows[:, : self.n_known] = self.columns
        self.others.project(rows[:, self.n_known :])

    def reflect(self, rows: Array) -> None:
        rows[:, : self.n_known] = self.columns
        self.others.reflect(rows[:, self.n_known :])

    def face(self, rows: Array, gradient: Array) -> Face:
        count, rank = self.n_known, rows.shape[1]
        if self.is_whole:  # solvers see no gradient along it
            return FREE.face(rows, gradient)
        held, pooled, sizes = self.others.face(rows[:, count:], gradient[:, count:])
        held = np.hstack([np.ones(self.columns.shape, bool), held])
        places = np.arange(rows.size).reshape(-1, rank)[:, count:]
        return Face(held, places.ravel()[pooled], sizes)

    def solve(self, equations: RowEquations, rows: Array) -> Array:
        rows, rest = rows.copy(), slice(self.n_known, None)
        rows[:, : self.n_known] = self.columns
        if rows[:, rest].size:
            rows[:, rest] = self.others.solve(
                equations.of_columns(rest, rows), rows[:, rest]
            )
        return rows

    def common_move(self, normal: Array, gradient: Array, rows: Array) -> Array:
        move, rest = np.zeros((1, len(gradient))), slice(self.n_known, None)
        if self.n_known < len(gradient):
            parts = normal[rest, rest], gradient[rest], rows[:, rest]
            move[:, rest] = self.others.common_move(*parts)
        return move
