"""Coupled matrix and tensor factorization as scikit-learn estimators."""

from . import datasets, inspection, metrics, model_selection, plotting, preprocessing
from ._data.dataset import CoupledDataset
from ._data.factors import CoupledFactors
from ._data.storage import SparseBlock
from ._estimators.classifier import CMTFClassifier
from ._estimators.cmtf import CMTF
from ._estimators.cmtf_als import CMTFALS
from ._estimators.imputer import CMTFImputer
from ._estimators.regressor import CMTFRegressor
from ._old_paths import register_old_paths

__version__ = "0.1.0"

register_old_paths()

__all__ = [
    "CMTF",
    "CMTFALS",
    "CMTFClassifier",
    "CMTFImputer",
    "CMTFRegressor",
    "CoupledDataset",
    "CoupledFactors",
    "SparseBlock",
    "datasets",
    "inspection",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
]
