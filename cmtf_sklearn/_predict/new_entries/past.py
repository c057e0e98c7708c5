"""The entries that a model has had, as a prior on its rows.

Only their `Margins` are kept. They are taken to have spread over the cells as the
product of those, which is exact for a complete block.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..._fit.results.stored import Margins
from ..._model.objective.shrinkage import Say
from ..._utils.algebra import TINY, along, total
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from ..new_samples.fitted_model import FittedModel
from ..new_samples.projection import QuadraticLoss
from .mapped import upper_bound


def past_losses(
    fitted: FittedModel, blocks: Collection[str], mode: str, positions: Array
) -> list[QuadraticLoss]:
    """Return some rows' loss about zero, for each axis of the blocks that has them."""
    model, losses = fitted.model, []
    for name in blocks:
        modes = model.modes[name]
        for axis in (axis for axis, other in enumerate(modes) if other == mode):
            if (H := model.maps.get(name, {}).get(mode)) is None:
                losses.append(_past_loss(fitted, name, axis, positions))
                continue
            of_sums = _past_loss(fitted, name, axis, np.arange(H.shape[0]))
            at = of_sums.known_equations.rhs
            zeros = np.zeros((len(positions), at.shape[1]))
            losses.append(upper_bound(of_sums, at, H[:, positions], zeros))
    return losses


def past_curvature(
    fitted: FittedModel, name: str, number: int, positions: Sequence[Array]
) -> Array:
    """Return that along one of a block's offsets, at some positions of every axis."""
    shares, order = _shares(fitted, name), len(positions)
    axes = fitted.offset_axes(name)[number]
    margins = fitted.margins[name]
    curvature = margins["sums"][axes[0]].sum() * math.prod(
        along(each[positions[n]], n, order) if n in axes else each.sum()
        for n, each in enumerate(shares)
    )
    if (cells := margins["cells"].get(number)) is None:
        return curvature
    # A new assay may have been seen on one day only, which the margins cannot tell.
    cells = cells / (cells.sum() + TINY)
    expected = math.prod(cells.sum(tuple(set(axes) - {n}), keepdims=True) for n in axes)
    some = np.ix_(*(at if n in axes else [0] for n, at in enumerate(positions)))
    return curvature * (cells / (expected + TINY))[some]


def _shares(fitted: FittedModel, name: str) -> list[Array]:
    """Return each index's share of a block's entries, times its squared whitening."""
    whitening = (
        fitted.noise_levels[name]["whitening"] if name in fitted.noise_levels else {}
    )
    return [
        sums / (sums.sum() + TINY) * whitening.get(axis, 1) ** 2
        for axis, sums in enumerate(fitted.margins[name]["sums"])
    ]


def _past_loss(
    fitted: FittedModel, name: str, axis: int, positions: Array
) -> QuadraticLoss:
    placer = fitted.for_own_rows(fitted.model.modes[name][axis])
    shares, axes = _shares(fitted, name), fitted.model._axes[name]
    loadings = placer.loadings(name, axes, axis, len(shares[axis]))
    others = [other for other in range(len(axes)) if other != axis]
    gram = math.prod(
        (loadings.factors[n].T * shares[n]) @ loadings.factors[n] for n in others
    )
    expected = math.prod(shares[n] @ loadings.squares[n] for n in others)
    weight = fitted.block_weights[name] * fitted.margins[name]["sums"][axis].sum()
    amounts = weight * shares[axis][positions, None]
    temperature, cooling = placer.tempering(name)
    say = Say(
        curvature=amounts * np.diag(gram),
        ridge=amounts * np.maximum(expected - np.diag(gram), 0),
        temperature=temperature,
        cooling=cooling,
        about_mean=name in placer.prior["about_mean"],
    )
    equations = RowEquations(amounts[:, None] * gram, np.zeros_like(say.curvature))
    return QuadraticLoss(equations, say)


def with_margins(fitted: FittedModel) -> FittedModel:
    """Return a model that has margins. Those of an early format are estimated.

    An index has had such a share of its cells as its posterior's precision shows. If
    there is no posterior, it has had all.
    """
    if fitted.margins:
        return fitted
    model, whole = fitted.model, {}
    for name, axes in model._axes.items():
        shape = [model._size(axis) for axis in axes]
        cells = float(math.prod(shape))
        sums = [np.full(size, cells / size) for size in shape]
        whole[name] = Margins(sums=sums, n_entries=cells, cells={}, mean_loss=math.inf)
    complete = replace(fitted, margins=whole)
    margins = {}
    for name, each in whole.items():
        sums = [
            s * _observed_shares(complete, name, n) for n, s in enumerate(each["sums"])
        ]
        count = float(sums[0].sum())
        by_cell = {
            number: np.full(offset.shape, count / offset.size)
            for number, axes in fitted.offset_axes(name).items()
            for offset in [model.offsets[name][number]]
            if len(axes) > 1
        }
        margins[name] = Margins(
            sums=sums, n_entries=count, cells=by_cell, mean_loss=math.inf
        )
    return replace(fitted, margins=margins)


def _observed_shares(complete: FittedModel, name: str, axis: int) -> Array | float:
    mode, known = complete.model.modes[name][axis], complete.uncertainty
    if not known or complete.model._axes[name][axis] != mode:
        return 1.0
    if not (variances := known["variances"][mode]).any():
        return 1.0
    rows, count = np.arange(complete.model._size(mode)), variances.shape[1]
    says = [
        each.known_say
        for each in past_losses(complete, complete.model.modes, mode, rows)
    ]
    of_all_cells = total(say.curvature + say.ridge for say in says)
    information, of_prior = 1 / (variances + TINY), complete.priors[mode]["precision"]
    if of_prior is not None and name not in complete.standardized:
        information = np.maximum(information - of_prior, 0)
    shares = information.sum(axis=1) / (of_all_cells[:, :count].sum(axis=1) + TINY)
    return shares if complete.losses[name].link else shares.clip(0, 1)
