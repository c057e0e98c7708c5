"""Turn the end of a fit into an estimator's fitted attributes."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from .._core.losses import SQUARED, Huber
from .._core.support import Array
from .._data.dataset import CoupledDataset
from .._fitting.conversion import canonical, centred, to_factors, to_offsets
from .._fitting.occupancy import Occupancy
from .._fitting.posterior import Posterior
from .._fitting.procedure import Fit
from .._objective.objective import Objective, squared_norms
from .scoring import explained, squared_error


class Uncertainty(TypedDict):
    """What the evidence set, on the scale of `decomposition_`. It is stored."""

    #: By mode, and by block, the posterior variances of the factors and weights.
    #: They are to be multiplied by the heat of the block that they are used in.
    variances: dict[str, Array]
    weight_variances: dict[str, Array]
    #: By block, its weight times its noise variance.
    heats: dict[str, float]
    firmness: dict[str, Array]
    #: The prior on a sample's row, and by block that on its own offset.
    typical: Array
    precision: Array
    offset_precisions: dict[str, float]


def fitted_attributes(
    data: CoupledDataset,
    objective: Objective,
    fit: Fit,
    occupancy: Occupancy,
    rank: int,
) -> dict[str, Any]:
    """Return what a fit has found. `objective` has the settings that it ended with."""
    # The evidence decides for itself where a mean belongs.
    x = fit.point.x if fit.posterior else centred(objective, fit.point.x)
    x, order = canonical(objective, x)
    terms, compact = objective.terms, objective.split(x)
    posterior = fit.posterior and fit.posterior.select(objective, order)
    slots = list(compact)
    for slot, mode in enumerate(objective.modes):
        typical = posterior.priors[slot].typical(slots[slot]) if posterior else 0
        slots[slot] = occupancy.expand(slots[slot], mode, typical)
    offsets = {
        t.name: to_offsets(t, [slots[s] for s in own], data.modes[t.name], occupancy)
        for t, own in zip(terms, objective.offset_slots, strict=True)
        if own
    }
    sample = objective.modes.index(data.sample_mode)
    # The objective's ridge is on its own columns; ours are of unit norm.
    ridge = objective.size_penalty(objective.split(fit.point.x))[1][sample, order]
    ridge *= squared_norms([slots[sample]])[0]
    curve = np.array(fit.run.curve or [fit.loss])
    return {
        "decomposition_": to_factors(objective, slots, data, rank, offsets),
        "sample_mode_": data.sample_mode,
        "block_weights_": {term.name: float(term.weight) for term in terms},
        "loss_": float(fit.loss),
        "loss_curve_": curve,
        "n_iter_": len(curve),
        "stop_reason_": fit.run.reason,
        "r2_": _r2(objective, compact, fit.point.losses),
        "_sample_ridge": np.pad(objective.unit * ridge, (0, rank - len(ridge))),
        "_nonnegative_samples": objective.bounded[sample],
        "_loss_names": {term.name: term.loss.name for term in terms},
        "_huber_deltas": {
            t.name: t.loss.delta for t in terms if isinstance(t.loss, Huber)
        },
        "_stretches": {
            t.name: (mode, occupancy.expand(t.design.stretch, mode, 1))
            for t in terms
            if t.design.stretch is not None
            for mode in [t.modes[t.design.axis]]
        },
        "_uncertainty": posterior
        and _uncertainty(objective, compact, slots, posterior, occupancy, sample),
    }


def _r2(
    objective: Objective, slots: Sequence[Array], losses: Sequence[float]
) -> dict[str, float]:
    plain = objective.with_terms([term.unstretched() for term in objective.terms])
    r2 = {}
    for index, (term, loss) in enumerate(zip(objective.terms, losses, strict=True)):
        error, total = 2 * loss, term.block.sum_of_squares  # which spares two passes
        if term.loss != SQUARED or term.design.stretch is not None:
            error = squared_error(term.block, plain.model(index, slots), term.loss)
        if term.design.offsets:
            offsets = plain.model(index, plain.select(slots, np.arange(0)))
            total = squared_error(term.block, offsets, term.loss)
        r2[term.name] = explained(error, total)
    return r2


def _uncertainty(
    objective: Objective,
    compact: Sequence[Array],
    slots: Sequence[Array],
    posterior: Posterior,
    occupancy: Occupancy,
    sample: int,
) -> Uncertainty:
    """Return a posterior for unit-norm columns. `slots` has the empty indices too."""
    norms = squared_norms(slots[: objective.n_wide])
    norms[norms < 1e-100] = 1
    variances = {}
    for slot, mode in enumerate(objective.modes):
        if slot != sample:
            # An empty index is as uncertain as the least known of the others.
            most = posterior.variances[slot].max(axis=0)
            variances[mode] = (
                occupancy.expand(posterior.variances[slot], mode, most) / norms[slot]
            )
    weight_variances, offset_precisions = {}, {}
    for index, (term, own) in enumerate(
        zip(objective.terms, objective.slots, strict=True)
    ):
        if len(own) > len(term.modes):
            sizes = term.scale**2 * norms[own[:-1]].prod(axis=0)
            weight_variances[term.name] = sizes * posterior.variances[own[-1]][0]
        for number, axes in enumerate(term.design.offsets):
            if [own[axis] for axis in axes] == [sample]:
                prior = posterior.priors[objective.offset_slots[index][number]]
                unit = term.offset_units[number]
                offset_precisions[term.name] = float(prior.precision[0]) / unit**2
    prior = posterior.priors[sample]
    return Uncertainty(
        variances=variances,
        weight_variances=weight_variances,
        heats={
            t.name: t.weight * n
            for t, n in zip(objective.terms, posterior.noise, strict=True)
        },
        firmness={
            t.name: row
            for t, row in zip(objective.terms, posterior.firmness, strict=True)
        },
        typical=prior.typical(compact[sample]) / np.sqrt(norms[sample]),
        precision=prior.precision * norms[sample],
        offset_precisions=offset_precisions,
    )
