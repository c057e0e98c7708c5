"""Between a solver's stacked point and the `CoupledFactors` that users see."""

import numpy as np

from .._algebra import unit_columns
from .._data.factors import CoupledFactors
from .._objective.objective import Objective
from .._objective.penalties import LASSO_SMOOTHING
from .._support import Array, Modes


def to_point(objective: Objective, model: CoupledFactors) -> Array:
    """Return the point whose blocks are those of `model`, within the bounds."""
    factors, norms = zip(
        *(unit_columns(model.factors[mode].astype(float)) for mode in objective.modes),
        strict=True,
    )
    x = objective.stack(factors)
    for term, slots, own in zip(
        objective.terms, objective.slots, objective.own_slots, strict=True
    ):
        sizes = np.prod([norms[slot] for slot in slots[: len(term.modes)]], axis=0)
        x[objective.rows[own]] *= model.weights[term.name] * sizes / (term.scale or 1)
    return np.maximum(x, 0, out=x, where=objective.bounded_rows)


def normalize(objective: Objective, x: Array) -> tuple[list[Array], Array]:
    """Return each mode's factor at unit norm, and a row of sizes for each term.

    The sizes are shares of the terms' scales. Only free weights make them negative.
    """
    factors, norms = zip(*map(unit_columns, objective.split(x)), strict=True)
    n_modes = len(objective.modes)
    signed = [*norms[:n_modes], *(row[0] for row in objective.split(x)[n_modes:])]
    sizes = [
        np.prod([signed[slot] for slot in slots], axis=0) for slots in objective.slots
    ]
    return list(factors[:n_modes]), np.array(sizes)


def canonical(objective: Objective, x: Array) -> Array:
    """Return the same model in its one standard form.

    The strongest component comes first. In each column the entry of largest
    magnitude is positive, except in one slot of each block, which takes the sign.
    """
    strengths = objective.shares @ normalize(objective, x)[1] ** 2
    x = x[:, np.argsort(-strengths, kind="stable")]
    slots = objective.split(x)
    for slot, factor in enumerate(slots):
        users = np.flatnonzero(objective.incidence[:, slot] % 2)
        takers = [objective.own_slots[index] for index in users]
        if slot in takers or any(objective.bounded[taker] for taker in takers):
            continue
        peaks = factor[abs(factor).argmax(axis=0), np.arange(x.shape[1])]
        for flipped in (slot, *takers):
            slots[flipped][:, peaks < 0] *= -1
    return x


def to_factors(
    objective: Objective, x: Array, modes: Modes, labels: dict[str, Array]
) -> CoupledFactors:
    """Return the model in the data's units and precision, with unit-norm columns."""
    terms = objective.terms
    dtype = np.result_type(*(term.block.dtype for term in terms))
    factors, sizes = normalize(objective, x)
    if objective.sparsity:  # what the smoothing kept from reaching zero
        sizes[abs(sizes) < 20 * LASSO_SMOOTHING] = 0
    for factor, observed in zip(
        factors, objective.split(objective.observed_rows), strict=False
    ):
        # A component of weight zero may have a zero column, which has no direction.
        factor[:, ~factor.any(axis=0)] = observed / np.sqrt(observed.sum())
    by_mode = dict(zip(objective.modes, factors, strict=True))
    model = CoupledFactors(
        {mode: by_mode[mode].astype(dtype) for each in modes.values() for mode in each},
        modes,
        {
            t.name: (t.scale * row).astype(dtype)
            for t, row in zip(terms, sizes, strict=True)
        },
        links={term.name: term.loss.link for term in terms if term.loss.link},
    )
    # Not through the constructor: samples drawn with replacement repeat a label.
    model.labels = {mode: each.copy() for mode, each in labels.items()}
    return model
