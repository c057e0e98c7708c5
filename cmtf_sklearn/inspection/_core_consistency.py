"""The core consistency diagnostic, known as CORCONDIA."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._estimators.pipelines import model_and_input
from .._utils.algebra import cp_to_dense
from .._utils.nearest import check_known
from .._utils.support import Array

# A component with less than this share of the largest weight is not in the block.
_ABSENT = 1e-3


def core_consistency(estimator: Any, X: Any, *, block: str | None = None) -> float:
    """Return how little a tensor gains if its components may interact, in %.

    With the factors fixed, a full core is fitted to the observed cells, less any
    offsets and effects. The result is ``100 * (1 - sum((core - identity) ** 2) /
    rank)``, with the weights in the factor of the block's first axis. It needs the
    tensor in memory as a dense array.

    Parameters
    ----------
    estimator : CMTF or CMTFALS, or a Pipeline that holds one
        The fitted model.
    X : CoupledDataset, xarray.Dataset or array-like
        The data that it was fitted to.
    block : str, optional
        The tensor. By default, the lowest result among all of them is returned.

    Returns
    -------
    float
        Near 100 if the components are multilinear. Under about 50 there are too
        many, or they interact. Those that the block lacks do not count.

    Raises
    ------
    ValueError
        For a matrix, whose core says nothing, and for counts and flags.

    See Also
    --------
    component_stability : Which components repeat in other samples.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(missing=0.3, random_state=0)
    >>> round(core_consistency(CMTF(3).fit(data), data))
    100
    """
    model, X = model_and_input(estimator, X)
    data = model._aligned(X)[0]
    model.decomposition_._check_has_no_profiles("core_consistency")
    fitted = model._model_of(data)
    names = [name for name, modes in data.modes.items() if len(modes) > 2]
    if block is not None:
        check_known([block], data.blocks, "block")
        names = [block] if block in names else []
    if not names:
        raise ValueError(
            "Core consistency needs a block of three or more modes: a matrix fits as "
            "well with its components mixed. Use split_half."
        )
    return min(_consistency(fitted, data, name) for name in names)


def _consistency(model: CoupledFactors, data: CoupledDataset, name: str) -> float:
    if name in model.links:
        raise ValueError(
            f"Core consistency is defined for least squares, but block {name!r} has "
            f"the {model.links[name]} link. Name another block, or use split_half."
        )
    weights = model.weights[name].astype(float)
    kept = abs(weights) > _ABSENT * abs(weights).max()
    if not kept.any():
        raise ValueError(f"Block {name!r} has no component whose core could be judged.")
    factors = [factor[:, kept].astype(float) for factor in model._factors_of(name)]
    factors[0] *= weights[kept]
    storage = data._storage(name)
    values = np.asarray(storage.with_nan("Use split_half."), float)
    residual = values - cp_to_dense(factors) - sum(model.offsets.get(name, ()))
    if effects := model._effects_on(name):
        residual -= effects.dense()
    observed = ~np.isnan(residual)
    cells = observed if storage.weights is None else observed * storage.cell_weights()
    bases = [np.linalg.qr(factor)[0] for factor in factors]
    core = _core(np.nan_to_num(residual, copy=False), cells, bases)

    # A mode that is shorter than the rank leaves the core open; the least is taken.
    turns = [basis.T @ factor for basis, factor in zip(bases, factors, strict=True)]
    core = _along_all(core + cp_to_dense(turns), list(map(np.linalg.pinv, turns)))
    core[np.diag_indices(kept.sum(), core.ndim)] -= 1
    return float(100 * (1 - np.sum(core**2) / kept.sum()))


def _core(values: Array, weights: Array, bases: Sequence[Array]) -> Array:
    """Return the core, for orthonormal bases, that fits values with these weights."""
    across = [basis.T for basis in bases]
    rhs = _along_all(weights * values, across)

    def normal(core: Array) -> Array:
        cells = weights * _along_all(core.reshape(rhs.shape), bases)
        return _along_all(cells, across).ravel()

    equations = LinearOperator((rhs.size, rhs.size), normal, dtype=float)
    return cg(equations, rhs.ravel(), rtol=1e-8, maxiter=500)[0].reshape(rhs.shape)


def _along_all(tensor: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis by a matrix, in NumPy whatever TensorLy's backend is."""
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, (0, 1))
    return tensor
