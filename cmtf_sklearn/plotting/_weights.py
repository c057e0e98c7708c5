"""The plots of each component's part in each block."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._data.factors import CoupledFactors
from .._estimators.pipelines import fitted_model
from .._utils.support import Array
from ._common import integer_ticks, legend_inches, make_axes, open_frame, side_legend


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

    See Also
    --------
    ExplainedDisplay : The share of each block that they explain.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> display = WeightDisplay.from_estimator(model)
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
        return cls(fitted_model(estimator, supervised=True).decomposition_).plot(ax=ax)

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
        self.ax_ = _bars(ax, self.decomposition.weights, "Weight")
        self.figure_ = self.ax_.figure
        return self


class ExplainedDisplay:
    """Bars of the share of each block that each component explains.

    Parameters
    ----------
    component_r2 : mapping of str to array-like of shape (n_components,)
        The shares by block, as in an estimator's `component_r2_`.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes

    See Also
    --------
    WeightDisplay : The weights of the components instead.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> display = ExplainedDisplay.from_estimator(model)
    """

    def __init__(self, component_r2: Mapping[str, Any]) -> None:
        self.component_r2 = component_r2

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the `component_r2_` of a fitted model.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        ExplainedDisplay
        """
        model = fitted_model(estimator)
        if not hasattr(model, "component_r2_"):
            raise ValueError(
                "This model was saved without component_r2_, which needs the training "
                "data. Fit it again; warm_start=True keeps its components."
            )
        return cls(model.component_r2_).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the bars, with each block's total in the legend.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        ExplainedDisplay
        """
        shares = {
            f"{name} ({np.sum(each):.0%})": 100 * np.asarray(each)
            for name, each in self.component_r2.items()
        }
        self.ax_ = _bars(ax, shares, "Explained, %")
        self.figure_ = self.ax_.figure
        return self


def _bars(ax: Any, by_block: Mapping[str, Array], label: str) -> Any:
    """Draw a bar for each block in a group for each component, and return the axes."""
    (ax,) = make_axes(ax, 1, (5.5 + legend_inches(by_block), 3.5))
    components = np.arange(max(map(len, by_block.values())))
    width = 0.8 / len(by_block)
    bars = [
        ax.bar(components - 0.4 + number * width, heights, width, align="edge")
        for number, heights in enumerate(by_block.values())
    ]
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="Component", ylabel=label, xlim=(-0.6, len(components) - 0.4))
    integer_ticks(ax.xaxis, 20)
    open_frame(ax)
    side_legend(ax, bars, list(by_block))
    return ax
