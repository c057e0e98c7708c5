"""Make the block of a varying mode, or say why it cannot be made."""

from collections.abc import Sequence

import numpy as np

from ..._blocks.varying import VaryingBlock
from ..._data.dataset import CoupledDataset


def roles(modes: Sequence[str], sample_mode: str, varying: str) -> tuple[int, ...]:
    """Return the axes of the samples, of the varying mode, and of the features."""
    first = modes.index(sample_mode), modes.index(varying)
    return *first, 3 - sum(first)


def varying_block(
    data: CoupledDataset, name: str, mode: str, n_vectors: int, nonnegative: bool
) -> VaryingBlock:
    """Return the block that has a varying mode, for a shape of so many rows."""
    storage = data._storage(name)
    if storage.weights is not None or storage.chunks:
        has = "is on Dask" if storage.chunks else "has entry weights"
        raise ValueError(
            f"Block {name!r} {has}, which does not work with varying={mode!r}. Pass it "
            "in memory and without weights."
        )
    axes = roles(data.modes[name], data.sample_mode, mode)
    return VaryingBlock(storage.with_nan(), axes, n_vectors, nonnegative)


def check_lengths(data: CoupledDataset, name: str, mode: str, rank: int) -> None:
    """Raise if a sample has too few indices for its profiles to be independent."""
    axes = roles(data.modes[name], data.sample_mode, mode)
    observed = ~np.isnan(data._storage(name).with_nan()).transpose(axes)
    lengths = observed.any(axis=2).sum(axis=1)
    if (short := np.flatnonzero((lengths > 0) & (lengths < rank))).size:
        label = data._rows(data.sample_mode).take(short[:1]).shown()[0]
        raise ValueError(
            f"Sample {label!r} has only {lengths[short[0]]} indices of the varying "
            f"mode {mode!r}, but needs one for each of the {rank} components. Lower "
            f"n_components, or leave out such samples ({short.size:,} in all)."
        )
