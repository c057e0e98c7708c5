"""Check the parameters that name modes: nonnegative, unimodal, fixed and smooth."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._data.coupling import rows_by_label
from .._data.dataset import CoupledDataset
from .._data.labels.labels import coordinates_of
from .._model.objective.smoothing import Smoothness
from .._model.objective.unimodality import Unimodal
from .._utils.algebra import unit_columns
from .._utils.nearest import check_known
from .._utils.roughness import Roughness
from .._utils.support import Array
from .parameters import check_amount


def check_nonnegative(nonnegative: Any, modes: Sequence[str]) -> frozenset[str]:
    """Return the modes that are constrained."""
    if isinstance(nonnegative, bool | np.bool_):
        return frozenset(modes if nonnegative else ())
    named = [nonnegative] if isinstance(nonnegative, str) else nonnegative
    if not isinstance(named, list | tuple | set | frozenset):
        raise TypeError(
            f"nonnegative must be True, False or names of modes; got {nonnegative!r}."
        )
    check_known(named, modes, "mode", "nonnegative")
    return frozenset(named)


def check_unimodal(unimodal: Any, data: CoupledDataset) -> dict[str, Unimodal]:
    """Return the constraint of each mode whose components are to have one peak."""
    named = (
        []
        if unimodal is None
        else [unimodal]
        if isinstance(unimodal, str)
        else unimodal
    )
    if not isinstance(named, list | tuple | set | frozenset):
        raise TypeError(f"unimodal must be names of modes, or None; got {unimodal!r}.")
    check_known(named, data._sizes, "mode", "unimodal")
    return {
        m: Unimodal.along(coordinates_of(data._rows(m), m, "unimodal")) for m in named
    }


def check_fixed(fixed: Any, data: CoupledDataset, rank: int) -> dict[str, Array]:
    """Return the known factors by mode, in the data's order and at unit norm."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must be a mapping of modes to arrays; got {fixed!r}.")
    sizes, factors = data._sizes, {}
    check_known(fixed or (), sizes, "mode", "fixed")
    for mode, given in (fixed or {}).items():
        what = f"fixed[{mode!r}]"
        factor = rows_by_label(what, given, data._labelling.get(mode), mode)
        factor = factor[:, None] if factor.ndim == 1 else factor
        if not (
            factor.ndim == 2
            and len(factor) == sizes[mode]
            and 0 < factor.shape[1] <= rank
        ):
            raise ValueError(
                f"{what} has the shape {factor.shape}, but needs {sizes[mode]} rows, "
                "one for each index of the mode, and a column for each known "
                f"component: n_components={rank} at most."
            )
        if not (np.isfinite(factor).all() and factor.any(axis=0).all()):
            raise ValueError(f"{what} must be finite, and have no column of zeros.")
        factors[mode] = unit_columns(factor / abs(factor).max(axis=0))[0]
    return factors


def check_smooth(
    smooth: Any, data: CoupledDataset, fixed: Collection[str]
) -> dict[str, Smoothness]:
    """Return the smoothness of each mode that is to be smooth, and can bend."""
    given = [] if smooth is None else [smooth] if isinstance(smooth, str) else smooth
    if not isinstance(given, list | tuple | set | frozenset | Mapping):
        raise TypeError(
            f"smooth must be names of modes, or a mapping of these to strengths; got "
            f"{smooth!r}."
        )
    sizes, found = data._sizes, {}
    check_known(given, sizes, "mode", "smooth")
    for mode in given:
        strength = given[mode] if isinstance(given, Mapping) else None
        learned = strength is None or (isinstance(strength, str) and strength == "auto")
        strength = None if learned else check_amount(strength, f"smooth[{mode!r}]")
        if mode == data.sample_mode:
            raise ValueError(
                f"smooth names the sample mode {mode!r}, but samples must be "
                "independent to be split and transformed. Choose another sample_mode."
            )
        if mode in fixed:
            raise ValueError(f"Mode {mode!r} is both fixed and smooth. Choose one.")
        coordinates = coordinates_of(data._rows(mode), mode)
        if strength != 0 and sizes[mode] > 2:
            found[mode] = Smoothness(Roughness.along(coordinates), strength)
    return found
