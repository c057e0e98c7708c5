"""The heat map of the components against what is known of the samples."""

from typing import Any, Self

import numpy as np

from .._utils.support import import_extra
from ..inspection import component_associations
from ._common import INCHES_PER_CHARACTER, label_text, make_axes

# A figure is written in the cells whose q-value is under this.
_FALSE_DISCOVERY_RATE = 0.05


class AssociationDisplay:
    """A heat map of the share of each component that each covariate explains.

    The share is written where the q-value is under 0.05. Grey cells cannot be tested,
    and dead components are left out.

    Parameters
    ----------
    associations : pandas.DataFrame
        What `inspection.component_associations` returns.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes

    See Also
    --------
    cmtf_sklearn.inspection.component_associations : The figures that it shows.

    Examples
    --------
    >>> import pandas as pd
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, truth = make_coupled(n_components=2, random_state=0)
    >>> dose = truth.factors["A"][:, 0]
    >>> known = pd.DataFrame({"dose": dose, "plate": ["a", "b"] * 25})
    >>> display = AssociationDisplay.from_estimator(CMTF(2).fit(data), data, known)
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['dose', 'plate']
    """

    def __init__(self, associations: Any) -> None:
        self.associations = associations

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, table: Any, *, ax: Any = None
    ) -> Self:
        """Plot how far a fitted model's scores follow the columns of a table.

        Parameters
        ----------
        estimator, X, table
            As in `inspection.component_associations`.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        AssociationDisplay
        """
        return cls(component_associations(estimator, X, table)).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        AssociationDisplay
        """
        found = self.associations
        if (tested := found.component[found.r2.notna()]).size:
            found = found[found.component.isin(tested)]
        columns, components = found.component.factorize()
        rows, covariates = found.covariate.factorize()
        shares = np.full((len(covariates), len(components)), np.nan)
        shares[rows, columns] = 100 * found.r2

        names = list(map(label_text, covariates))
        width = 2.2 + INCHES_PER_CHARACTER * max(map(len, names))
        size = width + 0.4 * max(len(components), 6), 1.2 + 0.3 * max(len(names), 5)
        (self.ax_,) = make_axes(ax, 1, size)
        ax, self.figure_ = self.ax_, self.ax_.figure
        colours = import_extra("matplotlib", "Plotting").colormaps["Blues"]
        colours = colours.with_extremes(bad="lightgrey")
        image = ax.imshow(shares, cmap=colours, vmin=0, vmax=100, aspect="auto")
        self.figure_.colorbar(image, ax=ax, label="Of the scores' variance, %")
        is_clear = (found.q_value < _FALSE_DISCOVERY_RATE).to_numpy()
        for row, column in zip(rows[is_clear], columns[is_clear], strict=True):
            share = shares[row, column]
            style = {"color": "white" if share > 55 else "black", "size": 8}
            ax.text(
                column,
                row,
                f"{share:.0f}" if share >= 1 else "<1",
                ha="center",
                va="center",
                **style,
            )
        ax.set_xticks(range(len(components)), list(map(str, components)))
        ax.set_yticks(range(len(names)), names, size=9)
        ax.set_xlabel("Component")
        title = "Figures where" if is_clear.any() else "No association has"
        ax.set_title(f"{title} q < {_FALSE_DISCOVERY_RATE}", size=10)
        return self
