"""The estimator that predicts classes."""

from typing import Any

import numpy as np
from scipy.special import expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._data.align import arrange
from .._data.dataset import CoupledDataset
from .._predict.new_samples.samples import blocks_with_a_say
from .._predict.supervision.chances import fit_logistic, fit_softmax
from .._predict.supervision.inputs import Inputs
from .._predict.supervision.ridge import TEMPERING
from .._utils.support import Array, public, quietly
from .fitted import SampleIndexMixin
from .supervised import SupervisedCMTF

# So many samples show well enough what a block adds.
_MOST_SAMPLES = 500


@public
class CMTFClassifier(SampleIndexMixin, ClassifierMixin, SupervisedCMTF):
    """Predict one of two or more classes, and find the components that carry them.

    A factorization of rank 30 is fitted without `y`. The chances average a multinomial
    logistic regression and ridge regressions, on its scores and on all cells with its
    model in the holes. Of its components, the few that explain most of `y` are kept to
    be read.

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
    classes_ : ndarray of shape (n_classes,)
        The classes, in the order of the columns of `predict_proba`.
    sample_mode_, n_features_in_, feature_names_in_
        As in `CMTF`.

    See Also
    --------
    CMTFRegressor : The same for an outcome that is a number.
    cmtf_sklearn.inspection.permutation_importance : What a prediction rests on.

    Examples
    --------
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, truth = make_coupled(random_state=0)
    >>> y = truth.factors["A"][:, 2] > 0
    >>> model = CMTFClassifier(1).fit(data[:40], y[:40])
    >>> model.score(data[40:], y[40:]) > 0.8, model.predict_proba(data[40:]).shape
    (True, (10, 2))
    """

    def _encode(self, y: Array) -> Array:
        check_classification_targets(y := column_or_1d(y, warn=True))
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(
                f"y has only one class, {self.classes_.tolist()[0]!r}. A classifier "
                "needs samples of two or more."
            )
        return np.eye(len(self.classes_))[codes]

    def _calibrate(
        self, left_out: Array, Y: Array, inputs: Inputs, groups: Array | None
    ) -> None:
        self._sharpness, self._log_priors = fit_softmax(left_out, Y)
        self._logistic_share = 0.0
        order = np.tanh(np.sum(left_out * Y, axis=1))
        if (logistic := fit_logistic(inputs.scaled, Y, order, groups)) is None:
            return
        logs = log_softmax(left_out * self._sharpness + self._log_priors, axis=1)
        gain = logistic.likelihood - np.sum(logs * Y)
        gain /= 1 if groups is None else len(Y) / (groups.max() + 1)
        self._logistic_share = float(expit(TEMPERING * gain))
        self._add_outputs([(inputs, logistic.slopes)], logistic.intercepts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "classes_" in state:  # the first ones had no logistic regression
            state = {"_logistic_share": 0.0, "_lost_variances": {}} | state
        super().__setstate__(state)

    def predict_proba(self, X: Any) -> Array:
        """Return each class's chance, calibrated on held-out predictions.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The samples, with the features that `fit` saw. They may lack blocks.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        data = self._aligned(X)[0]
        logits = self._logits(data)
        variances = np.zeros(logits.shape[:2])
        for name, lost in self._lost_variances.items():
            variances += np.outer(lost, ~self._has(data, name))
        # The mean of a softmax over normal logits, by the probit approximation.
        chances = softmax(
            logits / np.sqrt(1 + np.pi * variances / 8)[:, :, None], axis=2
        )
        shares = np.array([1 - self._logistic_share, self._logistic_share])
        return np.tensordot(shares[: len(chances)], chances, 1)

    def _logits(self, data: CoupledDataset) -> Array:
        """Return each model's, with the shape (models, samples, classes)."""
        outputs = self._linear(data).reshape(len(data), -1, len(self.classes_))
        outputs[:, 0] = outputs[:, 0] * self._sharpness + self._log_priors
        return outputs.swapaxes(0, 1)

    def _has(self, data: CoupledDataset, name: str) -> Array:
        """Tell which samples have an entry in a block."""
        if name not in data.blocks:
            return np.full(len(data), False)
        axis = data.modes[name].index(self.sample_mode_)
        return data._storage(name).moments([axis], 1)[0].ravel() > 0

    def _learn_of_absent_blocks(self, data: CoupledDataset) -> None:
        """Note how far the logits move without each block."""
        self._lost_variances = {}
        names = blocks_with_a_say(data.modes, self.sample_mode_)
        if len(names) < 2:
            return
        data = data[:: len(data) // _MOST_SAMPLES + 1]
        whole = self._logits(data)
        for name in names:
            if not (has_it := self._has(data, name)).any():
                continue
            others = {other: data.modes[other] for other in names if other != name}
            with quietly():
                moves = (whole - self._logits(arrange(data, others)))[:, has_it]
            # That of a difference between two classes' logits, on average.
            self._lost_variances[name] = 2 * moves.var(axis=2, ddof=1).mean(axis=1)

    def predict(self, X: Any) -> Array:
        """Return the likeliest class.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The samples, as for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions.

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
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))
