"""Models that are parts of another. They share its arrays, and are not checked."""

import copy
from collections.abc import Callable

from .._utils.support import Array
from .factors import CoupledFactors
from .maps import at_columns


def copied(model: CoupledFactors, deep: bool = False) -> CoupledFactors:
    """Return a model with mappings of its own, and if `deep`, arrays too."""
    other, duplicate = object.__new__(type(model)), copy.deepcopy if deep else copy.copy
    parts = vars(model) | {"labels": None}  # a deep copy would visit each of them
    vars(other).update({name: duplicate(part) for name, part in parts.items()})
    other.labels = {
        m: each.copy() if deep else each for m, each in model.labels.items()
    }
    return other


def with_components(model: CoupledFactors, kept: Array) -> CoupledFactors:
    """Select components."""
    other = copied(model)
    other.factors = {mode: each[:, kept] for mode, each in model.factors.items()}
    other.weights = {name: each[kept] for name, each in model.weights.items()}
    return other


def with_rows(model: CoupledFactors, mode: str, positions: Array) -> CoupledFactors:
    """Select indices of a mode, which loses its labels."""
    other = with_offsets(model, mode, lambda offset, axis: offset.take(positions, axis))
    other.factors[mode] = model.factors[mode][positions]
    other.maps = at_columns(model.maps, mode, positions)
    if (design := model._design_matrix) and design.mode == mode:
        other._design_matrix = design.take(positions)
    return other


def with_offsets(
    model: CoupledFactors, mode: str, change: Callable[[Array, int], Array]
) -> CoupledFactors:
    """Change the offsets and effects that vary along a mode, and drop its labels."""
    other = copied(model)
    for part in other.labels, other._levels, other._numbered:
        part.pop(mode, None)
    for name, offsets in model.offsets.items():
        for axis in [n for n, own in enumerate(model._axes[name]) if own == mode]:
            offsets = tuple(
                change(o, axis) if o.shape[axis] > 1 else o for o in offsets
            )
        other.offsets[name] = offsets
    if (design := model._design_matrix) and design.mode != mode:
        for name, effects in model.effects.items():
            for axis in [n for n, own in enumerate(model._axes[name]) if own == mode]:
                effects = {key: change(each, axis) for key, each in effects.items()}
            other.effects[name] = effects
    return other
