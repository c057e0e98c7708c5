"""A cheap inverse Hessian: one small normal matrix for each variable.

The symbols are those of "The preconditioner" in docs/mathematics.md.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY, column_means, column_sums, spans
from ..._utils.rows import solve_on_support
from ..._utils.support import Array
from .constraints import Face
from .curvature import Curvature
from .layout import join
from .objective import Objective
from .smoothing import Smoothing, SmoothInverse
from .variables import Variable

# Added to the diagonal, as a share of it, so that near-twin components get a
# bounded step.
_LOADING = 1e-3


class Preconditioner:
    """Scales a gradient about as an exact solve for each row would, near a point.

    The normal matrix of row i is taken as ``c[i] * N + P``. `N` is that of the average
    row, `c[i]` is the row's coverage, and the diagonal `P` is the pull of the prior.
    """

    # Gauss-Newton's terms between the variables save a third of the iterations on real
    # spectra, but cost more time than that, and more often end in a poor minimum.

    def __init__(self, objective: Objective, x: Array, damping: float) -> None:
        self._objective, self._curvature = objective, Curvature(objective, x)
        factors, offsets, rank = objective.factors, objective.offsets, objective.rank(x)
        # These have the shape (factors, rank).
        self._pulls, ridges, mean_pulls = self._average_penalties(factors, rank)
        size_ridges = objective.size_penalty(objective.split(x)).ridges

        #: N, of shape (factors, rank, rank).
        self._normal = self._curvature.normal.sum(axis=0)
        diagonal = np.einsum("frr->fr", self._normal)  # a view
        added = _LOADING * diagonal + size_ridges
        largest = (diagonal + added + ridges).max(axis=1, keepdims=True, initial=0)
        added += (damping + 1e-10) * largest + TINY
        diagonal += added + ridges

        self._inverses = self._inverted(factors, self._normal, self._pulls, mean_pulls)
        if offsets:
            self._inverses += self._inverted_offsets()
        self._scales = {
            factor.number: self._rescaling(factor, added[factor.number])
            for factor in factors
            if len(self._curvature.diagonals[factor.number]) > 1
        }
        #: By factor, the inverse for a move of all rows, if only some blocks resist it.
        self._of_means = {}
        for factor in factors:
            resisting = [use.term for use in factor.uses if not use.about_mean]
            if len(resisting) < len(factor.uses) and not factor.constraint.is_bounded:
                n = factor.number
                normal = self._curvature.normal[resisting, n].sum(axis=0)
                extra = (_LOADING + damping) * normal.diagonal() + 1e-6 * added[n]
                extra += size_ridges[n] + ridges[n]
                extra += mean_pulls[n] / factor.length
                self._of_means[n] = np.linalg.inv(normal + np.diag(extra))
        self._smooth = {
            each.number: self._smooth_inverse(each, each.penalty)
            for each in objective.variables
            if isinstance(each.penalty, Smoothing)
        }

    def __call__(self, gradient: Array, face: Face | None = None) -> Array:
        """Return the step. It stays on any `face`, and allows for that."""
        objective, step = self._objective, np.empty_like(gradient)
        # Pools are solved for apart from the other entries.
        of_others = gradient * ~face.held if face and face.sizes.size else gradient
        gradients, steps = objective.split(of_others), objective.split(step)
        for n, inverse in enumerate(self._inverses):
            if n in self._smooth:
                steps[n][:] = self._smooth[n](gradients[n])
            elif n in self._scales:
                inverse.apply(gradients[n] * self._scales[n], out=steps[n])
                steps[n] *= self._scales[n]
            else:
                inverse.apply(gradients[n], out=steps[n])
        for n, of_mean in self._of_means.items():
            steps[n] += column_means(gradients[n]) @ of_mean
        if face is None:
            return step
        for variable, some in zip(
            objective.variables, objective.split(face.held), strict=True
        ):
            n, penalty = variable.number, variable.penalty
            if not some.any():
                continue
            if isinstance(penalty, Smoothing):
                steps[n][:] = self._smooth_inverse(variable, penalty, some)(
                    gradients[n]
                )
            else:
                self._solve_free(n, gradients[n], some, out=steps[n])
        if face.sizes.size:
            step[face.pooled] = face.steps_of_pools(gradient, self._diagonal)
        return step

    @cached_property
    def _diagonal(self) -> Array:
        """The curvature along each entry of a point's factors, with the penalties."""
        diagonals = []
        for factor in self._objective.factors:
            n, shape = factor.number, (factor.length, self._normal.shape[1])
            diagonal = self._curvature.coverage[n] * self._normal[n].diagonal()
            diagonal = diagonal + self._pulls[n]
            if isinstance(penalty := factor.penalty, Smoothing):
                diagonal = diagonal + penalty.bending / self._objective.unit
            diagonals.append(np.broadcast_to(diagonal, shape))
        return join(diagonals)

    def _average_penalties(self, variables: Sequence[Variable], width: int) -> Array:
        """Return the average pull and ridge, and the mean pull, of some variables."""
        found = np.zeros((3, len(variables), width))
        for row, variable in enumerate(variables):
            if penalty := variable.penalty:
                found[:, row] = (
                    penalty.average_pull,
                    penalty.average_ridge,
                    penalty.mean_pull,
                )
        return found / self._objective.unit

    def _inverted_offsets(self) -> list["_Inverse"]:
        offsets, diagonals = self._objective.offsets, self._curvature.diagonals
        pulls, _, mean_pulls = self._average_penalties(offsets, width=1)
        means = np.array([column_means(diagonals[each.number]) for each in offsets])
        return self._inverted(offsets, means[:, None] + TINY, pulls, mean_pulls)

    def _inverted(
        self,
        variables: Sequence[Variable],
        normal: Array,
        pulls: Array,
        mean_pulls: Array,
    ) -> list["_Inverse"]:
        """Invert several variables' equations at once, since small calls are dear.

        Every array has an item for each variable on its first axis.
        """
        coverages = [self._curvature.coverage[each.number] for each in variables]
        if not pulls.any():
            pairs = zip(np.linalg.inv(normal), coverages, strict=True)
            return [_Inverse(inverse, 1 / coverage) for inverse, coverage in pairs]

        # The basis B makes both matrices diagonal: B'NB = diag(s), B'PB = diag(1 - s).
        eye = np.eye(pulls.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(normal + pulls[:, None] * eye))
        shares, turn = np.linalg.eigh(whiten @ normal @ whiten.swapaxes(1, 2))
        bases = whiten.swapaxes(1, 2) @ turn
        # The inverse for row i is then B diag(g[i]) B'.
        gains = [
            1 / (coverage * share + (1 - share))
            for coverage, share in zip(coverages, shares.clip(0, 1), strict=True)
        ]

        # The pull does not resist a move of all rows together. By Woodbury's identity,
        # that adds the matrix C, which acts on the sum over the rows.
        lengths = np.array([[each.length] for each in variables])
        summed_gains = lengths * np.array([column_means(each) for each in gains])
        pulled = pulls[:, :, None] * bases  # PB
        inner = ((1 + 1e-9) * lengths * pulls + mean_pulls + TINY)[:, None] * eye
        inner -= (pulled * summed_gains[:, None]) @ pulled.swapaxes(1, 2)
        together = pulled.swapaxes(1, 2) @ np.linalg.solve(inner, pulled)
        return list(map(_Inverse, bases, gains, together))

    def _rescaling(self, factor: Variable, added: Array) -> Array:
        """Return the root of the assumed diagonal over each row's own.

        A row that lacks a block, or lies beside a hole, is not a fainter average row:
        it holds some components and not others.
        """
        n = factor.number
        coverage = self._curvature.coverage[n]
        actual = self._curvature.diagonals[n] + coverage * added
        if factor.penalty:
            actual += factor.penalty.total / self._objective.unit
        assumed = coverage * self._normal[n].diagonal() + self._pulls[n]
        return np.sqrt(assumed / actual)

    def _smooth_inverse(
        self, variable: Variable, penalty: Smoothing, held: Array | None = None
    ) -> SmoothInverse:
        n, unit = variable.number, self._objective.unit
        if variable.is_factor:
            normal = self._normal[n]
        else:
            normal = column_means(self._curvature.diagonals[n])
        pulls = (penalty.pull / unit)[:, :, None] * np.eye(len(penalty.mean_pull))
        gram = self._curvature.coverage[n][:, :, None] * normal + pulls
        return SmoothInverse(penalty, unit, gram, held)

    def _solve_free(self, n: int, gradient: Array, held: Array, out: Array) -> None:
        """Solve again, for their free entries alone, the rows that have a held one."""
        touched = np.flatnonzero(held.any(axis=1))
        coverage = self._curvature.coverage[n]
        for part in spans(len(touched), 4096):
            rows = touched[part]
            gram = self._normal[n] * coverage.take(rows, mode="clip")[:, None, None]
            gram += np.diag(self._pulls[n])
            out[rows] = solve_on_support(gram, gradient[rows], ~held[rows])


class _Inverse(NamedTuple):
    """The inverse of one variable's equations."""

    #: B. Without `together`, it is the inverse of N.
    basis: Array
    #: g, with a row for each row of the variable, or one for all.
    gains: Array
    #: C, or None if there is no pull.
    together: Array | None = None

    def apply(self, gradient: Array, out: Array) -> None:
        step = gradient @ self.basis
        if self.together is None:
            np.multiply(step, self.gains, out=out)
            return
        if len(self.gains) == 1:  # all rows are average, with gains of one
            step += column_sums(step) @ self.together
        else:
            step += column_sums(step * self.gains) @ self.together
            step *= self.gains
        np.matmul(step, self.basis.T, out=out)
