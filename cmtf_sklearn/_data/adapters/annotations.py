"""The annotations of an AnnData or a MuData, for rows of which some are new.

`sources` has each row's position among the old ones, or -1 if it is new.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..._utils.support import Array


def annotations(like: Any, side: str, sources: Array, names: Any) -> dict[str, Any]:
    """Return copies of `obs`, `obsm` and `obsp`, or of those of `var`."""

    def moved(value: Any) -> Any:
        if hasattr(value, "columns"):
            return _table_at(value, sources).set_axis(names)
        return at_rows(value, sources)

    arrays, pairs = getattr(like, f"{side}m"), getattr(like, f"{side}p")
    return {
        side: moved(getattr(like, side)),
        f"{side}m": {name: moved(each) for name, each in arrays.items()},
        f"{side}p": {name: moved(moved(each).T).T for name, each in pairs.items()},
    }


def at_rows(array: Any, sources: Array) -> Any:
    """Return some rows. A new one is NaN, or else empty if they are sparse or text."""
    known = sources >= 0
    if scipy.sparse.issparse(array):
        rows = array.tocsr()[sources[known]]
        starts = rows.indptr[np.append(0, np.cumsum(known))]
        shape = len(sources), array.shape[1]
        return type(rows)((rows.data, rows.indices, starts), shape).asformat(
            array.format
        )
    if known.all():
        return array[sources]
    text = array.dtype.kind in "OSU"
    dtype = array.dtype if text else np.promote_types(array.dtype, np.float32)
    blank = np.full((1, *array.shape[1:]), "" if text else np.nan, dtype)
    return np.concatenate([array, blank])[sources]


def _table_at(table: Any, sources: Array) -> Any:
    table = table.reset_index(drop=True)
    if (sources < 0).any():
        # A null would make these floats or objects, which a file may not take.
        for name, dtype in table.dtypes.items():
            if isinstance(dtype, np.dtype) and dtype.kind in "biu":
                table[name] = table[name].convert_dtypes()
            elif dtype.kind == "O":
                table[name] = table[name].astype("category")
    return table.reindex(sources)
