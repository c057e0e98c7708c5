"""The container for a coupled factorization."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import tensorly as tl
from sklearn.utils import check_scalar
from tensorly.cp_tensor import CPTensor

from .._blocks.losses import INVERSE_LINKS
from .._utils.checks import as_coords, as_floats, by_block, check_mode_names
from .._utils.limits import check_dense_size
from .._utils.nearest import check_known
from .._utils.support import Array, public
from . import export, queries
from .adapters.tables import labelled_frame
from .block_model import BlockModel, Effects, ProfileModel
from .cells import locate
from .coupled import Coupled, axis_names
from .design_matrix import DesignMatrix
from .labelled import check_labels
from .maps import placed_maps, read_maps
from .storage.base import to_numpy


@public
class CoupledFactors(Coupled):
    """One factor matrix for each mode, and component weights for each block.

    A block is modelled as the CP tensor of its modes' factors with its weights,
    plus any offsets, and the effects of any covariates that its samples had in a fit.

    Parameters
    ----------
    factors : mapping of str to array-like of shape (mode size, n_components)
        The factor matrix of each mode.
    modes : mapping of str to tuple of str
        The modes of each block.
    weights : mapping of str to array-like of shape (n_components,), optional
        The component weights of each block. Ones by default.
    labels : mapping of str to array-like, optional
        Labels for the rows of any of the factors.
    links : mapping of str to {"log", "logit"}, optional
        For a block named here, the model is that function of the data's mean.
        Predictions are mapped back to the data's scale.
    offsets : mapping of str to tuple of array-like, optional
        For a block named here, arrays that broadcast against it and are added
        to its CP tensor, on the link's scale.
    maps : mapping of str to mapping of str to matrix, optional
        As in `CoupledDataset`: that axis of the block sees ``H @ factor``.

    Attributes
    ----------
    factors : dict of str to ndarray
    modes : dict of str to tuple of str
    weights : dict of str to ndarray
    labels : dict of str to ndarray
    links : dict of str to str
    offsets : dict of str to tuple of ndarray
        Each array has as many axes as its block. A fit with "features" gives one
        array; one with "modes" gives the constant, then an array for each axis.
    effects : dict of str to dict of str to ndarray
        By block and covariate, an array like the block, on the link's scale. On the
        samples' axis it has the levels, in the order of the categories of the fitted
        data's `covariates`, or else one slope: for each unit of a number, or each day.
        Effects are departures from the typical sample, so the levels' average to zero
        over the fitted samples, and a slope is multiplied by the number less its mean.
    maps : dict of str to dict of str to scipy.sparse.csr_array

    See Also
    --------
    CMTF : Its `decomposition_` is such a model.

    Examples
    --------
    >>> model = CoupledFactors(
    ...     {"user": [[1.0], [2.0]], "film": [[3.0], [4.0]]},
    ...     {"ratings": ("user", "film")},
    ... )
    >>> model.predict_entries("ratings", ([0, 1], [1, 1]))
    array([4., 8.])
    >>> model.predict("ratings", {"user": [0, 1], "film": 1})
    array([4., 8.])
    """

    def __init__(
        self,
        factors: Mapping[str, Any],
        modes: Mapping[str, Sequence[str]],
        weights: Mapping[str, Any] | None = None,
        *,
        labels: Mapping[str, Any] | None = None,
        links: Mapping[str, str] | None = None,
        offsets: Mapping[str, Any] | None = None,
        maps: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        for what, given in (("factors", factors), ("modes", modes)):
            if not isinstance(given, Mapping) or not given:
                raise TypeError(f"{what} must be a mapping with at least one item.")
        self.modes = {b: check_mode_names(b, m) for b, m in modes.items()}
        self.factors = {
            mode: _finite(factor, 2, f"The factor of mode {mode!r}")
            for mode, factor in factors.items()
        }
        self._check_factors()
        given = by_block("weights", weights, list(self.modes))
        self.weights = {name: self._check_weights(name, given) for name in self.modes}
        sizes = {mode: len(factor) for mode, factor in self.factors.items()}
        given_maps = read_maps(maps, self.modes)
        for name, axes in axis_names(self.modes, given_maps).items():
            for mode, H in given_maps.get(name, {}).items():
                sizes[axes[self.modes[name].index(mode)]] = H.values.shape[0]
        found = check_labels(labels, sizes)
        self.maps = placed_maps(given_maps, self.modes, sizes, found)
        self._set_labelling(found)
        self.links = by_block("links", links, list(self.modes))
        for name, link in self.links.items():
            if link not in INVERSE_LINKS:
                raise ValueError(
                    f"The link of block {name!r} must be one of "
                    f"{list(INVERSE_LINKS)}, got {link!r}."
                )
        given = by_block("offsets", offsets, list(self.modes))
        self.offsets = {name: self._check_offsets(name, given[name]) for name in given}
        #: By varying mode, the sample mode and the `profiles`.
        self._profiles: dict[str, tuple[str, Array]] = {}
        self.effects: dict[str, dict[Hashable, Array]] = {}
        #: With `effects`, that of the samples.
        self._design_matrix: DesignMatrix | None = None

    def __getstate__(self) -> dict[str, Any]:
        plain = self._design_matrix and self._design_matrix.state()
        return super().__getstate__() | {"_design_matrix": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        added: dict[str, Any] = {"offsets": {}, "_profiles": {}}  # in formats 2 and 6
        super().__setstate__(added | {"effects": {}} | state)
        plain = state.get("_design_matrix")  # since format 10, as the effects are
        self._design_matrix = plain and DesignMatrix.from_state(plain)

    def _check_factors(self) -> None:
        ranks = {mode: factor.shape[1] for mode, factor in self.factors.items()}
        if len(set(ranks.values())) > 1:
            raise ValueError(f"The factors differ in their number of columns: {ranks}.")
        for name, modes in self.modes.items():
            if lacking := [mode for mode in modes if mode not in self.factors]:
                raise ValueError(
                    f"Mode {lacking[0]!r} of block {name!r} has no factor."
                )
        if unused := set(self.factors).difference(*self.modes.values()):
            raise ValueError(f"No block has the mode {min(unused)!r} of factors.")

    def _check_weights(self, name: str, given: Mapping[str, Any]) -> Array:
        if name not in given:
            return np.ones(self.n_components, self.factors[self.modes[name][0]].dtype)
        weights = _finite(given[name], 1, f"The weights of block {name!r}")
        if len(weights) != self.n_components:
            raise ValueError(
                f"Block {name!r} has {len(weights)} weights for "
                f"{self.n_components} components."
            )
        return weights

    def _check_offsets(self, name: str, given: Any) -> tuple[Array, ...]:
        shape = tuple(len(factor) for factor in self._factors_of(name))
        arrays = []
        for each in given if isinstance(given, tuple) else (given,):
            array = np.array(to_numpy(each), ndmin=len(shape))
            arrays.append(_finite(array, len(shape), f"An offset of block {name!r}"))
            if not np.all(np.equal(array.shape, 1) | np.equal(array.shape, shape)):
                raise ValueError(
                    f"An offset of shape {np.shape(each)} does not broadcast against "
                    f"block {name!r}, whose shape is {shape}."
                )
        return tuple(arrays)

    @property
    def n_components(self) -> int:
        """The number of components."""
        return int(next(iter(self.factors.values())).shape[1])

    @property
    def _alive(self) -> Array:
        """True for the components that have a weight in some block."""
        return np.any([weights != 0 for weights in self.weights.values()], axis=0)

    def profiles(self, mode: str) -> Array:
        """Return each sample's own loadings on a varying mode.

        Parameters
        ----------
        mode : str
            The mode that the estimator's `varying` named.

        Returns
        -------
        ndarray of shape (n_samples, mode size, n_components)
            A copy, with NaN at the indices that a sample lacks. Each sample's columns
            have unit norm, and all samples have the same cross-product of them. If
            they are nonnegative, both hold only to about 1%.
        """
        check_known([mode], self.factors, "mode")
        if mode not in self._profiles:
            raise ValueError(
                f"Mode {mode!r} does not vary, so all samples share factors[{mode!r}]. "
                f"Fit with varying={mode!r} to give each its own."
            )
        return self._profiles[mode][1].copy()

    def _check_has_no_profiles(self, what: str, block: str | None = None) -> None:
        """Raise if the model, or one of its blocks, has a varying mode."""
        for mode in self._profiles:
            if block is None or mode in self.modes[block]:
                raise ValueError(
                    f"{what} does not work with varying={mode!r}, since it needs "
                    "loadings that all samples share. Each sample's own are in "
                    f"profiles({mode!r})."
                )

    def reconstruct(self, block: str) -> Array:
        """Return the model of a block as a dense array, on the data's scale.

        Parameters
        ----------
        block : str
            The block's name.

        Returns
        -------
        ndarray

        Raises
        ------
        ValueError
            If the array would not fit in memory.
        """
        model = self._block(block)
        alternative = "Use predict_entries for the cells you need."
        check_dense_size(f"The model of block {block!r}", model.shape, alternative)
        return model.dense()

    def predict_entries(self, block: str, coords: Sequence[Any]) -> Array:
        """Return the model of a block at some cells, building nothing dense.

        Parameters
        ----------
        block : str
            The block's name.
        coords : sequence of array-like of int
            One array of positions per axis. They are broadcast against each other.
            For labels, such as the ids of users, use `predict`.

        Returns
        -------
        ndarray
            The predictions, on the data's scale.
        """
        model = self._block(block)
        cells = np.broadcast_arrays(*as_coords(coords, model.shape, f"Block {block!r}"))
        return model.entries([index.ravel() for index in cells]).reshape(cells[0].shape)

    def predict(self, block: str, cells: Any) -> Array:
        """Return the model of a block at cells that are named by their labels.

        Parameters
        ----------
        block : str
            The block's name.
        cells : table or mapping
            A column of labels for each mode, or of positions for a mode that has no
            labels. In a mapping, one label stands for all rows. A repeated mode's
            second column has a prime: "user" and "user'".

        Returns
        -------
        ndarray of shape (n_cells,)
            The predictions, on the data's scale.
        """
        check_known([block], self.modes, "block")
        positions = locate(self, block, cells, "cells")
        return self.predict_entries(block, list(positions.values()))

    def top(
        self, block: str, mode: str, given: Any, k: int = 10, exclude: Any = None
    ) -> Any:
        """Return the labels of a mode that have the highest predictions.

        Parameters
        ----------
        block : str
            The block's name.
        mode : str
            The mode to choose from, such as the items.
        given : table or mapping
            Labels of the block's other modes, as in `predict`. Each row is a query.
            If it also has a column for `mode`, the rows that agree in the other modes
            are one query, and only their labels are its candidates.
        k : int, default=10
            How many to return for each query, if so many are left.
        exclude : CoupledDataset, table or mapping, optional
            The cells to skip. A mapping or a long table names one in each row, as in
            `predict`. Of a dataset or a wide table, the observed cells are skipped,
            but not the zeros of a sparse block. Unknown labels are ignored.

        Returns
        -------
        table
            A column for each mode and "prediction", best first for each query. It
            has the library and the types of `given`; a mapping gives a pandas
            DataFrame.
        """
        check_known([block], self.modes, "block")
        check_scalar(k, "k", Integral, min_val=1)
        self._check_has_no_profiles("top", block)
        return queries.top(
            self,
            self._block(block),
            block=block,
            mode=mode,
            given=given,
            k=k,
            exclude=exclude,
        )

    def to_frame(self, mode: str) -> Any:
        """Return a copy of one factor, with its labels.

        Parameters
        ----------
        mode : str
            The mode's name.

        Returns
        -------
        pandas.DataFrame
            A row for each label, and a column for each component.
        """
        check_known([mode], self.factors, "mode")
        frame = labelled_frame(self.factors[mode], self._rows(mode), mode)
        return frame.rename_axis(columns="component")

    def to_cp_tensor(self, block: str) -> CPTensor:
        """Return the CP tensor of a block for TensorLy, in its current backend.

        Parameters
        ----------
        block : str
            The block's name.

        Returns
        -------
        tensorly.cp_tensor.CPTensor
            A copy, without offsets and effects. With a link, it is on the link's scale.
        """
        factors = [tl.tensor(factor) for factor in self._factors_of(block)]
        self._check_has_no_profiles("to_cp_tensor", block)
        return CPTensor((tl.tensor(self.weights[block]), factors))

    def to_xarray(self) -> Any:
        """Return the factors and weights with their labels.

        Returns
        -------
        xarray.Dataset
            A variable "<mode>_factor" of dimensions (mode, "component") for
            each mode, and "weights" of dimensions ("block", "component"). A
            block's offsets are "<block>_offset_0" and so on, its effects are
            "<block>_effect_<covariate>", and a varying mode's profiles are
            "<mode>_profiles".
        """
        dataset = export.to_xarray(
            self, self.factors, self.weights, self.offsets, self._profiles
        )
        if self._design_matrix is None:
            return dataset
        return export.with_effects(dataset, self, self.effects, self._design_matrix)

    @property
    def _seen(self) -> dict[str, Array]:
        """The `factors`, and that of each mapped axis."""
        seen = dict(self.factors)
        for name in self.maps:
            seen.update(zip(self._axes[name], self._factors_of(name), strict=True))
        return seen

    def _size(self, axis: str) -> int:
        return len(self._seen[axis])

    def _factors_of(self, block: str) -> list[Array]:
        check_known([block], self.modes, "block")
        maps = self.maps.get(block, {})
        return [
            (maps[mode] @ factor).astype(factor.dtype) if mode in maps else factor
            for mode in self.modes[block]
            for factor in [self.factors[mode]]
        ]

    def _block(self, name: str) -> BlockModel:
        factors, modes = self._factors_of(name), self.modes[name]
        for mode in self._profiles.keys() & set(modes):
            sample_mode, profiles = self._profiles[mode]
            axis = modes.index(sample_mode)
            factors[axis] = factors[axis] * self.weights[name]
            return ProfileModel(
                factors,
                (),
                None,
                profiles=profiles,
                sample_axis=axis,
                profile_axis=modes.index(mode),
            )
        factors[-1] = factors[-1] * self.weights[name]
        offsets, link = self.offsets.get(name, ()), self.links.get(name)
        return BlockModel(factors, offsets, link, self._effects_on(name))

    def _effects_on(self, name: str) -> Effects | None:
        """Return those of all covariates together, unless they are all zero."""
        design, effects = self._design_matrix, list(self.effects.get(name, {}).values())
        if design is None or not any(each.any() for each in effects):
            return None
        axis = self.modes[name].index(design.mode)
        return Effects(axis, design.matrix, np.concatenate(effects, axis))

    def __repr__(self) -> str:
        lines = [f"CoupledFactors with {self.n_components} components"]
        seen = self._seen
        for name, modes in self._axes.items():
            axes = " x ".join(f"{mode} ({len(seen[mode]):,})" for mode in modes)
            weights = ", ".join(f"{weight:.3g}" for weight in self.weights[name])
            lines.append(f"  {name}: {axes}, weights [{weights}]")
            lines[-1] += ", with offsets" if name in self.offsets else ""
            lines[-1] += " and effects" if self._effects_on(name) else ""
        return "\n".join(lines)


def _finite(values: Any, ndim: int, what: str) -> Array:
    array = as_floats(to_numpy(values), what)
    if array.ndim != ndim or array.size == 0:
        raise ValueError(
            f"{what} must be {ndim}-D and not empty; got shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but holds NaN or inf.")
    return array
