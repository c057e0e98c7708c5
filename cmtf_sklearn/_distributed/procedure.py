"""Which data is fitted with its rows on the workers, and how that starts and ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._blocks.losses import SQUARED
from .._data.dataset import CoupledDataset
from .._fit.options import Options
from .._fit.procedure import Fit, Procedure
from .._fit.solvers.point import Point
from .._fit.starts.points import at_rank
from .._fit.starts.singular_vectors import leading_spectra
from .._model.objective.layout import join
from .._model.objective.term import Term
from .._utils.algebra import unit_columns
from .._utils.limits import dense_limit
from .._utils.support import Array
from .chunk import Chunk
from .objective import ProjectedObjective, Sums
from .updates import with_vague_rows

# A smaller sample factor passes through the client in about the time of any round.
_SMALL_FACTOR = 2**23
# The client works through that factor alone, at some twenty times the cost of a byte of
# data. It would lag if the factor were more than this share of one thread's data.
_SHARE_OF_DATA = 0.05
# With the scheduler beside it, it holds about so many copies.
_COPIES = 50
# The size of the other blocks' models at the start, as a share of the largest one's.
_FAINT = 0.03


def can_project(options: Options, data: CoupledDataset) -> bool:
    """Tell whether the samples' rows have a closed form, and need no special start."""
    updates = options.updates
    is_squared = all(
        loss == SQUARED
        for name, loss in options.losses.items()
        if data.sample_mode in data.modes[name] or not updates.shrinkage
    )
    return is_squared and not (
        options.alpha
        or options.sparsity
        or options.unimodal
        or options.fixed
        or options.smooth
        or options.varying
        or options.covariates
        or data.maps
        or updates.noise_levels
        or (updates.block_noise and not updates.shrinkage)
    )


def has_large_rows(terms: Sequence[Term], n_samples: int, rank: int) -> bool:
    """Tell whether the samples' factor is too large for the client, beside the data."""
    from .._blocks.chunked.block import ChunkedBlock
    from .._blocks.chunked.memory import n_threads

    size = 8 * n_samples * rank
    if size < _SMALL_FACTOR:
        return False
    data = sum(t.block.nbytes for t in terms if isinstance(t.block, ChunkedBlock))
    return size > min(_SHARE_OF_DATA * data / n_threads(), dense_limit() / _COPIES)


@dataclass(kw_only=True)
class ProjectedProcedure(Procedure):
    """Its blocks are `cut_alike`, and its updates are `ProjectedUpdates`."""

    sample_mode: str

    def at_rank(self, rank: int, seed: int | None) -> Fit:
        """Start from the loadings alone, so that the largest block gives the rows."""
        whole = self.objective
        others = whole.mode_factors
        samples = others.pop(self.sample_mode)
        if seed is None:
            spectra = leading_spectra(self.surrogate, rank, others)
            factors = at_rank([each.vectors for each in spectra], rank)
        else:
            rng = np.random.default_rng(seed)
            factors = [rng.standard_normal((f.length, rank)) for f in others.values()]
        factors = [unit_columns(factor)[0] for factor in factors]
        factors.insert(samples.number, np.eye(rank) / np.sqrt(rank))
        values = whole.values_with(factors)
        for factor in whole.factors:
            factor.constraint.reflect(values[factor.number])
        largest = max(samples.uses, key=lambda use: whole.shares[use.term]).term
        for index, term in enumerate(whole.terms):
            if index != largest:
                values[term.own] = _FAINT * values[term.own]
        return self._from_values(values, is_near=False)

    def from_point(self, x: Array, *, is_near: bool) -> Fit:
        return self._from_values(self.objective.split(x), is_near=is_near)

    def _from_values(self, values: Sequence[Array], *, is_near: bool) -> Fit:
        objective = ProjectedObjective(
            self.objective, self.sample_mode, values[0].shape[1]
        )
        x = objective.sketched(values)
        if self.updates.shrinkage:
            objective = with_vague_rows(objective, x)
        last, fit = self.converge(objective, x, is_near=is_near)
        assert isinstance(last, ProjectedObjective)
        return _with_rows(last, fit)


def _with_rows(objective: ProjectedObjective, fit: Fit) -> Fit:
    """Return a fit with the samples' rows and variances in place of the sketch."""
    point, q = fit.point, fit.approximation
    sums, values = (
        objective.ask(point.x, _rows, is_large=True),
        objective.split(point.x),
    )
    chunks = sorted(key[2] for key in sums if key[:2] == ("rows", objective.local[0]))
    variances = dict(q.variances) if q else {}
    for n in objective.local:
        parts = [sums.pop(("rows", n, chunk)) for chunk in chunks]
        values[n] = np.vstack(parts)
        if not q:
            continue
        own = [sums.pop(("variances", n, chunk)) for chunk in chunks]
        if any(len(each) != 1 for each in own):  # or else all rows share one
            pairs = zip(own, parts, strict=True)
            own = [
                np.vstack([np.broadcast_to(each, rows.shape) for each, rows in pairs])
            ]
        variances |= dict.fromkeys(objective.variables[n].uses, own[0])
    point = Point(join(values), point.value, point.losses)
    return replace(
        fit, point=point, approximation=replace(q, variances=variances) if q else None
    )


def _rows(chunk: Chunk) -> Sums:
    sums: Sums = {("rows", n, chunk.number): chunk.values[n] for n in chunk.local}
    if priors := chunk.penalty.priors:
        curvatures = chunk.curvatures(chunk.penalty, chunk.values)
        for n in priors:
            posterior = chunk.posterior(n, chunk.penalty, curvatures)
            use = posterior.variable.uses[0]
            sums["variances", n, chunk.number] = posterior.seen_variances[use]
    return sums
