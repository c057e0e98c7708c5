"""A noise level for each index of some axes. An entry's variance is their product."""

import math
import statistics
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from ..._blocks.base import Block, Factors
from ..._blocks.losses import QUIETEST
from ..._utils.algebra import TINY
from ..._utils.support import Array
from ..objective.design import Design
from ..objective.term import Term
from .noise import Noise


class Levels(ABC):
    """Which indices have a noise level of their own, and what that is drawn to."""

    name: ClassVar[str]
    #: An index's level counts the pooled one as so many entries of its own.
    pseudo_entries: ClassVar[float]

    @abstractmethod
    def axes(self, design: Design) -> Sequence[int]:
        """Return those that have levels."""

    @abstractmethod
    def counts(self, block: Block) -> list[Array]:
        """Return, for each axis, how many entries tell of each index's level."""

    @abstractmethod
    def pooled(self, variances: Array, counts: Array) -> float:
        """Return the variance that those of an axis are drawn to."""

    def whitened(
        self, term: Term, model: Factors, noise: Noise, floor: float
    ) -> tuple[Term, Noise]:
        """Return a term whitened to one noise level, and that level."""
        design, loss, axes = term.design, term.loss, self.axes(term.design)
        if term.energy == 0 or loss.link or not axes:
            return term, noise
        sums = term.cells.marginal_sums(loss.squared_residual, model)
        block, whitening, levels = cast(Block, term.block), {}, []
        for axis in axes:
            entries, counts = block.row_counts[axis], self.counts(block)[axis]
            squares = sums[axis] + noise.by_axis.get(axis, 0) * noise.variance
            squares += entries * QUIETEST * term.energy / entries.sum()
            squares /= design.whitening.get(axis, 1) ** 2
            own = np.maximum(squares / entries.clip(1), floor)
            pooled = self.pooled(own, counts)
            precisions = 1 / shrunk(own, counts, pooled, self.pseudo_entries)
            levels.append(float(1 / precisions.mean()))
            whitening[axis] = np.sqrt(precisions * levels[-1])
        level = statistics.geometric_mean(levels)
        loss = loss.rescaled(math.sqrt(level / noise.residual_variance))
        term = replace(term, design=replace(design, whitening=whitening), loss=loss)
        return term, noise._replace(residual_variance=level)


class FeatureLevels(Levels):
    """Features can differ by any factor, and one may be far noisier than the rest."""

    name, pseudo_entries = "features", 10

    def axes(self, design: Design) -> Sequence[int]:
        return [] if design.feature_axis is None else [design.axis]

    def counts(self, block: Block) -> list[Array]:
        return block.row_counts

    def pooled(self, variances: Array, counts: Array) -> float:
        # The median entry's. A mean rewards a component that hides a noisy feature.
        order = np.argsort(variances)
        middle = np.searchsorted(counts[order].cumsum(), counts.sum() / 2)
        return float(variances[order[middle]])


class ModeLevels(Levels):
    """Raters and films differ mildly. Ten pseudo-entries would cost 0.1% on ratings."""

    name, pseudo_entries = "modes", 40

    def axes(self, design: Design) -> Sequence[int]:
        return design.whitenable_axes

    def counts(self, block: Block) -> list[Array]:
        return block.nonzero_counts  # or a user without friends would have no noise

    def pooled(self, variances: Array, counts: Array) -> float:
        # A median would fall as flags, such as genres, take a component each.
        return float(np.average(variances, weights=counts + TINY))


LEVELS = {each.name: each for each in (FeatureLevels(), ModeLevels())}


def shrunk(
    variances: Array, counts: Array, prior: Array | float, prior_counts: Array | float
) -> Array:
    """Return the posterior of variances, whose prior is as sure as so many entries."""
    return (counts * variances + prior_counts * prior) / (counts + prior_counts)


def typical_whitening(whitening: Array) -> float:
    """Return that of an index without data, which has the others' mean variance."""
    known = whitening[whitening > 0]
    return float(np.mean(known**-2.0) ** -0.5) if known.size else 1.0
