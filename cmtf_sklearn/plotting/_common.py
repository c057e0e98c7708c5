"""What the displays share: finding the model, making axes, writing labels."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._core.support import Array, import_extra

_MAX_CHARACTERS = 32


def fitted_model(estimator: Any) -> Any:
    """Return the factorization that an estimator is, or holds as a step."""
    check_is_fitted(estimator)
    pending = [estimator]
    while pending:
        model = pending.pop()
        if hasattr(model, "decomposition_"):
            return model
        if isinstance(model, Pipeline):
            pending.extend(step for _, step in model.steps)
        elif hasattr(model, "best_estimator_"):
            pending.append(model.best_estimator_)
    raise TypeError(
        "estimator must be a fitted CMTF or CMTFALS, or a Pipeline or search that "
        f"holds one; got {type(estimator).__name__}."
    )


def make_axes(given: Any, count: int, size: tuple[float, float]) -> Array:
    """Return the user's axes as a flat array, or a new figure's in a row."""
    if given is None:
        pyplot = import_extra("matplotlib.pyplot", "Plotting")
        _, given = pyplot.subplots(1, count, figsize=size, layout="constrained")
    axes = np.ravel(given)
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
    return axes


def integer_ticks(axis: Any, most: int = 10) -> None:
    """Put an axis's ticks on whole numbers only."""
    ticker = import_extra("matplotlib.ticker", "Plotting")
    axis.set_major_locator(ticker.MaxNLocator(most, integer=True, min_n_ticks=1))


def block_legend(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Name the blocks beside a plot, where the legend hides nothing."""
    # Named afterwards: some versions leave out a label that starts with an underscore.
    legend = ax.legend(
        handles,
        ["block"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(label_text(name))


def legend_inches(names: Iterable[str]) -> float:
    """Estimate the width that `block_legend` takes."""
    return 0.7 + 0.075 * max(len(label_text(name)) for name in names)


def label_text(label: Any) -> str:
    """Write a label on one short line, keeping both ends of a long one."""
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        label = label.date()
    text = " ".join(str(label).split())
    if len(text) > _MAX_CHARACTERS:
        half = _MAX_CHARACTERS // 2
        text = f"{text[:half]}…{text[1 - half :]}"
    return text.replace("$", r"\$")  # or Matplotlib reads it as a formula
