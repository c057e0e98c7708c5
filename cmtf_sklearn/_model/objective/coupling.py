"""Find the variables of some terms. Terms that have a mode share its factor."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .constraints import FREE, NONNEGATIVE, Constraint
from .smoothing import Smoothness
from .term import Term
from .variables import Use, Variable


def couple(
    terms: Sequence[Term],
    *,
    constraints: Mapping[str, Constraint],
    smooth: Mapping[str, Smoothness],
) -> tuple[tuple[Term, ...], tuple[Variable, ...]]:
    """Return the terms with their uses, and the variables: factors, then offsets."""
    fixed = {mode for mode, each in constraints.items() if each.n_known}
    nonnegative = {m for m, c in constraints.items() if c.without_known().is_bounded}
    lengths = {
        mode: length
        for term in terms
        for mode, length in zip(term.modes, term.lengths, strict=True)
    }
    factors = {
        mode: Variable(
            number,
            length,
            is_factor=True,
            mode=mode,
            is_nonnegative=mode in nonnegative,
            constraint=constraints.get(mode, FREE),
            is_held=mode in fixed and not constraints[mode].has_faces,
            smoothness=smooth.get(mode),
        )
        for number, (mode, length) in enumerate(lengths.items())
    }
    factors = {mode: _described(each, terms) for mode, each in factors.items()}
    variables = list(factors.values())
    # For each term, the numbers of the variables that it uses, and of its own one.
    used = [[factors[mode].number for mode in term.modes] for term in terms]
    own = []

    for term, numbers in zip(terms, used, strict=True):
        if unshared := _unshared_modes(term, terms, fixed):
            chosen = term.own_factor([factors[mode] for mode in unshared])
            variables[chosen.number] = chosen
        else:
            is_bounded = all(mode in nonnegative for mode in term.modes)
            chosen = Variable(
                len(variables),
                length=1,
                is_factor=True,
                is_nonnegative=is_bounded,
                constraint=NONNEGATIVE if is_bounded else FREE,
            )
            variables.append(chosen)
            numbers.append(chosen.number)
        own.append(chosen.number)

    for term, numbers in zip(terms, used, strict=True):
        for number, shape in enumerate(term.design.offset_shapes):
            is_effect = number in term.design.effects
            offset = Variable(
                len(variables),
                length=int(np.prod(shape)),
                is_factor=False,
                smoothness=_offset_smoothness(term, shape, smooth, is_effect),
                has_zero_mean=is_effect,
                is_effect=is_effect,
            )
            variables.append(offset)
            numbers.append(offset.number)

    needed = _modes_whose_mean_is_needed(terms) - fixed
    coupled = [
        replace(term, uses=_uses(term, index, used[index], needed), own=own[index])
        for index, term in enumerate(terms)
    ]
    return tuple(coupled), with_uses(variables, coupled)


def with_uses(
    variables: Sequence[Variable], terms: Sequence[Term]
) -> tuple[Variable, ...]:
    """Return the variables, each with the uses that the terms have of it."""
    uses = [use for term in terms for use in term.uses]
    return tuple(
        replace(each, uses=tuple(u for u in uses if u.variable == each.number))
        for each in variables
    )


def _described(factor: Variable, terms: Sequence[Term]) -> Variable:
    """Return the factor of a mode with what its terms tell: its units and its mean."""
    units, is_centred = None, not factor.constraint.n_known
    for term in terms:
        for axis, mode in enumerate(term.modes):
            if mode != factor.mode:
                continue
            if axis == term.design.axis and term.units is not None:
                units = term.units
            if term.offset_across(axis) is None:
                is_centred = False
    has_zero_mean = is_centred and not factor.constraint.is_bounded
    return replace(
        factor, units=units, is_centred=is_centred, has_zero_mean=has_zero_mean
    )


def _unshared_modes(
    term: Term, terms: Sequence[Term], fixed: Collection[str]
) -> list[str]:
    """Return the modes whose factors a term can scale with no effect elsewhere."""
    counts = Counter(mode for each in terms for mode in each.modes)
    modes = [
        mode
        for axis, mode in enumerate(term.modes)
        if counts[mode] == 1 and mode not in fixed and axis not in term.maps
    ]
    return sorted(modes)  # so that the order of the axes makes no difference


def _modes_whose_mean_is_needed(terms: Sequence[Term]) -> set[str]:
    return {
        mode
        for term in terms
        for axis, mode in enumerate(term.modes)
        if not term.ignores_mean(axis)
    }


def _uses(
    term: Term, index: int, numbers: Sequence[int], needed: Collection[str]
) -> tuple[Use, ...]:
    about_mean = [
        axis
        for axis, mode in enumerate(term.modes)
        if mode in needed and term.ignores_mean(axis)
    ]
    return tuple(
        Use(number, index, place, term.maps.get(place), place in about_mean)
        for place, number in enumerate(numbers)
    )


def _offset_smoothness(
    term: Term,
    shape: tuple[int, ...],
    smooth: Mapping[str, Smoothness],
    is_effect: bool,
) -> Smoothness | None:
    """Return that of an offset, along the smooth axis with most empty indices."""
    names = term.axis_names
    axes = [
        axis
        for axis in range(is_effect, len(shape))
        if shape[axis] > 1 and names[axis] in smooth
    ]
    if not axes:
        return None
    counts = term.block.row_counts
    axis = max(axes, key=lambda a: (np.sum(counts[a] == 0), shape[a], names[a]))
    # It is always learned: components would carry what too stiff an offset left.
    return Smoothness(smooth[names[axis]].roughness.in_fibres(shape, axis), None)
