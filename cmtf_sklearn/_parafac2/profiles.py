"""Give a model each sample's own loadings on a varying mode."""

import numpy as np

from .._data.factors import CoupledFactors
from .._data.parts import copied
from .._utils.algebra import unit_columns
from .._utils.support import Array


def with_profiles(
    model: CoupledFactors, profiles: Array, *, mode: str, sample_mode: str, rank: int
) -> CoupledFactors:
    """Return a model with these profiles, and their mean direction as the factor.

    Only their first `rank` columns are of living components.
    """
    model, dtype = copied(model), model.factors[sample_mode].dtype
    lacking, dead = np.isnan(profiles).any(axis=2), (0, model.n_components - rank)
    profiles = np.pad(profiles[:, :, :rank], [(0, 0), (0, 0), dead])
    profiles[lacking] = np.nan
    mean, norms = unit_columns(np.nansum(profiles, axis=0))
    mean[:, norms == 0] = len(mean) ** -0.5
    model.factors[mode] = mean.astype(dtype)
    model._profiles = {mode: (sample_mode, profiles.astype(dtype))}
    return model
