"""A model as an xarray.Dataset."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._adapters.xarray import dims_of, with_coordinates
from .._core.support import Array, import_extra

if TYPE_CHECKING:
    from .factors import CoupledFactors


def to_xarray(model: "CoupledFactors") -> Any:
    """Return the Dataset of `CoupledFactors.to_xarray`."""
    xarray = import_extra("xarray", "CoupledFactors.to_xarray")
    component, block = (_unused(name, model.factors) for name in ("component", "block"))
    variables: dict[str, tuple[tuple[str, ...], Array]] = {
        f"{mode}_factor": ((mode, component), factor.copy())
        for mode, factor in model.factors.items()
    }
    variables["weights"] = (
        (block, component),
        np.stack(list(model.weights.values())),
    )
    for name, offsets in model.offsets.items():
        for number, offset in enumerate(offsets):
            variables[f"{name}_offset_{number}"] = _varying(offset, model._axes[name])
    coords = {component: np.arange(model.n_components), block: list(model.weights)}
    labels = {mode: model._labels(mode) for mode in model.labels}
    return with_coordinates(xarray.Dataset(variables, coords), labels)


def _varying(array: Array, modes: Sequence[str]) -> tuple[tuple[str, ...], Array]:
    """Return the modes that an array varies along, and it without its other axes."""
    dims = [
        dim for dim, size in zip(dims_of(modes), array.shape, strict=True) if size > 1
    ]
    return tuple(dims), array.squeeze().copy()


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    while name in taken:
        name += "_"
    return name
