"""What an adapter does: recognise one foreign container, read it, and give it back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..._utils.support import Array, Modes
from ..labels.labels import Labels
from ..storage import Storage

#: The name of the block that a single array or table is, and of its first mode.
ONLY_BLOCK, FIRST_MODE = "block0", "sample"


@dataclass(frozen=True)
class Piece:
    """One array or table, taken out of its container and not yet checked."""

    #: Anything that a `Storage` takes.
    values: Any
    #: The labels of each axis, None for one that has none. Empty if none has any.
    axes: Sequence[Labels | None] = ()
    #: The name of each axis, if the container has such names.
    dims: tuple[str, ...] | None = None
    #: The axis along which runs of unequal length were padded, if any were.
    padded_axis: int | None = None


@dataclass(frozen=True)
class Contents:
    """A dataset, as an adapter needs it in order to give it back."""

    storages: Mapping[str, Storage]
    modes: Modes
    labels: Mapping[str, Labels] = field(default_factory=dict)
    sample_mode: str = FIRST_MODE

    @property
    def only(self) -> Storage:
        """The one block."""
        (storage,) = self.storages.values()
        return storage

    @property
    def only_axes(self) -> list[Labels | None]:
        """The labels of the one block's axes."""
        return [self.labels.get(mode) for mode in self.modes[self.only.name]]


class Adapter:
    """The base of all adapters. It has no state, and imports its library on use."""

    #: Fitted estimators store it, so it never changes.
    name: ClassVar[str]
    #: Whether scikit-learn knows it as a table, whose columns are the features.
    is_table: ClassVar[bool] = False

    def recognises(self, value: Any) -> bool:
        """Tell whether a value is this container, without importing its library."""
        raise NotImplementedError

    def is_splittable(self, value: Any) -> bool:
        """Tell whether scikit-learn can split it by sample."""
        return self.is_table

    def is_plain(self, value: Any) -> bool:
        """Tell whether scikit-learn's `check_array` would lose nothing of it."""
        return False

    def is_indexed(self, value: Any) -> bool:
        """Tell whether scikit-learn finds its samples' labels by itself."""
        return False

    def row_numbers(self, value: Any) -> Array | None:
        """Return its index, if that is whole numbers without a name."""
        return None

    def without_index(self, value: Any) -> Any:
        """Return it without the columns that only store the labels of its rows."""
        return value

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        """Return the container as one block, or as a block's mask or weights."""
        raise TypeError(
            f"Block {name!r} is a {type(value).__name__}, which holds blocks itself. "
            "Pass it as X, or pass one of its blocks."
        )

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        """Return the arguments of the `CoupledDataset` that the container is as `X`.

        `sample_mode` is the fitted one, if there is any yet.
        """
        return {"blocks": [X]}

    def read_labels(self, value: Any) -> Labels:
        """Return a sequence as labels."""
        return Labels.of(
            np.asarray(value.to_numpy()) if hasattr(value, "to_numpy") else value
        )

    def write(self, contents: Contents, like: Any = None) -> Any:
        """Return contents in this container, with NaN where they are missing.

        `like` is the container that they were read from, or one with their labels.
        Whatever else it holds is kept.
        """
        raise NotImplementedError

    def with_row_labels(self, value: Any, labels: Labels, mode: str) -> Any:
        """Return the container with labels for its rows, if it has a place for them."""
        return value


def dense(storage: Storage) -> Any:
    """Return a block for a container that cannot be sparse."""
    return storage.with_nan("Pass a CoupledDataset that holds it as a SparseBlock.")
