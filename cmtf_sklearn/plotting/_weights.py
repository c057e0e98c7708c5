"""The plot of component weights."""

from typing import Any, Self

import numpy as np

from .._data.factors import CoupledFactors
from ._common import block_legend, fitted_model, integer_ticks, legend_inches, make_axes


class WeightDisplay:
    """Bars of each component's weight in each block.

    A component with a bar in several blocks is shared by them.

    Parameters
    ----------
    decomposition : CoupledFactors
        The model to show.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes
    """

    def __init__(self, decomposition: CoupledFactors) -> None:
        self.decomposition = decomposition

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the weights of a fitted model.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        WeightDisplay
        """
        return cls(fitted_model(estimator).decomposition_).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the bars.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        WeightDisplay
        """
        weights = self.decomposition.weights
        (ax,) = make_axes(ax, 1, (5.5 + legend_inches(weights), 3.5))
        components = np.arange(self.decomposition.n_components)
        width = 0.8 / len(weights)
        bars = [
            ax.bar(components - 0.4 + number * width, heights, width, align="edge")
            for number, heights in enumerate(weights.values())
        ]
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(xlabel="Component", ylabel="Weight", xlim=(-0.6, len(components) - 0.4))
        integer_ticks(ax.xaxis, 20)
        block_legend(ax, bars, list(weights))
        self.figure_, self.ax_ = ax.figure, ax
        return self
