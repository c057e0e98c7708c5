"""TensorLy's and matcouply's decompositions, with the settings that are compared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.decomposition import non_negative_parafac, parafac, parafac2
from tensorly.decomposition._cmtf_als import coupled_matrix_tensor_3d_factorization
from tensorly.parafac2_tensor import parafac2_to_slices

from benchmarks.peers import peer

Arrays = Sequence[np.ndarray]


def tensorly_cmtf(blocks: Arrays, rank: int, sweeps: int = 100) -> Sequence[Any]:
    return coupled_matrix_tensor_3d_factorization(
        *blocks, rank, tol=1e-8, n_iter_max=sweeps
    )[:2]


def tensorly_parafac(blocks: Arrays, rank: int, sweeps: int = 100) -> Sequence[Any]:
    mask = ~np.isnan(blocks[0])
    return [
        parafac(np.nan_to_num(blocks[0]), rank, mask=mask, tol=1e-8, n_iter_max=sweeps)
    ]


def tensorly_spectra(tensor: np.ndarray, rank: int, nonnegative: bool) -> Any:
    mask = ~np.isnan(tensor) if np.isnan(tensor).any() else None
    given = np.nan_to_num(tensor)
    limits = {"mask": mask, "tol": 1e-8, "n_iter_max": 1000}
    if nonnegative:  # TensorLy's faster HALS takes no mask
        return non_negative_parafac(
            given, rank, init="random", random_state=0, **limits
        )
    return parafac(given, rank, **limits)


def runs_of(tensor: np.ndarray) -> list[np.ndarray]:
    return [run[~np.isnan(run).all(axis=1)] for run in tensor]


def tensorly_parafac2(tensor: np.ndarray, rank: int) -> list[np.ndarray]:
    return parafac2_to_slices(parafac2(runs_of(tensor), rank, random_state=0))


def matcouply_parafac2(tensor: np.ndarray, rank: int) -> list[np.ndarray]:
    fit = peer("matcouply.decomposition").parafac2_aoadmm
    return fit(runs_of(tensor), rank, non_negative=True, random_state=0).to_matrices()


def matcouply_peaks(tensor: np.ndarray, rank: int) -> np.ndarray:
    """Return each run's unimodal profiles, from one random start."""
    module = peer("matcouply.decomposition")
    fit = module.parafac2_aoadmm if len(tensor) > 1 else module.cmf_aoadmm
    options = {"non_negative": True, "unimodal": {1: True}, "random_state": 0}
    return np.array(fit(runs_of(tensor), rank, **options).factors[1])
