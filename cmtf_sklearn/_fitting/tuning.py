"""What follows the residual during a fit: the ridge, noise weights, Huber's delta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

from .._losses import Huber
from .._objective.objective import Objective
from .._objective.term import Term
from .._solvers.point import Point
from .._solvers.stopping import Run
from .._support import Array
from .complexity import cancellation, degrees_of_freedom, doubt, restraint
from .robust import THRESHOLD, huber_for

# Settings have settled when a stage changes none by more than this share.
_SETTLED = 0.05
# A ridge weaker than this changes the fit by less than rounding does.
_FAINTEST_NOISE = 1e-12


class Stage(Enum):
    """A kind of run with the settings fixed, as arguments of `Run.minimize`."""

    # Undamped, a spare component grows as fast as a real one, and often takes over
    # a part of it in one block. No later step would join the two.
    WARM_UP = {"rough": 1e-3, "patience": 30, "damping": 1.0}  # noqa: RUF012
    ROUGH = {"rough": 1e-4, "patience": 30}  # noqa: RUF012
    FINAL = {"patience": 200}  # noqa: RUF012


@dataclass(frozen=True)
class Tuning:
    """Which settings are estimated from the residual. Huber's delta always is."""

    ridge: bool
    weights: bool

    def minimize(
        self, objective: Objective, x: Array, run: Run, stage: Stage
    ) -> tuple[Objective, Point]:
        """Alternate runs with re-tuning, until a converged run changes no setting."""
        robust = any(isinstance(term.loss, Huber) for term in objective.terms)
        if not (self.ridge or self.weights or robust):
            return objective, run.minimize(objective, x)
        objective = self.retune(objective, x, objective.losses(x))
        while True:
            point = run.minimize(objective, x, **stage.value)
            stuck = stage is Stage.FINAL and point.x is x
            if stuck or run.reason in ("max_iter", "max_fun"):
                return objective, point
            x = point.x
            tuned = self.retune(objective, x, point.losses)
            settled = all(map(_alike, objective.terms, tuned.terms))
            if stage is Stage.WARM_UP:
                stage = Stage.ROUGH
            elif settled and run.reason != "patience":
                if stage is Stage.FINAL:
                    return objective, point
                stage = Stage.FINAL
            objective = tuned

    def retune(
        self, objective: Objective, x: Array, losses: Sequence[float]
    ) -> Objective:
        """Return the objective with its settings estimated at `x`."""
        dofs = degrees_of_freedom(objective, x)
        terms = []
        for index, term in enumerate(objective.terms):
            factors = objective.factors(index, x)
            term = self._retuned(term, factors, losses[index], dofs[index])
            boost = cancellation(term, factors) * restraint(objective, index)
            terms.append(replace(term, noise=term.noise * boost))
        return objective.with_terms(terms)

    def _retuned(
        self, term: Term, factors: list[Array], loss: float, dof: float
    ) -> Term:
        if term.energy == 0:
            return term
        count, density = term.block.n_observed, term.block.density
        mean_square = term.energy / count
        spare, charged = max(count - dof, 0.0), dof
        if term.loss.link:  # its likelihood has no free variance
            variance = 1.0
        elif isinstance(term.loss, Huber):
            delta = huber_for(term.block, factors, dof, guess=term.loss.delta).delta
            variance = (delta / THRESHOLD) ** 2
            term = replace(term, loss=Huber(max(delta, 1e-3 * math.sqrt(mean_square))))
        else:
            divisor = max(spare, count / 4)
            variance = min(2 * loss / divisor, mean_square)
            # Shrinkage adds to the residual that sets it. In a tiny block that loop
            # would feed itself, even on exact data.
            charged = min(dof, divisor / (4 * density))
        variance = max(variance, mean_square * doubt(dof / count, density))

        if self.ridge:
            noise = charged / factors[0].shape[1] * variance / term.energy
            term = replace(term, noise=noise if noise > _FAINTEST_NOISE else 0.0)
        if self.weights:
            # A tenth of an entry of pure noise keeps an exact fit from taking over.
            weight = (spare + 0.1) / (spare * variance + 0.1 * mean_square)
            term = replace(term, weight=weight)
        return term


def _alike(old: Term, new: Term) -> bool:
    pairs = [(old.noise, new.noise), (old.weight, new.weight)]
    if isinstance(old.loss, Huber) and isinstance(new.loss, Huber):
        pairs.append((old.loss.delta, new.loss.delta))
    return all(math.isclose(a, b, rel_tol=_SETTLED) for a, b in pairs)
