"""A model as an xarray.Dataset."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.support import Array, import_extra
from .adapters.xarray import dims_of, with_coordinates
from .coupled import Coupled
from .design_matrix import DesignMatrix
from .labels.labels import Labels


def to_xarray(
    layout: Coupled,
    factors: Mapping[str, Array],
    weights: Mapping[str, Array],
    offsets: Mapping[str, Sequence[Array]],
    profiles: Mapping[str, tuple[str, Array]],
) -> Any:
    """Return the Dataset of `CoupledFactors.to_xarray`."""
    xarray = import_extra("xarray", "CoupledFactors.to_xarray")
    component, block = (_unused(name, factors) for name in ("component", "block"))
    variables: dict[str, tuple[tuple[str, ...], Array]] = {
        f"{mode}_factor": ((mode, component), factor.copy())
        for mode, factor in factors.items()
    }
    for mode, (samples, each) in profiles.items():
        variables[f"{mode}_profiles"] = (samples, mode, component), each.copy()
    stacked = np.stack(list(weights.values()))
    variables["weights"] = (
        (block, component),
        stacked,
    )
    for name, own in offsets.items():
        for number, offset in enumerate(own):
            variables[f"{name}_offset_{number}"] = _varying(offset, layout._axes[name])
    coords = {component: np.arange(stacked.shape[1]), block: list(weights)}
    labels = {mode: layout._labels(mode) for mode in layout.labels}
    return with_coordinates(xarray.Dataset(variables, coords), labels)


def with_effects(
    dataset: Any,
    layout: Coupled,
    effects: Mapping[str, Mapping[Hashable, Array]],
    design: DesignMatrix,
) -> Any:
    """Add effects to such a Dataset, with a dimension for the levels, if any."""
    levels = {}
    for covariate, coding in design.codings.items():
        dim = _unused(str(covariate), {*dataset.dims, *dataset.variables})
        for name, own in effects.items():
            dims = [dim if m == design.mode else m for m in dims_of(layout._axes[name])]
            values = own[covariate].copy()
            if not isinstance(coding, Labels):
                values = values.squeeze(dims.index(dim))
                dims.remove(dim)
            dataset[f"{name}_effect_{covariate}"] = dims, values
        if isinstance(coding, Labels):
            levels[dim] = coding
    return with_coordinates(dataset, levels)


def _varying(array: Array, modes: Sequence[str]) -> tuple[tuple[str, ...], Array]:
    """Return the modes that an array varies along, and it without its other axes."""
    dims = [
        dim for dim, size in zip(dims_of(modes), array.shape, strict=True) if size > 1
    ]
    return tuple(dims), array.squeeze().copy()


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name
