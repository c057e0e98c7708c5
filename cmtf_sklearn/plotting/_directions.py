"""The signs with which loadings are drawn.

Negating a component in two modes of a tensor changes no prediction, so a fit may hold
a feature's direction in the loadings of the visits. A reader takes a positive loading
for a feature that rises with the score. So visits that are mostly negative are negated,
and the features take the sign. If they have both signs, a feature has no one direction.
"""

from collections.abc import Callable

import numpy as np

from .._data.factors import CoupledFactors
from .._utils.support import Array


def drawn_signs(
    model: CoupledFactors, sample_mode: str | None, choose: Callable[[list[str]], str]
) -> dict[str, Array]:
    """Return by mode what each column is multiplied by. The scores stay as they are.

    Of the modes of a block that have no sign yet, `choose` names the features.
    """
    signs = {mode: np.ones(model.n_components) for mode in model.factors}
    if sample_mode is None:
        return signs
    for column in range(model.n_components):
        done = {sample_mode, *model._profiles}
        for name in _by_strength(model, sample_mode, column):
            modes = model.modes[name]
            if not (
                free := [m for m in modes if m not in done and modes.count(m) == 1]
            ):
                continue
            features = choose(free)
            for mode in set(free) - {features}:
                loadings = model.factors[mode][:, column]
                # It is mostly negative if that is three quarters of its size.
                signs[mode][column] = _sign(loadings.sum() + abs(loadings).sum() / 2)
            others = [signs[mode][column] for mode in modes if mode != features]
            weight = model.weights[name][column]
            signs[features][column] = np.prod(others) * _sign(weight)
            done.update(modes)
    return signs


def _by_strength(model: CoupledFactors, sample_mode: str, column: int) -> list[str]:
    """Return the blocks, strongest first. Those without the samples come last."""
    return sorted(
        model.modes,
        key=lambda n: (
            sample_mode not in model.modes[n],
            -abs(model.weights[n][column]),
        ),
    )


def _sign(value: float) -> float:
    return -1.0 if value < 0 else 1.0
