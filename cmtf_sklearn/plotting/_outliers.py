"""The plot of the samples' residuals against their leverages."""

from typing import Any, Self

import numpy as np

from ..inspection import sample_diagnostics
from ._common import label_text, make_axes, open_frame

_MOST_NAMED = 8
_SHADES = "C3", "C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9"


class OutlierDisplay:
    """Each sample's residual against its leverage, with the worst outliers named.

    A sample to the right bends the model, and one high up does not fit it. The
    colour of an outlier tells which of its blocks is the most unusual.

    Parameters
    ----------
    diagnostics : pandas.DataFrame
        The result of `inspection.sample_diagnostics`.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes

    See Also
    --------
    cmtf_sklearn.inspection.sample_diagnostics : The table that it draws.
    ResidualDisplay : The residual of each feature.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> display = OutlierDisplay.from_estimator(model, data)
    """

    def __init__(self, diagnostics: Any) -> None:
        self.diagnostics = diagnostics

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, block: str | None = None, ax: Any = None
    ) -> Self:
        """Run `inspection.sample_diagnostics` and plot its result.

        Parameters
        ----------
        estimator, X, block
            As in `sample_diagnostics`.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        OutlierDisplay
        """
        return cls(sample_diagnostics(estimator, X, block=block)).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the samples.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        OutlierDisplay
        """
        # A sample without a residual, as in a block that it lacks, has no place.
        table = self.diagnostics[self.diagnostics["residual"].notna()]
        points, flagged = (
            table[["leverage", "residual"]].to_numpy(),
            table["outlier"].to_numpy(),
        )
        (ax,) = make_axes(ax, 1, (5.5, 4))
        style = {"s": 18, "alpha": 0.8, "linewidths": 0}
        ax.scatter(*points[~flagged].T, color="grey", **style)
        causes = _causes(table)
        for number, cause in enumerate(sorted(set(causes[flagged]), reverse=True)):
            some, shade = flagged & (causes == cause), _SHADES[number % len(_SHADES)]
            ax.scatter(*points[some].T, color=shade, label=cause, **style)
        if flagged.any():
            ax.legend(fontsize=8)
        ax.set(xlabel="Leverage", ylabel="Squared residual / the median's")
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.set_title(f"{flagged.sum()} of {len(flagged)} samples flagged", size=10)
        open_frame(ax)
        shares = points / (ax.get_xlim()[1], ax.get_ylim()[1])
        worst = sorted(np.flatnonzero(flagged), key=lambda row: -np.hypot(*shares[row]))
        boxes: list[Any] = []
        for row in worst[:_MOST_NAMED]:
            name = label_text(table.index[row])
            boxes += _name(ax, name, points[row], shares[row, 0] > 0.5, boxes)
        self.figure_, self.ax_ = ax.figure, ax
        return self


def _causes(table: Any) -> Any:
    """Return what each sample would be flagged for."""
    if (blocks := table.attrs.get("unusual_blocks")) is None:
        return np.full(len(table), "Outlier")
    return np.array(
        [
            f"Unusual in {label_text(blocks[each])}"
            if each in blocks
            else "High leverage"
            for each in table.index
        ]
    )


def _name(
    ax: Any, name: str, point: Any, leftward: bool, taken: list[Any]
) -> list[Any]:
    """Write a name beside a point where there is room, and return the box it takes."""
    side, align = (-5, "right") if leftward else (5, "left")
    for rise in (0, 9, -9):
        text = ax.annotate(
            name,
            point,
            (side, rise),
            textcoords="offset points",
            size=8,
            ha=align,
            va="center",
        )
        text.set_in_layout(False)
        if not (box := text.get_window_extent()).count_overlaps(taken):
            return [box]
        text.remove()
    return []
