"""The noise levels of rows that are being placed, as the fit found its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._fit.results.stored import NoiseLevels
from ..._model.variational.noise_levels import LEVELS, Levels, shrunk
from ..._utils.algebra import TINY, total
from ..._utils.support import Array
from .observations import Observations

# A variance grows at most so many times. Data in another unit must not pass for noise,
# since its rows would then look usual, and no warning would be given.
_NOISIEST = 100


@dataclass(frozen=True)
class NoisePrior:
    """What is known of some rows' noise in a block, before their entries."""

    levels: Levels
    #: As in `NoiseLevels`. The `whitening` has an item for each row, or one for all.
    variance: float
    whitening: Array
    #: As sure as how many entries it is.
    counts: Array | float

    @classmethod
    def of(cls, fitted: NoiseLevels, axis: int) -> "NoisePrior":
        """Return that along an axis, for rows that have had no entries."""
        levels, whitening = LEVELS[fitted["kind"]], fitted["whitening"][axis]
        return cls(levels, fitted["variance"], whitening, levels.pseudo_entries)

    def updated(
        self, parts: Sequence[Observations], rows: Array, variances: Array
    ) -> Array:
        """Return the whitening after some parts of the block, given the posterior."""
        axis, now = parts[0].loadings.axis, parts[0].whitening
        squares = total(each.expected_squares(rows, variances) for each in parts)
        entries = total(each.counts for each in parts)
        counts = total(self.levels.counts(each.block)[axis] for each in parts)
        # Relative to the prior, which keeps a whitening of zero as it is.
        ratios = squares / entries.clip(1) * (self.whitening / (now + TINY)) ** 2
        found = shrunk(ratios / self.variance, counts, 1.0, self.counts)
        return self.whitening / np.sqrt(np.minimum(found, _NOISIEST))


def own_whitening(
    parts: Sequence[tuple[str, Observations]],
    priors: Mapping[str, NoisePrior],
    rows: Array,
    variances: Array,
) -> dict[str, Array]:
    """Return the rows' whitening in each block that has both a prior and some parts."""
    by_block = {name: [each for n, each in parts if n == name] for name in priors}
    return {
        name: priors[name].updated(own, rows, variances)
        for name, own in by_block.items()
        if own
    }
