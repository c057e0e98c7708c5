"""Turn a dataset into the terms of an objective."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._blocks.base import Block
from .._blocks.build import make_block
from .._data.dataset import CoupledDataset
from .._losses import SQUARED, Huber, Loss
from .._objective.term import Term
from .._support import Array
from .robust import huber_for


def checked_block(name: str, values: Any, mask: Array | None, loss: Loss) -> Block:
    """Return one block of a dataset, having checked that it suits its loss."""
    block = make_block(name, values, mask, loss)
    if loss.domain and (count := block.total(lambda x, m: loss.outside_domain(x))):
        raise ValueError(
            f"loss={loss.name!r} takes only {loss.domain}, but block {name!r} has "
            f"{count:,.0f} other values. Mark them as missing, or choose another loss."
        )
    return block


def make_terms(
    data: CoupledDataset, losses: Mapping[str, Loss]
) -> tuple[list[Term], list[Term]]:
    """Return the terms to fit, and least-squares stand-ins for them to start from."""
    terms, stand_ins = [], []
    for name, modes in data.modes.items():
        loss = losses[name]
        block = linear = checked_block(
            name, data.blocks[name], data._masks.get(name), loss
        )
        _check_fittable(name, block)
        if isinstance(loss, Huber):
            loss = huber_for(block)
        curvature = 1.0
        if loss != SQUARED:
            # Half a count more keeps the mean off the edge of the loss's domain.
            mean = (block.total(lambda x, m: x) + 0.5) / (block.n_observed + 1)
            linear = block.map(partial(loss.linearize, mean=mean))
            curvature = loss.typical_curvature(mean)
        squares = linear.sum_of_squares
        scale = math.sqrt(squares / block.density)
        terms.append(Term(name, modes, block, scale, curvature * squares, loss))
        stand_ins.append(Term(name, modes, linear, scale, squares, weight=curvature))
    return terms, stand_ins


def _check_fittable(name: str, block: Block) -> None:
    if block.n_observed == 0:
        raise ValueError(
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
