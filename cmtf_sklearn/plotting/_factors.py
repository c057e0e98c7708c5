"""The plot of labelled factors."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from .._core.support import Array
from .._data.factors import CoupledFactors
from ._common import fitted_model, integer_ticks, label_text, make_axes

_MAX_LABELS = 45
_INCHES_PER_LABEL = 0.15


class FactorDisplay:
    """A heat map of each mode's factor: a row per label, a column per component.

    Parameters
    ----------
    decomposition : CoupledFactors
        The model to show.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    axes_ : ndarray of matplotlib.axes.Axes
        One for each mode shown.
    """

    def __init__(self, decomposition: CoupledFactors) -> None:
        self.decomposition = decomposition

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        modes: str | Sequence[str] | None = None,
        top: int | None = None,
        axes: Any = None,
    ) -> Self:
        """Plot the factors of a fitted model.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        modes, top, axes
            As in `plot`.

        Returns
        -------
        FactorDisplay
        """
        display = cls(fitted_model(estimator).decomposition_)
        return display.plot(modes=modes, top=top, axes=axes)

    def plot(
        self,
        *,
        modes: str | Sequence[str] | None = None,
        top: int | None = None,
        axes: Any = None,
    ) -> Self:
        """Draw the heat maps.

        Parameters
        ----------
        modes : str or list of str, optional
            The modes to show; by default, all.
        top : int, optional
            Show only this many rows of a longer mode: the components take turns
            to pick their largest loading. By default all rows are shown, with
            as many labels as fit.
        axes : array-like of matplotlib.axes.Axes, optional
            One for each mode. By default, a new figure.

        Returns
        -------
        FactorDisplay
        """
        factors = self.decomposition.factors
        modes = [modes] if isinstance(modes, str) else list(modes or factors)
        if unknown := [mode for mode in modes if mode not in factors]:
            raise ValueError(
                f"Unknown mode {unknown[0]!r}; the modes are {list(factors)}."
            )
        if top is not None:
            check_scalar(top, "top", Integral, min_val=1)
        rows = {mode: _strongest_rows(factors[mode], top) for mode in modes}
        self.axes_ = make_axes(axes, len(rows), self._figure_size(rows))
        self.figure_ = self.axes_[0].figure
        for ax, (mode, shown) in zip(self.axes_, rows.items(), strict=True):
            self._draw(ax, mode, shown)
        return self

    def _labels(self, mode: str, rows: Array) -> list[str]:
        model = self.decomposition
        shown = model._labels(mode).take(rows).shown() if mode in model.labels else rows
        return [label_text(label) for label in shown]

    def _figure_size(self, rows: dict[str, Array]) -> tuple[float, float]:
        characters = sum(
            max(
                map(
                    len,
                    self._labels(mode, shown[:: math.ceil(len(shown) / _MAX_LABELS)]),
                )
            )
            for mode, shown in rows.items()
        )
        panel = 1.2 + np.clip(0.25 * self.decomposition.n_components, 1.5, 4)
        lines = min(max(map(len, rows.values())), _MAX_LABELS)
        return panel * len(rows) + 0.07 * characters, 1.6 + _INCHES_PER_LABEL * max(
            lines, 8
        )

    def _draw(self, ax: Any, mode: str, rows: Array) -> None:
        factor = self.decomposition.factors[mode]
        limit = abs(factor).max() or 1
        image = ax.imshow(
            factor[rows],
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            interpolation="nearest",
        )
        bar = ax.figure.colorbar(image, ax=ax, shrink=0.6, aspect=25)
        bar.ax.tick_params(labelsize=8)

        inches = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
        step = math.ceil(len(rows) / max(inches // (0.85 * _INCHES_PER_LABEL), 1))
        ax.set_yticks(
            range(0, len(rows), step), self._labels(mode, rows[::step]), size=8
        )
        notes = []
        if len(rows) < len(factor):
            notes.append(f"top {len(rows):,} of {len(factor):,}")
        if step > 1:
            notes.append(f"1 label in {step:,} shown")
        ax.set_title("\n".join([label_text(mode), *notes]), size=10)
        ax.set_xlabel("Component")
        integer_ticks(ax.xaxis)


def _strongest_rows(factor: Array, top: int | None) -> Array:
    """Return the rows to show, grouped by the component that picked them."""
    if top is None or top >= len(factor):
        return np.arange(len(factor))
    pickers: dict[int, int] = {}
    for turn in np.argsort(-abs(factor), axis=0)[:top]:
        for component, row in enumerate(turn):
            pickers.setdefault(row, component)
    return np.array(sorted(list(pickers)[:top], key=pickers.__getitem__))
