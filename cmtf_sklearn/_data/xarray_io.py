"""Translate between an xarray.Dataset and the parts of a CoupledDataset.

The dimensions of a variable must differ, so each further axis of a repeated
mode takes a prime: ``("customer", "customer'")``.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from .._support import Array, Modes, comes_from, import_extra


def read_xarray(dataset: Any, sample_mode: str | None) -> dict[str, Any]:
    """Return the arguments of the CoupledDataset that an xarray.Dataset stands for."""
    if not (comes_from(dataset, "xarray") and hasattr(dataset, "data_vars")):
        raise TypeError(
            f"from_xarray needs an xarray.Dataset, not {type(dataset).__name__}. "
            "Build one with xarray.Dataset({'name': data_array, ...})."
        )
    blocks = dict(dataset.data_vars)
    for name, variable in blocks.items():
        if variable.ndim < 2:
            raise ValueError(
                f"Block {name!r} has the dimensions {variable.dims}, but a block needs "
                f"at least two. If it describes the samples, use "
                f"dataset.set_coords({name!r}); otherwise give it a second dimension."
            )
    modes = {name: modes_of(variable.dims) for name, variable in blocks.items()}
    used = set().union(*modes.values())
    labels = {dim: index for dim, index in dataset.indexes.items() if dim in used}
    for mode, index in labels.items():
        if index.nlevels == 1 and index.hasnans:
            raise ValueError(
                f"Mode {mode!r} has an empty label at position "
                f"{index.isna().argmax()}. Name it, or drop it from the Dataset."
            )
    if sample_mode is None:
        sample_mode = dataset.attrs.get("sample_mode")
    return {
        "blocks": blocks,
        "modes": modes,
        "labels": labels,
        "sample_mode": sample_mode,
    }


def write_xarray(
    blocks: Mapping[str, Any],
    modes: Modes,
    labels: Mapping[str, Array],
    sample_mode: str,
) -> Any:
    """Return NumPy or Dask blocks, NaN where missing, as an xarray.Dataset."""
    xarray = import_extra("xarray", "CoupledDataset.to_xarray")
    variables, coords = {}, {}
    for name, values in blocks.items():
        if any(name in others for others in modes.values()):
            raise ValueError(
                f"Block {name!r} has the name of a mode, which xarray would take for "
                "that mode's labels. Rename the block or the mode."
            )
        dims = _dims_of(modes[name])
        variables[name] = (dims, values)
        for dim, mode in zip(dims, modes[name], strict=True):
            if mode in labels:
                coords[dim] = (dim, labels[mode])
    return xarray.Dataset(variables, coords, attrs={"sample_mode": sample_mode})


def modes_of(dims: Sequence[Any]) -> tuple[str, ...]:
    """Return the modes that a variable's dimensions stand for."""
    return tuple(
        dim.rstrip("'") if isinstance(dim, str) and dim.rstrip("'") in dims else dim
        for dim in dims
    )


def _dims_of(modes: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        mode + "'" * modes[:axis].count(mode) for axis, mode in enumerate(modes)
    )
