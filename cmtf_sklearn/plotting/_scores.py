"""The plot of the samples' scores."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._data.adapters import read_labels, unpack
from .._data.containers import as_dataset
from .._data.coupling import row_order
from .._data.labels.labels import Labels
from .._estimators.pipelines import model_and_input
from .._utils.support import Array
from ._common import (
    chosen_components,
    colour,
    label_text,
    legend_inches,
    make_axes,
    open_frame,
    side_legend,
)

# With more distinct numbers, a target is a quantity. More groups cannot be told apart.
_MOST_CODES, _MOST_GROUPS = 10, 36
_MARKERS = "os^Dv"


class ScoreDisplay:
    """The samples in the plane of two components, coloured by a target.

    Parameters
    ----------
    scores : array-like of shape (n_samples, n_components)
        As `transform` gives them.
    y : array-like of shape (n_samples,), optional
        Groups, or a quantity. Samples that lack it are grey.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes

    See Also
    --------
    LoadingDisplay : What the components stand for.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> model = CMTF(2).fit(data)
    >>> display = ScoreDisplay.from_estimator(model, data, ["ill", "well"] * 15)
    """

    def __init__(self, scores: Any, y: Any = None) -> None:
        self.scores = scores
        self.y = y

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any = None, **options: Any
    ) -> Self:
        """Plot the scores that a fitted model gives some samples.

        Parameters
        ----------
        estimator : CMTF or CMTFALS, or a Pipeline or search that holds one
            The fitted model.
        X : CoupledDataset, xarray.Dataset, DataFrame or array-like
            The samples.
        y : array-like of shape (n_samples,), optional
            A pandas Series is matched by label, if the samples have labels.
        **options
            Passed to `plot`.

        Returns
        -------
        ScoreDisplay
        """
        model, X = model_and_input(estimator, X, supervised=True)
        mode = model.sample_mode_
        labels = as_dataset(X, mode)._labelling.get(mode)
        rows = row_order("y", unpack("y", y), labels, mode, "value for the sample")
        y = y if rows is None else y.take(rows)
        return cls(np.asarray(model.transform(X)), y).plot(**options)

    def plot(self, *, components: Sequence[int] = (0, 1), ax: Any = None) -> Self:
        """Draw the samples.

        Parameters
        ----------
        components : pair of int, default=(0, 1)
            Those of the horizontal and the vertical axis.
        ax : matplotlib.axes.Axes, optional
            By default, a new figure.

        Returns
        -------
        ScoreDisplay
        """
        scores = np.asarray(self.scores, dtype=float)
        pair = chosen_components(components, np.ones(scores.shape[1], bool))
        if len(pair) != 2:
            raise ValueError(f"components must be a pair; got {components!r}.")
        target = read_labels(np.zeros(len(scores)) if self.y is None else self.y)
        if len(target) != len(scores):
            raise ValueError(f"y has {len(target)} values for {len(scores)} samples.")
        known, title = ~target.empty(), getattr(self.y, "name", None)
        target, title = target.take(known).plain(), title and label_text(title)
        groups = _groups(target)
        (ax,) = make_axes(ax, 1, (4.6 + legend_inches(groups or ["a scale"]), 4))
        points = scores[known][:, pair].T
        style = {
            "s": np.clip(6000 / len(scores), 3, 36),
            "linewidths": 0,
            "alpha": 0.85,
        }
        ax.scatter(*scores[~known][:, pair].T, color="lightgrey", **style)
        if groups is None:
            dots = ax.scatter(*points, c=target.values, **style)
            ax.figure.colorbar(dots, ax=ax, label=title, shrink=0.8)
        else:
            handles = [
                ax.scatter(
                    *points[:, members],
                    color=colour(number, len(groups)),
                    marker=_MARKERS[number % len(_MARKERS)],
                    **style,
                )
                for number, members in enumerate(groups.values())
            ]
            if self.y is not None and groups:
                side_legend(ax, handles, list(groups), title)
        ax.set(xlabel=f"Component {pair[0]}", ylabel=f"Component {pair[1]}")
        open_frame(ax)
        self.figure_, self.ax_ = ax.figure, ax
        return self


def _groups(target: Labels) -> dict[Any, Array] | None:
    """Return the members of each group, or None if the target is a quantity."""
    values, kind = target.shown(), target.values.dtype.kind
    names = list(dict.fromkeys(values))
    if kind == "f" or (kind in "iu" and len(names) > _MOST_CODES):
        return None
    if len(names) > _MOST_GROUPS:
        raise ValueError(
            f"y has {len(names)} groups, but only {_MOST_GROUPS} can be told apart. "
            "Merge some, or pass numbers."
        )
    names.sort(key=None if kind in "iu" else str)
    return {name: np.array([value == name for value in values]) for name in names}
