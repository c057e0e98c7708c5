"""Dense formulas that share no code with the package."""

import numpy as np


def best_offsets(X, kind, weights=1):
    """Return the least-squares fit of offsets alone; the samples are on axis 0."""
    if kind is None:
        return np.zeros(X.shape)
    cells = np.indices(X.shape).reshape(X.ndim, -1)
    groups = (
        cells if kind == "modes" else [np.ravel_multi_index(cells[1:], X.shape[1:])]
    )
    design = np.hstack([np.eye(group.max() + 1)[group] for group in groups])
    roots = np.sqrt(weights * ~np.isnan(X)).ravel()
    targets = roots * np.nan_to_num(X).ravel()
    found = np.linalg.lstsq(roots[:, None] * design, targets, rcond=None)[0]
    return (design @ found).reshape(X.shape)
