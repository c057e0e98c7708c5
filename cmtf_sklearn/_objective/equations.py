"""The normal equations of one slot, with all the others held."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.support import Array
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
        term, of = objective.terms[index], _of_a_factor if wide else _of_an_offset
        gram, rhs = of(objective, index, place, slots)
        weight = term.weight / objective.unit
        yield Part(weight * gram, weight * rhs, term.maps.get(place))


def _of_an_offset(
    objective: Objective, index: int, place: int, slots: Sequence[Array]
) -> tuple[Array, Array]:
    term, seen = objective.terms[index], objective.seen(index, slots)
    _, slopes = term.data.loss_and_gradients(term.model(seen), term.loss)
    none = objective.select(slots, np.arange(0))  # no component bears on it
    curvature = term.diagonals(seen, objective.seen(index, none))[place]
    gradient = term.pull_back(slopes, seen)[place]
    return curvature[:, :, None], curvature * seen[place] - gradient


def _of_a_factor(
    objective: Objective, index: int, axis: int, slots: Sequence[Array]
) -> tuple[Array, Array]:
    term, seen = objective.terms[index], objective.seen(index, slots)
    last, model = len(term.modes) - 1, term.model(seen)
    gram, rhs = term.design.normal_equations(
        term.data, term.loss, min(axis, last), model
    )
    if axis < last:
        return gram, rhs
    # The last factor that the block sees is a slot times something else.
    if axis == last:
        other = np.broadcast_to(term.multiplier(seen), (1, rhs.shape[1]))
        return gram * (other.T * other), rhs * other
    other = term.scale * seen[last]
    gram = np.broadcast_to(gram, (len(other), *gram.shape[1:]))
    return (
        np.einsum("irs,ir,is->rs", gram, other, other)[None],
        (rhs * other).sum(axis=0, keepdims=True),
    )
