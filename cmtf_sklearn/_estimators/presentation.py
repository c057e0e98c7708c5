"""Turn the end of a fit into an estimator's fitted attributes."""

from typing import Any, TypedDict

import numpy as np

from .._core.losses import Huber
from .._core.support import Array
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._fitting.conversion import canonical, centred, to_factors, to_offsets
from .._fitting.explained import shares_explained
from .._fitting.occupancy import Occupancy
from .._fitting.posterior import Posterior
from .._fitting.procedure import Fit
from .._fitting.pruning import living
from .._objective.objective import Objective, squared_norms


class Uncertainty(TypedDict):
    """What the evidence set, on the scale of `decomposition_`. It is stored."""

    #: By mode, and by block, the posterior variances of the factors and weights.
    #: They are to be multiplied by the heat of the block that they are used in.
    variances: dict[str, Array]
    weight_variances: dict[str, Array]
    #: By block, its weight times its noise variance.
    heats: dict[str, float]
    firmness: dict[str, Array]


class ModePrior(TypedDict):
    """What is assumed of a new row of a factor, on that scale. It is stored."""

    #: The ridge on each column, as it stood when the fit ended.
    ridge: Array
    nonnegative: bool
    #: For the living components, if the evidence set the shrinkage.
    typical: Array | None
    precision: Array | None
    #: By block, that of the offset that varies along the mode.
    offset_precisions: dict[str, float]
    #: For a smooth mode, a row of the `Smoothing.pull` and one of its stiffness.
    smoothing: Array | None


class Result:
    """The end of a fit in its standard form. `objective` has its last settings."""

    def __init__(self, objective: Objective, fit: Fit, occupancy: Occupancy) -> None:
        self._objective, self._fit, self._occupancy = objective, fit, occupancy
        # The evidence decides for itself where a mean belongs.
        x = fit.point.x if fit.posterior else centred(objective, fit.point.x)
        x, self._order = canonical(objective, x)
        self._posterior = fit.posterior and fit.posterior.select(objective, self._order)
        self._compact = slots = objective.split(x)
        if self._posterior and objective.fixed:  # the dead were not removed
            alive = living(objective, slots, self._posterior.noise)
            for slot in objective.own_slots:
                slots[slot] *= alive
        #: With the empty indices too.
        self._slots = list(slots)
        for slot, mode in enumerate(objective.modes):
            prior = self._posterior and self._posterior.priors[slot]
            typical = prior.typical(slots[slot]) if prior else 0
            self._slots[slot] = occupancy.expand(slots[slot], mode, typical)
        self._norms = squared_norms(self._slots[: objective.n_wide])
        self._norms[self._norms < 1e-100] = 1

    def model(self, data: CoupledDataset, rank: int) -> CoupledFactors:
        """Return the model of the data that was fitted."""
        objective, slots = self._objective, self._slots
        offsets = {
            term.name: to_offsets(
                term, [slots[s] for s in own], data.modes[term.name], self._occupancy
            )
            for term, own in zip(objective.terms, objective.offset_slots, strict=True)
            if own
        }
        return to_factors(objective, slots, data, rank, offsets)

    def attributes(self, data: CoupledDataset, rank: int) -> dict[str, Any]:
        """Return what the fit has found."""
        objective, fit, terms = self._objective, self._fit, self._objective.terms
        curve = np.array(fit.run.curve or [fit.loss])
        r2, shares = shares_explained(objective, self._compact, fit.point.losses, rank)
        return {
            "decomposition_": self.model(data, rank),
            "sample_mode_": data.sample_mode,
            "block_weights_": {term.name: float(term.weight) for term in terms},
            "loss_": float(fit.loss),
            "loss_curve_": curve,
            "n_iter_": len(curve),
            "stop_reason_": fit.run.reason,
            "r2_": r2,
            "component_r2_": shares,
            "_priors": self._priors(rank),
            "_loss_names": {term.name: term.loss.name for term in terms},
            "_huber_deltas": {
                t.name: t.loss.delta for t in terms if isinstance(t.loss, Huber)
            },
            "_stretches": self._stretches(data),
            "_uncertainty": self._posterior
            and self._uncertainty(self._posterior, data),
        }

    def _stretches(self, data: CoupledDataset) -> dict[str, tuple[str, Array]]:
        stretches = {}
        for term in self._objective.terms:
            if (stretch := term.design.stretch) is not None:
                axis, name = term.design.axis, term.name
                stretch = self._occupancy.expand(stretch, term.axis_names[axis], 1)
                place = data.modes[name].index(term.modes[axis])
                stretches[name] = data._axes[name][place], stretch
        return stretches

    def _priors(self, rank: int) -> dict[str, ModePrior]:
        objective, posterior, priors = self._objective, self._posterior, {}
        # The objective's ridge is on its own columns; ours are of unit norm.
        ridges = objective.size_penalty(objective.split(self._fit.point.x))[1]
        ridges = objective.unit * ridges[:, self._order] * self._norms
        for slot, mode in enumerate(objective.modes):
            priors[mode] = each = ModePrior(
                ridge=np.pad(ridges[slot], (0, rank - len(self._order))),
                nonnegative=mode in objective.nonnegative,
                typical=None,
                precision=None,
                offset_precisions={},
                smoothing=None,
            )
            if smooth := self._fit.smoothing.get(slot):
                both = np.array([smooth.means[0], smooth.stiffness])[:, self._order]
                each["smoothing"] = both * self._norms[slot]
            if posterior:
                prior, norms = posterior.priors[slot], self._norms[slot]
                each["typical"] = prior.typical(self._compact[slot]) / np.sqrt(norms)
                each["precision"] = prior.precision * norms
        if not posterior:
            return priors
        for term, own in zip(objective.terms, objective.offset_slots, strict=True):
            offsets = zip(own, term.design.offsets, term.offset_units, strict=True)
            for slot, axes, unit in offsets:
                for axis in set(axes) - term.maps.keys():
                    precision = float(posterior.priors[slot].precision[0]) / unit**2
                    priors[term.modes[axis]]["offset_precisions"][term.name] = precision
        return priors

    def _uncertainty(self, posterior: Posterior, data: CoupledDataset) -> Uncertainty:
        objective, norms, variances = self._objective, self._norms, {}
        for slot, mode in enumerate(objective.modes):
            # An empty index is as uncertain as the least known of the others.
            own = posterior.variances[slot]
            variances[mode] = self._occupancy.expand(own, mode, own.max(axis=0))
            variances[mode] = variances[mode] / norms[slot]
        for term, slots in zip(objective.terms, objective.slots, strict=True):
            for axis, each in term.maps.items():
                seen = posterior.mapped[each.axis_name] * each.norm**2
                variances[each.axis_name] = seen / norms[slots[axis]]
        for name in data.maps:  # an identity is no map to the objective
            for mode, same in zip(data.modes[name], data._axes[name], strict=True):
                variances.setdefault(same, variances[mode])
        weight_variances = {}
        for term, slots in zip(objective.terms, objective.slots, strict=True):
            if len(slots) > len(term.modes):
                sizes = term.unit_weight**2 * norms[slots[:-1]].prod(axis=0)
                weight_variances[term.name] = sizes * posterior.variances[slots[-1]][0]
        names = [term.name for term in objective.terms]
        heats = np.array([term.weight for term in objective.terms]) * posterior.noise
        return Uncertainty(
            variances=variances,
            weight_variances=weight_variances,
            heats=dict(zip(names, heats.tolist(), strict=True)),
            firmness=dict(zip(names, posterior.firmness, strict=True)),
        )
