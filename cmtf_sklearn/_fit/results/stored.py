"""What an estimator stores in order to place new rows, in standard units."""

from typing import TypeAlias, TypedDict

from ..._utils.support import Array

#: The name of a block's axis of features, and the `Design.thetas` along it.
Thetas: TypeAlias = tuple[str, Array]


class NoiseLevels(TypedDict):
    """The noise of a block whose indices have levels of their own."""

    #: The name of its `Levels`.
    kind: str
    #: By the number of an axis, the `Design.whitening` over the features' units. It is
    #: zero at a standardized feature that was constant or empty.
    whitening: dict[int, Array]
    #: The variance of a whitened residual.
    variance: float


class Margins(TypedDict):
    """How much data a block has had, which is all that is kept of its entries."""

    #: For each axis, the loss's curvature summed over each index's entries, without any
    #: whitening. For the squared loss and no weights, these are the numbers of entries.
    sums: list[Array]
    n_entries: float
    #: By the number of an offset along several axes, the weight of each cell's entries.
    cells: dict[int, Array]
    #: The whitened loss of an entry under the offsets alone; infinite if it is unknown.
    mean_loss: float


class Uncertainty(TypedDict):
    """The posterior, if the evidence set the shrinkage."""

    #: By axis, and by block, the variances of the factors and weights. They are to
    #: be multiplied by the temperature of the block that they are used in.
    variances: dict[str, Array]
    weight_variances: dict[str, Array]
    #: By block, its weight times its noise variance, and each component's `cooling`.
    temperatures: dict[str, float]
    cooling: dict[str, Array]


class ModePrior(TypedDict):
    """What is assumed of a new row of a factor."""

    #: The ridge on each column, as it stood when the fit ended.
    ridge: Array
    nonnegative: bool
    unimodal: bool
    #: How many of the first columns were `fixed`.
    n_known: int
    #: The mean row and the precision about it, if the evidence set the shrinkage.
    typical: Array | None
    precision: Array | None
    #: By block, that of the offset that varies along the mode.
    offset_precisions: dict[str, float]
    #: The blocks that saw the factor less its mean row.
    about_mean: list[str]
    #: For a smooth mode, a row of the `Smoothing.pull` and one of its stiffness.
    smoothing: Array | None


class Calibration(TypedDict):
    """For a sample that lacks a block, ``row @ slope + intercept`` predicts it."""

    slope: Array
    intercept: Array
    #: The normal matrix of the block, for a sample that has as much of it as most.
    gram: Array
    #: For each axis, what to add on the link's scale. Only formats 2 to 4 have any.
    shifts: list[Array]
