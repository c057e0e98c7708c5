"""The plot of each component's largest loadings."""

import math
from collections.abc import Mapping, Sequence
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
from ._directions import drawn_signs

# The two ends of the heat maps' colours.
_POSITIVE, _NEGATIVE = "#d6604d", "#4393c3"
# Loadings mean little in a block of which their component explains less than this.
_IDLE = 0.01


class LoadingDisplay:
    """Bars of the largest loadings in one mode, with a panel for each component.

    A positive bar is that of a feature which rises with the score, unless a tensor's
    other modes have loadings of both signs. Under each panel is the share of the block
    that its component explains. Where that is under 1%, the bars are pale.

    Parameters
    ----------
    decomposition : CoupledFactors
        The model to show.
    sample_mode : str, optional
        The mode of the scores. Without it, the bars have the signs that the model has.
    component_r2 : mapping of str to array-like of shape (n_components,), optional
        The shares by block, as in an estimator's `component_r2_`.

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

    def __init__(
        self,
        decomposition: CoupledFactors,
        *,
        sample_mode: str | None = None,
        component_r2: Mapping[str, Any] | None = None,
    ) -> None:
        self.decomposition = decomposition
        self.sample_mode = sample_mode
        self.component_r2 = component_r2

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
        model = fitted_model(estimator, supervised=True)
        # A supervised estimator shows some of the components of its factorization.
        whole, chosen = (
            getattr(model, "estimator_", model),
            getattr(model, "_chosen", ...),
        )
        shares = {
            n: r2[chosen] for n, r2 in getattr(whole, "component_r2_", {}).items()
        }
        display = cls(
            model.decomposition_, sample_mode=model.sample_mode_, component_r2=shares
        )
        return display.plot(mode, **options)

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
        signs = drawn_signs(
            model, self.sample_mode, lambda free: mode if mode in free else free[0]
        )[mode]
        factor = model.factors[mode] * signs
        chosen = chosen_components(components, model._alive)
        is_unstable = unstable_components(stability, model.n_components)
        ends = interval_ends(intervals, mode, model.factors[mode], signs)
        shown = []
        for values in factor.T[chosen]:
            rows = np.argsort(-abs(values), kind="stable")[:top]
            shown.append(rows[np.argsort(values[rows])])
        texts = [row_texts(model, mode, rows) for rows in shown]
        width = 2.3 + INCHES_PER_CHARACTER * max(len(t) for each in texts for t in each)
        lines = math.ceil(len(chosen) / max(14 // width, 1))
        columns = math.ceil(len(chosen) / lines)
        size = width * columns, (1.15 + 0.18 * len(shown[0])) * lines
        self.axes_ = make_axes(axes, len(chosen), size, columns)
        self.figure_ = self.axes_[0].figure
        for ax, column, rows, names in zip(
            self.axes_, chosen, shown, texts, strict=True
        ):
            values, shares = factor[rows, column], self._shares(mode, column)
            is_idle = max(shares.values(), default=1) < _IDLE
            ax.barh(
                range(len(rows)),
                values,
                xerr=ends and [abs(end[rows, column] - values) for end in ends],
                color=np.where(values < 0, _NEGATIVE, _POSITIVE),
                alpha=0.3 if is_unstable[column] or is_idle else None,
                error_kw={"linewidth": 0.9},
            )
            ax.axvline(0, color="black", linewidth=0.8)
            ax.set_yticks(range(len(rows)), names, size=8)
            title = f"Component {column}"
            if is_unstable[column]:
                title += f": unstable ({np.asarray(stability)[column]:.2f})"
            ax.set_title(title, size=10)
            notes = [f"{share:.1%} of {label_text(n)}" for n, share in shares.items()]
            ax.set_xlabel("\n".join([f"Loading of {label_text(mode)}", *notes]))
            ax.locator_params("x", nbins=4)  # More would overlap in a narrow panel.
            ax.set_ylim(-0.7, len(rows) - 0.3)
            open_frame(ax)
        return self

    def _shares(self, mode: str, column: int) -> dict[str, float]:
        """Return a component's share of each block that has a mode."""
        return {
            name: float(shares[column])
            for name, shares in (self.component_r2 or {}).items()
            if mode in self.decomposition.modes[name]
        }
