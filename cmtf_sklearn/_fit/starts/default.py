"""The start of ``init="svd"``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._model.objective.constraints import FREE, NONNEGATIVE
from ..._model.objective.objective import Objective
from ..._utils.algebra import unit_columns
from ..._utils.support import Array
from ..solvers.point import Point
from ..solvers.stopping import Run
from .diagonalization import unmixed
from .peaks import with_pure_peaks
from .points import from_bases
from .scree import has_elbow_at, last_elbow, visible_rank
from .singular_vectors import leading_spectra
from .structured import around_fixed, through_maps, with_axes_apart

# An objective below this is an exact fit.
_EXACT = 1e-12
# Matrices that are to be fitted exactly are below this after so many iterations.
_NEARLY_EXACT, _QUICK_LOOK = 0.01, 10
# So few entries show no elbow, but cost no time to try for an exact fit.
_TINY = 1000
# Mixed peaks fit some of the noise, which makes their loss a few percent lower.
_AS_WELL = 1.2


def svd_start(
    objective: Objective,
    rank: int,
    run: Run,
    *,
    may_drop: bool,
    leaves_noise: Callable[[Array], bool] | None = None,
) -> tuple[Array, bool]:
    """Return a point of a least-squares objective, and whether it is near a minimum.

    With `may_drop`, it lacks the components that the data shows to be spare: those
    beyond a fit that leaves white noise, or that `leaves_noise` of some other kind.
    """
    if objective.n_known:
        return _with_known_columns(objective, rank, run, may_drop), False
    if any(factor.constraint.has_one_peak for factor in objective.factors):
        return _with_peaks(objective, rank, run, may_drop), True
    if any(factor.is_mapped for factor in objective.factors):
        apart = with_axes_apart(objective)
        x, is_near = svd_start(apart, rank, run, may_drop=may_drop)
        return through_maps(objective, apart, _rough_fit(apart, x, run).x), is_near

    spectra = leading_spectra(objective, rank, objective.modes)
    bases = [each.vectors for each in spectra]
    count = max(last_elbow(each, rank) for each in spectra)
    if may_drop and leaves_noise and 0 < count < rank:
        x = from_bases(objective, unmixed(objective, bases, count), count)
        point = _fit_to_the_noise(objective, x, run, ceiling=0.0)
        if point and leaves_noise(point.x):
            return point.x, True
    is_clear = has_elbow_at(spectra, rank)
    shown, ceiling = visible_rank(objective, spectra, rank) if may_drop else (0, 0.0)
    shown = rank if is_clear else shown
    if is_clear or 0 < shown < rank:
        bases = unmixed(objective, bases, shown)
    counts = [shown] if 0 < shown < rank else []
    if may_drop and objective.n_observed <= _TINY:
        counts.append(rank)
    for count in counts:
        x = from_bases(objective, bases, count)
        point = _fit_to_the_noise(objective, x, run, ceiling)
        if point and point.value <= max(ceiling, _EXACT):
            return point.x, True
    return from_bases(objective, bases, rank), is_clear


def _with_known_columns(
    objective: Objective, rank: int, run: Run, may_drop: bool
) -> Array:
    """Return the better of the starts that a fit without those columns suggests."""
    others = {m: each.without_known() for m, each in objective.constraints.items()}
    free = Objective(objective.terms, constraints=others)
    x = svd_start(free, rank, run, may_drop=may_drop)[0]
    if (
        may_drop and free.rank(x) <= objective.n_known
    ):  # one that is known may be absent
        x = svd_start(free, rank, run, may_drop=False)[0]
    starts = around_fixed(
        objective, free.split(_rough_fit(free, x, run).x)[: len(free.modes)]
    )
    points = [_rough_fit(objective, x, run) for x in starts]
    return min(points, key=lambda point: point.value).x


def _with_peaks(objective: Objective, rank: int, run: Run, may_drop: bool) -> Array:
    """Return a start for unimodal factors, made from a fit that is only nonnegative.

    That fit has its peaks mixed, unless the data tells them apart. Unmixed ones are
    taken if they fit about as well.
    """
    peaked = [each for each in objective.factors if each.constraint.has_one_peak]
    others = objective.constraints | {each.mode or "": NONNEGATIVE for each in peaked}
    free = Objective(objective.terms, constraints=others)
    x = turned_to_bounds(free, svd_start(free, rank, run, may_drop=may_drop)[0], run)
    x = _rough_fit(free, x, run).x
    # Unmixing needs the columns' span. With holes, a bounded fit is slow to find it.
    span = (
        replace(run).minimize(Objective(objective.terms), x, rough=1e-3, patience=100).x
    )
    pure = min(
        (
            _rough_fit(objective, with_pure_peaks(objective, span, f), run)
            for f in peaked
        ),
        key=lambda point: point.value,
    )
    plain = _rough_fit(objective, objective.project(x.copy()), run)
    return pure.x if pure.value < _AS_WELL * plain.value else plain.x


def turned_to_bounds(objective: Objective, x: Array, run: Run) -> Array:
    """Return a start whose free factors have the signs that the bounded ones need.

    If a block's own factor is bounded, it cannot make up for a wrong sign in a factor
    that it shares, and would go to zero. A fit without bounds shows the right one.
    """
    factors = objective.factors
    free = {each.number for each in factors if each.constraint.is_free}
    if not any(
        factors[t.own].constraint.is_bounded and free.intersection(t.factors)
        for t in objective.terms
    ):
        return x
    relaxed = objective.with_variables(
        each if each.constraint.n_known else replace(each, constraint=FREE)
        for each in objective.variables
    )
    x = _rough_fit(relaxed, x, run).x.copy()
    values, own = objective.split(x), {term.own for term in objective.terms}
    for factor in factors:
        if factor.number in own or factor.constraint.n_known:
            continue
        together = [factor, *objective.sign_partners(factor)]
        leaning = np.zeros(objective.rank(x))
        for each in together:
            if each.constraint.is_bounded:
                leaning += unit_columns(values[each.number])[0].sum(axis=0)
        for each in together:
            values[each.number][:, leaning < 0] *= -1
    return objective.reflect(x)


def _rough_fit(objective: Objective, x: Array, run: Run) -> Point:
    return replace(run).minimize(objective, x, rough=1e-3, patience=30, damping=0.1)


def _fit_to_the_noise(
    objective: Objective, x: Array, run: Run, ceiling: float
) -> Point | None:
    """Return a fit that may leave only noise or nothing, if it has entries to spare.

    Spare components would take three times as long, and split correlated ones. On exact
    data, no shrinkage would be left to remove them.
    """
    # Matrices leave a rotation open, and tensors only the scales of the columns.
    rank = objective.rank(x)
    has_only_matrices = all(len(term.factors) == 2 for term in objective.terms)
    undetermined = rank * (rank if has_only_matrices else len(objective.factors) - 1)
    if x.size - undetermined >= objective.n_observed:
        return None
    if has_only_matrices and not ceiling:  # these have no swamps on the way to zero
        point = replace(run).minimize(objective, x, rough=1e-3, patience=_QUICK_LOOK)
        if point.value > _NEARLY_EXACT:
            return point
        x = point.x
    point = replace(run).minimize(objective, x, rough=1e-3, patience=200)
    if ceiling < point.value < _EXACT**0.5:
        point = replace(run).minimize(objective, point.x, patience=200)
    return point
