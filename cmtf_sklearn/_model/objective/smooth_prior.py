"""The prior on a smooth variable: rows stay near their mean, and bend little."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.algebra import TINY, column_means, column_sums
from ..._utils.roughness import Chains
from ..._utils.support import Array
from .priors import Marginals, Prior
from .smoothing import Smoothness

# The stiffness over the precision is the fourth power of how many rows vary together.
_RATIOS = 1e-4, 1e9
# The most that one update multiplies or divides a stiffness by.
_STEP = 30.0


@dataclass(frozen=True)
class SmoothPrior(Prior):
    """A `Prior` whose precision also has the roughness, times a `stiffness`."""

    smoothness: Smoothness
    stiffness: Array

    @classmethod
    def like(cls, prior: Prior, smoothness: Smoothness, rows: Array) -> "SmoothPrior":
        """Return a first guess: as smooth as some rows, and as wide as a prior."""
        ratio = len(rows) * rows.var(axis=0) / (smoothness.roughness(rows) + TINY)
        ratio = ratio.clip(*_RATIOS)
        # A smooth column has few parameters, so each needs a wider prior.
        precision = prior.precision * np.maximum(ratio, 1) ** -0.25
        return cls(
            length=prior.length,
            precision=precision,
            mean_precision=prior.mean_precision,
            smoothness=smoothness,
            stiffness=precision * ratio,
        )

    def select(self, components: Array) -> Prior:
        if not len(components):
            return super().select(components)
        arrays = "precision", "mean_precision", "stiffness"
        return replace(self, **{n: getattr(self, n)[components] for n in arrays})

    def at_given_strength(self, information: Array) -> "SmoothPrior":
        """Return the prior with the user's strength, which is relative to the data."""
        if (strength := self.smoothness.strength) is None:
            return self
        return replace(self, stiffness=strength * column_means(information))

    def marginals(self, information: Array) -> Marginals:
        return self._solve(information)[0]

    def _solve(self, information: Array) -> tuple[Marginals, Array, Chains]:
        """Also return the variances of the rows less their mean, and their prior."""
        roughness, precision = self.smoothness.roughness, self.precision
        information = np.broadcast_to(information, (self.length, len(precision)))
        before = Chains(roughness, precision[None], self.stiffness)
        after = Chains(roughness, information + precision, self.stiffness)
        gains, variances = after.solve(information), after.variances()
        log_det = after.log_determinants - before.log_determinants
        marginals = self._with_mean(information, variances, gains, log_det)
        of_mean = 1 / (self.mean_precision + precision * column_sums(gains))
        return marginals, variances + gains**2 * of_mean, before

    def updated(self, rows: Array, information: Array) -> "SmoothPrior":
        """Share the degrees of freedom between the two penalties (Fellner-Schall)."""
        marginals, variances, before = self._solve(information)
        dof = np.maximum(marginals.dof - marginals.mean_dof, 0)
        if self.smoothness.strength is not None:
            return self._with_dof(rows, information, dof, marginals.mean_dof)
        of_scatter = self.precision * column_sums(before.variances() - variances)
        of_scatter = of_scatter.clip(0, dof)
        prior = self._with_dof(rows, information, of_scatter, marginals.mean_dof)
        # Smoothness pays a parameter for itself, or chance would often pass for it.
        stiffness = (dof - of_scatter - 1) / (self.smoothness.roughness(rows) + TINY)
        stiffness = stiffness.clip(self.stiffness / _STEP, self.stiffness * _STEP)
        limits = np.multiply.outer(_RATIOS, prior.precision)
        return replace(prior, stiffness=stiffness.clip(*limits))

    def kl_divergence(self, rows: Array, marginals: Marginals) -> Array:
        bending = self.stiffness * self.smoothness.roughness(rows) / 2
        if self.smoothness.strength is None:  # the parameter that smoothness pays
            bending += np.log(self.stiffness / self.precision / _RATIOS[0]) / 2
        return super().kl_divergence(rows, marginals) + bending
