"""One fit, from a start to a converged point."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._objective.objective import Objective
from .._solvers.point import Point
from .._solvers.stopping import Run
from .._support import Array
from . import repair
from .compression import Compression, compress
from .starts import random_start, svd_start
from .subspaces import leading_subspaces
from .tuning import Tuning

# A start need not be converged further than this.
_START_TOL = 1e-6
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
        x = start if isinstance(start, np.ndarray) else self._start(start)
        run = replace(self.run)
        x = x * self.objective.observed_rows
        objective, x = self.tuning.settle(self.objective, x, run)
        x = self._mend(objective, x)
        point = run.minimize(objective, x)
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

    @cached_property
    def _bases(self) -> list[Array]:
        return leading_subspaces(self.stand_in, self.rank)

    @cached_property
    def _compression(self) -> Compression | None:
        return compress(self.stand_in, self._bases)

    def _start(self, seed: int | None) -> Array:
        if seed is not None:
            return random_start(self.stand_in, self.rank, seed)
        compression = self._compression
        if compression is None:
            return svd_start(self.stand_in, self._bases, self.rank)
        small = compression.objective
        x = svd_start(
            small, [np.eye(basis.shape[1]) for basis in self._bases], self.rank
        )
        tuned = self.tuning.retune(
            self.stand_in, compression.expand(x), compression.losses_outside
        )
        small = small.with_settings([term.settings for term in tuned.terms])
        return compression.expand(self._mend(small, self._rough(small, x).x))

    def _rough(self, objective: Objective, x: Array) -> Point:
        """Minimise on the side: these iterations are not the fit's own."""
        return replace(self.run, report=None).minimize(objective, x, rough=_START_TOL)

    def _mend(self, objective: Objective, x: Array) -> Array:
        """Join split components, unless that costs more than noise explains."""
        noise = sum(
            share * t.noise
            for share, t in zip(objective.shares, objective.terms, strict=True)
        )
        tried = set()
        while noise and (pairs := set(repair.split_pairs(objective, x)) - tried):
            tried.add(pair := min(pairs))
            joined = self._rough(objective, repair.join(objective, x, pair))
            if joined.value <= objective.value(x)[0] + noise:
                x = joined.x
        return x
