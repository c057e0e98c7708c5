"""Data that is cut into chunks along its samples alone."""

from .._data.dataset import CoupledDataset
from .._data.storage import in_chunks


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
    return max(found, key=len) if found else None


def cut_alike(data: CoupledDataset) -> CoupledDataset:
    """Return the data with all blocks of the samples on Dask, in the same chunks."""
    if (sizes := sample_chunks(data)) is None:
        return data
    return data._along(
        data.sample_mode,
        lambda each, axis: in_chunks(each, axis, sizes),
        data._labelling,
    )
