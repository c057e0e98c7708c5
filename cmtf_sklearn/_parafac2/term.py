"""The term of a block that has a varying mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks.base import Block
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._fit.options import Options
from .._model.objective.constraints import FREE, NONNEGATIVE
from .._model.objective.design import Design
from .._model.objective.objective import Objective
from .._model.objective.term import Term
from .._model.objective.variables import Variable
from .._model.preparation.occupancy import Occupancy
from .._model.preparation.offsets import feature_modes, longest_feature_axis
from .._model.preparation.terms import Terms, make_terms
from .._utils.support import Array
from .block import Parafac2Block, Roles
from .checks import block_of, check_lengths, checked_runs
from .profiles import with_profiles
from .start import parafac2_start


@dataclass(frozen=True, kw_only=True)
class Parafac2Term(Term):
    """The factor of its varying mode is the blueprint, which users do not see."""

    block: Parafac2Block
    #: The samples that the fit keeps.
    occupancy: Occupancy
    #: The noise variance that the bases allow for. With none, they are exact.
    noise: float = 0.0

    @cached_property
    def data(self) -> Parafac2Block:
        return self.block.at_noise(self.noise) if self.noise else self.block

    @property
    def cells(self) -> Block:
        return self.block.stacked

    def model_of_cells(self, model: list[Array]) -> list[Array]:
        return self.block.stacked_model(model, self.block.profiles(model))

    @property
    def loss_is_squared_error(self) -> bool:
        return False  # it has the costs of the bases and of negative profiles too

    @property
    def has_plain_residuals(self) -> bool:
        return False  # each sample's basis has fitted a part of its noise

    def own_factor(self, unshared: Sequence[Variable]) -> Variable:
        """Choose the blueprint. It is the profiles that keep to any bound."""
        varying = self.modes[self.block.roles.varying]
        (blueprint,) = (factor for factor in unshared if factor.mode == varying)
        return replace(blueprint, constraint=FREE, has_zero_mean=True)

    def start(
        self, surrogate: Objective, *, rank: int, seed: int | None, may_drop: bool
    ) -> tuple[Array, bool]:
        return parafac2_start(
            surrogate, self, self.block, rank=rank, seed=seed, may_drop=may_drop
        )

    def loss_of_residuals(self, model: list[Array], loss: float) -> float:
        return self.data.loss_of_residuals(model) if self.noise else loss

    def loss_in_the_bound(self, model: list[Array], loss: float) -> float:
        return loss - self.data.cost_of_widths(model)

    def at_noise(self, variance: float) -> "Parafac2Term":
        return replace(self, noise=variance)

    def own_results(
        self, model: CoupledFactors, values: Sequence[Array]
    ) -> dict[str, Any]:
        """Return the model with its profiles, and the blueprint for new samples."""
        samples, varying, _ = self.block.roles.names(self.modes)
        profiles = self.block.profiles(self.model(self.seen(values)))
        profiles = self.occupancy.expand(profiles, samples, np.nan)
        shown = with_profiles(
            model, profiles, mode=varying, sample_mode=samples, rank=profiles.shape[2]
        )
        return {
            "decomposition_": shown,
            "_profile_shapes": {varying: model.factors[varying]},
        }

    def has_the_slopes_of(self, other: Term) -> bool:
        is_same_noise = isinstance(other, Parafac2Term) and self.noise == other.noise
        return is_same_noise and super().has_the_slopes_of(other)


def parafac2_terms(data: CoupledDataset, options: Options, mode: str) -> Terms:
    """Return the terms of a dataset, with a `Parafac2Term` for the block of a mode."""
    made = make_terms(
        data, options.losses, options.offsets, whole=[mode], unimodal=options.unimodal
    )
    name, samples = block_of(mode, data), data.sample_mode
    modes = data.modes[name]
    block = checked_runs(
        made.data._storage(name),
        Roles.of(modes, samples, mode),
        mode,
        n_vectors=options.rank,
        constraint=options.unimodal.get(
            mode, NONNEGATIVE if mode in options.nonnegative else FREE
        ),
    )
    check_lengths(
        made.occupancy.expand(block.lengths, samples, 0), data, mode, options.rank
    )
    features = feature_modes(name, data.modes, samples)
    term = Parafac2Term(
        name=name,
        modes=modes,
        block=block,
        design=Design(
            block.shape, (), longest_feature_axis(modes, block.shape, features)
        ),
        scale=math.sqrt(block.sum_of_squares / block.density),
        energy=block.sum_of_squares,
        occupancy=made.occupancy,
    )
    return made._replace(
        terms=[term if each.name == name else each for each in made.terms],
        surrogates=[term if each.name == name else each for each in made.surrogates],
    )
