"""What a table says, once it is read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._utils.support import Array
from ..labels.joining import Axis


@dataclass
class Cells:
    """A table's axes, and its values: a vector if long, a matrix if wide."""

    axes: list[Axis]
    values: Array
    #: Only if long: for each axis, the position of each row's label.
    codes: list[Array] = field(default_factory=list)
    #: Only if long, and if it has any: the weight of each row.
    weights: Array | None = None

    def describe(self, entry: Any) -> str:
        """Name the cell of the n-th value by its labels."""
        if self.codes:
            cell = [codes[entry] for codes in self.codes]
        else:
            cell = list(np.unravel_index(entry, self.values.shape))
        labels = (
            f"{axis.mode}={axis.labels.take([position]).shown()[0]!r}"
            for axis, position in zip(self.axes, cell, strict=True)
        )
        return f"({', '.join(labels)})"


class NoRowsError(ValueError):
    """A table, or a partition of one, is empty."""


def refuse_no_rows(name: str, kept: Array) -> None:
    """Raise if nothing of a table is kept."""
    if not kept.any():
        raise NoRowsError(
            f"Block {name!r} has no labelled values. Leave the table out."
        )
