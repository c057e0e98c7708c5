"""AnnData, which is one labelled block, and MuData, which is one for each modality."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.support import Array, comes_from, import_extra
from .._labels.joining import Axis, join
from .._labels.labels import Labels
from .._storage import SparseBlock, Storage, storage_type
from .arrays import SciPyAdapter, to_scipy
from .base import FIRST_MODE, Adapter, Contents, Piece, dense
from .tables import from_index, to_index

_SCIPY = SciPyAdapter()


class AnnDataAdapter(Adapter):
    """Its `X`, labelled by `obs_names` and `var_names`."""

    name = "anndata"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "anndata") and hasattr(value, "var_names")

    def is_splittable(self, value: Any) -> bool:
        return True

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        if (values := value.X) is None:
            raise ValueError(
                f"Block {name!r} is an AnnData without X. Put the layer to fit in X."
            )
        if value.isbacked:
            values = value.to_memory().X
        if _SCIPY.recognises(values):
            values = _SCIPY.unpack(name, values, None).values
        return Piece(values, [from_index(value.obs_names), from_index(value.var_names)])

    def write(self, contents: Contents, like: Any = None) -> Any:
        rows, columns = contents.only_axes
        return _annotated(contents.only, rows, columns, like)


class MuDataAdapter(Adapter):
    """Its modalities, joined on `obs_names`. A sample that one lacks is missing."""

    name = "mudata"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "mudata") and hasattr(value, "mod")

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        if X.axis == 1:
            raise ValueError(
                "This MuData has axis=1: its modalities share their variables, not "
                "their samples. Concatenate them, or pass each as a block of a "
                "CoupledDataset with modes that say so."
            )
        pieces = {n: AnnDataAdapter().unpack(n, mod, None) for n, mod in X.mod.items()}
        axes = [
            Axis(n, FIRST_MODE, from_index(mod.obs_names)) for n, mod in X.mod.items()
        ]
        for axis in axes:
            if twice := axis.labels.repeated():
                raise ValueError(
                    f"Modality {axis.block!r} has the sample {twice[0]!r} twice. Call "
                    "obs_names_make_unique() on it."
                )
        if not axes:
            raise ValueError("This MuData has no modality.")
        # The MuData's own order comes first, so that scores fit its `obsm`.
        own = Axis(axes[0].block, FIRST_MODE, from_index(X.obs_names.unique()))
        join(axes)  # which refuses modalities that have no sample in common
        samples, (_, *positions) = join([own, *axes])
        blocks, masks, weights = {}, {}, {}
        for (name, piece), targets in zip(pieces.items(), positions, strict=True):
            storage = storage_type(piece.values).checked(name, piece.values)
            if not np.array_equal(targets, np.arange(len(samples))):
                storage = storage.scatter(0, targets, len(samples))
            if not storage.can_shift and len(targets) < len(samples):
                weights[name] = np.bincount(targets, minlength=len(samples))[:, None]
            blocks[name] = Piece(storage.values, [samples, piece.axes[1]])
            masks[name] = storage.mask
        modes = {name: (FIRST_MODE, f"{name}_feature") for name in blocks}
        return {"blocks": blocks, "modes": modes, "masks": masks, "weights": weights}

    def write(self, contents: Contents, like: Any = None) -> Any:
        mudata = import_extra("mudata", "Returning a MuData")
        samples, modalities = contents.labels.get(contents.sample_mode), {}
        for name, storage in contents.storages.items():
            mod, rows = None if like is None else like.mod[name], samples
            if mod is not None and samples is not None:
                own = samples.find(from_index(mod.obs_names))
                others = np.setdiff1d(np.arange(len(samples)), own)
                if not _has_any(storage, others):  # it has gained no sample
                    storage, rows = storage.take(0, own), samples.take(own)
            features = contents.labels.get(contents.modes[name][1])
            modalities[name] = _annotated(storage, rows, features, mod)
        if like is None:
            return mudata.MuData(modalities)
        return _with_annotations(mudata.MuData(modalities), like)


def _has_any(storage: Storage, rows: Array) -> bool:
    return bool(rows.size and storage.take(0, rows).moments((), 0)[0].any())


def _with_annotations(mdata: Any, like: Any) -> Any:
    if not mdata.obs_names.equals(like.obs_names) and set(mdata.obs_names) == set(
        like.obs_names
    ):
        mdata = mdata[like.obs_names].copy()
    if mdata.obs_names.equals(like.obs_names):
        mdata.obs = like.obs.copy()
        others: Mapping[str, Any] = like.obsm
        mdata.obsm.update({k: v.copy() for k, v in others.items() if k not in like.mod})
    mdata.uns.update(like.uns)
    return mdata


def _annotated(
    storage: Storage, rows: Labels | None, columns: Labels | None, like: Any
) -> Any:
    anndata = import_extra("anndata", "Returning an AnnData")
    like = like.to_memory() if like is not None and like.isbacked else like
    sparse = isinstance(storage.values, SparseBlock)
    values = to_scipy(storage, like.X.copy()) if sparse else dense(storage)
    if like is not None and (
        rows is None or from_index(like.obs_names).keys == rows.keys
    ):
        annotated = like.copy()
        annotated.X = None  # or the new values would be cast to the old type
        annotated.X = values
        return annotated
    obs, var = (
        None if each is None else to_index(each).astype(str).to_frame()[[]]
        for each in (rows, columns)
    )
    if like is not None:
        obs, var = like.obs.reindex(obs.index), like.var.copy()  # type: ignore[union-attr]
    return anndata.AnnData(values, obs=obs, var=var)
