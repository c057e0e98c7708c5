"""The test problems of Acar, Kolda and Dunlavy (2011)."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state, check_scalar

from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._utils.algebra import unit_columns
from .._utils.checks import by_block
from .._utils.support import Array, Modes

_SIZES = {"A": 50, "B": 30, "C": 40, "V": 20, "W": 25}
_SCENARIOS: dict[int, Modes] = {
    1: {"X": ("A", "B", "C"), "Y": ("A", "V")},
    2: {"X": ("A", "B", "C"), "Y": ("A", "V", "W")},
    3: {"X": ("A", "B", "C"), "Y": ("A", "V"), "Z": ("B", "W")},
}


def make_coupled(
    shapes: Mapping[str, Sequence[int]] | Sequence[Sequence[int]] | None = None,
    *,
    modes: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
    scenario: int = 1,
    n_components: int = 3,
    noise: float | Mapping[str, float] = 0.1,
    weights: str | Mapping[str, Any] | None = None,
    correlation: float = 0.0,
    nonnegative: bool = False,
    missing: float | Mapping[str, float] = 0.0,
    random_state: Any = None,
) -> tuple[CoupledDataset, CoupledFactors]:
    """Generate coupled blocks from known factors, as the paper does.

    Factor entries are standard normal and each column is scaled to unit norm.

    Parameters
    ----------
    shapes : mapping of str to tuple of int, or list, optional
        The shape of each block. By default, the blocks of `scenario`.
    modes : mapping of str to tuple of str, or list, optional
        How `shapes` are coupled, as in `CoupledDataset`.
    scenario : {1, 2, 3}, default=1
        Without `shapes`: a tensor X(A, B, C) of 50 x 30 x 40, coupled with
        (1) a matrix Y(A, V) of 50 x 20, (2) a tensor Y(A, V, W) of
        50 x 20 x 25, or (3) the matrices Y(A, V) and Z(B, W) of 30 x 25.
    n_components : int, default=3
        The rank.
    noise : float or mapping of str to float, default=0.1
        The norm of the Gaussian noise, as a share of its block's norm.
    weights : "random" or mapping of str to array-like, optional
        The component weights of each block; ones by default. "random" draws
        ``abs(round(N(0, 25))) + 1`` for each block, as for the paper's Table 2.
    correlation : float, default=0.0
        The expected correlation between any two columns of a factor.
    nonnegative : bool, default=False
        Whether to take the absolute value of the factors' entries.
    missing : float or mapping of str to float, default=0.0
        The share of cells that are replaced by NaN, chosen at random.
    random_state : int or RandomState, optional
        The seed. The factors do not depend on `noise` or `missing`.

    Returns
    -------
    data : CoupledDataset
    truth : CoupledFactors
        The factors and weights of the blocks before noise was added.

    See Also
    --------
    make_clusters : Generated data with known groups.
    cmtf_sklearn.metrics.factor_match_score : Compare a fit with the known factors.

    Examples
    --------
    >>> data, truth = make_coupled(scenario=3, random_state=0)
    >>> data
    CoupledDataset of 50 samples (mode 'A')
      X: A (50) x B (30) x C (40)
      Y: A (50) x V (20)
      Z: B (30) x W (25)
    """
    check_scalar(n_components, "n_components", Integral, min_val=1)
    _check_amount(correlation, "correlation", most=1)
    rng = check_random_state(random_state)
    frame = _empty_dataset(shapes, modes, scenario)
    names = list(frame.blocks)
    noise = _shares("noise", noise, names, None)
    missing = _shares("missing", missing, names, 1)

    factors = {}
    for mode, size in frame._sizes.items():
        own, common = rng.randn(size, n_components), rng.randn(size, 1)
        factor = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
        factors[mode] = unit_columns(abs(factor) if nonnegative else factor)[0]
    if isinstance(weights, str):
        if weights != "random":
            raise ValueError(f"weights must be 'random' or a mapping, got {weights!r}.")
        weights = {
            name: abs(np.round(5 * rng.randn(n_components))) + 1 for name in names
        }
    truth = CoupledFactors(factors, frame.modes, weights)

    blocks = {
        name: _add_noise(truth.reconstruct(name), noise[name], rng) for name in names
    }
    for name, block in blocks.items():
        if missing[name]:
            count = round(missing[name] * block.size)
            block.flat[rng.permutation(block.size)[:count]] = np.nan
    return CoupledDataset(blocks, modes=frame.modes), truth


def make_clusters(
    n_samples: int = 100, *, spread: float = 0.1, random_state: Any = None
) -> tuple[CoupledDataset, Array]:
    """Generate four groups of samples that only both blocks together tell apart.

    This is the paper's Example 1. The tensor X separates groups 0 and 1 from 2
    and 3; the matrix Y separates groups 0 and 2 from 1 and 3.

    Parameters
    ----------
    n_samples : int, default=100
        The number of samples, split evenly among the groups.
    spread : float, default=0.1
        The standard deviation of the noise added to the samples' scores of +1
        and -1.
    random_state : int or RandomState, optional
        The seed.

    Returns
    -------
    data : CoupledDataset
        X of n_samples x 30 x 40, and Y of n_samples x 20.
    groups : ndarray of shape (n_samples,)

    See Also
    --------
    make_coupled : Generated data with known factors.

    Examples
    --------
    >>> data, groups = make_clusters(random_state=0)
    >>> list(data.blocks), sorted(set(groups.tolist()))
    (['X', 'Y'], [0, 1, 2, 3])
    """
    check_scalar(n_samples, "n_samples", Integral, min_val=4)
    _check_amount(spread, "spread")
    rng = check_random_state(random_state)
    groups = np.arange(n_samples) * 4 // n_samples
    blocks = {}
    for (name, modes), side in zip(
        _SCENARIOS[1].items(), (groups // 2, groups % 2), strict=True
    ):
        factors = {mode: rng.randn(_SIZES[mode], 2) for mode in modes[1:]}
        centres = np.outer(1 - 2 * side, [1, -1])
        factors["A"] = centres + spread * rng.randn(n_samples, 2)
        factors = {mode: unit_columns(factor)[0] for mode, factor in factors.items()}
        blocks[name] = CoupledFactors(factors, {name: modes}).reconstruct(name)
    return CoupledDataset(blocks, modes=_SCENARIOS[1]), groups


def _empty_dataset(shapes: Any, modes: Any, scenario: int) -> CoupledDataset:
    """Return a dataset of the wanted layout, so that it is named and checked."""
    if scenario not in list(_SCENARIOS):
        raise ValueError(f"scenario must be 1, 2 or 3, got {scenario!r}.")
    if shapes is None:
        if modes is not None:
            raise ValueError("modes needs shapes: a scenario has its own modes.")
        modes = _SCENARIOS[scenario]
        shapes = {name: [_SIZES[mode] for mode in each] for name, each in modes.items()}
    elif scenario != 1:
        raise ValueError("Give shapes or a scenario, not both.")
    blocks: dict[str, Array] | list[Array]
    try:
        if isinstance(shapes, Mapping):
            blocks = {name: np.zeros(tuple(shape)) for name, shape in shapes.items()}
        else:
            blocks = [np.zeros(tuple(shape)) for shape in shapes]
    except (TypeError, ValueError):
        raise ValueError(
            "shapes must give a tuple of sizes for each block, such as "
            f"[(20, 6, 5), (20, 4)]; got {shapes!r}."
        ) from None
    return CoupledDataset(blocks, modes=modes)


def _shares(
    what: str, given: Any, names: list[str], most: float | None
) -> dict[str, float]:
    if not isinstance(given, Mapping | list | tuple):
        given = dict.fromkeys(names, given)
    shares = dict.fromkeys(names, 0.0) | by_block(what, given, names)
    for share in shares.values():
        _check_amount(share, what, most)
    return shares


def _check_amount(value: Any, name: str, most: float | None = None) -> None:
    if not math.isfinite(check_scalar(value, name, Real, min_val=0, max_val=most)):
        raise ValueError(f"{name} must be finite, got {value}.")


def _add_noise(block: Array, level: float, rng: np.random.RandomState) -> Array:
    noise = rng.randn(*block.shape)
    noise *= level * np.linalg.norm(block) / np.linalg.norm(noise)
    block += noise
    return block
