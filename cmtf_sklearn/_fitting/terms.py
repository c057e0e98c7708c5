"""Turn a dataset into the terms of an objective."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from .._blocks.base import Block
from .._core.limits import check_dense_size
from .._core.losses import SQUARED, Huber, Loss
from .._core.support import Array
from .._data.dataset import CoupledDataset
from .._objective.design import Axes, Design
from .._objective.maps import Map
from .._objective.term import Term
from .._storage import Storage
from .occupancy import Occupancy
from .offsets import feature_modes, fit_offsets, longest_feature_axis, offset_axes
from .robust import huber_for


class NothingObservedError(ValueError):
    """A block cannot be fitted, since all of it is missing."""


def checked_block(storage: Storage, loss: Loss, offsets: Sequence[Axes] = ()) -> Block:
    """Return a stored block, having checked that it suits its loss."""
    shift_axes = max((len(axes) for axes in offsets if len(axes) > 1), default=0)
    name, block = storage.name, storage.block(loss, shift_axes)
    if loss.domain and (count := block.total(lambda x, m: loss.outside_domain(x))):
        some = f"{count:,.0f} " if storage.weights is None else ""
        raise ValueError(
            f"loss={loss.name!r} takes only {loss.domain}, but block {name!r} has "
            f"{some}other values. Mark them as missing, or choose another loss."
        )
    return block


def make_terms(
    data: CoupledDataset,
    losses: Mapping[str, Loss],
    offsets: Mapping[str, str],
    whole: Collection[str] = (),
) -> tuple[list[Term], list[Term], Occupancy]:
    """Return the terms to fit, stand-ins to start from, and the indices they keep.

    A stand-in has the squared loss, and a first guess at the offsets taken out.
    The modes in `whole` keep their empty indices.
    """
    features = {n: feature_modes(n, data.modes, data.sample_mode) for n in data.modes}
    axes = {
        n: offset_axes(offsets.get(n), m, features[n]) for n, m in data.modes.items()
    }

    def make_blocks(data: CoupledDataset) -> dict[str, Block]:
        return {
            n: checked_block(data._storage(n), losses[n], axes[n]) for n in data.blocks
        }

    blocks = make_blocks(data)
    for name, block in blocks.items():
        _check_fittable(name, block)
        _check_offsets(name, block.shape, axes[name])
    occupancy = Occupancy.of(blocks, data, whole)
    if (compact := occupancy.compact(data)) is not data:
        del blocks, block
        blocks = make_blocks(compact)
    terms, stand_ins = [], []
    for name, block in blocks.items():
        modes = data.modes[name]
        longest = longest_feature_axis(modes, block.shape, features[name])
        design = Design(block.shape, axes[name], longest)
        term, linear = _term(name, modes, block, design, losses[name])
        terms.append(term := replace(term, maps=_maps(compact, name)))
        stand_ins.append(_stand_in(term, linear))
    return terms, stand_ins, occupancy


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
    name: str, modes: tuple[str, ...], block: Block, design: Design, loss: Loss
) -> tuple[Term, Block]:
    """Return a term, and the data for its stand-in."""
    if isinstance(loss, Huber):
        loss = huber_for(block)
    linear, curvature, weight = block, 1.0, block.mean_weight or 1.0
    if loss != SQUARED:
        # Half a count more keeps the mean off the edge of the loss's domain.
        mean = (block.total(lambda x, m: x) / weight + 0.5) / (block.n_observed + 1)
        linear = block.map(partial(loss.linearize, mean=mean))
        curvature = loss.typical_curvature(mean)
    offsets, squares, linear = _centred(linear, design)
    scale = math.sqrt(squares / (block.density * weight))
    term = Term(name, modes, block, design, scale, curvature * squares, loss, offsets)
    return term, linear if block.mean_weight is None else linear.faded(weight)


def _centred(block: Block, design: Design) -> tuple[tuple[Array, ...], float, Block]:
    """Return offsets, the sum of squares about them, and the block less them."""
    if not design.offsets:
        return (), block.sum_of_squares, block
    offsets = fit_offsets(block, design)
    model = design.model([np.zeros((size, 0)) for size in block.shape], offsets)
    rounding = float(np.finfo(block.dtype).eps) ** 1.5 * block.sum_of_squares
    squares = max(2 * block.loss(model, SQUARED), rounding)
    if block.can_shift:
        arrays = map(np.reshape, offsets, design.offset_shapes)
        block = block.map(lambda x, *each: reduce(operator.sub, each, x), *arrays)
    return tuple(offsets), squares, block


def _stand_in(term: Term, block: Block) -> Term:
    """Return a term of the squared loss that has as much say as another."""
    squares = block.sum_of_squares
    scale, weight = math.sqrt(squares / block.density), term.energy / (squares or 1)
    design = Design(block.shape)
    parts = term.name, term.modes, block, design, scale, squares
    return Term(*parts, weight=weight, maps=term.maps)


def _check_offsets(name: str, shape: Sequence[int], offsets: Sequence[Axes]) -> None:
    for axes in offsets:
        check_dense_size(
            f"The offsets of block {name!r}",
            [shape[axis] for axis in axes],
            "Use offsets='modes' for it.",
            copies=32,  # a solver remembers its steps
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


def reweighted(terms: list[Term], weights: list[float], alpha: float) -> list[Term]:
    """Return the terms with their weights multiplied, and with a fixed ridge."""
    return [
        replace(term, weight=term.weight * weight, alpha=alpha)
        for term, weight in zip(terms, weights, strict=True)
    ]
