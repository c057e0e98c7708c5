"""Between a solver's point and the `CoupledFactors` that users see."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._data.align import axis_order
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._model.objective.objective import Objective
from ..._model.objective.penalties import LASSO_SMOOTHING
from ..._model.objective.term import Term
from ..._model.preparation.occupancy import Occupancy
from ..._model.variational.identifiability import with_plain_offsets
from ..._utils.algebra import along, unit_columns
from ..._utils.support import Array


def to_point(
    objective: Objective, model: CoupledFactors, occupancy: Occupancy
) -> Array:
    """Return the point whose blocks are those of `model`, within the bounds."""
    given = [occupancy.compress(model.factors[mode], mode) for mode in objective.modes]
    for slot, units in objective.units.items():
        given[slot] = given[slot] / units[:, None]
    factors, norms = zip(*(unit_columns(f.astype(float)) for f in given), strict=True)
    # Dead components are all alike, and could not part if they came back.
    dead, rng = ~model._alive, np.random.default_rng(0)
    for factor in factors:
        factor[:, dead] = unit_columns(rng.random((len(factor), dead.sum())))[0]
    x = objective.stack(factors)
    slots = objective.split(x)
    for index, term in enumerate(objective.terms):
        axes = objective.slots[index][: len(term.modes)]
        sizes = model.weights[term.name] * np.prod([norms[s] for s in axes], axis=0)
        # A column of zeros has no direction to grow in.
        sizes = np.where(sizes, sizes / (term.unit_weight or 1), 1e-10)
        slots[objective.own_slots[index]] *= sizes
        if term.name in model.offsets:
            offsets = _given_offsets(term, model, occupancy)
            for slot, offset in zip(
                objective.offset_slots[index], offsets, strict=True
            ):
                slots[slot][:] = offset
    np.maximum(x, 0, out=x, where=objective.bounds(x))
    return with_plain_offsets(objective, x, inverse=True)


def _given_offsets(
    term: Term, model: CoupledFactors, occupancy: Occupancy
) -> list[Array]:
    """Add each of a model's offsets to the first of a term's that can hold it."""
    totals = [np.zeros(shape) for shape in term.design.offset_shapes]
    for offset in model.offsets[term.name]:
        offset = offset.transpose(axis_order(model.modes[term.name], term.modes))
        for axis in np.flatnonzero(np.greater(offset.shape, 1)).tolist():
            offset = occupancy.compress(offset, term.axis_names[axis], axis)
        for total in totals:
            if np.less_equal(offset.shape, total.shape).all():
                total += offset
                break
    pairs = zip(totals, term.offset_units, strict=True)
    return [(total / _units(term)).reshape(-1, 1) / unit for total, unit in pairs]


def _units(term: Term) -> Array:
    """Return the features' units, so that they broadcast against a term's block."""
    units = np.ones(1) if term.units is None else term.units
    return along(units, term.design.axis, len(term.modes))


def normalize(
    objective: Objective, slots: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Return each mode's factor at unit norm, and a row of sizes for each term.

    The sizes are shares of the terms' scales. Only free weights make them negative.
    """
    n_modes = len(objective.modes)
    factors, norms = zip(*map(unit_columns, slots[:n_modes]), strict=True)
    signed = [*norms, *(row[0] for row in slots[n_modes : objective.n_wide])]
    sizes = [np.prod([signed[slot] for slot in own], axis=0) for own in objective.slots]
    return list(factors), np.array(sizes)


def canonical(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the same model in its one standard form, and its components' old places.

    The strongest component comes first. In each column the entry of largest
    magnitude is positive, except in one slot of each block, which takes the sign.
    Fixed slots keep their order and signs.
    """
    slots = objective.split(x)
    strengths = objective.shares @ normalize(objective, slots)[1] ** 2
    order = np.argsort(-strengths * (not objective.fixed), kind="stable")
    slots = objective.select(slots, order)
    for slot, factor in enumerate(slots[: objective.n_wide]):
        users = np.flatnonzero(objective.incidence[:, slot] % 2)
        takers = [objective.own_slots[index] for index in users]
        bounded = any(
            objective.bounded[taker]
            or (
                taker in objective.shapes
                and objective.modes[taker] in objective.nonnegative
            )
            for taker in takers
        )
        if slot in takers or slot in objective.fixed or bounded:
            continue
        peaks = factor[abs(factor).argmax(axis=0), np.arange(len(order))]
        for flipped in (slot, *takers):
            slots[flipped][:, peaks < 0] *= -1
    return objective.join(slots), order


def to_factors(
    objective: Objective,
    slots: Sequence[Array],
    data: CoupledDataset,
    rank: int,
    offsets: Mapping[str, tuple[Array, ...]],
) -> CoupledFactors:
    """Return the standard model in the data's precision, with unit-norm columns.

    Components of weight zero are added up to the `rank`.
    """
    terms = objective.terms
    dtype = np.result_type(*(term.block.dtype for term in terms))
    dead = [(0, 0), (0, rank - slots[0].shape[1])]
    factors, sizes = normalize(objective, [np.pad(slot, dead) for slot in slots])
    if objective.sparsity:  # what the smoothing kept from reaching zero
        sizes[abs(sizes) < 20 * LASSO_SMOOTHING] = 0
    for factor in factors:
        # A component of weight zero may have a zero column, which has no direction.
        zero = abs(np.linalg.norm(factor, axis=0) - 1) > 1e-9  # or too small to square
        used = factor[:, ~zero].any(axis=1, keepdims=True) | zero.all()
        factor[:, zero] = used / np.sqrt(used.sum())
    by_mode = dict(zip(objective.modes, factors, strict=True))
    model = CoupledFactors(
        {mode: by_mode[mode].astype(dtype) for mode in data._sizes},
        data.modes,
        {
            t.name: (t.unit_weight * row).astype(dtype)
            for t, row in zip(terms, sizes, strict=True)
        },
        maps=data.maps,
        links={term.name: term.loss.link for term in terms if term.loss.link},
        offsets={
            name: tuple(offset.astype(dtype) for offset in each)
            for name, each in offsets.items()
        },
    )
    # Not through the constructor: samples drawn with replacement repeat a label.
    model._set_labelling(data._labelling)
    model.labels = {mode: each.copy() for mode, each in model.labels.items()}
    return model


def to_offsets(
    term: Term, slots: Sequence[Array], modes: Sequence[str], occupancy: Occupancy
) -> tuple[Array, ...]:
    """Return a term's offsets in standard units, for a block of these `modes`.

    Several are each given a mean of zero, and follow the constant that they leave.
    """
    design, order = term.design, axis_order(term.modes, modes)
    offsets, constant = [], 0.0
    for number, axes in enumerate(design.offsets):
        offset = slots[number].reshape(design.offset_shapes[number])
        offset = offset * term.offset_units[number] * _units(term)
        mean = offset.mean()
        if len(slots) > 1:
            offset, mean, constant = offset - mean, 0.0, constant + mean
        for axis in axes:
            offset = occupancy.expand(offset, term.axis_names[axis], mean, axis)
        offsets.append(offset.transpose(order))
    if len(slots) == 1:
        return (offsets[0],)
    return (np.full([1] * len(modes), constant), *(offsets[axis] for axis in order))
