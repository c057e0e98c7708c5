"""All that a fit has left behind, by which new data is judged."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._blocks.losses import Loss
from ..._data.factors import CoupledFactors
from ..._data.parts import with_offsets
from ..._fit.results.stored import (
    Calibration,
    Margins,
    ModePrior,
    NoiseLevels,
    Thetas,
    Uncertainty,
)
from ..._model.objective.design import Axes
from ..._model.preparation.offsets import feature_modes, offset_axes
from ..._model.variational.noise_levels import typical_whitening
from ..._utils.algebra import TINY
from ..._utils.support import Array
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
    #: Empty if the fit is from before format 11.
    margins: dict[str, Margins]
    #: The blocks whose features each have a unit of their own.
    standardized: Collection[str]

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
        return [
            name
            for name in blocks_with_a_say(self.model._axes, mode)
            if (self.model._axes[name].index(mode),) in self.offset_axes(name).values()
        ]

    def offset_axes(self, name: str) -> dict[int, Axes]:
        """Return the axes that a block's offsets vary along, by their numbers."""
        modes, kind = self.model.modes[name], self.offset_kinds.get(name)
        features = feature_modes(name, self.model.modes, self.sample_mode)
        found = offset_axes(kind, modes, features)
        first = len(self.model.offsets.get(name, ())) - len(found)  # after any constant
        return {number: axes for number, axes in enumerate(found, first) if axes}

    def entry_counts(self, name: str, mode: str) -> Array:
        """Return about how many entries each index of a mode has had in a block."""
        margins = self.margins[name]
        sums = margins["sums"][self.model._axes[name].index(mode)]
        return sums * margins["n_entries"] / (sums.sum() + TINY)

    def by_index(self, change: Callable[[Array, str, Array | float], Array]) -> Self:
        """Change all that has an item for each index of an axis, but for the `model`.

        `change` takes such an array, the axis's name, and what a new index would have.
        """
        axes, known = self.model._axes, self.uncertainty
        if known:
            known = known.copy()
            # A new row is as uncertain as the least known of the others.
            known["variances"] = {
                axis: change(each, axis, each.max(axis=0))
                for axis, each in known["variances"].items()
            }
        thetas = {
            name: (axis, change(each, axis, float(np.median(each))))
            for name, (axis, each) in self.thetas.items()
        }
        levels = {name: each.copy() for name, each in self.noise_levels.items()}
        for name, each in levels.items():
            has_units = name in self.standardized  # and that of a new feature is open
            each["whitening"] = {
                n: change(
                    values, axes[name][n], 0 if has_units else typical_whitening(values)
                )
                for n, values in each["whitening"].items()
            }
        margins = {name: each.copy() for name, each in self.margins.items()}
        for name, margin in margins.items():
            pairs = zip(margin["sums"], axes[name], strict=True)
            margin["sums"] = [change(sums, axis, 0) for sums, axis in pairs]
            margin["cells"] = cells = dict(margin["cells"])
            for number in cells:
                for n in self.offset_axes(name)[number]:
                    changed = change(cells[number].swapaxes(0, n), axes[name][n], 0)
                    cells[number] = changed.swapaxes(0, n)
        return replace(
            self, uncertainty=known, thetas=thetas, noise_levels=levels, margins=margins
        )
