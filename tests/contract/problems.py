"""A planted problem that suits a configuration, and the ways to change it.

Blocks are DataArrays, so that the results of a shuffled, transposed or widened problem
can be compared with the first one's by label.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy.special import expit

RANK, NOISE = 2, 0.1
SIZES = {"sample": 36, "marker": 10, "day": 8, "gene": 12, "week": 4}
AXES = {
    "tensor": ("sample", "marker", "day"),
    "matrix": ("sample", "gene"),
    "pathways": ("marker", "gene"),
    "graph": ("sample", "friend"),
    "weekly": ("sample", "week"),
}
#: The axes that are another name for a mode, or see it through a map.
MODE_OF = {"friend": "sample", "week": "day"}


@dataclass(frozen=True)
class Problem:
    #: The data, with NaN where it is missing, in the units of the truth.
    blocks: dict
    #: Each block without its noise, and the noise's standard deviation.
    truth: dict
    noise: dict
    #: What the outcomes, the known loadings, the map, any groups and any covariates
    #: are made from.
    factors: dict
    #: What a block is multiplied by, and its entries' weights.
    units: dict = field(default_factory=dict)
    weights: dict = field(default_factory=dict)
    #: By block, True at the cells that are to be predicted, if not the usual ones.
    held_out: dict = field(default_factory=dict)
    #: The modes whose labels an estimator is told.
    named: tuple = ("sample", "day")

    @property
    def modes(self):
        return {
            name: tuple(MODE_OF.get(axis, axis) for axis in block.dims)
            for name, block in self.blocks.items()
        }

    def labels(self, axis):
        return next(b[axis].values for b in self.blocks.values() if axis in b.dims)

    def at(self, **labels):
        """Return the problem at some labels. A new label has no data."""
        if "sample" in labels:
            labels["friend"] = labels["sample"]

        def cut(arrays, fill):
            return {
                name: each.reindex(
                    {axis: labels[axis] for axis in each.dims if axis in labels},
                    fill_value=fill,
                )
                for name, each in arrays.items()
            }

        return replace(
            self,
            blocks=cut(self.blocks, np.nan),
            factors=cut(self.factors, 0.0),
            weights=cut(self.weights, 1.0),
        )

    def with_blocks(self, **blocks):
        return replace(self, blocks=self.blocks | blocks)

    def with_column(self, values):
        """Return the problem with a further column amid those of the matrix."""
        wider = self.at(gene=np.insert(self.labels("gene"), 3, -1))
        matrix = wider.blocks["matrix"].copy()
        matrix.loc[{"gene": -1}] = values
        return wider.with_blocks(matrix=matrix)

    def renamed(self, axis, labels):
        """Return the problem with other labels along an axis."""
        new = dict.fromkeys([axis, "friend"] if axis == "sample" else [axis], labels)

        def rename(arrays):
            return {
                name: each.assign_coords({a: new[a] for a in each.dims if a in new})
                for name, each in arrays.items()
            }

        return replace(self, blocks=rename(self.blocks), factors=rename(self.factors))

    def without_hidden(self):
        """Return the problem with holes at its `hidden` cells."""
        blocks = {n: block.where(~self.hidden(n)) for n, block in self.blocks.items()}
        return replace(self, blocks=blocks)

    def hidden(self, name):
        """Return True at a fifth of a block's cells, whatever their order."""
        if name in self.held_out:
            return self.held_out[name]
        block = self.blocks[name]
        return (sum(block[axis] for axis in block.dims) % 5 == 0).transpose(*block.dims)


def labelled(values, *axes):
    coords = {a: np.arange(n) for a, n in zip(axes, np.shape(values), strict=True)}
    return xr.DataArray(values, coords)


def plant(configuration, seed):
    """Return a problem that the configuration's model fits, but for the noise."""
    rng = np.random.default_rng(seed)
    factors = _factors(configuration, rng)
    blocks, truth, noise = {}, {}, {}
    for name in configuration.blocks:
        loadings = [factors[axis] for axis in AXES[name]]
        if name == "tensor" and configuration.option("varying"):
            loadings[2] = _shifting_peaks(rng)
        signal = xr.dot(*loadings, dim="component").transpose(*AXES[name])
        signal = signal / np.sqrt((signal**2).mean())
        signal = signal + _offsets(configuration.offsets(name), signal, rng)
        if configuration.has_effects(name):
            signal = signal + _effects(factors, signal, rng)
        mean, variance, values = _draw(configuration.loss(name), signal.values, rng)
        values[rng.random(values.shape) < configuration.missing] = np.nan
        blocks[name], truth[name] = signal.copy(data=values), signal.copy(data=mean)
        noise[name] = np.sqrt(np.mean(variance))
    return Problem(blocks, truth, noise, factors)


def _factors(configuration, rng):
    factors = {}
    for mode in "sample", "marker", "gene":
        # Orthogonal columns keep every seed's problem well determined.
        columns = np.linalg.qr(rng.normal(size=(SIZES[mode], RANK)))[0]
        if configuration.option("nonnegative"):
            columns = rng.uniform(0.3, 1, columns.shape)
            columns[0::3, 0] = columns[1::3, 1] = 0
        if mode == "sample" and configuration.option("varying"):
            columns = rng.uniform(0.3, 1, columns.shape)
        factors[mode] = labelled(columns, mode, "component")
    days = np.linspace(0, 1, SIZES["day"])
    factors["day"] = labelled(np.c_[0.2 + days**2, 1.2 - days], "day", "component")
    factors["map"] = labelled(np.eye(SIZES["week"]).repeat(2, axis=1), "week", "day")
    factors["week"] = xr.dot(factors["map"], factors["day"], dim="day")
    factors["friend"] = factors["sample"].rename(sample="friend")
    if configuration.covariates:
        factors["batch"] = labelled(rng.permutation(SIZES["sample"]) % 3, "sample")
        factors["age"] = labelled(rng.normal(50, 10, SIZES["sample"]), "sample")
        # As in a balanced design, since the effects take all that these explain.
        scores, columns = factors["sample"].values, design_matrix(factors)
        scores -= columns @ np.linalg.lstsq(columns, scores, rcond=None)[0]
    return factors


def _effects(factors, signal, rng):
    """Return what three batches and a slope add. Along days, it changes slowly."""
    shape = [2 if axis == "day" else size for axis, size in signal.sizes.items()]
    values = rng.normal(0, 0.4, (4, *shape[1:]))
    if "day" in signal.dims:
        values = values @ np.linspace([1, 0], [0, 1], SIZES["day"]).T
    return signal.copy(data=np.tensordot(design_matrix(factors), values, 1))


def design_matrix(factors):
    return np.c_[np.eye(3)[factors["batch"]], (factors["age"] - 50) / 10]


def _shifting_peaks(rng):
    peaks = np.zeros((SIZES["day"], RANK))
    peaks[:5] = [[1, 0], [2, 0], [1, 1], [0, 2], [0, 1]]
    shifted = [np.roll(peaks, by, 0) for by in rng.integers(4, size=SIZES["sample"])]
    return labelled(shifted, "sample", "day", "component")


def _offsets(kind, signal, rng):
    if kind is None:
        return 0.0
    axes = signal.dims
    if kind == "features":  # a block without the samples lists its shared modes
        axes = [axis for axis in axes if axis == "gene" or "sample" in signal.dims]
        axes = [axis for axis in axes if MODE_OF.get(axis, axis) != "sample"]
        axes = axes * ("sample" in signal.dims)
    return 0.5 + sum(labelled(rng.normal(0, 0.3, signal.sizes[a]), a) for a in axes)


def _draw(loss, signal, rng):
    """Return the mean and the variance of each cell, and a draw."""
    if loss == "bernoulli":
        mean = expit(2 * signal)
        return mean, mean * (1 - mean), 1.0 * (rng.random(mean.shape) < mean)
    if loss in ("poisson", "negative_binomial"):
        mean = np.exp(0.7 * signal)
        if loss == "poisson":
            return mean, mean, 1.0 * rng.poisson(mean)
        return mean, mean + mean**2 / 5, 1.0 * rng.poisson(rng.gamma(5, mean / 5))
    return signal, NOISE**2, rng.normal(signal, NOISE)
