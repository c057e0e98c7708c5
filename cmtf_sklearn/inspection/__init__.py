"""Checks of a fitted model: how certain and sound it is, and what spoils it."""

from ._associations import component_associations
from ._core_consistency import core_consistency
from ._importance import permutation_importance
from ._intervals import FactorIntervals, factor_intervals
from ._samples import sample_diagnostics
from ._split_half import split_half
from ._stability import component_stability

__all__ = [
    "FactorIntervals",
    "component_associations",
    "component_stability",
    "core_consistency",
    "factor_intervals",
    "permutation_importance",
    "sample_diagnostics",
    "split_half",
]
