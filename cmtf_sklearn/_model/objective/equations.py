"""The normal equations of one slot, with all the others held."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from .maps import Map
from .objective import Objective


class Part(NamedTuple):
    """Normal equations, as `Block` defines them, of the rows that a map gives."""

    gram: Array
    rhs: Array
    map: Map | None = None


def normal_equations(objective: Objective, slot: int, x: Array) -> tuple[Array, Array]:
    """Return those of a slot whose rows no map or roughness ties together."""
    first, *others = parts(objective, slot, x)
    gram, rhs = first.gram, first.rhs
    for part in others:
        gram = gram + part.gram
        rhs += part.rhs
    return gram, rhs


def parts(objective: Objective, slot: int, x: Array) -> Iterator[Part]:
    """Yield the equations of the penalty on single rows, and then of each use."""
    slots = objective.split(x)
    rows, rhs = slots[slot], np.zeros_like(slots[slot])
    diagonal, wide = np.zeros((1, rows.shape[1])), slot < objective.n_wide
    if wide:
        diagonal += objective.size_penalty(slots)[1][slot]
    if objective.shrinkage:
        each = objective.shrinkage[slot]
        diagonal = diagonal + each.total / objective.unit
        rhs += each.pull * each.mean(rows) / objective.unit
    yield Part(diagonal[:, :, None] * np.eye(rows.shape[1]), rhs)
    for index, place in objective.users[slot]:
        term, (gram, rhs) = objective.terms[index], objective.equations(index, place, x)
        weight = term.weight / objective.unit
        yield Part(weight * gram, weight * rhs, term.maps.get(place))
