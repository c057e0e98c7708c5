"""The all-at-once estimator."""

from collections.abc import Collection, Mapping
from typing import Any

from .._data.factors import CoupledFactors
from .._fit.solvers.lbfgs import lbfgs
from .._fit.solvers.ncg import ncg
from .._fit.solvers.stopping import Run
from .._utils.support import public
from .base import BaseCMTF
from .parameters import check_amount, check_choice, check_count

_SOLVERS = {"lbfgs": lbfgs, "ncg": ncg}


@public
class CMTF(BaseCMTF):
    """Coupled matrix and tensor factorization, by all-at-once optimization.

    Every block is modelled as the CP tensor of its modes' factors, and blocks
    that name the same mode share its factor. Missing entries are ignored.

    Parameters
    ----------
    n_components : int, default=2
        The rank. With ``alpha="auto"`` it is an upper bound.
    solver : {"lbfgs", "ncg"}, default="lbfgs"
        Preconditioned L-BFGS, or the nonlinear conjugate gradients of [1]_
        (Hestenes-Stiefel updates, More-Thuente line search).
    init : {"svd", "random"} or CoupledFactors, default="svd"
        The first start. "svd" takes each mode's leading singular vectors and
        does not depend on `random_state`.
    n_init : int, default=1
        The number of starts. Further ones are random; the best evidence wins, or
        the lowest objective if nothing is estimated.
    n_jobs : int, optional
        How many starts run in parallel, as in joblib.
    alpha : "auto" or float, default="auto"
        The shrinkage. With "auto" the data's evidence sets it: rows with little
        data are drawn to their mode's typical row, components that the data does
        not support die, and exact data is fitted exactly. A number is a ridge on
        the factors, relative to each block's norm; 0 is no penalty.
    block_weights : mapping of str to float, or str, optional
        The weight of each block's loss; 1 by default. "balanced" gives all
        blocks the same sum of squares. "noise" is the inverse of each block's
        noise variance, estimated during the fit. "feature_noise" also has a level
        for each index of a block's longest feature mode, under the squared and
        Huber losses, and standardizes those features, so that their units do not
        matter. That cannot be done with ``offsets="modes"``, or along a smooth mode.
        With "mode_noise", an entry's variance is the product of a shrunk level for
        each of its indices, as for harsh raters and divisive films.
    offsets : {"features", "modes"} or mapping of these by block, optional
        Additive terms that are fitted with the factors, on the link's scale.
        "features" has one for each cell of the modes other than the samples',
        which centres data that has holes, counts or flags. "modes" has a constant
        and one for each index of each mode, such as user and item biases.
    nonnegative : bool or collection of str, default=False
        Whether all factors, or those of the named modes, must be nonnegative.
        It needs ``solver="lbfgs"``.
    unimodal : str or collection of str, optional
        Modes on which each component rises and then falls, and is not negative, as a
        substance elutes once. They go in the order of their labels, which are numbers
        or dates, or else of their positions. For a `varying` mode, that holds for each
        sample's profile. It needs ``solver="lbfgs"``.
    fixed : mapping of str to array-like of shape (mode size, n_known), optional
        Known loadings, such as pure spectra. The first components keep the order, sign
        and direction of these columns, even those that die. Any further components are
        free, for what is not known. A table's rows are matched by label.
    smooth : str, collection of str, or mapping of str to float, optional
        Modes whose loadings and offsets vary smoothly along their labels, which are
        numbers or dates, or else along their positions. An index with no data is
        interpolated. Each component's strength is learned, unless a mapping gives
        one: a strength of `s` averages over about ``3 * s ** 0.25`` indices. The
        offsets' strength is always learned.
    varying : str, optional
        A mode on which each sample has loadings of its own, all with the same
        cross-product (PARAFAC2): peaks may shift, and runs may differ in length. It
        must belong to one three-way block that has the sample mode. The loadings are
        ``decomposition_.profiles(mode)``, and `factors_` has their mean direction.
    rotation : {"varimax"}, optional
        For matrices that share only the samples, which fit as well with their
        components mixed. It makes the scores orthogonal, and turns the components so
        that each has a few large loadings, over all blocks together. All that you see
        is rotated, and no prediction changes. It is refused where a tensor, a bound,
        known loadings or `sparsity` fixes the components.
    sparsity : float, default=0.0
        An L1 penalty on each block's component weights, relative to the block's
        norm [2]_. With it, `weights_` shows which blocks a component is in.
        1e-3 suits any units.
    loss : str or mapping of str to str, default="squared"
        For all blocks or by block: "squared", "poisson" (counts, log link),
        "negative_binomial" (the same, with a dispersion learned for each feature),
        "bernoulli" (0 or 1, logit link) or "huber" (outliers).
    tol : float, default=1e-8
        Stop when an iteration lowers the objective by less than this share. With
        ``alpha="auto"``, a gain far below the noise also counts as that: one of less
        than ``sqrt(tol)`` in the log-likelihood, for each parameter.
    gtol : float, default=1e-8
        Stop when the gradient's norm, divided by its number of entries, is less
        than this share of the objective.
    max_iter : int, default=1000
        The most iterations of a start.
    max_fun : int, default=10000
        The most evaluations of the objective in a start.
    warm_start : bool, default=False
        Whether `fit` continues from the previous fit, as its only start. The features
        must be the same. A fit that is far worse than no component is not continued.
    verbose : int, default=0
        Whether to show a progress bar.
    random_state : int or RandomState, optional
        The seed of the random starts.

    Attributes
    ----------
    decomposition_ : CoupledFactors
        The model. Its columns have unit norm and its strongest component comes
        first. A column's entry of largest magnitude is positive, except in one
        mode of each block, which takes the sign.
    factors_ : dict of str to ndarray of shape (mode size, n_components)
        Its factors, by mode. A sample that lacks a block has the row that `transform`
        gives it.
    weights_ : dict of str to ndarray of shape (n_components,)
        Its component weights, by block. They can be negative only in a block
        that has no mode of its own.
    n_components_ : int
        How many components survive. Dead ones come last, with weights of zero.
    r2_ : dict of str to float
        By block, 1 - residual sum of squares / sum of squares about the best fit
        of the offsets alone, where observed.
    component_r2_ : dict of str to ndarray of shape (n_components,)
        By block, each component's share of `r2_`. Overlapping components split
        what they have in common, and one that cancels others can be negative.
    block_weights_ : dict of str to float
        The weights that were given to the blocks' losses.
    loss_ : float
        The objective where the solver ended, penalties included, in the data's units.
    loss_curve_ : ndarray of shape (n_iterations,)
        The objective after each iteration. It can rise where the shrinkage or
        the noise was re-estimated, or a removal of a component was tried.
    n_iter_ : int
        The number of iterations, not counting those that made the start.
    stop_reason_ : {"tol", "gtol", "precision", "max_iter", "max_fun"}
        The rule that ended the fit. "precision" means that rounding left no
        better point to find.
    sample_mode_ : str
        The mode that `transform` gives a row for.
    n_features_in_ : int
        ``X.shape[1]`` of the data.
    feature_names_in_ : ndarray of str
        The column names, if X was a DataFrame with names that are all strings.

    See Also
    --------
    CMTFALS : The same model, by alternating least squares.

    References
    ----------
    .. [1] E. Acar, T. G. Kolda, D. M. Dunlavy, "All-at-once Optimization for
       Coupled Matrix and Tensor Factorizations", 2011.
    .. [2] E. Acar et al., "Structure-revealing data fusion", 2014.

    Examples
    --------
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled(noise=0.1, random_state=0)
    >>> model = CMTF(3).fit(data)
    >>> model.transform(data).shape
    (50, 3)
    >>> round(model.r2_["X"], 2)
    0.99
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        solver: str = "lbfgs",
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
        sparsity: float = 0.0,
        loss: str | Mapping[str, str] = "squared",
        tol: float = 1e-8,
        gtol: float = 1e-8,
        max_iter: int = 1000,
        max_fun: int = 10000,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.solver = solver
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
        self.sparsity = sparsity
        self.loss = loss
        self.tol = tol
        self.gtol = gtol
        self.max_iter = max_iter
        self.max_fun = max_fun
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def _run(self, constrained: bool) -> Run:
        solver = check_choice(self.solver, "solver", _SOLVERS)
        if constrained and solver == "ncg":
            raise ValueError(
                "solver='ncg' cannot keep to bounds, so it does not work with "
                "nonnegative or unimodal. Use solver='lbfgs'."
            )
        return Run(
            _SOLVERS[solver],
            tol=check_amount(self.tol, "tol"),
            max_iter=check_count(self.max_iter, "max_iter"),
            gtol=check_amount(self.gtol, "gtol"),
            max_fun=check_count(self.max_fun, "max_fun"),
        )

    def _loss_and_sparsity(self) -> tuple[Any, float]:
        return self.loss, check_amount(self.sparsity, "sparsity")
