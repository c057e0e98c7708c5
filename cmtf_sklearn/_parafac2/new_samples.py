"""Place new samples in a model that has a varying mode."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks.base import Block
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._fit.results.stored import ModePrior
from .._predict.new_samples.observations import Observations, Part
from .._predict.new_samples.projection import RowProblem
from .._predict.new_samples.samples import Parts, SampleModel, constraint_of
from .._utils.support import Array
from .block import Parafac2Block, Roles
from .checks import check_lengths, checked_runs, run_lengths
from .profiles import with_profiles
from .signs import best_signs, with_sign_prior

# The most times that a sample's signs are changed.
_MAX_ROUNDS = 4


@dataclass(frozen=True, kw_only=True)
class Runs(Observations):
    """The new samples' block that has the varying mode."""

    runs: Parafac2Block

    @cached_property
    def data(self) -> Parafac2Block:
        return self.runs

    def costs(self, rows: Array) -> Array:
        return self.weight * self.runs.sample_losses(self.loadings.model(rows))

    def profiles(self, rows: Array) -> Array:
        """Return those that go with these rows."""
        return self.runs.profiles(self.loadings.model(rows))


@dataclass(frozen=True, kw_only=True)
class Parafac2SampleModel(SampleModel):
    """It solves for each sample's profiles with its row."""

    mode: str
    blueprint: Array
    #: What is assumed of the profiles.
    profile_prior: ModePrior

    can_be_calibrated = False

    @cached_property
    def factors(self) -> dict[str, Array]:
        return self.model._seen | {self.mode: self.blueprint}

    def observations(
        self, data: CoupledDataset, name: str, part: Part | None = None
    ) -> Observations:
        plain = super().observations(data, name, part)
        if self.mode not in data.modes[name]:
            return plain
        storage = data._storage(name)
        runs = checked_runs(
            storage if part is None else storage.take(*part),
            Roles.of(data.modes[name], self.sample_mode, self.mode),
            self.mode,
            n_vectors=len(self.blueprint),
            constraint=constraint_of(self.profile_prior, data, self.mode),
        )
        whole = runs.lengths if part is None else run_lengths(storage, runs.roles)
        check_lengths(whole, data, self.mode, len(self.columns))
        noise = plain.temperature / plain.weight if self.uncertainty else 0.0
        return Runs(**_fields(plain), runs=runs.at_noise(noise))

    def with_own_axes(
        self, model: CoupledFactors, observations: Observations | None, rows: Array
    ) -> CoupledFactors:
        if not isinstance(observations, Runs):
            return model
        return with_profiles(
            model,
            observations.profiles(rows),
            mode=self.mode,
            sample_mode=self.sample_mode,
            rank=len(self.columns),
        )

    def solved(self, problem: RowProblem, rows: Array) -> Array:
        """Descend from two starts, and from the signs that each leads to."""
        runs = [each for each in problem.losses if isinstance(each, Runs)]
        if not runs:
            return super().solved(problem, rows)
        (own,) = runs
        is_held = own.loadings.factors[own.runs.roles.varying].any(axis=0)
        precision = self.row_prior.precision
        size = 1.0 if precision is None else precision**-0.5
        # A score of zero has no profile, so those that the block holds start away.
        starts = [rows + is_held * np.copysign(size, rows)]
        if others := [each for each in problem.losses if each is not own]:
            told = replace(problem, losses=others).descend(rows.copy())
            starts.append(np.where(told, told, starts[0]))

        ends = []
        for start in starts:
            for _ in range(_MAX_ROUNDS):
                end = problem.descend(start)
                noise = 2 * own.costs(end) / own.counts.clip(1)
                signs = best_signs(
                    problem.costs, end, is_held & ~problem.nonnegative, noise
                )
                if signs.min() > 0:
                    break
                start = end * signs
            ends.append(end)
        first, last = (
            with_sign_prior(problem.costs(e), e, noise) for e in (ends[0], ends[-1])
        )
        is_last_better = last < first - 1e-6 * abs(first)
        return np.where(is_last_better[:, None], ends[-1], ends[0])

    def folded_modes(self, data: CoupledDataset, name: str) -> list[str]:
        return [m for m in super().folded_modes(data, name) if m != self.mode]

    def joined(self, data: CoupledDataset, parts: Parts) -> Parts:
        """Join the parts of the runs, since one set of profiles serves all features."""
        others = [(name, each) for name, each in parts if not isinstance(each, Runs)]
        cuts = [
            (n, each.part) for n, each in parts if isinstance(each, Runs) and each.part
        ]
        if not cuts:
            return others
        name, (axis, _) = cuts[0]
        positions = np.sort(np.concatenate([part.positions for _, part in cuts]))
        return [*others, (name, self.observations(data, name, Part(axis, positions)))]

    def prediction(
        self, hidden: Observations, seen: Parts, rows: Array
    ) -> tuple[Block, list[Array]]:
        """Give hidden features the profiles that the others have shown."""
        block, model = super().prediction(hidden, seen, rows)
        if not isinstance(hidden, Runs):
            return block, model
        shown = [each.profiles(rows) for _, each in seen if isinstance(each, Runs)]
        profiles = shown[0] if shown else np.zeros((*hidden.runs.present.shape, 1))
        return hidden.runs.stacked, hidden.runs.stacked_model(model, profiles)


def with_blueprints(
    samples: SampleModel,
    blueprints: Mapping[str, Array],
    priors: Mapping[str, ModePrior],
) -> SampleModel:
    """Return a model that uses the blueprint of its varying mode, if it has one."""
    if not blueprints:
        return samples
    ((mode, blueprint),) = blueprints.items()
    return Parafac2SampleModel(
        **_fields(samples),
        mode=mode,
        blueprint=blueprint,
        profile_prior=priors[mode],
    )


def _fields(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields. `asdict` would copy them."""
    return {field.name: getattr(record, field.name) for field in fields(record)}
