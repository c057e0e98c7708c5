"""The sets that a factor may be confined to, each with its projection."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.rows import RowEquations
from ..._utils.support import Array


class Face(NamedTuple):
    """The part of a constraint's boundary on which the next step is to stay."""

    #: True at the entries that cannot move.
    held: Array

    @classmethod
    def joined(cls, faces: Sequence["Face"]) -> "Face":
        """Return that of a point, given each of its variables'."""
        return cls(np.concatenate([face.held.ravel() for face in faces]))

    def along(self, vectors: Array) -> Array:
        """Return the part of some vectors that lies along it."""
        return vectors * ~self.held


class Constraint:
    """It allows everything. Methods take a factor's rows."""

    #: Whether it keeps columns from being negated.
    is_bounded = False
    #: Whether a solver must ask for the `face`.
    has_faces = False
    #: How many of the first columns are given.
    n_known = 0

    def without_known(self) -> "Constraint":
        """Return what would hold if no column were given."""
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
    """The user has given the columns."""

    #: At unit norm.
    columns: Array
    #: What the factor would keep to without them.
    others: Constraint

    @property
    def n_known(self) -> int:  # type: ignore[override]
        return self.columns.shape[1]

    def without_known(self) -> Constraint:
        return self.others

    def project(self, rows: Array) -> None:
        rows[:] = self.columns
