"""What a user asks of a fit, once it has been checked against the data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._blocks.losses import Loss
from .._data.factors import CoupledFactors
from .._model.objective.smoothing import Smoothness
from .._model.objective.unimodality import Unimodal
from .._model.variational.updates import Updates
from .._utils.support import Array
from .solvers.stopping import Run


@dataclass(frozen=True, kw_only=True)
class Options:
    """An estimator's parameters, each in one form."""

    rank: int
    #: By block. One without offsets is left out.
    losses: Mapping[str, Loss]
    offsets: Mapping[str, str]
    #: Those of the data's covariates that get effects.
    covariates: Sequence[Hashable]
    #: The weight of each block, or the name of the way to find them.
    block_weights: Mapping[str, float] | str
    #: The strengths of the fixed penalties. That of ``alpha="auto"`` is zero.
    alpha: float
    sparsity: float
    updates: Updates

    #: By mode. A unimodal one is nonnegative too.
    nonnegative: frozenset[str]
    unimodal: Mapping[str, Unimodal]
    fixed: Mapping[str, Array]
    smooth: Mapping[str, Smoothness]
    varying: str | None
    #: Whether the components are shown after a varimax.
    rotates: bool

    #: The solver with its stopping rules.
    run: Run
    init: str | CoupledFactors
    n_init: int
    warm_start: bool
    rng: np.random.RandomState
    n_jobs: int | None
    verbose: bool
