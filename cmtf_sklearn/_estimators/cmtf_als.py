"""The alternating least squares estimator."""

from collections.abc import Collection, Mapping
from typing import Any

from .._data.factors import CoupledFactors
from .._fit.solvers.als import als
from .._fit.solvers.stopping import Run
from .._utils.support import public
from .base import BaseCMTF
from .parameters import check_amount, check_count


@public
class CMTFALS(BaseCMTF):
    """Coupled matrix and tensor factorization, by alternating least squares.

    It fits the model of `CMTF` under the squared loss, one factor at a time.
    Each row is solved exactly from its observed entries, so nothing is imputed,
    and at a fixed `alpha` the objective never rises.

    Parameters
    ----------
    n_components : int, default=2
        The rank. With ``alpha="auto"`` it is an upper bound.
    init : {"svd", "random"} or CoupledFactors, default="svd"
        The first start.
    n_init : int, default=1
        The number of starts. Further ones are random; the best wins, as in `CMTF`.
    n_jobs : int, optional
        How many starts run in parallel, as in joblib.
    alpha : "auto" or float, default="auto"
        The shrinkage, as in `CMTF`.
    block_weights : mapping of str to float, or str, optional
        The weight of each block's loss, as in `CMTF`.
    offsets : {"features", "modes"} or mapping of these by block, optional
        Additive terms that are fitted with the factors, as in `CMTF`.
    nonnegative : bool or collection of str, default=False
        Whether all factors, or those of the named modes, must be nonnegative.
    unimodal : str or collection of str, optional
        Modes on which each component has one peak, as in `CMTF`.
    fixed : mapping of str to array-like of shape (mode size, n_known), optional
        Known loadings, as in `CMTF`.
    smooth : str, collection of str, or mapping of str to float, optional
        Modes that vary smoothly along their labels, as in `CMTF`.
    varying : str, optional
        A mode on which each sample has loadings of its own (PARAFAC2), as in `CMTF`.
    rotation : {"varimax"}, optional
        A rotation of the components of matrices to simple loadings, as in `CMTF`.
    tol : float, default=1e-8
        Stop when a sweep lowers the objective by less than this share.
    max_iter : int, default=10000
        The most sweeps of a start.
    warm_start : bool, default=False
        Whether `fit` continues from the previous fit, as its only start.
    verbose : int, default=0
        Whether to show a progress bar.
    random_state : int or RandomState, optional
        The seed of the random starts.

    Attributes
    ----------
    decomposition_, factors_, weights_, n_components_, sample_mode_
        The model, as in `CMTF`.
    r2_, component_r2_, block_weights_
        By block, as in `CMTF`.
    loss_, loss_curve_, n_iter_, stop_reason_
        How the fit went, as in `CMTF`. An iteration is a sweep over all factors.
    n_features_in_, feature_names_in_
        As in `CMTF`.

    See Also
    --------
    CMTF : The same model by all-at-once optimization, with more losses.

    Examples
    --------
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(missing=0.5, random_state=0)
    >>> round(CMTFALS(3).fit(data).r2_["X"], 2)
    0.99
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        init: str | CoupledFactors = "svd",
        n_init: int = 1,
        n_jobs: int | None = None,
        alpha: float | str = "auto",
        block_weights: Mapping[str, float] | str | None = None,
        offsets: Mapping[str, str | None] | str | None = None,
        nonnegative: bool | Collection[str] = False,
        unimodal: str | Collection[str] | None = None,
        fixed: Mapping[str, Any] | None = None,
        smooth: str | Collection[str] | Mapping[str, float | None] | None = None,
        varying: str | None = None,
        rotation: str | None = None,
        tol: float = 1e-8,
        max_iter: int = 10000,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.n_init = n_init
        self.n_jobs = n_jobs
        self.alpha = alpha
        self.block_weights = block_weights
        self.offsets = offsets
        self.nonnegative = nonnegative
        self.unimodal = unimodal
        self.fixed = fixed
        self.smooth = smooth
        self.varying = varying
        self.rotation = rotation
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def _run(self, constrained: bool) -> Run:
        return Run(
            als, check_amount(self.tol, "tol"), check_count(self.max_iter, "max_iter")
        )
