"""The predictions of a block's holes that are stacked."""

from typing import NamedTuple, TypedDict

import numpy as np

from ..._utils.support import Array
from ..features.layout import Layout
from . import holes, moments
from .kriging import Covariance, fit_covariance, krige
from .leverage import Cloud, fit_cloud, leverages


class Statistics(TypedDict):
    """What the training samples of a standardized block tell, beside the model."""

    means: Array
    #: Each cell's mean square about its mean.
    variances: Array
    #: That about the model, scaled to the same average. Residuals tell which cells are
    #: the noisier, but only held-out entries tell how large the errors are.
    residual_variances: Array
    #: By axis, the covariances of the data about the means, and of the residuals.
    covariances: dict[int, tuple[Covariance, Covariance]]
    #: None for a block that is one sample.
    cloud: Cloud | None


class Guesses(NamedTuple):
    """Arrays with an item for each of some holes."""

    kinds: Array
    #: The first guess: the joint Gaussian's if there is one, and else the cell's mean.
    means: Array
    #: A column for each predictor of the departure from that: the model, then for each
    #: axis the kriging of the data and of the model's residuals, then any plain mean.
    predictors: Array
    #: The variance that the errors are taken to be in proportion to.
    scales: Array
    #: From 0 to 1, how much data the sample has for the model's components.
    support: Array
    #: The hole's place among a sample's cells, in C order.
    features: Array
    #: The sample's among those that have the block, if it lacks it. Otherwise zero.
    leverages: Array


def statistics(X: Array, model: Array, scores: Array, layout: Layout) -> Statistics:
    """Return those of a block, given its model and the samples' scores."""
    means, by_cell = moments.means(X, layout["thin"]), layout["axis"] is not None
    coordinates = layout["coordinates"]
    both = X - means, X - model
    covariances = {
        axis: (
            fit_covariance(both[0], axis, places),
            fit_covariance(both[1], axis, places),
        )
        for axis in range(1, X.ndim if by_cell else 0)
        for places in [coordinates.get(axis)]
    }
    variances, of_residuals = (moments.variances(each, by_cell) for each in both)
    return Statistics(
        means=means,
        variances=variances,
        residual_variances=of_residuals * (variances.mean() / of_residuals.mean()),
        covariances=covariances,
        cloud=fit_cloud(scores[holes.counts(X) > 0]) if by_cell else None,
    )


def guesses(
    X: Array,
    model: Array,
    *,
    known: Statistics,
    layout: Layout,
    support: Array,
    scores: Array,
    wanted: Array,
    conditional: tuple[Array, Array] | None,
) -> Guesses:
    """Return those at the `wanted` holes, given the model and the samples' scores.

    `conditional` has their means and variances under the joint Gaussian, if any.
    """

    def at(array: Array) -> Array:
        return np.broadcast_to(array, X.shape)[wanted]

    kinds = holes.kinds(~np.isnan(X), layout["coordinates"])[wanted]
    if layout["axis"] is None:
        kinds[:] = holes.CELL
    columns = [at(model - known["means"])]
    scales = np.where(
        kinds == holes.CELL, at(known["residual_variances"]), at(known["variances"])
    )
    centred, residuals = X - known["means"], X - model
    for axis, (of_data, of_residuals) in known["covariances"].items():
        found, left = krige(centred, axis, of_data, wanted)
        columns += [at(found), at(krige(residuals, axis, of_residuals, wanted)[0])]
        scales *= np.where(kinds // 2 == axis, at(left), 1)
    of_samples = np.nonzero(wanted)[0]
    support, far = support[of_samples], np.zeros(len(kinds))
    if known["cloud"] is not None:
        far = leverages(known["cloud"], scores)[of_samples] * (kinds == holes.BLOCK)
    features = at(np.arange(X[0].size).reshape(X.shape[1:]))
    means, predictors = at(known["means"]), np.transpose(columns)
    if conditional is not None:
        joint, variances = (at(each) for each in conditional)
        is_joint = ~np.isnan(joint)
        gaps = np.where(is_joint, joint - means, 0)[:, None]
        scales = np.where(is_joint, variances, scales)
        # The others, and the means too, may correct it by its standard deviation.
        reach = np.sqrt(scales)[:, None]
        predictors = np.hstack([predictors - gaps, -gaps]).clip(-reach, reach)
        means, support = means + gaps[:, 0], np.ones_like(support)
    return Guesses(kinds, means, predictors, scales, support, features, far)
