"""Get a dataset ready for a fit: its size checked, and its axes in a good order."""

import math
from collections.abc import Mapping

from .._data.align import arrange
from .._data.dataset import CoupledDataset
from .._model.preparation.offsets import feature_modes
from .._utils.limits import dense_limit
from .._utils.support import Modes

#: The most components that are fitted, and the most indices of a mode.
MAX_RANK, MAX_SIZE = 2000, 100_000_000
# Up to this rank, spare components cost too little to be worth leaving out.
_CHEAP_RANK = 100


def check_size(data: CoupledDataset, rank: int) -> None:
    """Raise if a mode is too long for a factor of this rank."""
    for mode, size in data._sizes.items():
        most = min(MAX_SIZE, dense_limit() // (2 * 8 * rank))
        if size > most:
            raise ValueError(
                f"Mode {mode!r} has {size:,} indices, but at n_components={rank:,} the "
                f"limit is {most:,}: each gets a row of the factor, used or not. If "
                "they are raw ids, number them from 0, as CoupledDataset.from_frames "
                "and numpy.unique(ids, return_inverse=True) do. Or lower n_components."
            )


def working_rank(shapes: list[tuple[int, ...]], rank: int) -> int:
    """Return how many of the components are fitted; the rest would have no use.

    No block needs more than one for each of its fibres along its longest axis.
    """
    enough = sum(math.prod(shape) // max(shape) for shape in shapes)
    working = rank if rank <= _CHEAP_RANK else min(rank, enough)
    rows = sum(map(sum, shapes))
    # A solver remembers its steps.
    most = min(MAX_RANK, 4 * dense_limit() // (32 * 8 * rows))
    if working > most:
        raise ValueError(
            f"n_components={rank:,} is too many: for blocks of this size the limit is "
            f"{most:,}. Lower it; with alpha='auto', n_components_ tells how many the "
            "data supports."
        )
    return working


def in_working_order(
    data: CoupledDataset,
    offsets: Mapping[str, str],
    fitted: Modes,
    sample_mode: str,
    *,
    has_effects: bool = False,
) -> CoupledDataset:
    """Return the data with each block's axes in the order that suits a fit.

    That is as they lie in memory, to spare a copy. But an offset that varies along
    several axes needs them last, and effects need the samples first. `fitted` has the
    modes of all the fit's blocks.
    """
    wanted = {}
    for name, modes in data.modes.items():
        order = data._storage(name).memory_order
        wanted[name] = [modes[axis] for axis in order]
        features = feature_modes(name, fitted, sample_mode)
        if offsets.get(name) == "features" and len(features) > 1:
            wanted[name].sort(key=features.__contains__)
        if (has_effects or data._covariates) and modes.count(sample_mode) == 1:
            wanted[name].sort(key=lambda mode: mode != sample_mode)
    return arrange(data, wanted)
