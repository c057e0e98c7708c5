"""One fit, from a start to a converged point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._losses import SQUARED
from .._objective.objective import Objective
from .._solvers.point import Point
from .._solvers.stopping import Run
from .._support import Array
from .compression import compress
from .starts import random_start, svd_start
from .subspaces import leading_subspaces
from .tuning import Stage, Tuning

# A start need not be converged further than this.
_START_TOL = 1e-6
# If a block has less than the first share of the largest one's energy, the start
# raises it to the second.
_LOPSIDED, _EVENED = 0.02, 0.2
# A later start must win by more than the tolerance of a fit. Otherwise rounding,
# which varies with n_jobs, would choose between starts that found one optimum.
_MARGIN = 1e-7


@dataclass(frozen=True)
class Fit:
    """Where a fit ended. It holds no data, so it is cheap to send from a worker."""

    point: Point
    #: The objective in the data's units.
    loss: float
    run: Run
    #: What was tuned in each term: see `Term.settings`.
    settings: list[dict[str, Any]]


@dataclass
class Procedure:
    """What all the starts of one fit share."""

    objective: Objective
    #: The same problem as least squares, for finding starts.
    stand_in: Objective
    rank: int
    tuning: Tuning
    #: An unused run, of which each start takes a copy.
    run: Run

    def fit(self, start: Array | int | None) -> Fit:
        """Fit from a point, from a random start of this seed, or from the SVD."""
        if isinstance(start, np.ndarray):
            x, stage = start, Stage.FINAL
        elif self._is_lopsided():
            x, stage = self._evened().fit(start).point.x, Stage.ROUGH
        elif start is not None:
            x, stage = random_start(self.stand_in, self.rank, start), Stage.WARM_UP
        else:
            x, stage = self._svd_start()
        run = replace(self.run)
        x = x * self.objective.observed_rows
        objective, point = self.tuning.minimize(self.objective, x, run, stage)
        return Fit(
            point,
            point.value * objective.unit,
            run,
            [t.settings for t in objective.terms],
        )

    def is_better(self, fit: Fit, than: Fit) -> bool:
        """Tell whether one fit has the lower objective, by more than rounding."""
        # Estimated weights are compared by the likelihood, which charges for them.
        charge = sum(
            term.block.n_observed / 2 * math.log(theirs["weight"] / ours["weight"])
            for term, ours, theirs in zip(
                self.objective.terms, fit.settings, than.settings, strict=True
            )
        )
        return fit.loss + charge < than.loss * (1 - _MARGIN)

    def _is_lopsided(self) -> bool:
        shares = self.objective.shares[self.objective.shares > 0]
        tuned = self.tuning.ridge and not self.tuning.weights
        return tuned and shares.size > 0 and shares.min() < _LOPSIDED * shares.max()

    def _evened(self) -> "Procedure":
        """Return a rough fit in which small blocks have a say, to start from.

        A small block may be what fixes the rotation or leads to the right minimum.
        Beside a large one, a solver would not feel it.
        """
        shares = self.objective.shares
        boosts = [max(_EVENED * shares.max() / s, 1) if s else 1 for s in shares]
        objective, stand_in = (
            each.with_settings(
                [
                    {"weight": t.weight * b}
                    for t, b in zip(each.terms, boosts, strict=True)
                ]
            )
            for each in (self.objective, self.stand_in)
        )
        run = replace(self.run, tol=max(self.run.tol, 1e-4), report=None)
        return replace(self, objective=objective, stand_in=stand_in, run=run)

    def _svd_start(self) -> tuple[Array, Stage]:
        """Return the SVD start, and the stage to go on with.

        For large blocks, the start is already fitted to a compressed copy.
        """
        subspaces = leading_subspaces(self.stand_in, self.rank)
        stage = Stage.ROUGH if subspaces.rank_is_clear else Stage.WARM_UP
        compression = compress(self.stand_in, subspaces.bases)
        if compression is None:
            return svd_start(self.stand_in, subspaces, self.rank), stage
        small = compression.objective
        axes = [np.eye(basis.shape[1]) for basis in subspaces.bases]
        x = svd_start(small, subspaces._replace(bases=axes), self.rank)
        tuned = self.tuning.retune(
            self.stand_in, compression.expand(x), compression.losses_outside
        )
        small = small.with_settings([term.settings for term in tuned.terms])
        run = replace(self.run, report=None)  # these iterations are not the fit's own
        if stage is Stage.WARM_UP and self.tuning.ridge:
            x = run.minimize(small, x, **stage.value).x
        x = compression.expand(run.minimize(small, x, rough=_START_TOL).x)
        # The copy has zeros for missing cells, and knows no other loss.
        exact = all(
            t.block.density == 1 and t.loss == SQUARED for t in self.objective.terms
        )
        return x, Stage.FINAL if exact else Stage.ROUGH
