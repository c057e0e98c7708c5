"""All that a fit has left behind, by which new data is judged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.losses import Loss
from ..._data.factors import CoupledFactors
from ..._data.parts import with_offsets
from ..._fit.results.stored import (
    Calibration,
    ModePrior,
    NoiseLevels,
    Thetas,
    Uncertainty,
)
from ..._model.preparation.offsets import feature_modes, offset_axes
from ..._model.variational.noise_levels import typical_whitening
from .samples import SampleModel, blocks_with_a_say


@dataclass(frozen=True, kw_only=True)
class FittedModel:
    """A fit in standard units, before any rotation."""

    model: CoupledFactors
    sample_mode: str
    losses: dict[str, Loss]
    block_weights: dict[str, float]
    priors: dict[str, ModePrior]
    offset_kinds: Mapping[str, str]
    thetas: dict[str, Thetas]
    noise_levels: dict[str, NoiseLevels]
    uncertainty: Uncertainty | None
    calibrations: dict[str, Calibration]

    def for_new_rows(self, mode: str) -> SampleModel:
        """Return the model of further rows, which are all alike before their data."""
        levels = {name: each.copy() for name, each in self.noise_levels.items()}
        for name, each in levels.items():
            each["whitening"] = {
                axis: np.array([typical_whitening(values)])
                if self.model._axes[name][axis] == mode
                else values
                for axis, values in each["whitening"].items()
            }
        model = with_offsets(self.model, mode, lambda o, axis: 0 * o.take([0], axis))
        return replace(self, model=model, noise_levels=levels).for_own_rows(mode)

    def for_own_rows(self, mode: str) -> SampleModel:
        """Return the model of a mode's own rows, with their offsets and noise."""
        return SampleModel(
            model=self.model,
            sample_mode=mode,
            losses=self.losses,
            block_weights=self.block_weights,
            prior=self.priors[mode],
            own_offsets=self.own_offsets(mode),
            thetas=self.thetas,
            noise_levels=self.noise_levels,
            uncertainty=self.uncertainty,
            calibrations=self.calibrations if mode == self.sample_mode else {},
        )

    def own_offsets(self, mode: str) -> list[str]:
        """Return the blocks in which each index of a mode has one offset of its own."""
        own = []
        for name in blocks_with_a_say(self.model._axes, mode):
            modes, kind = self.model.modes[name], self.offset_kinds.get(name)
            features = feature_modes(name, self.model.modes, self.sample_mode)
            if (modes.index(mode),) in offset_axes(kind, modes, features):
                own.append(name)
        return own
