"""Plots of fitted models, in the manner of scikit-learn's Display classes."""

from ._convergence import ConvergenceDisplay
from ._factors import FactorDisplay
from ._ranks import RankCurveDisplay
from ._weights import WeightDisplay

__all__ = ["ConvergenceDisplay", "FactorDisplay", "RankCurveDisplay", "WeightDisplay"]
