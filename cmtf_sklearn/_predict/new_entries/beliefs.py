"""What is known of some rows of a mode before a batch of entries."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.algebra import TINY, times_rows, total
from ..._utils.roughness import bending_at
from ..._utils.support import Array
from ..new_samples.fitted_model import FittedModel
from ..new_samples.own_noise import NoisePrior
from ..new_samples.projection import QuadraticLoss, RowPrior
from ..new_samples.samples import SampleModel
from .growth import coordinates
from .past import past_losses


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """Under these alone, known rows stay as they are, and new ones are as expected."""

    prior: RowPrior
    #: The entries of the past, and a further diagonal penalty with its right-hand side.
    past: list[QuadraticLoss]
    diagonal: Array
    rhs: Array
    noise: dict[str, NoisePrior]

    @classmethod
    def of(
        cls,
        fitted: FittedModel,
        mode: str,
        positions: Array,
        *,
        n_known: int,
        blocks: Collection[str],
    ) -> "Beliefs":
        """Return those at positions of a grown model, from the past of `blocks`."""
        placer, is_known = fitted.for_own_rows(mode), positions[:, None] < n_known
        rows = placer.widened(fitted.model.factors[mode][positions].astype(float))
        prior = _in_own_units(placer.row_prior, fitted, mode, positions)
        past = past_losses(fitted, blocks, mode, positions)
        diagonal, rhs = np.zeros((2, *rows.shape))
        if placer.prior["smoothing"] is not None:
            diagonal, rhs = _pull_of_neighbours(placer, positions, n_known)
            if fitted.uncertainty and mode in fitted.uncertainty["variances"]:
                # The neighbours have made a known row surer than its own entries have.
                variances = fitted.uncertainty["variances"][mode][positions]
                surplus = placer.widened(1 / (variances + TINY)) - prior.precisions(
                    past, rows
                )
                diagonal += is_known * surplus.clip(0)
        of_prior, of_typical = prior.penalty(past, rows)
        slopes = total(times_rows(each.known_equations.gram, rows) for each in past)
        slopes += (of_prior + diagonal) * rows - of_typical
        return cls(
            prior=prior,
            past=past,
            diagonal=diagonal,
            rhs=np.where(is_known, slopes, rhs),
            noise=_noise_priors(fitted, placer, positions),
        )


def _in_own_units(
    prior: RowPrior, fitted: FittedModel, mode: str, positions: Array
) -> RowPrior:
    """Return the prior of standardized features for rows in each one's unit."""
    scales = [
        whitening[positions, None] ** 2
        for name, levels in fitted.noise_levels.items()
        for axis, whitening in levels["whitening"].items()
        if name in fitted.standardized and fitted.model._axes[name][axis] == mode
    ]
    if not scales:
        return prior
    by = np.max(scales, axis=0)
    precision = None if prior.precision is None else prior.precision * by
    return replace(prior, ridge=prior.ridge * by, precision=precision)


def _pull_of_neighbours(placer: SampleModel, positions: Array, n_known: int) -> Array:
    """Return the diagonal and the right-hand side that smoothness gives new rows."""
    mode, (pull, stiffness) = placer.sample_mode, np.asarray(placer.prior["smoothing"])
    factor = placer.model.factors[mode]
    places = coordinates(placer.model._labelling, mode, len(factor), "smooth")
    rows, is_new = factor[:n_known, : len(pull)].astype(float), positions >= n_known
    bending = bending_at(places[:n_known], rows, places[positions[is_new]])
    diagonal, rhs = (stiffness * each for each in bending)
    if not placer.uncertainty:  # or else the prior of any row has it
        diagonal, rhs = diagonal + pull, rhs + pull * rows.mean(axis=0)
    both = np.zeros((2, len(positions), len(pull)))
    both[:, is_new] = diagonal, rhs
    return placer.widened(both)


def _noise_priors(
    fitted: FittedModel, placer: SampleModel, positions: Array
) -> dict[str, NoisePrior]:
    priors = {}
    for name, prior in placer.noise_priors.items():
        n_seen = fitted.entry_counts(name, placer.sample_mode)[positions]
        priors[name] = replace(
            prior, whitening=prior.whitening[positions], counts=prior.counts + n_seen
        )
    return priors
