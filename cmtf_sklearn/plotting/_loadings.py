"""The plot of each component's largest loadings."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from .._data.factors import CoupledFactors
from .._estimators.pipelines import fitted_model
from .._utils.nearest import check_known
from ._common import (
    INCHES_PER_CHARACTER,
    chosen_components,
    interval_ends,
    label_text,
    make_axes,
    open_frame,
    row_texts,
    unstable_components,
)

# The two ends of the heat maps' colours.
_POSITIVE, _NEGATIVE = "#d6604d", "#4393c3"


class LoadingDisplay:
    """Bars of the largest loadings in one mode, with a panel for each component.

    Parameters
    ----------
    decomposition : CoupledFactors
        The model to show.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    axes_ : ndarray of matplotlib.axes.Axes
        One for each component shown.

    See Also
    --------
    FactorDisplay : All loadings of every mode.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> display = LoadingDisplay.from_estimator(model, "block1_1", top=3)
    >>> [ax.get_title() for ax in display.axes_]
    ['Component 0', 'Component 1']
    """

    def __init__(self, decomposition: CoupledFactors) -> None:
        self.decomposition = decomposition

    @classmethod
    def from_estimator(cls, estimator: Any, mode: str, **options: Any) -> Self:
        """Plot the loadings of a fitted model.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        mode, **options
            Passed to `plot`.

        Returns
        -------
        LoadingDisplay
        """
        return cls(fitted_model(estimator, supervised=True).decomposition_).plot(
            mode, **options
        )

    def plot(
        self,
        mode: str,
        *,
        top: int = 10,
        components: int | Sequence[int] | None = None,
        intervals: Any = None,
        stability: Any = None,
        axes: Any = None,
    ) -> Self:
        """Draw the bars.

        Parameters
        ----------
        mode : str
            The mode to show.
        top : int, default=10
            How many loadings of the largest magnitude each component shows.
        components : int or list of int, optional
            By default, the living ones.
        intervals : FactorIntervals, optional
            Drawn as error bars.
        stability : array-like of shape (n_components,), optional
            From `inspection.component_stability`. A component under 0.9 is drawn pale,
            and its title says so.
        axes : array-like of matplotlib.axes.Axes, optional
            One for each component that is drawn, which a dead one is not unless it is
            named in `components`. By default, a new figure.

        Returns
        -------
        LoadingDisplay
        """
        model = self.decomposition
        check_known([mode], model.factors, "mode")
        check_scalar(top, "top", Integral, min_val=1)
        factor = model.factors[mode]
        chosen = chosen_components(components, model._alive)
        is_unstable = unstable_components(stability, model.n_components)
        ends = interval_ends(intervals, mode, factor)
        shown = []
        for values in factor.T[chosen]:
            rows = np.argsort(-abs(values), kind="stable")[:top]
            shown.append(rows[np.argsort(values[rows])])
        texts = [row_texts(model, mode, rows) for rows in shown]
        width = 2.3 + INCHES_PER_CHARACTER * max(len(t) for each in texts for t in each)
        lines = math.ceil(len(chosen) / max(14 // width, 1))
        columns = math.ceil(len(chosen) / lines)
        size = width * columns, (1 + 0.18 * len(shown[0])) * lines
        self.axes_ = make_axes(axes, len(chosen), size, columns)
        self.figure_ = self.axes_[0].figure
        for ax, column, rows, names in zip(
            self.axes_, chosen, shown, texts, strict=True
        ):
            values = factor[rows, column]
            ax.barh(
                range(len(rows)),
                values,
                xerr=ends and [abs(end[rows, column] - values) for end in ends],
                color=np.where(values < 0, _NEGATIVE, _POSITIVE),
                alpha=0.3 if is_unstable[column] else None,
                error_kw={"linewidth": 0.9},
            )
            ax.axvline(0, color="black", linewidth=0.8)
            ax.set_yticks(range(len(rows)), names, size=8)
            title = f"Component {column}"
            if is_unstable[column]:
                title += f": unstable ({np.asarray(stability)[column]:.2f})"
            ax.set_title(title, size=10)
            ax.set(
                xlabel=f"Loading of {label_text(mode)}", ylim=(-0.7, len(rows) - 0.3)
            )
            open_frame(ax)
        return self
