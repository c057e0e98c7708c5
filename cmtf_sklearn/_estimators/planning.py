"""Make the procedure that fits some data under some options."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from typing import NamedTuple

from .._blocks.threads import tiles_in_parallel
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._distributed.cuts import cut_alike, sample_chunks
from .._distributed.procedure import ProjectedProcedure, can_project, has_large_rows
from .._distributed.updates import ProjectedUpdates
from .._fit.options import Options
from .._fit.procedure import Fit, Procedure
from .._fit.results.attributes import Result
from .._fit.results.conversion import to_point
from .._model.objective.constraints import FREE, NONNEGATIVE, Constraint, Known
from .._model.objective.objective import Objective
from .._model.preparation.occupancy import Occupancy
from .._model.preparation.terms import Terms, make_terms, reweighted
from .._model.preparation.units import Units
from .._model.preparation.weights import first_weights
from .._parafac2.term import parafac2_terms
from .._utils.algebra import unit_columns
from .._utils.support import Array
from .inputs import in_working_order, working_rank

# A cell under a link costs about ten others. So many of them are worth threads.
_WORTH_THREADS = 100_000


class Plan(NamedTuple):
    """A procedure, with the indices that it keeps of the data, and its units."""

    procedure: Procedure
    occupancy: Occupancy
    units: Units

    def point(self, model: CoupledFactors) -> Array:
        """Return a user's model as a point to start from."""
        standard = self.units.standard_model(model)
        return to_point(self.procedure.objective, standard, self.occupancy)

    def result(self, fit: Fit) -> Result:
        """Return the end of a fit in its standard form."""
        return Result(self.procedure, fit, self.occupancy, self.units)


def threads_for(data: CoupledDataset, options: Options) -> AbstractContextManager[None]:
    """Share a fit's tiles among threads, if most of its work is under a link."""
    cells = {n: math.prod(s.shape) for n, s in data._storages.items() if not s.chunks}
    linked = sum(count for name, count in cells.items() if options.losses[name].link)
    pays = linked >= max(_WORTH_THREADS, sum(cells.values()) / 10)
    return tiles_in_parallel() if pays else nullcontext()


def make_plan(data: CoupledDataset, options: Options) -> Plan:
    """Return the way to fit the data: in one process, or with its rows on workers."""
    data = in_working_order(data, options.offsets, data.modes, data.sample_mode)
    made = _terms(data, options)
    projects = (
        can_project(options, data)
        and sample_chunks(made.data) is not None
        and has_large_rows(made.terms, len(made.data), options.rank)
    )
    if projects:
        del made  # which frees the workers' memory
        made = _terms(data, options, cut=cut_alike)
    objective, surrogate, units = _objectives(made, options)
    rank = working_rank([term.block.shape for term in made.terms], options.rank)
    procedure = Procedure(
        objective=objective,
        surrogate=surrogate,
        rank=max(rank, objective.n_known),
        updates=options.updates,
        run=options.run,
        prunes=options.updates.shrinkage and objective.n_known < options.rank,
    )
    if projects:
        procedure = ProjectedProcedure(
            objective=objective.with_whole_factors(),  # no chunk knows the rows' mean
            surrogate=surrogate,
            rank=procedure.rank,
            updates=ProjectedUpdates(**asdict(options.updates)),
            run=options.run,
            prunes=procedure.prunes,
            sample_mode=data.sample_mode,
        )
    return Plan(procedure, made.occupancy, units)


def _terms(
    data: CoupledDataset,
    options: Options,
    cut: Callable[[CoupledDataset], CoupledDataset] | None = None,
) -> Terms:
    if options.varying is not None:
        return parafac2_terms(data, options, options.varying)
    return make_terms(
        data,
        options.losses,
        options.offsets,
        whole=options.fixed,
        unimodal=options.unimodal,
        smooth=options.smooth,
        covariates=options.covariates,
        standardize=options.block_weights == "feature_noise",
        cut=cut,
    )


def _objectives(made: Terms, options: Options) -> tuple[Objective, Objective, Units]:
    """Return the objective and its surrogate, and the units with their own."""
    constraints = _constraints(made, options)
    weights, units = first_weights(options.block_weights, made.terms, made.units)
    objective, surrogate = (
        Objective(
            reweighted(terms, weights, options.alpha),
            constraints=constraints,
            sparsity=options.sparsity,
            smooth=options.smooth,
        )
        for terms in (made.terms, made.surrogates)
    )
    return objective, surrogate, units


def _constraints(made: Terms, options: Options) -> dict[str, Constraint]:
    """Return that of each mode that has one."""
    constraints: dict[str, Constraint] = dict.fromkeys(options.nonnegative, NONNEGATIVE)
    constraints |= options.unimodal
    fixed = dict(options.fixed)
    for term in made.terms:  # known loadings are standardized as their features are
        mode = term.modes[term.design.axis]
        if term.units is not None and mode in fixed:
            fixed[mode] = unit_columns(options.fixed[mode] / term.units[:, None])[0]
    for mode, columns in fixed.items():
        constraints[mode] = Known(
            columns,
            constraints.get(mode, FREE),
            is_whole=columns.shape[1] == options.rank,
        )
    return constraints
