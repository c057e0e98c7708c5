"""The weights of the blocks' losses as a fit begins, in standard units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..objective.term import Term
from .units import Units, unit_of

#: The weights that follow the noise, each with the name of its `Levels`, if it has any.
NOISE_WEIGHTS = {"noise": "", "feature_noise": "features", "mode_noise": "modes"}


def first_weights(
    weighting: Mapping[str, float] | str, terms: Sequence[Term], units: Units
) -> tuple[dict[str, float], Units]:
    """Return the weights, and the `units` with that of the objective under them."""
    if isinstance(weighting, str) and weighting in NOISE_WEIGHTS:
        # The fit replaces these by inverse variances, which leave no unit in a loss.
        return _balanced({term.name: term.energy for term in terms}), units
    energies = {term.name: term.energy * units.blocks[term.name] ** 2 for term in terms}
    weights = _balanced(energies) if isinstance(weighting, str) else weighting
    largest = max(
        weights[t.name] * energies[t.name] / t.block.n_observed for t in terms
    )
    units = replace(units, loss=unit_of(math.sqrt(largest)) ** 2)
    return units.standard_weights(weights), units


def _balanced(energies: Mapping[str, float]) -> dict[str, float]:
    """Return the weights that give each block the mean of their sums of squares."""
    mean = sum(energies.values()) / len(energies)
    return {name: mean / each if each else 1.0 for name, each in energies.items()}
