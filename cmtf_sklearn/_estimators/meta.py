"""What the estimators on top of a factorization share."""

from typing import Any

from sklearn.base import TransformerMixin, clone
from sklearn.utils import Tags

from .._data.factors import CoupledFactors
from .base import BaseCMTF
from .cmtf import CMTF
from .reading import CoupledEstimator


class MetaEstimator(TransformerMixin, CoupledEstimator):
    """Takes data in the layout of the factorization that it holds as `estimator_`."""

    #: Whether it was fitted to cells that were modelled from the scores alone, without
    #: a sample's own offsets. One that was saved before format 9 goes on doing so.
    _by_scores = True

    @property
    def _model(self) -> CoupledFactors:
        return self.estimator_.decomposition_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def inner_estimator(estimator: Any, rank: int, seed: int) -> Any:
    """Return a copy of the user's factorization, or else of a default, at a rank."""
    if estimator is not None and not isinstance(estimator, BaseCMTF):
        raise TypeError(
            f"estimator must be a CMTF, a CMTFALS or None; got {estimator!r}."
        )
    default = CMTF(offsets="features", block_weights="feature_noise")
    model = clone(default if estimator is None else estimator)
    if model.fixed or not isinstance(model.init, str):
        raise ValueError(
            "The rank of estimator is replaced, so it cannot have fixed loadings or a "
            "given init. Leave those out."
        )
    if model.varying is not None:
        raise ValueError(
            "estimator cannot have a varying mode, since this one needs cells that all "
            "samples share. Use its own impute, or put it first in a Pipeline."
        )
    seed = seed if model.random_state is None else model.random_state
    return model.set_params(n_components=rank, random_state=seed, warm_start=False)
