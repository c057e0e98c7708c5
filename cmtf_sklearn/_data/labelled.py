"""What the containers for data and for models have in common: labels by mode."""

from collections.abc import Mapping
from typing import Any

from .._utils.nearest import check_known
from .._utils.support import Array
from .adapters import read_labels
from .adapters.saving import decode_labels, encode_labels
from .labels.labels import Labels


class Labelled:
    """Keeps `labels` as the plain arrays that users see, and makes `Labels` of them."""

    labels: dict[str, Array]
    #: By mode, the names of the levels of labels that are tuples.
    _levels: dict[str, tuple[Any, ...]]
    #: The size of each mode that has no labels but a table's default numbers.
    _numbered: dict[str, int]

    def _labels(self, mode: str) -> Labels:
        """Return the labels of a mode that has some."""
        return Labels(read_labels(self.labels[mode]).values, self._levels.get(mode, ()))

    @property
    def _labelling(self) -> dict[str, Labels]:
        """By mode, the labels or default numbers."""
        numbers = {mode: Labels.numbers(size) for mode, size in self._numbered.items()}
        return numbers | {mode: self._labels(mode) for mode in self.labels}

    def _set_labelling(self, labels: Mapping[str, Labels]) -> None:
        self.labels = {
            m: each.values for m, each in labels.items() if not each.numbered
        }
        self._levels = {mode: each.names for mode, each in labels.items() if each.names}
        self._numbered = {m: len(each) for m, each in labels.items() if each.numbered}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"labels": encode_labels(self.labels)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        added: dict[str, Any] = {"_levels": {}, "_numbered": {}}  # in format 3
        vars(self).update(added | state, labels=decode_labels(state["labels"]))


def check_labels(given: Any, sizes: Mapping[str, int]) -> dict[str, Labels]:
    """Return a user's labels by mode: one for each index, none repeated."""
    labels = {mode: read_labels(values) for mode, values in (given or {}).items()}
    check_known(labels, sizes, "mode", "labels")
    for mode, each in labels.items():
        if len(each) != sizes[mode]:
            raise ValueError(
                f"Mode {mode!r} has size {sizes[mode]} but {len(each)} labels."
            )
        if twice := each.repeated():
            raise ValueError(
                f"Mode {mode!r} has the label {twice[0]!r} twice. Make labels unique."
            )
    return labels
