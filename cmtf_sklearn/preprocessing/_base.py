"""What the steps that change blocks share."""

from collections.abc import Collection, Sequence
from typing import Any, Self

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._data.containers import adapter_of, check_features
from .._data.dataset import CoupledDataset
from .._utils.nearest import suggestion


class BlockStep(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Changes the values of some blocks, and gives back the container that it got."""

    blocks: str | Sequence[str] | None

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the input's columns, which this step keeps.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns.

        Returns
        -------
        ndarray of str, or None
            Coupled blocks have no columns: `input_features` is passed on.
        """
        check_is_fitted(self)
        if not hasattr(self, "n_features_in_"):
            return input_features
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a Pipeline's choice of output, which applies to later steps.

        Blocks do not fit in one table, so this step always returns the kind of
        container that it was given.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            Has no effect on this step.

        Returns
        -------
        self
        """
        return self

    def _chosen(self, data: CoupledDataset) -> list[str]:
        if self.blocks is None:
            return list(data.blocks)
        return checked_names("blocks", self.blocks, data.blocks)

    def _note_features(self, X: Any, data: CoupledDataset) -> None:
        for stale in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        if (adapter := adapter_of(X)).is_table or adapter.is_plain(X):
            check_features(self, _shaped(X, data), True)

    def _check_features(self, X: Any, data: CoupledDataset) -> None:
        if adapter_of(X).is_plain(X) and hasattr(self, "n_features_in_"):
            check_features(self, _shaped(X, data), False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _shaped(X: Any, data: CoupledDataset) -> Any:
    return X if hasattr(X, "shape") else data.blocks["block0"]


def checked_names(parameter: str, given: Any, known: Collection[str]) -> list[str]:
    """Return a parameter that is None, a name or several as a list of names."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set):
        raise TypeError(
            f"{parameter} must be a name or a list of names, got {given!r}."
        )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{parameter} names {unknown[0]!r}, which is not in {list(known)}."
            + suggestion(unknown[0], known)
        )
    return [name for name in known if name in names]
