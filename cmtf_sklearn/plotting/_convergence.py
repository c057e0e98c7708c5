"""The plot of the objective during a fit."""

from typing import Any, Self

import numpy as np

from .._estimators.pipelines import fitted_model
from ._common import integer_ticks, make_axes


class ConvergenceDisplay:
    """The objective against the iteration.

    Parameters
    ----------
    loss_curve : array-like
        The objective as the fit went on.
    stop_reason : str, optional
        Why the fit ended, for the title.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes

    See Also
    --------
    RankCurveDisplay : The score against the rank.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> display = ConvergenceDisplay.from_estimator(model)
    """

    def __init__(self, loss_curve: Any, *, stop_reason: str | None = None) -> None:
        self.loss_curve = loss_curve
        self.stop_reason = stop_reason

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the `loss_curve_` of a fitted model.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        ConvergenceDisplay
        """
        model = fitted_model(estimator)
        return cls(model.loss_curve_, stop_reason=model.stop_reason_).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the curve, on a log scale if it falls more than tenfold.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure. Pass one twice to compare two fits.

        Returns
        -------
        ConvergenceDisplay
        """
        (ax,) = make_axes(ax, 1, (5.5, 3.5))
        losses = np.asarray(self.loss_curve, dtype=float)
        ax.plot(losses, marker="." if len(losses) < 50 else None)
        if losses.size and 0 < 10 * losses.min() < losses.max():
            ax.set_yscale("log")
        ax.set(xlabel="Iteration", ylabel="Objective")
        integer_ticks(ax.xaxis)
        if self.stop_reason is not None:
            ax.set_title(f"Stopped by: {self.stop_reason}", size=10)
        self.figure_, self.ax_ = ax.figure, ax
        return self
