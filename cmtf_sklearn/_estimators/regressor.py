"""The estimator that predicts numbers."""

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from .._utils.checks import as_floats
from .._utils.support import Array, public
from .fitted import SampleIndexMixin
from .supervised import SupervisedCMTF


@public
class CMTFRegressor(SampleIndexMixin, MultiOutputMixin, RegressorMixin, SupervisedCMTF):
    """Predict one or several numbers, and find the components that carry them.

    A factorization of rank 30 is fitted without `y`. The prediction averages ridge
    regressions on its scores and on all cells, with its model in the holes.
    Of its components, the few that explain most of `y` are kept to be read.

    The predictions need no scaling of the data. The loadings are in the data's own
    units, so to compare those of features in different units, put a `BlockScaler` with
    `within` first.

    Parameters
    ----------
    n_components : int, default=2
        How many components to keep. It has little bearing on the predictions.
    estimator : CMTF or CMTFALS, optional
        It gives the other options of the factorization, such as losses; its rank is
        replaced. By default it has ``offsets="features"`` and
        ``block_weights="feature_noise"``.
    n_jobs : int, optional
        How many starts of the factorization run at once, if it has several.
    random_state : int or RandomState, optional
        The seed of its random starts, if it has any.

    Attributes
    ----------
    decomposition_ : CoupledFactors
        The components that carry `y`, the most important first.
    component_importances_ : ndarray of shape (n_components,)
        The share of the variance of `y` that each adds to those chosen before it, in
        the training samples. If cross-validation finds no sign of `y`, they are zeros,
        and the components are the strongest ones.
    estimator_ : CMTF or CMTFALS
        The whole factorization.
    sample_mode_, n_features_in_, feature_names_in_
        As in `CMTF`.

    See Also
    --------
    CMTFClassifier : The same for classes.
    cmtf_sklearn.inspection.permutation_importance : What a prediction rests on.

    Examples
    --------
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, truth = make_coupled(random_state=0)
    >>> y = truth.factors["A"][:, 2]
    >>> model = CMTFRegressor(1).fit(data[:40], y[:40])
    >>> round(model.score(data[40:], y[40:]), 2), model.component_importances_.round(2)
    (1.0, array([1.]))
    """

    def _encode(self, y: Array) -> Array:
        Y = as_floats(y, "y").astype(float)
        if not np.isfinite(Y).all():
            raise ValueError("y contains infinity. Leave those samples out of X and y.")
        spread = Y.std(axis=0)
        self._means, self._scales = (
            np.array(Y.mean(0)),
            np.array(spread + (spread == 0)),
        )
        return ((Y - self._means) / self._scales).reshape(len(Y), -1)

    def predict(self, X: Any) -> Array:
        """Return the predicted outcome.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The samples, with the features that `fit` saw. They may lack blocks.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        found = self._linear(self._aligned(X)[0])
        return (
            found.reshape(len(found), *self._means.shape) * self._scales + self._means
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R2 of the predictions.

        Parameters
        ----------
        X, y
            As in `fit`.
        sample_weight : array-like of shape (n_samples,), optional
            In the order of the samples.

        Returns
        -------
        float
        """
        y = self._target(y, X)
        return float(r2_score(y, self.predict(X), sample_weight=sample_weight))
