"""A planted tensor of up to 5 million ratings, with a matrix of the users' traits."""

import numpy as np

from cmtf_sklearn import CoupledFactors

RANK, NOISE, N_HELD_OUT, N_SIDE = 10, 0.1, 100_000, 30
SHAPE, N_ENTRIES = (100_000, 20_000, 50), 5_000_000
MODES = {"ratings": ("user", "item", "context"), "side": ("user", "trait")}


def generate(shrink: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Return a problem with `shrink` times fewer users, items and entries."""
    rng = np.random.default_rng(seed)
    shape = (SHAPE[0] // shrink, SHAPE[1] // shrink, SHAPE[2])
    sizes = zip((*MODES["ratings"], "trait"), (*shape, N_SIDE), strict=True)
    truth = CoupledFactors(
        {mode: rng.standard_normal((n, RANK)) for mode, n in sizes}, MODES
    )
    cells = rng.choice(
        np.prod(shape), (N_ENTRIES + N_HELD_OUT) // shrink, replace=False
    )
    coords = np.array(np.unravel_index(cells, shape), np.int32)
    values, side = truth.predict_entries("ratings", coords), truth.reconstruct("side")
    sigma = NOISE * values.std()
    values += sigma * rng.standard_normal(len(values))
    side += NOISE * side.std() * rng.standard_normal(side.shape)
    train, test = slice(N_ENTRIES // shrink), slice(N_ENTRIES // shrink, None)
    return {
        "shape": np.array(shape),
        "coords": coords[:, train],
        "values": values[train],
        "side": side,
        "test_coords": coords[:, test],
        "test_values": values[test],
        "sigma": np.array(sigma),
    }
