"""Checks of a fitted model: how certain and sound it is, and what spoils it."""

from ._core_consistency import core_consistency
from ._intervals import FactorIntervals, factor_intervals
from ._samples import sample_diagnostics
from ._split_half import split_half

__all__ = [
    "FactorIntervals",
    "core_consistency",
    "factor_intervals",
    "sample_diagnostics",
    "split_half",
]
