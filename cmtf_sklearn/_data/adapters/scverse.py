"""AnnData, which is one labelled block, and MuData, which is one for each modality."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._utils.checks import as_floats
from ..._utils.nearest import check_known
from ..._utils.support import Array, comes_from, import_extra
from ..labels.joining import Axis, join
from ..labels.labels import Labels
from ..storage import SparseBlock, Storage, storage_type
from .annotations import annotations, at_rows
from .arrays import SciPyAdapter, to_scipy
from .base import FIRST_MODE, Adapter, Contents, Piece
from .dask import DaskAdapter, to_dask
from .tables import from_index, to_index

_SCIPY, _DASK = SciPyAdapter(), DaskAdapter()


class AnnDataAdapter(Adapter):
    """Its `X`, labelled by `obs_names` and `var_names`."""

    name = "anndata"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "anndata") and hasattr(value, "var_names")

    def is_splittable(self, value: Any) -> bool:
        return True

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        axes = [from_index(value.obs_names), from_index(value.var_names)]
        return Piece(_values(name, _matrix(name, value)), axes)

    def write(self, contents: Contents, like: Any = None) -> Any:
        rows, columns = contents.only_axes
        return _annotated(contents.only, rows if like is None else None, columns, like)


class MuDataAdapter(Adapter):
    """Its modalities, joined on `obs_names`. A sample that one lacks is missing."""

    name = "mudata"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "mudata") and hasattr(value, "mod")

    def read(
        self, X: Any, sample_mode: str | None, layers: Any = None
    ) -> dict[str, Any]:
        if X.axis == 1:
            raise ValueError(
                "This MuData has axis=1: its modalities share their variables, not "
                "their samples. Concatenate them, or pass each as a block of a "
                "CoupledDataset with modes that say so."
            )
        layers = {} if layers is None else layers
        if not isinstance(layers, Mapping):
            raise TypeError(
                "layers must be a mapping from modality to the name of a layer, not "
                f"{type(layers).__name__}. Pass {{'modality': 'layer', ...}}."
            )
        # A slice may have left a modality without any feature, or without any sample.
        mods = {name: mod for name, mod in X.mod.items() if mod.n_vars}
        samples, positions = _joined(X, mods, fitted=sample_mode is not None)
        check_known(layers, list(X.mod), "block", "layers")
        blocks, masks, weights = {}, {}, {}
        for name, mod in mods.items():
            matrix = _matrix(name, mod, layers.get(name))
            targets = positions.get(name, np.zeros(0, int))
            storage = _placed(name, matrix, targets, len(samples))
            if storage.can_shift:
                masks[name] = storage.mask
            elif len(targets) < len(samples):
                weights[name] = np.bincount(targets, minlength=len(samples))[:, None]
            blocks[name] = Piece(storage.values, [samples, from_index(mod.var_names)])
        modes = {name: (FIRST_MODE, f"{name}_feature") for name in blocks}
        return {"blocks": blocks, "modes": modes, "masks": masks, "weights": weights}

    def obs(self, mdata: Any, columns: Any) -> Any:
        """Return some columns of `obs` by their names, or None if none is named."""
        names = [columns] if isinstance(columns, str) else columns
        if not isinstance(names, list | tuple | None):
            raise TypeError(
                "covariates must be a list of names of columns of mdata.obs, not "
                f"{type(columns).__name__}. Put the columns there first."
            )
        for name in names or ():
            if name not in mdata.obs.columns:
                raise ValueError(
                    f"mdata.obs has no column {name!r}; it has {list(mdata.obs)}. If a "
                    f"modality has it, assign that column to mdata.obs[{name!r}]."
                )
        return mdata.obs[list(names)] if names else None

    def write(self, contents: Contents, like: Any = None) -> Any:
        mudata = import_extra("mudata", "Returning a MuData")
        samples, modalities = contents.labels.get(contents.sample_mode), {}
        for name, storage in contents.storages.items():
            mod, rows = None if like is None else like.mod[name], samples
            if mod is not None and samples is not None:
                own = samples.find(from_index(mod.obs_names))
                others = np.setdiff1d(np.arange(len(samples)), own)
                if not _has_any(storage, others):  # it has gained no sample
                    storage, rows = storage.take(0, own), None
            features = contents.labels.get(contents.modes[name][1])
            modalities[name] = _annotated(storage, rows, features, mod)
        if like is None:
            return mudata.MuData(modalities)
        mdata = mudata.MuData(
            {
                n: modalities[n] if n in modalities else m.copy()
                for n, m in like.mod.items()
            }
        )
        for side in ("obs", "var"):
            _annotate(mdata, like, side)
        mdata.uns.update(copy.deepcopy(dict(like.uns)))
        return mdata


def _matrix(name: str, annotated: Any, layer: Any = None) -> Any:
    """Return an AnnData's `X` or one of its layers, in memory."""
    if layer is not None:
        if not isinstance(layer, str) or layer not in annotated.layers:
            raise ValueError(
                f"Block {name!r} has no layer {layer!r}; its layers are "
                f"{list(annotated.layers)}. Name one, or leave it out to read X."
            )
        return annotated.layers[layer]
    if (values := annotated.X) is None:
        raise ValueError(
            f"Block {name!r} is an AnnData without X. Put the layer to fit in X, or "
            "name it in the layers of CoupledDataset.from_mudata."
        )
    return annotated.to_memory().X if annotated.isbacked else values


def _values(name: str, matrix: Any) -> Any:
    for adapter in _SCIPY, _DASK:
        if adapter.recognises(matrix):
            return adapter.unpack(name, matrix, None).values
    return matrix


def _joined(
    mdata: Any, mods: Mapping[str, Any], fitted: bool
) -> tuple[Labels, dict[str, Array]]:
    """Return all samples, and where those of each modality that has any are."""
    axes = [
        Axis(name, FIRST_MODE, from_index(mod.obs_names))
        for name, mod in mods.items()
        if mod.n_obs
    ]
    for axis in axes:
        if twice := axis.labels.repeated():
            raise ValueError(
                f"Modality {axis.block!r} has the sample {twice[0]!r} twice. Call "
                "obs_names_make_unique() on it."
            )
    if not axes:
        raise ValueError("This MuData has no modality with samples and features.")
    if not fitted:  # only a fit needs samples that the modalities have in common
        join(axes)
    # The MuData's own order comes first, so that scores fit its `obsm`.
    own = Axis(axes[0].block, FIRST_MODE, from_index(mdata.obs_names.unique()))
    samples, (_, *positions) = join([own, *axes])
    return samples, {a.block: p for a, p in zip(axes, positions, strict=True)}


def _placed(name: str, matrix: Any, targets: Array, size: int) -> Storage:
    """Return a modality with its rows at their places among all samples."""
    values: Any
    if len(targets):
        values = _values(name, matrix)
    elif _SCIPY.recognises(matrix):
        empty = np.zeros(0, matrix.dtype)
        values = SparseBlock([[], []], empty, (size, matrix.shape[1]), absent="zero")
    else:
        values = np.full((size, matrix.shape[1]), np.nan, as_floats(matrix, name).dtype)
    storage = storage_type(values).checked(name, values)
    if len(targets) and not np.array_equal(targets, np.arange(size)):
        return storage.scatter(0, targets, size)
    return storage


def _has_any(storage: Storage, rows: Array) -> bool:
    return bool(rows.size and storage.take(0, rows).moments((), 0)[0].any())


def _annotate(mdata: Any, like: Any, side: str) -> None:
    """Give a new MuData another's order and annotations, of "obs" or of "var"."""
    new, old = getattr(mdata, side).index, getattr(like, side).index
    # They differ as sets only if a modality was changed without `like.update()`.
    kept, added = np.flatnonzero(old.isin(new)), new[~new.isin(old)]
    names = old[kept].append(added).rename(old.name)
    if len(names) != len(new):
        return
    sources = np.append(kept, np.full(len(added), -1))
    parts = annotations(like, side, sources, names)
    setattr(mdata, side, parts.pop(side))
    for name, mod in mdata.mod.items():
        places = getattr(mdata, f"{side}map")
        if not names.equals(new):
            own = from_index(getattr(mod, side).index).find(from_index(names))
            places[name] = (own + 1).astype(np.uint32)
        parts[f"{side}m"][name] = np.ravel(places[name]) > 0
    for part, each in parts.items():
        getattr(mdata, part).update(each)


def _annotated(
    storage: Storage, rows: Labels | None, columns: Labels | None, like: Any
) -> Any:
    """Return an AnnData. With `like`, `rows` are given only if it lacks some."""
    anndata = import_extra("anndata", "Returning an AnnData")
    like = like.to_memory() if like is not None and like.isbacked else like
    sparse = isinstance(storage.values, SparseBlock)
    given = None if like is None else like.X
    values = to_scipy(storage, given) if sparse else to_dask(storage, given)
    if like is not None and rows is None:
        annotated = like.copy()
        annotated.X = None  # or the new values would be cast to the old type
        annotated.X = values
        return annotated
    obs, var = (
        None if each is None else to_index(each).astype(str).to_frame()[[]]
        for each in (rows, columns)
    )
    if like is None or rows is None or obs is None:
        return anndata.AnnData(values, obs=obs, var=var)
    like = like.copy()
    sources = from_index(like.obs_names).find(rows)
    annotated = anndata.AnnData(
        values,
        **annotations(like, "obs", sources, obs.index.rename(like.obs_names.name)),
        layers={name: at_rows(each, sources) for name, each in like.layers.items()},
        var=like.var,
        varm=dict(like.varm),
        varp=dict(like.varp),
        uns=like.uns,
    )
    if (raw := like.raw) is not None:
        annotated.raw = anndata.AnnData(
            at_rows(raw.X, sources), annotated.obs[[]], raw.var, varm=dict(raw.varm)
        )
    return annotated
