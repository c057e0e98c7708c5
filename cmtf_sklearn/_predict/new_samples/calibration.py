"""Learn how far a sample's other blocks can be trusted to predict one that it lacks.

Real residuals are correlated within a sample, so a block's unmodelled structure
passes for evidence on the other blocks' components. A ridge regression on the training
samples keeps what carries over. It is worth 14% on absent assays. The symbols are those
of "The calibration" in docs/mathematics.md.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._data.align import arrange
from ..._data.dataset import CoupledDataset
from ..._fit.results.stored import Calibration
from ..._utils.algebra import total
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .observations import Observations
from .projection import QuadraticLoss, RowLoss, RowPrior, project
from .regression import RowRegression, matrix_root
from .samples import SampleModel

# A regression needs this many samples with the block and another.
_FEWEST = 5
# More samples than this add little to it.
_MOST = 2000


class _Training(NamedTuple):
    """What a block tells of each training sample."""

    #: Its normal equations, expected over the loadings' posterior.
    equations: RowEquations
    #: The part of their right-hand side that a new sample would not have. Loadings were
    #: drawn toward a training sample's residuals: the Onsager term, worth 1.5% on
    #: absent assays.
    onsager: Array
    #: The mean normal matrix of the samples that have the block.
    mean_gram: Array

    @classmethod
    def of(
        cls, block: Observations, loss: RowLoss, rows: Array, typical: Array
    ) -> "_Training":
        """Return it at the fitted rows. `loss` is the block's, in any form."""
        plain, ridge = loss.equations(rows), loss.say(rows).ridge
        centre = typical if block.about_mean else np.zeros_like(typical)
        costs, counts = block.costs(rows), block.counts
        # Each sample's mean squared residual, against that of all.
        misfits = costs / counts.clip(1) / (costs.sum() / (counts.sum() or 1) or 1)
        n_grams = 1 if len(plain.gram) == 1 else max(np.count_nonzero(counts), 1)
        return cls(
            equations=plain + RowEquations.diagonal(ridge, ridge * centre),
            onsager=misfits[:, None] * ridge * (rows - centre),
            mean_gram=plain.gram.sum(axis=0) / n_grams,
        )


def calibrate(
    samples: SampleModel, data: CoupledDataset, present: Mapping[str, Array]
) -> dict[str, Calibration]:
    """Return a `Calibration` for each block that enough samples have beside another.

    `present` tells which of the fit's samples each block with a say has.
    """
    counts = np.sum(list(present.values()), axis=0)
    is_possible = (
        samples.can_be_calibrated
        and samples.uncertainty
        and not samples.prior["unimodal"]
    )
    if not (is_possible and np.any(counts > 1) and samples.row_prior.typical.size):
        return {}
    data = arrange(data, {n: data.modes[n] for n in samples.blocks_with_a_say(data)})
    if len(data) > _MOST:
        # Evenly from those that have several blocks, and from those that have one.
        groups = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
        some = [each[:: len(each) // _MOST + 1] for each in groups]
        data = data[np.sort(np.concatenate(some))]
    return _calibrations(dict(samples.parts(data)), samples.row_prior)


def _calibrations(
    blocks: Mapping[str, Observations], prior: RowPrior
) -> dict[str, Calibration]:
    n_samples = len(next(iter(blocks.values())).counts)
    zeros = np.zeros((n_samples, len(prior.typical)))
    losses: dict[str, RowLoss] = dict(blocks)
    for name, block in blocks.items():
        if block.is_quadratic:  # then one pass serves all the solves
            losses[name] = QuadraticLoss(block.equations(zeros), block.say(zeros))
    fitted = project(list(losses.values()), prior, n_samples)
    training = {
        name: _Training.of(block, losses[name], fitted, prior.typical)
        for name, block in blocks.items()
    }

    def rows_from(names: list[str], *, as_if_new: bool) -> Array:
        onsager = total(training[name].onsager for name in names)
        extra = RowEquations.diagonal(zeros[:1], -onsager) if as_if_new else None
        return project([losses[name] for name in names], prior, n_samples, extra=extra)

    calibrations = {}
    for name, block in blocks.items():
        others, has_it = [other for other in blocks if other != name], block.counts > 0
        has_others = np.any([blocks[other].counts for other in others], axis=0)
        if np.count_nonzero(has_it & has_others) < _FEWEST:
            continue
        own, rows = training[name], rows_from(others, as_if_new=True)
        information = total(
            training[o].mean_gram / blocks[o].temperature for o in others
        )
        metric = matrix_root(information)
        # The Onsager term is rough, and holds the answer. Directions in which the rows
        # vary less than it moved them would predict the training samples alone.
        moved = rows - rows_from(others, as_if_new=False)
        departures = own.onsager - own.onsager[has_it].mean(axis=0)
        regression = RowRegression(
            predictors=rows,
            metric=metric,
            least_ridge=float(np.sum((moved[has_it] @ metric) ** 2)),
            equations=RowEquations(own.equations.gram, own.equations.rhs - departures),
            guess=rows_from([name], as_if_new=True),
        )
        found = regression.fit((has_it & has_others).astype(float))
        if not has_others[has_it].all():
            # The rest tell only of the mean, and count less the better these fit.
            found = regression.fit(has_it * np.where(has_others, 1, found.unexplained))
        found = regression.without_extrapolation(found, has_it & has_others, has_others)
        calibrations[name] = Calibration(
            slope=found.slope, intercept=found.intercept, gram=own.mean_gram, shifts=[]
        )
    return calibrations
