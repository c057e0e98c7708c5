"""What the displays share: making axes, choosing components, writing labels."""

import datetime
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._data.factors import CoupledFactors
from .._data.matching import STABLE
from .._utils.support import Array, import_extra

_MAX_CHARACTERS = 32
#: About the width of a character of a small label.
INCHES_PER_CHARACTER = 0.07


def make_axes(
    given: Any, count: int, size: tuple[float, float], columns: int | None = None
) -> Array:
    """Return the user's axes as a flat array, or a new figure's in rows."""
    if given is None:
        pyplot, columns = (
            import_extra("matplotlib.pyplot", "Plotting"),
            columns or count,
        )
        figure = pyplot.figure(figsize=size, layout="constrained")
        rows = math.ceil(count / columns)
        given = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    axes = np.ravel(given)
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
    return axes


def chosen_components(given: Any, alive: Array) -> list[int]:
    """Return the components that a user asks for; by default, the living ones."""
    if given is None:
        return np.flatnonzero(alive | ~alive.any()).tolist()
    chosen = [given] if isinstance(given, Integral) else list(given)
    if not chosen or not all(
        isinstance(n, Integral) and n in range(len(alive)) for n in chosen
    ):
        raise ValueError(
            f"components must be numbers from 0 to {len(alive) - 1}; got {given!r}."
        )
    return list(map(int, chosen))


def unstable_components(stability: Any, count: int) -> Array:
    """Return True for the components whose stability is given, and too low."""
    if stability is None:
        return np.zeros(count, bool)
    values = np.asarray(stability)
    is_valid = values.dtype.kind in "fi" and ((values >= 0) & (values <= 1)).all()
    if values.shape != (count,) or not is_valid:
        raise ValueError(
            f"stability must have a number from 0 to 1 for each of the {count} "
            "components. Pass what component_stability gave for this fit."
        )
    return values < STABLE


def interval_ends(
    intervals: Any, mode: str, factor: Array, signs: Array
) -> tuple[Array, Array] | None:
    """Return the ends around a factor that is drawn with some signs, if it has any."""
    if intervals is None or mode not in intervals.low:
        return None
    low, high = intervals.low[mode], intervals.high[mode]
    if low.shape != factor.shape or (low > factor).any() or (high < factor).any():
        raise ValueError(
            f"The intervals do not lie around the factor of mode {mode!r}. Pass those "
            "that factor_intervals gave for this fit."
        )
    return np.where(signs > 0, low, -high), np.where(signs > 0, high, -low)


def colour(number: int, count: int) -> Any:
    """Return a colour that no other of so many has."""
    maps = import_extra("matplotlib", "Plotting").colormaps
    return f"C{number}" if count <= 10 else maps["turbo"]((number + 0.5) / count)


def integer_ticks(axis: Any, most: int = 10) -> None:
    """Put an axis's ticks on whole numbers only."""
    ticker = import_extra("matplotlib.ticker", "Plotting")
    axis.set_major_locator(ticker.MaxNLocator(most, integer=True, min_n_ticks=1))


def open_frame(ax: Any) -> None:
    """Remove the lines above and to the right of a plot."""
    ax.spines[["top", "right"]].set_visible(False)


def side_legend(
    ax: Any, handles: Sequence[Any], names: Sequence[Any], title: str | None = None
) -> None:
    """Put a legend beside a plot, where it hides nothing."""
    # Named afterwards: some versions leave out a label that starts with an underscore.
    legend = ax.legend(
        handles,
        ["name"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        title=title,
        ncols=math.ceil(len(names) / 12),
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(label_text(name))


def legend_inches(names: Iterable[Any]) -> float:
    """Estimate the width that `side_legend` takes."""
    lengths = [len(label_text(name)) for name in names]
    return (0.7 + 0.075 * max(lengths)) * math.ceil(len(lengths) / 12)


def row_texts(model: CoupledFactors, mode: str, rows: Array) -> list[str]:
    """Write the labels of some rows of a factor."""
    return [label_text(label) for label in model._rows(mode).take(rows).shown()]


def label_text(label: Any) -> str:
    """Write a label on one short line, keeping both ends of a long one."""
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        label = label.date()
    parts = label if isinstance(label, tuple) else [label]
    text = " ".join(", ".join(map(str, parts)).split())
    if len(text) > _MAX_CHARACTERS:
        half = _MAX_CHARACTERS // 2
        text = f"{text[:half]}…{text[1 - half :]}"
    return text.replace("$", r"\$")  # or Matplotlib reads it as a formula
