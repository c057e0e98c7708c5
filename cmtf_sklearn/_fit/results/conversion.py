"""Between a solver's point and the `CoupledFactors` that users see."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..._data.align import axis_order
from ..._data.dataset import CoupledDataset
from ..._data.design_matrix import DesignMatrix
from ..._data.factors import CoupledFactors
from ..._model.objective.layout import join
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
    given = []
    for mode, variable in objective.mode_factors.items():
        rows = occupancy.compress(model.factors[mode], mode)
        given.append(rows if variable.units is None else rows / variable.units[:, None])
    factors, norms = zip(*(unit_columns(f.astype(float)) for f in given), strict=True)
    # Dead components are all alike, and could not part if they came back.
    dead, rng = ~model._alive, np.random.default_rng(0)
    for factor in factors:
        factor[:, dead] = unit_columns(rng.random((len(factor), dead.sum())))[0]
    x = objective.stack(factors)
    values = objective.split(x)
    for term in objective.terms:
        of_columns = np.prod([norms[use.variable] for use in term.axis_uses], axis=0)
        sizes = model.weights[term.name] * of_columns
        # A column of zeros has no direction to grow in.
        values[term.own] *= np.where(sizes, sizes / (term.unit_weight or 1), 1e-10)
        if term.name in model.offsets:
            offsets = _given_offsets(term, model, occupancy)
            for use, offset in zip(term.offset_uses, offsets, strict=False):
                values[use.variable][:] = offset
        _take_over_effects(term, model, occupancy, values)
    return with_plain_offsets(objective, objective.project(x), inverse=True)


def _given_offsets(
    term: Term, model: CoupledFactors, occupancy: Occupancy
) -> list[Array]:
    """Add each of a model's offsets to the first of a term's that can hold it."""
    shapes = term.design.offset_shapes[: term.design.effects.start]
    totals = [np.zeros(shape) for shape in shapes]
    for offset in model.offsets[term.name]:
        offset = offset.transpose(axis_order(model.modes[term.name], term.modes))
        for axis in np.flatnonzero(np.greater(offset.shape, 1)).tolist():
            offset = occupancy.compress(offset, term.axis_names[axis], axis)
        for total in totals:
            if np.less_equal(offset.shape, total.shape).all():
                total += offset
                break
    pairs = zip(totals, term.offset_units, strict=False)
    return [(total / _units(term)).reshape(-1, 1) / unit for total, unit in pairs]


def _take_over_effects(
    term: Term, model: CoupledFactors, occupancy: Occupancy, values: Sequence[Array]
) -> None:
    """Write a model's effects to some values, unless they have other levels."""
    for number, each in zip(term.design.effects, term.design.regressors, strict=True):
        if (given := model.effects.get(term.name, {}).get(each.name)) is None:
            continue
        given = given.transpose(axis_order(model.modes[term.name], term.modes))
        for axis in range(1, given.ndim):
            given = occupancy.compress(given, term.axis_names[axis], axis)
        if given.shape == term.design.offset_shapes[number]:
            given = given * each.unit / _units(term) / term.offset_units[number]
            values[term.offset_uses[number].variable][:] = given.reshape(-1, 1)


def _units(term: Term) -> Array:
    """Return the features' units, so that they broadcast against a term's block."""
    units = np.ones(1) if term.units is None else term.units
    return along(units, term.design.axis, len(term.modes))


def normalize(
    objective: Objective, values: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Return each mode's factor at unit norm, and a row of sizes for each term.

    The sizes are shares of the terms' scales. Only free weights make them negative.
    """
    n_modes = len(objective.modes)
    factors, norms = zip(*map(unit_columns, values[:n_modes]), strict=True)
    weights = [values[each.number][0] for each in objective.factors[n_modes:]]
    signed = np.array([*norms, *weights])
    return list(factors), np.array(
        [signed[t.factors].prod(axis=0) for t in objective.terms]
    )


def canonical(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the same model in its one standard form, and its components' old places.

    The strongest component comes first. In each column the entry of largest
    magnitude is positive, except in each term's own factor, which takes the sign.
    Known columns keep their order and signs.
    """
    values = objective.split(x)
    strengths = objective.shares @ normalize(objective, values)[1] ** 2
    strengths[: objective.n_known] = np.inf
    order = np.argsort(-strengths, kind="stable")
    values, own = objective.select(values, order), {t.own for t in objective.terms}
    for factor in objective.factors:
        partners = objective.sign_partners(factor)
        if (
            factor.number in own
            or factor.is_held
            or any(p.is_nonnegative for p in partners)
        ):
            continue
        rows = values[factor.number]
        peaks = rows[abs(rows).argmax(axis=0), np.arange(len(order))]
        peaks[: factor.constraint.n_known] = 1
        for flipped in (factor, *partners):
            values[flipped.number][:, peaks < 0] *= -1
    return join(values), order


def to_factors(
    objective: Objective,
    values: Sequence[Array],
    data: CoupledDataset,
    *,
    rank: int,
    occupancy: Occupancy,
) -> CoupledFactors:
    """Return the standard model in the data's precision, with unit-norm columns.

    Components of weight zero are added up to the `rank`.
    """
    terms = objective.terms
    dtype = np.result_type(*(term.block.dtype for term in terms))
    dead = [(0, 0), (0, rank - values[0].shape[1])]
    factors, sizes = normalize(objective, [np.pad(rows, dead) for rows in values])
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
            t.name: tuple(
                offset.astype(dtype)
                for offset in _to_offsets(t, values, data.modes[t.name], occupancy)
            )
            for t in terms
            if t.offset_uses
        },
    )
    if data._covariates:
        design = DesignMatrix.of(data._covariates, data.sample_mode, len(data))
        model._design_matrix = design
        model.effects = {
            t.name: _to_effects(t, values, model, design, occupancy)
            for t in terms
            if t.name in data._blocks_of_samples
        }
    # Not through the constructor: samples drawn with replacement repeat a label.
    model._set_labelling(data._labelling)
    model.labels = {mode: each.copy() for mode, each in model.labels.items()}
    return model


def _to_offsets(
    term: Term, values: Sequence[Array], modes: Sequence[str], occupancy: Occupancy
) -> tuple[Array, ...]:
    """Return a term's offsets in standard units, for a block of these `modes`.

    Several are each given a mean of zero, and follow the constant that they leave.
    """
    design, order = term.design, axis_order(term.modes, modes)
    offsets, constant, count = [], 0.0, design.effects.start
    for number, axes in enumerate(design.offsets[:count]):
        offset = _offset(term, values, number)
        mean = offset.mean()
        if count > 1:
            offset, mean, constant = offset - mean, 0.0, constant + mean
        for axis in axes:
            offset = occupancy.expand(offset, term.axis_names[axis], mean, axis)
        offsets.append(offset.transpose(order))
    if len(offsets) == 1:
        return (offsets[0],)
    return (np.full([1] * len(modes), constant), *(offsets[axis] for axis in order))


def _to_effects(
    term: Term,
    values: Sequence[Array],
    model: CoupledFactors,
    design: DesignMatrix,
    occupancy: Occupancy,
) -> dict[Hashable, Array]:
    """Return a term's effects in standard units. Those not fitted are zero."""
    pairs = zip(term.design.regressors, term.design.effects, strict=True)
    fitted = {
        each.name: each.centred(_offset(term, values, number)) / each.unit
        for each, number in pairs
    }
    modes, effects = model.modes[term.name], {}
    for name, columns in design.columns.items():
        shape = list(term.block.shape)
        shape[term.modes.index(design.mode)] = columns.stop - columns.start
        effect = fitted.get(name, np.zeros(shape))
        for axis, mode in enumerate(term.axis_names):
            if mode != design.mode:
                effect = occupancy.expand(effect, mode, 0.0, axis)
        effect = effect.transpose(axis_order(term.modes, modes))
        effects[name] = effect.astype(model.weights[term.name].dtype)
    return effects


def _offset(term: Term, values: Sequence[Array], number: int) -> Array:
    """Return one of a term's offsets in its shape, with each feature's own unit."""
    offset = values[term.offset_uses[number].variable]
    offset = offset.reshape(term.design.offset_shapes[number])
    return offset * term.offset_units[number] * _units(term)
