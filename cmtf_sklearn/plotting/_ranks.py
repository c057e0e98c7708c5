"""The plot of a comparison of ranks."""

from collections.abc import Iterable
from typing import Any, Self

from .._utils.support import import_extra
from ..model_selection import RankSelection, select_rank
from ._common import integer_ticks, legend_inches, make_axes, side_legend


class RankCurveDisplay:
    """Held-out score, stability and R2 by block against the rank.

    Parameters
    ----------
    selection : RankSelection
        The result of `model_selection.select_rank`.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    axes_ : ndarray of matplotlib.axes.Axes
        Those of the score, the stability and R2.

    See Also
    --------
    cmtf_sklearn.model_selection.select_rank : The comparison that it draws.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> display = RankCurveDisplay.from_estimator(
    ...     CMTF(), data, [1, 2, 3], cv=3, random_state=0
    ... )
    >>> display.selection.elbow_rank
    2
    """

    def __init__(self, selection: RankSelection) -> None:
        self.selection = selection

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        ranks: Iterable[int],
        *,
        axes: Any = None,
        **options: Any,
    ) -> Self:
        """Run `model_selection.select_rank` and plot its result.

        Parameters
        ----------
        estimator, X, ranks
            As in `select_rank`.
        axes : array-like of 3 matplotlib.axes.Axes, optional
            By default, a new figure.
        **options
            Passed to `select_rank`.

        Returns
        -------
        RankCurveDisplay
        """
        import_extra("matplotlib.pyplot", "Plotting")  # fail before the fits, not after
        return cls(select_rank(estimator, X, ranks, **options)).plot(axes=axes)

    def plot(self, *, axes: Any = None) -> Self:
        """Draw the three curves, and mark the recommended rank and the elbow.

        Parameters
        ----------
        axes : array-like of 3 matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        RankCurveDisplay
        """
        found = self.selection
        size = (10.5 + legend_inches(found.r2), 3.4)
        self.axes_ = score, stability, r2 = make_axes(axes, 3, size)
        self.figure_ = score.figure
        style = {"marker": "o", "markersize": 4}

        score.errorbar(
            found.ranks,
            found.mean_score,
            found.standard_error,
            color="black",
            capsize=3,
            **style,
        )
        score.set_ylabel("Held-out score ± standard error")
        stability.plot(found.ranks, found.stability, color="black", **style)
        stability.set(ylabel="Factor match across starts", ylim=(-0.05, 1.05))
        lines = [
            r2.plot(found.ranks, values, **style)[0] for values in found.r2.values()
        ]
        r2.set_ylabel("R² on all the data")
        side_legend(r2, lines, list(found.r2))

        for ax in self.axes_:
            ax.axvline(found.recommended_rank, color="grey", linestyle="--", zorder=0)
            if found.elbow_rank:
                ax.axvline(
                    found.elbow_rank, color="C3", linestyle=":", linewidth=2, zorder=0
                )
            ax.set_xlabel("Number of components")
            integer_ticks(ax.xaxis)
        elbow = (
            f"Elbow (dotted): {found.elbow_rank}" if found.elbow_rank else "No elbow"
        )
        score.set_title(f"Recommended rank: {found.recommended_rank}\n{elbow}", size=10)
        stable = found.largest_stable_rank or "none"
        stability.set_title(f"Largest stable rank: {stable}", size=10)
        return self
