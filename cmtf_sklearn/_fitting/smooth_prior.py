"""The prior on a smooth slot: rows stay near the typical one, and bend little."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.algebra import column_means, column_sums
from .._core.roughness import Chains
from .._core.support import Array
from .._objective.smoothing import Course
from .priors import Prior, Spread

# The stiffness over the precision is the fourth power of how many rows vary together.
_LEAST_RATIO, _MOST_RATIO = 1e-4, 1e9
# The most that one revision multiplies or divides a stiffness by.
_STEP = 30.0


@dataclass(frozen=True)
class SmoothPrior(Prior):
    """A `Prior` whose precision also has a multiple of the roughness."""

    course: Course
    stiffness: Array

    @classmethod
    def like(cls, prior: Prior, course: Course, rows: Array) -> "SmoothPrior":
        """Return a first guess: as smooth as some rows, with another prior's room."""
        scatter = len(rows) * rows.var(axis=0)
        ratio = scatter / (_roughness(course, rows) + 1e-200)
        stiffness = prior.precision * ratio.clip(_LEAST_RATIO, _MOST_RATIO)
        # A smooth column has few parameters, and so needs more room for each.
        fewer = np.maximum(stiffness / prior.precision, 1) ** -0.25
        precision, stiffness = fewer * prior.precision, fewer * stiffness
        return cls(prior.length, precision, prior.anchor, course, stiffness)

    def select(self, components: Array) -> Prior:
        if not len(components):
            return super().select(components)
        arrays = ("precision", "anchor", "stiffness")
        return replace(self, **{n: getattr(self, n)[components] for n in arrays})

    def following(self, information: Array) -> "SmoothPrior":
        if self.course.strength is None:
            return self
        return replace(self, stiffness=self.course.strength * column_means(information))

    def spread(self, information: Array) -> Spread:
        return self._spread(information)[0]

    def _spread(self, information: Array) -> tuple[Spread, Array, Chains]:
        """Also return the variances of the rows less the typical, and their prior."""
        roughness, precision = self.course.roughness, self.precision
        information = np.broadcast_to(information, (self.length, len(precision)))
        before = Chains(roughness, precision[None], self.stiffness)
        after = Chains(roughness, information + precision, self.stiffness)
        heard, given_typical = after.solve(information), after.variances()
        on_typical = precision * column_sums(heard)
        typical_variance = 1 / (self.anchor + on_typical)
        variances = given_typical + (1 - heard) ** 2 * typical_variance
        narrowing = after.log_determinants - before.log_determinants
        spread = Spread(
            variances,
            column_sums(information * variances),
            on_typical * typical_variance,
            narrowing + np.log1p(on_typical / self.anchor),
        )
        return spread, given_typical + heard**2 * typical_variance, before

    def revised(self, rows: Array, information: Array) -> "SmoothPrior":
        """Share the parameters out between the two penalties (Fellner and Schall)."""
        spread, variances, before = self._spread(information)
        dof = np.maximum(spread.dof - spread.typical_dof, 0)
        if self.course.strength is not None:
            return self._given(rows, information, spread, dof)
        of_scatter = self.precision * column_sums(before.variances() - variances)
        of_scatter = of_scatter.clip(0, dof)
        prior = self._given(rows, information, spread, of_scatter)
        # Smoothness pays a parameter for itself, or chance would often pass for it.
        stiffness = (dof - of_scatter - 1) / (_roughness(self.course, rows) + 1e-200)
        stiffness = stiffness.clip(self.stiffness / _STEP, self.stiffness * _STEP)
        limits = np.multiply.outer([_LEAST_RATIO, _MOST_RATIO], prior.precision)
        return replace(prior, stiffness=stiffness.clip(*limits))

    def divergence(self, rows: Array, spread: Spread) -> Array:
        return (
            super().divergence(rows, spread)
            + self.stiffness * _roughness(self.course, rows) / 2
        )


def _roughness(course: Course, rows: Array) -> Array:
    return np.maximum(column_sums(rows * (course.roughness.matrix @ rows)), 0)
