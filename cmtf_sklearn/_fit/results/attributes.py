"""Turn the end of a fit into an estimator's fitted attributes."""

import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._data.align import axis_order
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._model.objective.constraints import FREE
from ..._model.objective.smoothing import Smoothing
from ..._model.objective.term import CPTerm
from ..._model.objective.variables import Variable
from ..._model.preparation.occupancy import Occupancy
from ..._model.preparation.offsets import offset_weights
from ..._model.preparation.units import Units
from ..._model.variational.identifiability import centred, with_plain_offsets
from ..._model.variational.noise_levels import typical_whitening
from ..._model.variational.pruning import living
from ..._model.variational.updates import Approximation
from ..._utils.algebra import TINY
from ..._utils.support import Array
from ..procedure import Fit, Procedure
from ..solvers.point import Point
from .adjustment import with_adjusted_scores
from .conversion import canonical, normalize, to_factors
from .explained import shares_explained
from .rotation import varimax_maps
from .stored import Margins, ModePrior, NoiseLevels, Thetas, Uncertainty


class Result:
    """The end of a fit in its standard form."""

    def __init__(
        self, procedure: Procedure, fit: Fit, occupancy: Occupancy, units: Units
    ) -> None:
        self.objective = objective = procedure.objective.with_settings(fit.settings)
        self._procedure, self._fit = procedure, fit
        self._occupancy, self._units = occupancy, units
        self._adjusted = with_adjusted_scores(objective, fit.point.x, fit.variables)
        x, self._order = canonical(objective, centred(objective, self._adjusted))
        #: The values of the objective's variables.
        self.values = objective.split(x)
        self._posterior = fit.approximation if procedure.updates.shrinkage else None
        #: By variable, the prior that the evidence set; None if it set none.
        self._priors = [
            each.select(self._order).prior if self._posterior else None
            for each in fit.variables
        ]
        if self._posterior and objective.n_known:  # the dead were not removed
            alive = living(objective, self.values, self._posterior.noise)
            for term in objective.terms:
                self.values[term.own] *= alive
        #: The same, with the offsets that go with the whole factors.
        self._plain = objective.split(with_plain_offsets(objective, x))
        #: Those with each feature's own unit, and with the empty indices too.
        self._shown = list(self._plain)
        for mode, factor in objective.mode_factors.items():
            rows = self._plain[factor.number] * _row_units(factor)
            self._shown[factor.number] = occupancy.expand(
                rows, mode, self._mean_row(factor)
            )
        #: The squared norms of the shown factors, which users get at unit norm.
        self._norms = objective.squared_norms(self._shown)
        self._norms[self._norms < TINY] = 1

    def with_moved_rows(self, mode: str, moves: Array) -> "Result":
        """Return the result in which the `model`'s factor of a mode has so moved."""
        objective, order = self.objective, self._order
        number, x = objective.mode_factors[mode].number, self._adjusted.copy()
        moves = self._occupancy.compress(moves, mode)[:, : len(order)]
        # The standard form has reordered, negated and perhaps shifted the columns.
        rows, shown = objective.split(x)[number], self.values[number]
        signs = np.sign(
            np.sum((rows[:, order] - rows[:, order].mean(axis=0)) * shown, 0)
        )
        rows[:, order] += (
            moves * np.where(signs, signs, 1) * np.sqrt(self._norms[number])
        )
        point = Point(x, self._fit.point.value, objective.losses(x))
        fit = replace(self._fit, point=point)
        return Result(self._procedure, fit, self._occupancy, self._units)

    def _mean_row(self, factor: Variable) -> Array:
        """Return what is expected of a row without data; zero if it has no unit."""
        prior = self._priors[factor.number]
        if prior and factor.units is None:
            return prior.mean(self.values[factor.number])
        return np.zeros(len(self._order))

    def model(self, data: CoupledDataset, rank: int) -> CoupledFactors:
        """Return the model of the data that was fitted, in the user's units."""
        model = to_factors(
            self.objective, self._shown, data, rank=rank, occupancy=self._occupancy
        )
        return self._units.user_model(model)

    def attributes(self, data: CoupledDataset, rank: int) -> dict[str, Any]:
        """Return what the fit has found. What is private stays in standard units."""
        fit, terms = self._fit, self.objective.terms
        curve = self._units.loss * np.array(fit.run.curve or [fit.loss])
        weights = {term.name: float(term.weight) for term in terms}
        attributes: dict[str, Any] = self._of_components(data, rank) | {
            "sample_mode_": data.sample_mode,
            "block_weights_": self._units.user_weights(weights),
            "loss_": self._units.loss * float(fit.loss),
            "loss_curve_": curve,
            "n_iter_": len(curve),
            "stop_reason_": fit.run.reason,
            "_merit": float(fit.merit),
            "_block_units": dict(self._units.blocks),
            "_loss_unit": self._units.loss,
            "_priors": self._mode_priors(rank),
            "_loss_names": {term.name: term.loss.name for term in terms},
            "_loss_parameters": {term.name: asdict(term.loss) for term in terms},
            "_thetas": self._thetas(data),
            "_noise_levels": self._noise_levels(data),
            "_margins": self._margins(data),
            "_unrotated": None,
            "_rotation": {},
            "_uncertainty": self._uncertainty(self._posterior, data)
            if self._posterior
            else None,
        }
        for term in terms:
            attributes |= term.own_results(attributes["decomposition_"], self.values)
        return attributes

    def _of_components(self, data: CoupledDataset, rank: int) -> dict[str, Any]:
        """Return the attributes that a rotation changes."""
        objective, losses = self.objective.with_whole_factors(), self._fit.point.losses
        r2, shares = shares_explained(objective, self._plain, losses, rank)
        return {
            "decomposition_": self.model(data, rank),
            "r2_": r2,
            "component_r2_": shares,
            "_unit_factors": self._unit_factors(rank),
        }

    def rotated_attributes(self, data: CoupledDataset, rank: int) -> dict[str, Any]:
        """Return the `attributes` that differ after a varimax."""
        objective, other = self.objective, copy.copy(self)
        if len(self._order) < 2:
            return {}
        maps = varimax_maps(objective, self.values, data.sample_mode)
        other.values, other._plain, other._shown = (
            [rows @ maps[n] if n in maps else rows for n, rows in enumerate(values)]
            for values in (self.values, self._plain, self._shown)
        )
        # Users' factors have columns of unit norm, and dead components after them.
        before, after = (
            objective.squared_norms(r._shown) ** 0.5 for r in (self, other)
        )
        dead = np.eye(rank - len(self._order))
        rotation = {
            mode: block_diag(before[n][:, None] * maps[n] / (after[n] + TINY), dead)
            for mode, factor in objective.mode_factors.items()
            for n in [factor.number]
        }
        return other._of_components(data, rank) | {
            "_unrotated": self.model(data, rank),
            "_rotation": rotation,
        }

    def _unit_factors(self, rank: int) -> dict[str, Array]:
        """Return what a block's weights are multiplied by if it is standardized."""
        objective = self.objective
        sizes = (normalize(objective, each)[1] for each in (self.values, self._shown))
        return {
            term.name: np.pad(fitted / (shown + (shown == 0)), (0, rank - len(shown)))
            for term, fitted, shown in zip(objective.terms, *sizes, strict=True)
            if term.units is not None
        }

    def _thetas(self, data: CoupledDataset) -> dict[str, Thetas]:
        found = {}
        for term in self.objective.terms:
            if (thetas := term.design.thetas) is not None:
                axis = term.design.axis
                found[term.name] = (
                    data._axis_name(term.name, term.modes[axis]),
                    self._occupancy.expand(
                        thetas, term.axis_names[axis], np.median(thetas)
                    ),
                )
        return found

    def _noise_levels(self, data: CoupledDataset) -> dict[str, NoiseLevels]:
        found, q, levels = (
            {},
            self._fit.approximation,
            self._procedure.updates.noise_levels,
        )
        if not (q and levels):
            return {}
        for term, noise in zip(self.objective.terms, q.noise, strict=True):
            whitening, places = {}, axis_order(data.modes[term.name], term.modes)
            for axis, values in term.design.whitening.items():
                typical = typical_whitening(values)
                if term.units is not None and term.is_constant is not None:
                    # Constant and empty features tell nothing of any sample.
                    values = np.where(term.is_constant, 0, values / term.units)
                    typical = 0.0
                name = term.axis_names[axis]
                whitening[places[axis]] = self._occupancy.expand(values, name, typical)
            if whitening:
                found[term.name] = NoiseLevels(
                    kind=levels.name,
                    whitening=whitening,
                    variance=float(noise.residual_variance),
                )
        return found

    def _margins(self, data: CoupledDataset) -> dict[str, Margins]:
        found = {}
        for term in (t for t in self.objective.terms if isinstance(t, CPTerm)):
            model = term.model(term.seen(self.values))
            pairs = zip(
                term.cells.curvature_sums(model, term.loss),
                term.axis_names,
                strict=True,
            )
            sums = [self._occupancy.expand(each, axis, 0.0) for each, axis in pairs]
            order, loss = axis_order(term.modes, data.modes[term.name]), term.energy / 2
            if term.design.whitening:
                loss = term.cells.loss(
                    term.design.offsets_alone(term.first_offsets), term.loss
                )
            found[term.name] = Margins(
                sums=[sums[n] for n in order],
                n_entries=float(term.block.n_observed),
                cells={
                    n: each.transpose(order) for n, each in self._cells(term).items()
                },
                mean_loss=loss / term.block.n_observed,
            )
        return found

    def _cells(self, term: CPTerm) -> dict[int, Array]:
        found = {}
        for number, axes in enumerate(term.design.offsets[: term.design.effects.start]):
            if len(axes) > 1:
                found[number] = offset_weights(term.block, axes).copy()
                for axis in axes:
                    name = term.axis_names[axis]
                    found[number] = self._occupancy.expand(
                        found[number], name, 0.0, axis
                    )
        return found

    def _mode_priors(self, rank: int) -> dict[str, ModePrior]:
        objective, order, priors = self.objective, self._order, {}
        # The objective's ridge is on its own columns; ours are of unit norm.
        ridges = objective.size_penalty(objective.split(self._fit.point.x)).ridges
        ridges = objective.unit * ridges[:, order] * self._norms
        for mode, factor in objective.mode_factors.items():
            norms, prior = self._norms[factor.number], self._priors[factor.number]
            penalty, smoothing = self._fit.variables[factor.number].penalty, None
            if isinstance(penalty, Smoothing):
                both = np.array([penalty.average_pull, penalty.stiffness])
                smoothing = both[:, order] * norms
            priors[mode] = ModePrior(
                ridge=np.pad(ridges[factor.number], (0, rank - len(order))),
                nonnegative=factor.is_nonnegative,
                unimodal=objective.constraints.get(mode, FREE).has_one_peak,
                n_known=factor.constraint.n_known,
                typical=self._mean_row(factor) / np.sqrt(norms) if prior else None,
                precision=prior.precision * norms if prior else None,
                offset_precisions=self._offset_precisions(factor),
                about_mean=[
                    objective.terms[u.term].name for u in factor.uses if u.about_mean
                ],
                smoothing=smoothing,
            )
        return priors

    def _offset_precisions(self, factor: Variable) -> dict[str, float]:
        """Return, by block, the precision of the offset that varies along a mode."""
        precisions = {}
        for use in factor.uses:
            term = self.objective.terms[use.term]
            for number, axes in enumerate(
                term.design.offsets[: term.design.effects.start]
            ):
                n = term.offset_uses[number].variable
                if use.map or use.place not in axes or not (prior := self._priors[n]):
                    continue
                # The offsets that are shown make up for the factors' means too.
                added = np.var(self._shown[n] - self.values[n])
                variance = 1 / prior.precision[0] + added
                precision = float(1 / variance) / term.offset_units[number] ** 2
                # Offsets in units of their own tell nothing of each other.
                precisions[term.name] = precision if term.units is None else 0.0
        return precisions

    def _uncertainty(self, q: Approximation, data: CoupledDataset) -> Uncertainty:
        objective, norms, order = self.objective, self._norms, self._order
        variances, weight_variances = {}, {}
        for term in objective.terms:
            for mode, use in zip(term.modes, term.axis_uses, strict=True):
                factor = objective.variables[use.variable]
                unit = use.map.norm if use.map else _row_units(factor)
                own = q.variances[use][:, order] * unit**2 / norms[use.variable]
                # An empty index is as uncertain as the least known of the others.
                variances[data._axis_name(term.name, mode)] = self._occupancy.expand(
                    own, term.axis_names[use.place], own.max(axis=0)
                )
            for use in term.factor_uses[len(term.modes) :]:  # that of its weights
                sizes = term.unit_weight**2 * norms[term.factors[:-1]].prod(axis=0)
                weight_variances[term.name] = sizes * q.variances[use][0, order]
        names = [term.name for term in objective.terms]
        return Uncertainty(
            variances=variances,
            weight_variances=weight_variances,
            temperatures=dict(zip(names, q.temperatures.tolist(), strict=True)),
            cooling=dict(zip(names, q.cooling[:, order], strict=True)),
        )


def _row_units(factor: Variable) -> Array:
    return np.ones((1, 1)) if factor.units is None else factor.units[:, None]
