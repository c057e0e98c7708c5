"""Turn samples' data into their model. Every prediction for a sample comes from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .observations import Observations
from .samples import SampleModel


@dataclass(frozen=True)
class Placement:
    """Some samples in a fitted model, with their own offsets and their absent blocks.

    A block that a sample has is modelled at the row that its data gives. One that it
    lacks is modelled at the row that the block's calibration makes of that.
    """

    samples: SampleModel
    data: CoupledDataset

    @cached_property
    def observations(self) -> dict[str, Observations]:
        """Those of each block that has a say."""
        return dict(self.samples.parts(self.data))

    @cached_property
    def observed(self) -> Array:
        """Which samples have an entry in some block."""
        return np.any([each.counts for each in self.observations.values()], axis=0)

    def lacking(self, name: str) -> Array:
        """Tell which samples have no entry in a block, which may be left out."""
        if name in self.observations:
            return self.observations[name].counts == 0
        return np.full(len(self.data), True)

    @cached_property
    def rows(self) -> Array:
        """The rows that the observed entries give."""
        return self._projected()

    def whole_rows(self) -> Array:
        """Return one row for all of a sample's blocks, which gives its scores.

        A block that the sample lacks counts as if it held its prediction.
        """
        predicted = []
        for name, each in self.samples.calibrations.items():
            if (lacking := self.lacking(name) & self.observed).any():
                gram = lacking[:, None, None] * each["gram"]
                rhs = lacking[:, None] * (self._rows_for(name) @ each["gram"])
                predicted.append(RowEquations(gram, rhs))
        return (
            self._projected(RowEquations.total(predicted)) if predicted else self.rows
        )

    def model(self, name: str) -> CoupledFactors:
        """Return the model that predicts the samples' cells in one block."""
        samples, rows = self.samples, self._rows_for(name)
        model = samples.with_factor(samples.factor(rows), rows, self.data._covariates)
        if name in samples.calibrations and samples.calibrations[name]["shifts"]:
            return self._with_shifts(model, name)
        return samples.with_own_axes(model, self.observations.get(name), rows)

    def _projected(self, extra: RowEquations | None = None) -> Array:
        parts = list(self.observations.items())
        return self.samples.placed(parts, len(self.data), extra)

    def _rows_for(self, name: str) -> Array:
        if (each := self.samples.calibrations.get(name)) is None:
            return self.rows
        calibrated = self.rows @ each["slope"] + each["intercept"]
        return np.where(self.lacking(name)[:, None], calibrated, self.rows)

    def _with_shifts(self, model: CoupledFactors, name: str) -> CoupledFactors:
        """Add an early format's shifts, as components of the samples that lack it."""
        modes, factors = model.modes[name], model._block(name).factors
        shifts = self.samples.calibrations[name]["shifts"]
        for axis, (mode, shift) in enumerate(zip(modes, shifts, strict=True)):
            extra = np.ones((len(factors[axis]), len(modes)))
            extra[:, axis] = shift
            if mode == self.samples.sample_mode:
                extra *= self.lacking(name)[:, None]
            factors[axis] = np.hstack([factors[axis], extra])
        axes = [str(axis) for axis in range(len(modes))]
        return CoupledFactors(
            dict(zip(axes, factors, strict=True)),
            {name: axes},
            links={name: model.links[name]},
            offsets={name: model.offsets.get(name, ())},
        )


def whole_rows(samples: SampleModel, data: CoupledDataset) -> tuple[Array, Array]:
    """Return `Placement.whole_rows` and `Placement.observed`, chunk by chunk."""
    rows, observed = zip(*samples.by_chunk(_of_chunk, data), strict=True)
    return np.concatenate(rows), np.concatenate(observed)


def _of_chunk(samples: SampleModel, data: CoupledDataset) -> tuple[Array, Array]:
    placement = Placement(samples, data)
    return placement.whole_rows(), placement.observed
