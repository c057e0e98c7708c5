"""Plots of fitted models, in the manner of scikit-learn's Display classes."""

from ._associations import AssociationDisplay
from ._convergence import ConvergenceDisplay
from ._factors import FactorDisplay
from ._loadings import LoadingDisplay
from ._outliers import OutlierDisplay
from ._ranks import RankCurveDisplay
from ._residuals import ResidualDisplay
from ._scores import ScoreDisplay
from ._weights import ExplainedDisplay, WeightDisplay

__all__ = [
    "AssociationDisplay",
    "ConvergenceDisplay",
    "ExplainedDisplay",
    "FactorDisplay",
    "LoadingDisplay",
    "OutlierDisplay",
    "RankCurveDisplay",
    "ResidualDisplay",
    "ScoreDisplay",
    "WeightDisplay",
]
