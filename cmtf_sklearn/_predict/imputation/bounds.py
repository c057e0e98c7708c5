"""Keep fills within the limits that the user gives, or that the data has kept to."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
from scipy.special import erfcx

from ..._data.adapters import unpack
from ..._data.adapters.base import Piece
from ..._data.coupling import row_order
from ..._data.dataset import CoupledDataset
from ..._utils.checks import as_floats, by_block
from ..._utils.support import Array
from ..features.layout import Layout, dense


class Bounds(TypedDict):
    """Arrays that broadcast against a block with the samples first, in its units."""

    low: Array
    high: Array
    #: True where the user's limit tells something of the holes that is not true of the
    #: observed values, as a detection limit does.
    given: Array


def fit_bounds(
    data: CoupledDataset, layouts: Mapping[str, Layout], min_value: Any, max_value: Any
) -> dict[str, Bounds]:
    """Return each block's bounds.

    Where the user gives none, a feature that was never negative is bounded by zero, and
    a flag, which was only ever 0 or 1, is also bounded by one.
    """
    lows = _by_block("min_value", min_value, data, layouts)
    highs = _by_block("max_value", max_value, data, layouts)
    bounds = {}
    for name, layout in layouts.items():
        low, high = lows[name], highs[name]
        if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(
                f"min_value is above max_value in block {name!r}, or one of them "
                "leaves no finite value."
            )
        X, axes = dense(data, name, layout["axis"]), (0, *layout["thin"])
        least = np.fmin.reduce(X, axis=axes, keepdims=True)
        least = np.where(np.isnan(least), np.nanmin(X), least)
        most = np.fmax.reduce(X, axis=axes, keepdims=True)
        has_fraction = ((X > 0) & (X < 1)).any(axis=axes, keepdims=True)
        is_flag = (least == 0) & (most == 1) & ~has_fraction
        # A bound from the data gives way to a limit of the user's that lies beyond it.
        floor = np.where((least >= 0) & ~(high < 0), 0.0, -np.inf)
        ceiling = np.where(is_flag & ~(low >= 1), 1.0, np.inf)
        are_within = (least >= np.fmax(low, -np.inf)) & (most <= np.fmin(high, np.inf))
        bounds[name] = Bounds(
            low=np.where(np.isnan(low), floor, low),
            high=np.where(np.isnan(high), ceiling, high),
            given=(np.isfinite(low) | np.isfinite(high)) & ~are_within,
        )
    return bounds


def _by_block(
    parameter: str, given: Any, data: CoupledDataset, layouts: Mapping[str, Layout]
) -> dict[str, Array]:
    """Return a parameter as an array for each block, with NaN where it sets nothing."""
    names = list(data.blocks)
    is_mapping = isinstance(given, Mapping)
    values = by_block(parameter, given, names) if is_mapping else {}
    found = {}
    for name, layout in layouts.items():
        value = values.get(name) if is_mapping else given
        what = f"{parameter}[{name!r}]" if is_mapping else parameter
        array = as_floats(np.asarray(np.nan if value is None else value), what)
        modes, shape = list(data._axes[name]), list(data.blocks[name].shape)
        if (axis := layout["axis"]) is not None:
            del modes[axis], shape[axis]
        if array.ndim:
            array = _by_label(what, array, unpack(what, value), modes, data)
        try:
            np.broadcast_to(array, shape)
        except ValueError:
            raise ValueError(
                f"{what} has the shape {array.shape}, which does not broadcast against "
                f"a sample of block {name!r}, of shape {tuple(shape)}. To give each "
                "block limits of its own, pass a mapping by block."
            ) from None
        found[name] = array.astype(float)
    return found


def _by_label(
    what: str, array: Array, piece: Piece, modes: list[str], data: CoupledDataset
) -> Array:
    """Put the axes of a labelled array, and their indices, in a sample's order."""
    own, labelling = list(piece.dims or ()), data._labelling
    if not own or not set(own) <= set(modes):
        own = modes[-array.ndim :]
    if array.ndim == 1 and not piece.dims and piece.axes and (labels := piece.axes[0]):
        # A Series runs along the mode that has its labels.
        has_them = [
            m for m in modes if m in labelling and labelling[m].find(labels).min() >= 0
        ]
        own = has_them[-1:] if has_them and not labels.numbered else own
    if len(set(own)) != array.ndim or len(set(modes)) != len(modes):
        return array
    for axis, (mode, labels) in enumerate(zip(own, piece.axes, strict=False)):
        try:
            order = row_order(
                what, Piece(None, [labels]), labelling.get(mode), mode, "value for"
            )
        except ValueError as error:
            raise ValueError(
                f"{error} Give each feature one value, with NaN where it has no limit."
            ) from None
        array = array if order is None else array.take(order, axis)
    array = array.transpose([own.index(mode) for mode in modes if mode in own])
    return np.expand_dims(array, [n for n, mode in enumerate(modes) if mode not in own])


def within(
    bounds: Bounds, holes: Array, means: Array, deviations: Array
) -> tuple[Array, Array]:
    """Return the fills and standard deviations of some holes, given their bounds.

    A detection limit truncates the normal error. A limit that the observed values keep
    to is only clipped to, since the predictions have learned it already.
    """
    low, high, given = (
        np.broadcast_to(each, holes.shape)[holes]
        for each in (bounds["low"], bounds["high"], bounds["given"])
    )
    means, deviations = means.copy(), deviations.copy()
    cut = given & (deviations > 0)
    shifts, variances = truncated_moments(
        (low - means)[cut] / deviations[cut], (high - means)[cut] / deviations[cut]
    )
    means[cut] += shifts * deviations[cut]
    deviations[cut] *= np.sqrt(variances)
    return means.clip(low, high), deviations


def truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a standard normal between two limits."""
    # scipy.stats.truncnorm takes 0.1 ms a hole, and gives negative variances in tails.
    is_mirrored = low > -high
    a = np.where(is_mirrored, -high, low).clip(-1e6, 30)
    b = np.where(is_mirrored, -low, high).clip(-1e6, 30)
    # Now a <= -abs(b). The densities and the chances are divided by the density at b.
    at_a = np.exp((b - a) * (b + a) / 2)
    mass = np.sqrt(np.pi / 2) * (erfcx(-b / 2**0.5) - at_a * erfcx(-a / 2**0.5))
    mass = np.where(b - a > 1e-6, mass, np.inf)
    means = (at_a - 1) / mass
    variances = 1 + (a * at_a - b) / mass - means**2
    means = means.clip(a, b)
    # Rounding spoils it in a narrow interval and in a far tail, where these are tight.
    variances = variances.clip(
        0, np.minimum((b - a) ** 2 / 12, 1 / np.maximum(-b, 1) ** 2)
    )
    return np.where(is_mirrored, -means, means), variances
