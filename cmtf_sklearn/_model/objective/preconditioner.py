"""A cheap inverse Hessian: one small normal matrix for each slot."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import column_means, column_sums, spans
from ..._utils.rows import solve_on_support
from ..._utils.support import Array
from .curvature import Curvature
from .objective import Objective
from .smoothing import Smoothing, SmoothInverse

# Added to the diagonal, as a share of it, so that near-twin components get a
# bounded step.
_LOADING = 1e-3


class Preconditioner:
    """Scales a gradient about as an exact solve for each row would, near a point.

    A row's normal matrix is taken as that of the average row, times how well the
    row is observed, plus the pull of the prior, which is alike for all rows.
    """

    # Gauss-Newton's terms between the slots save a third of the iterations on real
    # spectra, but cost more time than that, and more often end in a poor minimum.

    def __init__(self, objective: Objective, x: Array, damping: float) -> None:
        self._objective, self._curvature = objective, Curvature(objective, x)
        slots, wide = objective.split(x), objective.n_wide
        priors = [np.zeros((3, slot.shape[1])) for slot in slots]
        for prior, each in zip(priors, objective.shrinkage, strict=False):
            prior[:] = each.averages / objective.unit
        self._pulls, ridges, mean_pulls = np.stack(priors[:wide], axis=1)
        self._normal = self._curvature.normal.sum(axis=0)
        diagonal = np.einsum("srr->sr", self._normal)
        size_ridges = objective.size_penalty(slots)[1]
        added = _LOADING * diagonal + size_ridges
        largest = (diagonal + added + ridges).max(axis=1, keepdims=True, initial=0)
        added += (damping + 1e-10) * largest + 1e-200
        diagonal += added + ridges
        self._inverses = self._inverted(
            slice(wide), self._normal, self._pulls, mean_pulls
        )
        if offsets := priors[wide:]:
            pulls, _, of_means = np.stack(offsets, axis=1)
            means = [
                column_means(each) + 1e-200 for each in self._curvature.diagonals[wide:]
            ]
            self._inverses += self._inverted(
                slice(wide, None), np.array(means)[:, None], pulls, of_means
            )
        self._scales = {
            slot: self._rescaling(slot, added[slot])
            for slot in range(wide)
            if len(self._curvature.diagonals[slot]) > 1
        }
        #: By slot, the inverse for a move of all rows, if only some blocks resist it.
        self._of_means = {}
        for slot, uses in enumerate(objective.users[:wide]):
            whole = [i for i, axis in uses if axis not in objective.about_mean[i]]
            if len(whole) < len(uses) and not objective.bounded[slot]:
                normal = self._curvature.normal[whole, slot].sum(axis=0)
                extra = (_LOADING + damping) * normal.diagonal() + 1e-6 * added[slot]
                extra += size_ridges[slot] + ridges[slot]
                extra += mean_pulls[slot] / objective.lengths[slot]
                self._of_means[slot] = np.linalg.inv(normal + np.diag(extra))
        self._smooth = {
            slot: partial(SmoothInverse, each, objective.unit, self._gram(slot, each))
            for slot, each in enumerate(objective.shrinkage)
            if isinstance(each, Smoothing)
        }
        self._unheld = {slot: make() for slot, make in self._smooth.items()}

    def __call__(self, gradient: Array, held: Array | None = None) -> Array:
        """Return the step. The `held` entries stay, and the rest allow for that."""
        objective, step = self._objective, np.empty_like(gradient)
        gradients, steps = objective.split(gradient), objective.split(step)
        for slot, inverse in enumerate(self._inverses):
            if slot in self._smooth:
                steps[slot][:] = self._unheld[slot](gradients[slot])
            elif (scale := self._scales.get(slot)) is None:
                inverse.apply(gradients[slot], out=steps[slot])
            else:
                inverse.apply(gradients[slot] * scale, out=steps[slot])
                steps[slot] *= scale
        for slot, of_mean in self._of_means.items():
            steps[slot] += column_means(gradients[slot]) @ of_mean
        for slot, some in enumerate([] if held is None else objective.split(held)):
            if some.any() and slot in self._smooth:
                steps[slot][:] = self._smooth[slot](some)(gradients[slot])
            elif some.any():
                self._solve_free(slot, gradients[slot], some, steps[slot])
        return step

    def _gram(self, slot: int, penalty: Smoothing) -> Array:
        """Return the normal matrix of each row of a smooth slot."""
        objective, curvature = self._objective, self._curvature
        normal = (
            self._normal[slot]
            if slot < objective.n_wide
            else column_means(curvature.diagonals[slot])
        )
        pulls = (penalty.pull / objective.unit)[:, :, None] * np.eye(
            len(penalty.mean_pull)
        )
        return curvature.coverage[slot][:, :, None] * normal + pulls

    def _inverted(
        self, slots: slice, normal: Array, pulls: Array, mean_pulls: Array
    ) -> list["_Inverse"]:
        """Invert several slots' equations at once, since small calls are dear."""
        coverages, eye = self._curvature.coverage[slots], np.eye(pulls.shape[1])
        if not pulls.any():
            pairs = zip(np.linalg.inv(normal), coverages, strict=True)
            return [_Inverse(inverse, 1 / coverage) for inverse, coverage in pairs]
        # One basis makes `normal` and the pull diagonal, with a sum of one.
        whiten = np.linalg.inv(np.linalg.cholesky(normal + pulls[:, None] * eye))
        shares, turn = np.linalg.eigh(whiten @ normal @ whiten.swapaxes(1, 2))
        bases = whiten.swapaxes(1, 2) @ turn
        gains = [
            1 / (coverage * share + (1 - share))
            for coverage, share in zip(coverages, shares.clip(0, 1), strict=True)
        ]
        # The pull does not resist a move of all rows together (Woodbury's identity).
        lengths = np.array(self._objective.lengths[slots])[:, None]
        pulled, sums = pulls[:, :, None] * bases, lengths * _means(gains)
        inner = ((1 + 1e-9) * lengths * pulls + mean_pulls + 1e-200)[:, None] * eye
        inner -= (pulled * sums[:, None]) @ pulled.swapaxes(1, 2)
        together = pulled.swapaxes(1, 2) @ np.linalg.solve(inner, pulled)
        return list(map(_Inverse, bases, gains, together))

    def _rescaling(self, slot: int, added: Array) -> Array:
        """Return the root of the assumed diagonal over each row's own.

        A row that lacks a block, or lies beside a hole, is not a fainter average row:
        it holds some components and not others.
        """
        objective, coverage = self._objective, self._curvature.coverage[slot]
        actual = self._curvature.diagonals[slot] + coverage * added
        if objective.shrinkage:
            actual += objective.shrinkage[slot].total / objective.unit
        return np.sqrt(
            (coverage * self._normal[slot].diagonal() + self._pulls[slot]) / actual
        )

    def _solve_free(self, slot: int, gradient: Array, held: Array, out: Array) -> None:
        """Solve again, for their free entries alone, the rows that have a held one."""
        touched = np.flatnonzero(held.any(axis=1))
        coverage = self._curvature.coverage[slot]
        for part in spans(len(touched), 4096):
            rows = touched[part]
            gram = self._normal[slot] * coverage.take(rows, mode="clip")[:, None, None]
            gram += np.diag(self._pulls[slot])
            out[rows] = solve_on_support(gram, gradient[rows], ~held[rows])


class _Inverse(NamedTuple):
    """The inverse of one slot's equations."""

    #: Without `together`, this is the average row's inverse itself.
    basis: Array
    #: Each row's gain along each column of `basis`.
    gains: Array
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


def _means(arrays: Sequence[Array]) -> Array:
    return np.array(list(map(column_means, arrays)))
