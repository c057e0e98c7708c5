"""Which data is fitted with its rows on the workers, and how that starts and ends."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from .._data.dataset import CoupledDataset
from .._data.storage import in_chunks
from .._fit.procedure import Fit, Procedure
from .._fit.solvers.point import Point
from .._fit.starts.points import at_rank
from .._fit.starts.singular_vectors import leading_spectra
from .._utils.algebra import unit_columns
from .._utils.support import Array
from .chunk import Chunk
from .objective import ProjectedObjective, Sums
from .updates import ProjectedUpdates, with_vague_rows

# The rows of fewer samples cost less to send than to solve for in every round.
_FEWEST_SAMPLES = 1000
# The size of the other blocks' models at the start, as a share of the largest one's.
_FAINT = 0.03


def sample_chunks(data: CoupledDataset) -> tuple[int, ...] | None:
    """Return the chunks' numbers of samples, if the data is cut along these alone."""
    found = []
    for name, modes in data.modes.items():
        if (count := modes.count(data.sample_mode)) > 1:
            return None
        if count and (chunks := data._storage(name).chunks):
            axis = modes.index(data.sample_mode)
            if any(len(each) > 1 for each in (*chunks[:axis], *chunks[axis + 1 :])):
                return None
            found.append(tuple(filter(None, chunks[axis])))
    return max(found, key=len) if found and len(data) >= _FEWEST_SAMPLES else None


def cut_alike(data: CoupledDataset) -> CoupledDataset:
    """Return the data with all blocks of the samples on Dask, in the same chunks."""
    if (sizes := sample_chunks(data)) is None:
        return data
    return data._along(
        data.sample_mode,
        lambda each, axis: in_chunks(each, axis, sizes),
        data._labelling,
    )


@dataclass
class ProjectedProcedure(Procedure):
    """Its objective has the blocks of data that is `cut_alike`."""

    sample_mode: str

    def _at_rank(self, rank: int, seed: int | None) -> Fit:
        """Start from the loadings alone, so that the largest block gives the rows."""
        whole, samples = self.objective, self.objective.modes.index(self.sample_mode)
        others = [slot for slot in range(len(whole.modes)) if slot != samples]
        if seed is None:
            spectra = leading_spectra(self.surrogate, rank, others)
            factors = at_rank([each.vectors for each in spectra], rank)
        else:
            rng = np.random.default_rng(seed)
            factors = [rng.standard_normal((whole.lengths[s], rank)) for s in others]
        factors = [unit_columns(factor)[0] for factor in factors]
        factors.insert(samples, np.eye(rank) / np.sqrt(rank))
        slots = [
            abs(s) if b else s
            for s, b in zip(whole.slots_with(factors), whole.bounded, strict=True)
        ]
        largest = max(
            (n for n, _ in whole.users[samples]), key=whole.shares.__getitem__
        )
        for index, slot in enumerate(whole.own_slots):
            slots[slot] = slots[slot] * (1 if index == largest else _FAINT)
        return self._from_slots(slots, is_near=False)

    def _from(self, x: Array, is_near: bool) -> Fit:
        return self._from_slots(self.objective.split(x), is_near)

    def _from_slots(self, slots: Sequence[Array], is_near: bool) -> Fit:
        objective, x = ProjectedObjective.of(self.objective, self.sample_mode, slots)
        if self.updates.shrinkage:
            objective = with_vague_rows(objective, x)
        updates = ProjectedUpdates(**asdict(self.updates))
        last, fit = self._converged(objective, updates, x, is_near)
        return _with_rows(last, fit)  # type: ignore[arg-type]


def _with_rows(objective: ProjectedObjective, fit: Fit) -> Fit:
    """Return a fit with the samples' rows and variances in place of the sketch."""
    point, q = fit.point, fit.approximation
    sums, slots = objective.ask(point.x, _rows, is_large=True), objective.split(point.x)
    numbers = sorted(key[2] for key in sums if key[:2] == ("rows", objective.local[0]))
    variances = [list(each) for each in q.variances] if q else []
    for slot in objective.local:
        parts = [sums.pop(("rows", slot, number)) for number in numbers]
        slots[slot] = np.vstack(parts)
        if q:
            own = [sums.pop(("variances", slot, number)) for number in numbers]
            if any(len(each) != 1 for each in own):
                own = [
                    np.vstack(list(map(np.broadcast_to, own, (p.shape for p in parts))))
                ]
            for index, place in objective.users[slot]:
                variances[index][place] = own[0]
    point = Point(objective.join(slots), point.value, point.losses)
    return replace(
        fit, point=point, approximation=q and replace(q, variances=variances)
    )


def _rows(chunk: Chunk) -> Sums:
    sums: Sums = {
        ("rows", slot, chunk.number): chunk.slots[slot] for slot in chunk.local
    }
    curvatures = chunk.curvatures(chunk.penalty) if chunk.penalty.priors else {}
    for slot in chunk.penalty.priors:
        posterior = chunk.posterior(slot, chunk.penalty, curvatures)
        sums["variances", slot, chunk.number] = posterior.seen_variances[0]
    return sums
