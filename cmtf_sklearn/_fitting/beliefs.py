"""What the data and the prior make of one slot, and the penalty on it that follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.algebra import column_means, column_sums, total
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.shrinkage import Shrinkage, prior_pull, temperature
from .._objective.smoothing import Smoothing
from .priors import Prior, Spread
from .shared_sums import shared_out
from .smooth_prior import SmoothPrior

# Known loadings count as so many times their data.
_CERTAIN = 1e12


class Belief(NamedTuple):
    """What is known of one slot."""

    prior: Prior
    spread: Spread
    #: The weighted curvature that each of its users gives it.
    curvatures: list[Array]
    #: The same for the average row.
    held: list[Array]
    heat: Array
    #: By name, the variances along each mapped axis, over the `heat`.
    mapped: dict[str, Array]


def belief_of(
    objective: Objective,
    slot: int,
    rows: Array,
    prior: Prior,
    blur: Array,
    diagonals: Sequence[Sequence[Array]],
    heats: Array,
    learn: bool,
) -> Belief:
    """Return a slot's belief, given each term's weighted diagonals and its heat."""
    users = objective.users[slot]
    maps = [objective.terms[index].maps.get(place) for index, place in users]
    seen = [diagonals[index][place] for index, place in users]
    curvatures = [
        m.pull_back(c, 2) if m else c for m, c in zip(maps, seen, strict=True)
    ]
    own = heats[[index for index, _ in users]]
    held = [column_means(each)[None] for each in curvatures]
    # No row is cooler than its column, or rows that only a cool block holds would
    # bend any component to it, whatever that predicts in the others.
    heat = np.maximum(temperature(curvatures, own), temperature(held, own))
    information = total(curvatures) / heat + blur
    if slot in objective.fixed:
        information = _CERTAIN * column_means(information + prior.precision)[None]
    mapped, unshared = {}, np.zeros(rows.shape[1])
    # A smooth slot's neighbours move together, so it has no such doubt within a sum.
    if any(maps) and slot not in objective.courses and slot not in objective.fixed:
        whole, level = total(curvatures), column_means(heat)
        for number, each in ((n, each) for n, each in enumerate(maps) if each):
            given = seen[number] / level, whole / level, prior.precision
            learned, variances, narrowing = shared_out(each, *given)
            curvatures[number] = learned * level
            mapped[each.axis_name] = variances / level
            unshared += narrowing
        information *= total(curvatures) / (whole + 1e-200)
        held = [column_means(each)[None] for each in curvatures]
    prior = prior.following(information)
    prior = prior.revised(rows, information) if learn else prior
    spread = prior.spread(information)
    for each in filter(None, maps):
        if each.axis_name not in mapped:
            variances = np.broadcast_to(spread.variances / heat, rows.shape)
            mapped[each.axis_name] = each.squares @ variances
    spread = spread._replace(narrowing=spread.narrowing + unshared)
    return Belief(prior, spread, curvatures, held, heat, mapped)


def shrinkage_of(
    belief: Belief, heats: Array, firmness: Array, ridges: Sequence[Array]
) -> Shrinkage:
    """Return a slot's penalty, given the heat, firmness and ridge of each user."""
    prior = belief.prior
    given = heats, firmness, prior.precision, total(belief.curvatures)
    pull = prior_pull(belief.curvatures, *given)
    if len(heats) > 1:
        pull = np.maximum(pull, prior_pull(belief.held, *given))
    anchor = column_means(pull) * (prior.anchor / prior.precision)
    ridge = total([f * each for f, each in zip(firmness, ridges, strict=True)])
    return Shrinkage(prior.length, pull, ridge, anchor)


def smoothing_of(
    plain: Shrinkage,
    prior: SmoothPrior,
    belief: Belief,
    rows: Array,
    wide: bool,
    everywhere: bool,
) -> Smoothing:
    """Return a smooth slot's penalty. An offset has no size to trade with others."""
    roughness, strength = prior.course
    curvature, size_weights = total(belief.curvatures), None
    stiffness = plain.means[0] * prior.stiffness / prior.precision
    if strength is not None:
        stiffness = strength * column_means(curvature)
    if wide and (strength is not None or not everywhere):
        size_weights = curvature / (column_sums(curvature * rows**2) + 1e-200)
    parts = plain.length, plain.pull, plain.ridge * everywhere, plain.anchor
    return Smoothing(*parts, roughness, stiffness, size_weights, not everywhere)
