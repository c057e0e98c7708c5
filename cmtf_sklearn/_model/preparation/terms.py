"""Turn a dataset into the terms of an objective."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._data.dataset import CoupledDataset
from ..._data.storage import Storage
from ..._utils.algebra import TINY
from ..._utils.limits import check_dense_size
from ..objective.design import Axes, Design
from ..objective.maps import Map
from ..objective.term import CPTerm, Term
from .effects import regressors
from .feature_units import feature_units
from .occupancy import Occupancy
from .offsets import feature_modes, first_offsets, longest_feature_axis, offset_axes
from .units import Units, block_unit


class NothingObservedError(ValueError):
    """A block cannot be fitted, since all of it is missing."""


class Terms(NamedTuple):
    """What is fitted, and how that came from the data."""

    terms: list[Term]
    #: To start from, the same with the squared loss and without the offsets.
    surrogates: list[Term]
    #: The indices that the terms keep, and what the blocks were divided by.
    occupancy: Occupancy
    units: Units
    #: The data with those indices, in those units.
    data: CoupledDataset


def checked_block(storage: Storage, loss: Loss, offsets: Sequence[Axes] = ()) -> Block:
    """Return a stored block, having checked that it suits its loss."""
    # Effects are a shift along all axes but the first.
    order = len(storage.shape)
    shift_axes = max((min(len(a), order - 1) for a in offsets if len(a) > 1), default=0)
    name, block = storage.name, storage.block(loss, shift_axes)
    if loss.domain and (count := block.total(lambda x, m: loss.outside_domain(x))):
        some = f"{count:,.0f} " if storage.weights is None else ""
        raise ValueError(
            f"loss={loss.name!r} takes only {loss.domain}, but block {name!r} has "
            f"{some}other values. Recode them or mark them as missing, move features "
            "of another kind to a block of their own, or choose another loss."
        )
    return block


def make_terms(
    data: CoupledDataset,
    losses: Mapping[str, Loss],
    offsets: Mapping[str, str],
    *,
    whole: Collection[str] = (),
    smooth: Collection[str] = (),
    unimodal: Collection[str] = (),
    covariates: Collection[Hashable] = (),
    standardize: bool = False,
    cut: Callable[[CoupledDataset], CoupledDataset] | None = None,
) -> Terms:
    """Return the terms of a dataset, in standard units.

    The `whole`, `smooth` and `unimodal` modes keep their empty indices. `cut` may give
    the data other chunks. With `covariates`, blocks must have the samples first.
    """
    features = {n: feature_modes(n, data.modes, data.sample_mode) for n in data.modes}
    axes = {
        n: offset_axes(offsets.get(n), m, features[n]) for n, m in data.modes.items()
    }

    affected = data._blocks_of_samples if covariates else []

    def make_blocks(data: CoupledDataset) -> dict[str, Block]:
        data, blocks = cut(data) if cut else data, {}
        for name, storage in data._storages.items():
            of_effects = [tuple(range(len(storage.shape)))] * (name in affected)
            blocks[name] = checked_block(
                storage, losses[name], [*axes[name], *of_effects]
            )
        return blocks

    blocks = make_blocks(data)
    for name, block in blocks.items():
        _check_fittable(name, block)
        _check_offsets(name, block.shape, axes[name])
    occupancy = Occupancy.of(blocks, data, [*whole, *smooth, *unimodal])
    units = Units({n: 1.0 if losses[n].link else block_unit(blocks[n]) for n in blocks})
    if (compact := units.standard_data(occupancy.compact(data))) is not data:
        del blocks, block
        blocks = make_blocks(compact)
    designs = {
        n: Design(
            b.shape, axes[n], longest_feature_axis(data.modes[n], b.shape, features[n])
        )
        for n, b in blocks.items()
    }
    columns = regressors(data, covariates, occupancy.observed[data.sample_mode])
    for name in affected:
        designs[name] = designs[name].with_effects(columns)
        _check_effects(name, designs[name])
    tied = {*smooth, *unimodal, *data._mapped_modes}
    spreads = (
        feature_units(blocks, designs, losses, data.modes, tied) if standardize else {}
    )
    terms: list[Term] = []
    surrogates: list[Term] = []
    for name, design in designs.items():
        block = design.with_basis(blocks.pop(name))
        own, is_constant = spreads.get(name, (None, None))
        if own is not None:
            block = replace(design, whitening={design.axis: 1 / own}).prepared(block)
        modes = data.modes[name]
        smooth_axes = [axis for axis, mode in enumerate(modes) if mode in smooth]
        term, linear = _term(name, modes, block, design, losses[name], smooth_axes)
        maps = _maps(compact, name)
        terms.append(replace(term, maps=maps, units=own, is_constant=is_constant))
        surrogates.append(_surrogate(terms[-1], linear))
    return Terms(terms, surrogates, occupancy, units, compact)


def _maps(data: CoupledDataset, name: str) -> dict[int, Map]:
    """Return a block's maps by axis, but for identities, which change nothing."""
    maps = {}
    for axis, mode in enumerate(data.modes[name]):
        if (H := data.maps.get(name, {}).get(mode)) is None:
            continue
        if not H.shape[0] == H.shape[1] == H.nnz or (H.diagonal() != 1).any():
            maps[axis] = Map.of(data._axes[name][axis], H)
    return maps


def _term(
    name: str,
    modes: tuple[str, ...],
    block: Block,
    design: Design,
    loss: Loss,
    smooth_axes: Sequence[int],
) -> tuple[Term, Block]:
    """Return a term, and the data for its surrogate."""
    loss = loss.started_on(block, design.axis)
    linear, curvature, weight = block, 1.0, block.mean_weight or 1.0
    if loss != SQUARED:
        # Half a count more keeps the mean off the edge of the loss's domain.
        mean = (block.total(lambda x, m: x) / weight + 0.5) / (block.n_observed + 1)
        linear = block.map(partial(loss.linearize, mean=mean))
        curvature = loss.typical_curvature(mean)
    offsets = tuple(first_offsets(linear, design, smooth_axes))
    squares = linear.sum_of_squares
    if offsets:
        rounding = float(np.finfo(block.dtype).eps) ** 1.5 * squares
        squares = max(2 * linear.loss(design.offsets_alone(offsets), SQUARED), rounding)
        linear = design.less_offsets(linear, offsets)
    if loss.first_theta:
        thetas = np.full(block.shape[design.axis], loss.first_theta)
        design = replace(design, thetas=thetas)
    mean_square = squares / weight
    about_means = squares - (0 if offsets else _squares_of_means(linear, design.axis))
    if linear.mean_weight is not None:
        linear = linear.faded(block.usual_weight)
        # A few heavy entries that lie on the offsets would make the block look small.
        mean_square = max(mean_square, linear.sum_of_squares)
    term = CPTerm(
        name=name,
        modes=modes,
        block=block,
        design=design,
        scale=math.sqrt(mean_square / block.density),
        energy=curvature * squares,
        variation=0.0 if loss.link else max(about_means, 0) / block.n_observed,
        loss=loss,
        first_offsets=offsets,
    )
    return term, linear


def _squares_of_means(block: Block, axis: int) -> float:
    """Return the part of a block's sum of squares that the means along an axis hold."""
    ones, weights = [np.ones((size, 1)) for size in block.shape], block.row_counts[axis]
    if block.mean_weight is not None:
        weights = block.row_sums(axis, lambda x, m: m * m, ones)
    sums = block.row_sums(axis, lambda x, m: x, ones)
    return float(sums @ (sums / (weights + TINY)))


def _surrogate(term: Term, block: Block) -> Term:
    """Return a term of the squared loss that has as much say as another."""
    squares = block.sum_of_squares
    return CPTerm(
        name=term.name,
        modes=term.modes,
        block=block,
        design=Design(block.shape),
        scale=math.sqrt(squares / block.density),
        energy=squares,
        weight=term.energy / (squares or 1),
        maps=term.maps,
        removed_offsets=term.design.offsets,
    )


def _check_offsets(name: str, shape: Sequence[int], offsets: Sequence[Axes]) -> None:
    for axes in offsets:
        check_dense_size(
            f"The offsets of block {name!r}",
            [shape[axis] for axis in axes],
            "Use offsets='modes' for it.",
            copies=32,  # a solver remembers its steps
        )


def _check_effects(name: str, design: Design) -> None:
    for number, each in zip(design.effects, design.regressors, strict=True):
        check_dense_size(
            f"The effects of covariate {each.name!r} on block {name!r}",
            design.offset_shapes[number],
            "Merge some of its levels, or leave it out.",
            copies=32,
        )


def _check_fittable(name: str, block: Block) -> None:
    if block.n_observed == 0:
        raise NothingObservedError(
            f"Block {name!r} has no observed entry, so it cannot be fitted. "
            "Leave it out, or check its mask (1 means observed)."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        squares = block.sum_of_squares
    if math.isnan(squares):
        raise ValueError(
            f"Block {name!r} was given NaN after its CoupledDataset was made. "
            "Make the dataset again."
        )
    limits = np.finfo(block.dtype)
    too_small = squares < float(limits.tiny) ** 0.8 and block.total(lambda x, m: x != 0)
    if too_small or squares > float(limits.max) ** 0.9:
        raise ValueError(
            f"The values of block {name!r} are too {'small' if too_small else 'large'} "
            f"to square in {block.dtype}. Rescale the block."
        )


def reweighted(
    terms: list[Term], weights: Mapping[str, float], alpha: float
) -> list[Term]:
    """Return the terms with their weights multiplied, and with a fixed ridge."""
    return [
        replace(term, weight=term.weight * weights[term.name], alpha=alpha)
        for term in terms
    ]
