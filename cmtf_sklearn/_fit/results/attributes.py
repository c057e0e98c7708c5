"""Turn the end of a fit into an estimator's fitted attributes."""

from typing import Any

import numpy as np

from ..._blocks.losses import Huber
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._model.objective.objective import squared_norms
from ..._model.objective.smoothing import Smoothing
from ..._model.preparation.occupancy import Occupancy
from ..._model.preparation.units import Units
from ..._model.variational.identifiability import centred, with_plain_offsets
from ..._model.variational.pruning import living
from ..._model.variational.updates import Approximation
from ..._utils.support import Array
from ..procedure import Fit, Procedure
from .conversion import canonical, normalize, to_factors, to_offsets
from .explained import shares_explained
from .profiles import with_profiles
from .stored import ByFeature, ModePrior, Uncertainty


class Result:
    """The end of a fit in its standard form."""

    def __init__(
        self, procedure: Procedure, fit: Fit, occupancy: Occupancy, units: Units
    ) -> None:
        self.objective = objective = procedure.objective.with_settings(fit.settings)
        self._fit, self._occupancy, self._units = fit, occupancy, units
        x, self._order = canonical(objective, centred(objective, fit.point.x))
        #: The slots of the objective.
        self.slots = slots = objective.split(x)
        self._posterior = fit.approximation if procedure.updates.shrinkage else None
        self._priors = []
        if self._posterior:
            last = self._posterior.hyperparameters
            self._priors = last.select(objective, self._order).priors
            if objective.fixed:  # the dead were not removed
                alive = living(objective, slots, last.noise)
                for slot in objective.own_slots:
                    slots[slot] *= alive
        #: The same, with the offsets that go with the whole factors.
        self._plain = objective.split(with_plain_offsets(objective, x))
        #: Those with each feature's own unit, and with the empty indices too.
        self._shown = list(self._plain)
        for slot, mode in enumerate(objective.modes):
            rows = self._shown[slot]
            rows = rows * self._row_units(slot) if slot in objective.units else rows
            self._shown[slot] = occupancy.expand(rows, mode, self._mean_row(slot))
        self._norms = squared_norms(self._shown[: objective.n_wide])
        self._norms[self._norms < 1e-100] = 1

    def _row_units(self, slot: int) -> Array:
        return self.objective.units.get(slot, np.ones(1))[:, None]

    def _mean_row(self, slot: int) -> Array:
        """Return what is expected of a row without data; zero if it has no unit."""
        if self._priors and slot not in self.objective.units:
            return self._priors[slot].mean(self.slots[slot])
        return np.zeros(len(self._order))

    def model(self, data: CoupledDataset, rank: int) -> CoupledFactors:
        """Return the model of the data that was fitted, in the user's units."""
        objective, slots = self.objective, self._shown
        offsets = {
            term.name: to_offsets(
                term, [slots[s] for s in own], data.modes[term.name], self._occupancy
            )
            for term, own in zip(objective.terms, objective.offset_slots, strict=True)
            if own
        }
        model = to_factors(objective, slots, data, rank, offsets)
        return self._units.user_model(model)

    def attributes(self, data: CoupledDataset, rank: int) -> dict[str, Any]:
        """Return what the fit has found. What is private stays in standard units."""
        objective, fit, terms = self.objective, self._fit, self.objective.terms
        curve = self._units.loss * np.array(fit.run.curve or [fit.loss])
        weights = {term.name: float(term.weight) for term in terms}
        r2, shares = shares_explained(
            objective.with_whole_factors(), self._plain, fit.point.losses, rank
        )
        model = self.model(data, rank)
        shapes = {
            m: model.factors[m]
            for m in map(objective.modes.__getitem__, objective.shapes)
        }
        return {
            "decomposition_": self._with_profiles(model, data.sample_mode),
            "_profile_shapes": shapes,
            "sample_mode_": data.sample_mode,
            "block_weights_": self._units.user_weights(weights),
            "loss_": self._units.loss * float(fit.loss),
            "loss_curve_": curve,
            "n_iter_": len(curve),
            "stop_reason_": fit.run.reason,
            "r2_": r2,
            "component_r2_": shares,
            "_merit": float(fit.merit),
            "_block_units": dict(self._units.blocks),
            "_loss_unit": self._units.loss,
            "_priors": self._mode_priors(rank),
            "_loss_names": {term.name: term.loss.name for term in terms},
            "_huber_deltas": {
                t.name: t.loss.delta for t in terms if isinstance(t.loss, Huber)
            },
            "_by_feature": self._by_feature(data),
            "_unit_factors": self._unit_factors(rank),
            "_uncertainty": self._posterior
            and self._uncertainty(self._posterior, data),
        }

    def _with_profiles(self, model: CoupledFactors, samples: str) -> CoupledFactors:
        for slot in self.objective.shapes:
            ((index, _),) = self.objective.users[slot]
            block: Any = self.objective.terms[index].block
            profiles = block.profiles(self.objective.model(index, self.slots))
            profiles = self._occupancy.expand(profiles, samples, np.nan)
            rank, mode = len(self._order), self.objective.modes[slot]
            model = with_profiles(model, mode, samples, profiles, rank)
        return model

    def _unit_factors(self, rank: int) -> dict[str, Array]:
        """Return what a block's weights are multiplied by if it is standardized."""
        objective = self.objective
        sizes = (normalize(objective, each)[1] for each in (self.slots, self._shown))
        return {
            term.name: np.pad(fitted / (shown + (shown == 0)), (0, rank - len(shown)))
            for term, fitted, shown in zip(objective.terms, *sizes, strict=True)
            if term.units is not None
        }

    def _by_feature(self, data: CoupledDataset) -> dict[str, ByFeature]:
        found = {}
        for term in self.objective.terms:
            design, name = term.design, term.axis_names[term.design.axis]
            values = design.whitening if design.shapes is None else design.shapes
            if values is not None:
                values = values if term.units is None else values / term.units
                typical = np.median(values)
                if term.is_constant is not None:
                    # Constant and empty features tell nothing of any sample.
                    values, typical = np.where(term.is_constant, 0, values), 0.0
                values = self._occupancy.expand(values, name, typical)
                found[term.name] = (
                    data._axis_name(term.name, term.modes[design.axis]),
                    values,
                )
        return found

    def _mode_priors(self, rank: int) -> dict[str, ModePrior]:
        objective, priors = self.objective, {}
        # The objective's ridge is on its own columns; ours are of unit norm.
        ridges = objective.size_penalty(objective.split(self._fit.point.x))[1]
        ridges = objective.unit * ridges[:, self._order] * self._norms
        for slot, mode in enumerate(objective.modes):
            norms = self._norms[slot]
            priors[mode] = each = ModePrior(
                ridge=np.pad(ridges[slot], (0, rank - len(self._order))),
                nonnegative=mode in objective.nonnegative,
                typical=None,
                precision=None,
                offset_precisions={},
                about_mean=[
                    objective.terms[index].name
                    for index, axis in objective.users[slot]
                    if axis in objective.about_mean[index]
                ],
                smoothing=None,
            )
            if slot in objective.smooth and isinstance(
                penalty := self._fit.shrinkage[slot], Smoothing
            ):
                both = np.array([penalty.averages[0], penalty.stiffness])
                each["smoothing"] = both[:, self._order] * norms
            if self._priors:
                each["typical"] = self._mean_row(slot) / np.sqrt(norms)
                each["precision"] = self._priors[slot].precision * norms
        for term, own in zip(objective.terms, objective.offset_slots, strict=True):
            offsets = zip(own, term.design.offsets, term.offset_units, strict=True)
            for slot, axes, unit in offsets if self._priors else ():
                # The offsets that are shown make up for the factors' means too.
                added = np.var(self._shown[slot] - self.slots[slot])
                variance = 1 / self._priors[slot].precision[0] + added
                precision = float(1 / variance) / unit**2
                for axis in set(axes) - term.maps.keys():
                    # Offsets in units of their own tell nothing of each other.
                    pooled = precision * (term.units is None)
                    priors[term.modes[axis]]["offset_precisions"][term.name] = pooled
        return priors

    def _uncertainty(
        self, posterior: Approximation, data: CoupledDataset
    ) -> Uncertainty:
        objective, norms, order = self.objective, self._norms, self._order
        variances, weight_variances = {}, {}
        for term, slots, seen in zip(
            objective.terms, objective.slots, posterior.variances, strict=True
        ):
            for axis, (mode, slot) in enumerate(zip(term.modes, slots, strict=False)):
                each = term.maps.get(axis)
                unit = each.norm if each else self._row_units(slot)
                own = seen[axis][:, order] * unit**2 / norms[slot]
                # An empty index is as uncertain as the least known of the others.
                variances[data._axis_name(term.name, mode)] = self._occupancy.expand(
                    own, term.axis_names[axis], own.max(axis=0)
                )
            if len(slots) > len(term.modes):
                sizes = term.unit_weight**2 * norms[slots[:-1]].prod(axis=0)
                weight_variances[term.name] = sizes * seen[len(term.modes)][0, order]
        names = [term.name for term in objective.terms]
        return Uncertainty(
            variances=variances,
            weight_variances=weight_variances,
            temperatures=dict(zip(names, posterior.temperatures.tolist(), strict=True)),
            cooling=dict(zip(names, posterior.cooling[:, order], strict=True)),
        )
