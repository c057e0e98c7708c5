"""Coupled matrix and tensor factorization as scikit-learn estimators."""

from ._data.dataset import CoupledDataset
from ._data.factors import CoupledFactors
from ._data.sparse import SparseBlock

__version__ = "0.1.0"

__all__ = ["CoupledDataset", "CoupledFactors", "SparseBlock"]
