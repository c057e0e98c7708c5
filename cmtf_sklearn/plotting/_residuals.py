"""The plot of where a model misfits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._data.adapters import read_labels
from .._data.labels.labels import Labels
from .._estimators.pipelines import model_and_input
from .._predict.new_samples.residuals import squared_residuals
from .._utils.limits import check_dense_size
from .._utils.nearest import check_known
from .._utils.support import Array, import_extra
from ._common import label_text, make_axes, open_frame

_MAX_BARS, _MAX_NAMED = 45, 5
_INCHES_PER_LABEL = 0.15


class ResidualDisplay:
    """The root mean square residual over the samples, for each feature of a block.

    A good model leaves an even level, or one that follows the signal. A ridge, an edge
    or a lone peak shows cells that it cannot describe, such as scatter, a faulty
    channel, or removed cells that are stored as zeros.

    Parameters
    ----------
    residuals : ndarray of one or two axes
        In the block's own units, and NaN where nothing is observed.
    labels : mapping of str to array-like
        The name and the labels of each of these axes.
    block : str, optional
        The name of the block, for the title.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes

    See Also
    --------
    OutlierDisplay : The residual of each sample.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(random_state=0)
    >>> display = ResidualDisplay.from_estimator(CMTF(3).fit(data), data, block="X")
    >>> display.residuals.shape
    (30, 40)
    """

    def __init__(
        self, residuals: Array, labels: Mapping[str, Any], *, block: str | None = None
    ) -> None:
        self.residuals = residuals
        self.labels = labels
        self.block = block

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, block: str | None = None, ax: Any = None
    ) -> Self:
        """Plot the residuals of some samples, each at its own scores.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model. The residuals are in the units that it sees.
        X : CoupledDataset, xarray.Dataset, MuData, DataFrame or array-like
            The samples, of the fit or new. Sparse blocks stay sparse.
        block : str, optional
            By default, the first that has the samples. Of more than two other modes,
            the map shows the two longest.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        ResidualDisplay
        """
        import_extra("matplotlib.pyplot", "Plotting")
        model, X = model_and_input(estimator, X)
        aligned = model._aligned(X)[0]
        placement = model._placed(aligned)
        data, samples = placement.data, placement.samples
        if block in model.weights_ and block not in data.blocks:
            raise ValueError(f"X lacks block {block!r}, so it has no residuals there.")
        name = _chosen_block(block, aligned._axes, samples.blocks_with_a_say(data))
        sizes = data._sizes
        features = [m for m in aligned._axes[name] if m != data.sample_mode]
        # The longest comes first, since a map takes a pass for each index of the other.
        longest = sorted(range(len(features)), key=lambda n: -sizes[features[n]])[:2]
        modes = [features[n] for n in longest]
        check_dense_size(
            f"A map of block {name!r}", [sizes[m] for m in modes], "Show another block."
        )
        axes = [data.modes[name].index(modes[0])]
        axes += [
            a
            for a, m in enumerate(data.modes[name])
            if [m] == modes[1:] and a != axes[0]
        ][:1]
        squares = squared_residuals(placement, name, axes)
        if np.isnan(squares).all():
            raise ValueError(
                f"Block {name!r} has no observed entry, and so no residual."
            )
        residuals = model._block_units[name] * np.sqrt(squares)
        if longest != sorted(longest):
            residuals, modes = residuals.T, modes[::-1]
        labels = [data._rows(mode).plain().values for mode in modes]
        if len(set(modes)) < len(modes):
            modes[1] += " (again)"
        return cls(residuals, dict(zip(modes, labels, strict=True)), block=name).plot(
            ax=ax
        )

    def plot(self, *, ax: Any = None) -> Self:
        """Draw a map for two axes, and else bars or a line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        ResidualDisplay
        """
        residuals = np.asarray(self.residuals, float)
        labels = [read_labels(each) for each in self.labels.values()]
        if residuals.ndim > 2 or residuals.shape != tuple(map(len, labels)):
            raise ValueError(
                f"residuals has the shape {residuals.shape}, but needs one or two "
                "axes, with a label for each index."
            )
        is_map = residuals.ndim == 2
        (self.ax_,) = make_axes(ax, 1, (7.5, 5.5) if is_map else (8, 4))
        self.figure_, names = self.ax_.figure, [label_text(m) for m in self.labels]
        orders = [_order(each) for each in labels]
        residuals = residuals[np.ix_(*orders)]
        labels = [each.take(order) for each, order in zip(labels, orders, strict=True)]
        if is_map:
            self._draw_map(residuals, *labels)
            self.ax_.set(ylabel=names[0], xlabel=names[1])
        else:
            self._draw_features(residuals, labels[0])
            self.ax_.set(xlabel=names[0], ylabel="Root mean square residual")
        if self.block is not None:
            self.ax_.set_title(f"Residuals of {label_text(self.block)}", size=10)
        return self

    def _draw_map(self, residuals: Array, rows: Labels, columns: Labels) -> None:
        colours = import_extra("matplotlib", "Plotting").colormaps["viridis"]
        # By the root, or a few wild cells would leave all others in the dark.
        norm = import_extra("matplotlib.colors", "Plotting").PowerNorm(0.5, vmin=0)
        image = self.ax_.imshow(
            residuals,
            cmap=colours.with_extremes(bad="lightgrey"),
            norm=norm,
            aspect="auto",
            origin="upper" if rows.coordinates() is None else "lower",
            interpolation="nearest",
        )
        self.figure_.colorbar(image, ax=self.ax_, label="Root mean square residual")
        _name_ticks(self.ax_.yaxis, rows)
        _name_ticks(self.ax_.xaxis, columns, rotation=90)

    def _draw_features(self, residuals: Array, labels: Labels) -> None:
        ax, places = self.ax_, np.arange(len(residuals))
        if len(residuals) <= _MAX_BARS:
            ax.bar(places, residuals)
        elif labels.coordinates() is not None and not np.array_equal(
            labels.values, places
        ):
            ax.plot(places, residuals)
        else:  # too many to name, and in no order
            ax.plot(places, residuals, ".", markersize=3)
            worst = np.argsort(-np.nan_to_num(residuals))[:_MAX_NAMED]
            for place, text in zip(worst, _texts(labels, worst), strict=True):
                point = place, residuals[place]
                ax.annotate(text, point, (3, 2), textcoords="offset points", size=8)
        _name_ticks(ax.xaxis, labels, rotation=90)
        ax.set_ylim(bottom=0)
        open_frame(ax)


def _chosen_block(block: Any, modes: Mapping[str, Any], usable: Sequence[str]) -> str:
    if block is None:
        return next(name for name in modes if name in usable)
    check_known([block], modes, "block")
    if block not in usable:
        raise ValueError(
            f"Block {block!r} does not have the sample mode exactly once, so it has no "
            f"residuals over the samples. Choose one of {list(usable)}."
        )
    return str(block)


def _order(labels: Labels) -> Array:
    """Return the rising order of numbers and dates, and else the given one."""
    coordinates = labels.coordinates()
    return np.arange(len(labels)) if coordinates is None else np.argsort(coordinates)


def _texts(labels: Labels, places: Array) -> list[str]:
    """Write some labels, with as many digits as it takes to tell all of them apart."""
    numbers = [each for each in labels.shown() if isinstance(each, float)]
    for digits in range(6, 18):
        if len({f"{each:.{digits}g}" for each in numbers}) == len(numbers):
            break
    return [
        f"{each:.{digits}g}" if isinstance(each, float) else label_text(each)
        for each in labels.take(places).shown()
    ]


def _name_ticks(axis: Any, labels: Labels, **style: Any) -> None:
    """Write as many labels as there is room for."""
    box = axis.axes.bbox
    pixels = box.width if axis.axis_name == "x" else box.height
    most = max(pixels / axis.figure.dpi // _INCHES_PER_LABEL, 1)
    places = np.arange(0, len(labels), math.ceil(len(labels) / most))
    axis.set_ticks(places, _texts(labels, places), size=8, **style)
