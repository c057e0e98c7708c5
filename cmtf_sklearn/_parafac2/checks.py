"""Check the parameter `varying` against the data and the other parameters."""

from typing import Any

import numpy as np

from .._blocks.losses import SQUARED
from .._data.dataset import CoupledDataset
from .._data.storage import Storage
from .._fit.options import Options
from .._model.objective.constraints import Constraint
from .._utils.nearest import check_known
from .._utils.support import Array
from .block import Parafac2Block, Roles


def check_varying(options: Options, data: CoupledDataset) -> None:
    """Raise unless the mode can vary, if there is one."""
    if options.varying is None:
        return
    name = block_of(options.varying, data)
    conflicts = {
        "covariates": data._covariates,
        f"offsets in block {name!r}. Give offsets by block": name in options.offsets,
        f"a loss other than 'squared' in block {name!r}": options.losses[name]
        != SQUARED,
        f"block_weights={options.block_weights!r}. Use 'noise'": (
            options.updates.noise_levels
        ),
        "fixed": options.fixed,
        "a unimodal sample mode": data.sample_mode in options.unimodal,
        "smooth": options.smooth,
        "maps": data.maps,
        "a block that repeats the sample mode": any(
            each.count(data.sample_mode) > 1 for each in data.modes.values()
        ),
        "warm_start": options.warm_start,
        "a given init": not isinstance(options.init, str),
    }
    if given := [what for what, is_given in conflicts.items() if is_given]:
        raise ValueError(f"varying={options.varying!r} does not work with {given[0]}.")


def checked_runs(
    storage: Storage, roles: Roles, mode: str, *, n_vectors: int, constraint: Constraint
) -> Parafac2Block:
    """Return the block that has a varying mode, or say why it cannot be made."""
    if storage.weights is not None or storage.chunks:
        has = "is on Dask" if storage.chunks else "has entry weights"
        raise ValueError(
            f"Block {storage.name!r} {has}, which does not work with varying={mode!r}. "
            "Pass it in memory and without weights."
        )
    return Parafac2Block(storage.with_nan(), roles, n_vectors, constraint)


def run_lengths(storage: Storage, roles: Roles) -> Array:
    """Return how many indices of the varying mode each sample has."""
    observed = ~np.isnan(storage.with_nan()).transpose(roles)
    return observed.any(axis=2).sum(axis=1)


def check_lengths(lengths: Array, data: CoupledDataset, mode: str, rank: int) -> None:
    """Raise if a sample has too few indices for its profiles to be independent."""
    if (short := np.flatnonzero((lengths > 0) & (lengths < rank))).size:
        label = data._rows(data.sample_mode).take(short[:1]).shown()[0]
        raise ValueError(
            f"Sample {label!r} has only {lengths[short[0]]} indices of the varying "
            f"mode {mode!r}, but needs one for each of the {rank} components. Lower "
            f"n_components, or leave out such samples ({short.size:,} in all)."
        )


def block_of(varying: Any, data: CoupledDataset) -> str:
    """Return the block of a mode that is to vary."""
    if not isinstance(varying, str):
        raise TypeError(
            f"varying must be the name of one mode, or None; got {varying!r}."
        )
    check_known([varying], data._sizes, "mode", "varying")
    name, *others = (name for name, modes in data.modes.items() if varying in modes)
    modes, what = data.modes[name], f"varying names mode {varying!r}"
    if varying == data.sample_mode:
        raise ValueError(
            f"{what}, which is the sample mode. Name the mode along which each sample "
            "has loadings of its own, such as time."
        )
    if others:
        raise ValueError(
            f"{what}, which the blocks {name!r} and {others[0]!r} share. A sample's "
            "own loadings belong to one block, so rename the mode in the other."
        )
    if not len(modes) == len(set(modes)) == 3 or data.sample_mode not in modes:
        raise ValueError(
            f"{what}, but its block {name!r} has the modes {modes}. It must have "
            "three: the sample mode, the varying mode, and one that all samples share."
        )
    return name
