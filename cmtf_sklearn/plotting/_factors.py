"""The plot of labelled factors."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from .._data.factors import CoupledFactors
from .._data.labels.labels import in_common_unit
from .._estimators.parameters import check_choice
from .._estimators.pipelines import fitted_model
from .._utils.nearest import check_known
from .._utils.support import Array, import_extra
from ._common import (
    INCHES_PER_CHARACTER,
    chosen_components,
    colour,
    interval_ends,
    label_text,
    legend_inches,
    make_axes,
    open_frame,
    row_texts,
    side_legend,
    unstable_components,
)
from ._directions import drawn_signs

_MAX_LABELS, _MAX_PROFILES = 45, 30
_INCHES_PER_LABEL = 0.15


class FactorDisplay:
    """Each mode's factor, as lines over its coordinates or as a heat map.

    A varying mode also shows the profiles of up to 30 samples, as faint lines.

    A tensor's sign is drawn in its features, so that a positive loading is that of a
    feature which rises with the score. They are its longest mode that is not labelled
    by numbers or dates. Another mode that is mostly negative is drawn negated.

    Parameters
    ----------
    decomposition : CoupledFactors
        The model to show.
    sample_mode : str, optional
        The mode of the scores, whose whole numbers are ids. Without it, all loadings
        are drawn with the signs that the model has.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    axes_ : ndarray of matplotlib.axes.Axes
        One for each mode shown.

    See Also
    --------
    LoadingDisplay : The largest loadings of one mode, as bars.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> len(FactorDisplay.from_estimator(model).axes_)  # one for each mode
    4
    """

    def __init__(
        self, decomposition: CoupledFactors, *, sample_mode: str | None = None
    ) -> None:
        self.decomposition = decomposition
        self.sample_mode = sample_mode

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        modes: str | Sequence[str] | None = None,
        top: int | None = None,
        axes: Any = None,
        **options: Any,
    ) -> Self:
        """Plot the factors of a fitted model.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        modes, top, axes, **options
            Passed to `plot`.

        Returns
        -------
        FactorDisplay
        """
        model = fitted_model(estimator, supervised=True)
        display = cls(model.decomposition_, sample_mode=model.sample_mode_)
        return display.plot(modes=modes, top=top, axes=axes, **options)

    def plot(
        self,
        *,
        modes: str | Sequence[str] | None = None,
        kind: str = "auto",
        components: int | Sequence[int] | None = None,
        intervals: Any = None,
        stability: Any = None,
        top: int | None = None,
        axes: Any = None,
    ) -> Self:
        """Draw the factors.

        Parameters
        ----------
        modes : str or list of str, optional
            The modes to show; by default, all.
        kind : {"auto", "line", "heatmap"}, default="auto"
            "auto" draws lines for modes that are labelled by numbers or dates,
            unless `top` is given.
        components : int or list of int, optional
            By default, the living ones.
        intervals : FactorIntervals, optional
            Drawn as bands around the lines. `LoadingDisplay` shows them on bars.
        stability : array-like of shape (n_components,), optional
            From `inspection.component_stability`. A component under 0.9 gets a dashed
            line, and a star beside its number.
        top : int, optional
            Show only this many rows of a heat map: the components take turns to
            pick their largest loading. By default all rows are shown, with as many
            labels as fit.
        axes : array-like of matplotlib.axes.Axes, optional
            One for each mode. By default, a new figure.

        Returns
        -------
        FactorDisplay
        """
        model = self.decomposition
        modes = [modes] if isinstance(modes, str) else list(modes or model.factors)
        check_known(modes, model.factors, "mode")
        check_choice(kind, "kind", ["auto", "line", "heatmap"])
        if top is not None:
            check_scalar(top, "top", Integral, min_val=1)
        columns = chosen_components(components, model._alive)
        is_unstable = unstable_components(stability, model.n_components)
        names = [f"{n}*" if is_unstable[n] else str(n) for n in columns]
        title = "Component (* unstable)" if is_unstable[columns].any() else "Component"
        signs = drawn_signs(model, self.sample_mode, self._features)
        drawn = {m: model.factors[m] * signs[m] for m in modes}
        ends = {
            m: interval_ends(intervals, m, model.factors[m], signs[m]) for m in modes
        }
        automatic = kind == "auto" and top is None
        lines = [m for m in ends if kind == "line" or (automatic and self._is_axis(m))]
        rows = {
            mode: _strongest_rows(model.factors[mode][:, columns], top)
            for mode in ends
            if mode not in lines
        }
        self.axes_ = make_axes(axes, len(ends), self._size(rows, lines, columns))
        self.figure_ = self.axes_[0].figure
        for ax, mode in zip(self.axes_, ends, strict=True):
            if mode in rows:
                self._draw_map(ax, mode, drawn[mode][:, columns], rows[mode])
                # With stars, every number is written.
                step = 1 if is_unstable[columns].any() else math.ceil(len(columns) / 10)
                ax.set_xticks(range(0, len(columns), step), names[::step])
                ax.tick_params("x", labelrotation=90 if len(names[::step]) > 10 else 0)
                ax.set_xlabel(title)
                continue
            handles = self._draw_lines(ax, mode, drawn[mode], columns, ends[mode])
            for handle, column in zip(handles, columns, strict=True):
                handle.set_linestyle("--" if is_unstable[column] else "-")
            if rows and axes is None:  # a heat map may have made the figure tall
                ax.set(box_aspect=0.8, anchor="N")
            if mode == lines[-1]:
                side_legend(ax, handles, names, title.replace(" (", "\n("))
        return self

    def _features(self, modes: list[str]) -> str:
        return max(
            modes, key=lambda m: (not self._is_axis(m), self.decomposition._size(m))
        )

    def _is_axis(self, mode: str) -> bool:
        """Tell whether a mode's labels are coordinates."""
        labels = self.decomposition._rows(mode).plain()
        ids = mode == self.sample_mode and labels.values.dtype.kind in "iu"
        if mode in self.decomposition._profiles:
            return True
        return not (labels.numbered or ids or labels.coordinates() is None)

    def _size(
        self, rows: dict[str, Array], lines: list[str], columns: list[int]
    ) -> tuple[float, float]:
        width = 4.2 * len(lines) + (legend_inches(columns) + 0.3 if lines else 0)
        for mode, shown in rows.items():
            some = shown[:: math.ceil(len(shown) / _MAX_LABELS)]
            characters = max(map(len, row_texts(self.decomposition, mode, some)))
            width += 1.2 + min(max(0.25 * len(columns), 1.5), 4)
            width += INCHES_PER_CHARACTER * characters
        count = min(max(map(len, rows.values()), default=0), _MAX_LABELS)
        return width, 1.6 + _INCHES_PER_LABEL * max(count, 11 if lines else 8)

    def _draw_lines(
        self,
        ax: Any,
        mode: str,
        factor: Array,
        columns: list[int],
        ends: tuple[Array, Array] | None,
    ) -> list[Any]:
        model, handles = self.decomposition, []
        labels = model._rows(mode).as_points()
        if (coordinates := labels.coordinates()) is None:
            order = np.arange(len(labels))
            x: Any = order
            some = order[:: math.ceil(len(order) / 20)]
            ax.set_xticks(some, row_texts(model, mode, some), rotation=90, size=8)
        else:
            order = np.argsort(coordinates)
            x = labels.values[order]
            if x.dtype.kind == "m":
                x = in_common_unit(x) / np.timedelta64(1, "D")
                ax.set_xlabel("Days")
        for number, column in enumerate(columns):
            style = {"color": colour(number, len(columns))}
            marker = "o" if len(x) <= 30 else None
            values = factor[order, column]
            if mode in model._profiles:
                each = model._profiles[mode][1]
                some = each[:: math.ceil(len(each) / _MAX_PROFILES), order, column]
                ax.plot(x, some.T, alpha=0.25, linewidth=0.7, **style)
            handles += ax.plot(x, values, marker=marker, markersize=3, **style)
            if ends:
                low, high = (end[order, column] for end in ends)
                ax.fill_between(x, low, high, alpha=0.2, linewidth=0, **style)
        if x.dtype.kind in "MO":
            dates = import_extra("matplotlib.dates", "Plotting")
            locator = dates.AutoDateLocator(minticks=2, maxticks=5)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.grid(axis="y", alpha=0.25)
        ax.set_title(label_text(mode), size=10)
        ax.set_ylabel("Loading")
        open_frame(ax)
        return handles

    def _draw_map(self, ax: Any, mode: str, factor: Array, rows: Array) -> None:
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
        texts = row_texts(self.decomposition, mode, rows[::step])
        ax.set_yticks(range(0, len(rows), step), texts, size=8)
        notes = []
        if len(rows) < len(factor):
            notes.append(f"top {len(rows):,} of {len(factor):,}")
        if step > 1:
            notes.append(f"1 label in {step:,} shown")
        ax.set_title("\n".join([label_text(mode), *notes]), size=10)


def _strongest_rows(factor: Array, top: int | None) -> Array:
    """Return the rows to show, grouped by the component that picked them."""
    if top is None or top >= len(factor):
        return np.arange(len(factor))
    pickers: dict[int, int] = {}
    for turn in np.argsort(-abs(factor), axis=0)[:top]:
        for component, row in enumerate(turn):
            pickers.setdefault(row, component)
    return np.array(sorted(list(pickers)[:top], key=pickers.__getitem__))
