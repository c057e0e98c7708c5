"""Small objectives in every layout, with every loss, penalty and extra."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn._blocks.losses import LOSSES
from cmtf_sklearn._data.storage import storage_type
from cmtf_sklearn._estimators.inputs import in_working_order
from cmtf_sklearn._model.objective.objective import Objective
from cmtf_sklearn._model.objective.smoothing import Smoothness
from cmtf_sklearn._model.preparation.terms import make_terms
from cmtf_sklearn._model.variational.dispersion import _with_thetas
from cmtf_sklearn._model.variational.noise import Noise
from cmtf_sklearn._model.variational.noise_levels import LEVELS
from cmtf_sklearn._model.variational.updates import Updates
from cmtf_sklearn._model.variational.vague import with_vague_priors
from cmtf_sklearn._utils.roughness import Roughness

RANK = 2
SIZES = dict(zip("ABCVW", (6, 5, 4, 3, 4), strict=True))
LAYOUTS = {
    "scenario 1": ["ABC", "AV"],
    "scenario 2": ["ABC", "AVW"],
    "scenario 3": ["ABC", "AV", "BW"],
    "figure 1": ["ABC", "AV", "CC"],
    "all shared": ["ABC", "AV", "BV"],
    "four-way, twice coupled": ["ABCW", "CVA"],
    "mode repeated in a tensor": ["AVA", "AB"],
}
PENALTIES = {
    "none": {},
    "ridge": {"alpha": 0.05},
    "degeneracy": {"degeneracy": np.array([0.02, 0.05])},
    "sparsity": {"sparsity": 0.05},
    "shrinkage": {"shrinkage": True},
    "smooth": {"smooth": None},
    "smooth, given": {"smooth": 3.0, "shrinkage": True},
    "smooth, learned": {"smooth": None, "shrinkage": True},
    "all": {"alpha": 0.05, "sparsity": 0.05, "shrinkage": True},
}
EXTRAS = {
    "plain": {},
    "masked": {"masked": True},
    "features": {"offsets": "features", "noise_levels": "features"},
    "first only": {"offsets": "features", "first_only": True, "masked": True},
    "modes": {"offsets": "modes", "weighted": True},
    "mode noise": {"offsets": "features", "noise_levels": "modes"},
    "mode noise, masked": {"noise_levels": "modes", "masked": True},
    "everything": {"offsets": "features"}
    | {"masked": True, "weighted": True, "noise_levels": "features"},
}
DRAW = {
    "squared": lambda rng, shape: rng.standard_normal(shape),
    "huber": lambda rng, shape: rng.standard_t(2, shape),
    "poisson": lambda rng, shape: 1.0 * rng.poisson(2, shape),
    "negative_binomial": lambda rng, shape: 1.0 * rng.negative_binomial(1, 0.3, shape),
    "bernoulli": lambda rng, shape: 1.0 * rng.integers(2, size=shape),
}


def problem(
    layout,
    masked=False,
    loss="squared",
    sparsity=0.0,
    offsets=None,
    weighted=False,
    shrinkage=False,
    noise_levels=None,
    smooth=False,
    mapped=False,
    first_only=False,
    covariates=False,
    **settings,
):
    rng = np.random.default_rng(0)
    modes = {name: tuple(name) for name in LAYOUTS[layout]}
    maps = {name: {} for name in modes}
    for name in modes if mapped else ():  # its last mode, which is never the samples'
        mode = name.rstrip("A")[-1]
        maps[name][mode] = rng.standard_normal((len(name) + 2, SIZES[mode]))
    blocks = {
        name: DRAW[loss](rng, [len(maps[name].get(m, range(SIZES[m]))) for m in name])
        for name in modes
    }
    masks = {name: rng.random(b.shape) > 0.3 * masked for name, b in blocks.items()}
    weights = {name: rng.random(b.shape) for name, b in blocks.items() if weighted}
    table = {"site": ["a", "b", None, "a", "c", "b"], "age": [3, 1, 4, 1, np.nan, 9]}
    data = CoupledDataset(
        blocks,
        modes=modes,
        masks=masks,
        weights=weights,
        maps=maps,
        covariates=pd.DataFrame(table) if covariates else None,
    )
    kinds = dict.fromkeys(list(modes)[: 1 if first_only else None], offsets)
    losses = dict.fromkeys(modes, LOSSES[loss])
    ordered = in_working_order(data, kinds, modes, "A")
    terms, *_ = make_terms(ordered, losses, kinds, covariates=list(data._covariates))
    for n, term in enumerate(terms if loss == "negative_binomial" else ()):
        thetas = rng.lognormal(size=len(term.design.thetas))
        terms[n] = _with_thetas(term, thetas)
    terms = [replace(t, weight=1.0 + i, **settings) for i, t in enumerate(terms)]
    courses = {
        mode: Smoothness(Roughness.along(rng.permutation(SIZES[mode]) ** 1.3), smooth)
        for mode in "BC" * (smooth is not False)
        if mode in data._sizes
    }
    objective = Objective(terms, sparsity=sparsity, smooth=courses)
    ones = [np.ones((SIZES[mode], RANK)) for mode in objective.modes]
    x = 0.4 * rng.standard_normal(objective.stack(ones).size)
    if shrinkage or noise_levels or courses or covariates:
        vague = with_vague_priors(objective, x, np.ones((len(objective.factors), RANK)))
        updates = Updates(
            shrinkage=shrinkage,
            block_noise=False,
            noise_levels=LEVELS.get(noise_levels),
        )
        objective = updates.at(vague, x, [Noise.unknown()] * len(terms)).objective
    return data, objective, x


def make_block(name, values, mask, loss, weights=None, shift_axes=0):
    """Return the block of values that are already in a stored form."""
    return storage_type(values)(name, values, mask, weights).block(loss, shift_axes)
