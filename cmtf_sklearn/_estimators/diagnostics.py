"""Warn of data and fits that would mislead."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._blocks.losses import INVERSE_LINKS
from .._data.dataset import CoupledDataset
from .._fit.procedure import Fit
from .._fit.results.conversion import normalize
from .._model.objective.objective import Objective
from .._model.objective.term import Term
from .._model.objective.undetermined import undetermined
from .._model.preparation.connectivity import unconnected_modes
from .._model.preparation.occupancy import Occupancy
from .._predict.new_samples.placement import Placement
from .._utils.support import Array, warn

# Blocks whose norms differ by more than this are hardly fitted together.
_LOPSIDED = 1e3
# Two components whose cosine is below this mostly cancel.
_CANCELLING = -0.85
# A matrix takes whatever rotation the other blocks prefer, so some of that is normal.
_CANCELLING_IN_A_MATRIX = -0.97
# A model whose cells are so many times as large as the observed ones is not credible.
_WILD = 10.0
# A model on a link's scale that is under this counts as held at its bound of zero.
_AT_BOUND = 0.2
# New rows that are so many times as large as the largest fitted one are in other units.
_FAR = 5.0
# New samples fit badly if their residuals have so many times the noise variance.
_MISFIT = 4.0
# As shares of a block's sum of squares: the negative values that are worth a warning,
# and the most of them that is excused as noise about zero.
_NEGATIVE, _EXCUSED = 1e-4, 0.005


def warn_unobserved(
    data: CoupledDataset, mode: str, observed: Array, typical: bool
) -> None:
    """Name the indices of a mode at which nothing is observed."""
    empty = np.flatnonzero(~observed)
    if not empty.size:
        return
    shown = empty[:5].tolist()
    if mode in data.labels:
        shown = data._labels(mode).take(empty[:5]).shown()
    more = f" and {empty.size - 5:,} more" if empty.size > 5 else ""
    what = "sample" if mode == data.sample_mode else "slice"
    row = "the mode's typical row" if typical else "a row of zeros"
    warn(
        f"Nothing is observed for {what} {', '.join(map(repr, shown))}{more} of "
        f"mode {mode!r}. Such a {what} gets {row}."
    )


def warn_lopsided(objective: Objective) -> None:
    """Say so if one block would drown another."""
    norms = {t.name: (t.weight * t.energy) ** 0.5 for t in objective.terms if t.energy}
    names = sorted(norms, key=norms.__getitem__)
    if names and (ratio := norms[names[-1]] / norms[names[0]]) > _LOPSIDED:
        warn(
            f"Block {names[-1]!r} has {ratio:.2g} times the norm of block "
            f"{names[0]!r}, which will have almost no effect on the shared factors. "
            "Set block_weights='balanced', or scale the blocks."
        )


def warn_mixed_units(objective: Objective) -> None:
    """Say so if "feature_noise" cannot standardize features that need it."""
    for term in objective.terms:
        axis = term.design.feature_axis
        has_own_offsets = any(axis not in axes for axes in term.design.offsets)
        if term.loss.link or axis is None or not has_own_offsets:
            continue
        block = term.cells
        zeros = [np.zeros((size, 1)) for size in block.shape]
        squares = block.row_sums(axis, lambda x, m: x * x, zeros)
        sizes = np.sqrt(squares[squares > 0] / block.row_counts[axis][squares > 0])
        if sizes.size and sizes.max() > _LOPSIDED * sizes.min():
            warn(
                f"The features of block {term.name!r} differ in size by a factor of "
                f"{sizes.max() / sizes.min():.2g}, but offsets='modes' adds one number "
                "to all of a sample's features, so they need one unit. Use "
                "offsets='features', or scale the features first."
            )


def warn_unconnected(objective: Objective) -> None:
    """Say so if the data does not fix the scale of some rows against others."""
    if modes := unconnected_modes(objective):
        warn(
            "The observed entries fall into unconnected parts, which share no index of "
            f"the modes {modes}. Scores and loadings cannot be compared between the "
            "parts, and the cells between them cannot be predicted. Add entries that "
            "link the parts, or fit each by itself."
        )


def warn_unconverged(fit: Fit, estimator_name: str) -> None:
    """Say so if the fit ran out of iterations or evaluations."""
    if (limit := fit.run.reason) in ("max_iter", "max_fun"):
        warn(
            f"{estimator_name} reached {limit}={getattr(fit.run, limit)} before it "
            f"converged. Raise {limit} or tol, or lower n_components.",
            ConvergenceWarning,
        )


def warn_no_component(estimator_name: str) -> None:
    """Say that every component has died."""
    warn(
        f"The data supports no component, so {estimator_name} has n_components_ = 0 "
        "and gives scores of zero. Any offsets still predict. A numeric alpha would "
        "keep components, but they may only fit noise and make predictions worse."
    )


def warn_negative(objective: Objective, values: Sequence[Array]) -> None:
    """Say so if a block has negative values that its model cannot reach."""
    for term in objective.terms:
        if objective.n_known or not term.is_nonnegative_with(objective.nonnegative):
            continue
        block = term.cells
        squares, below = block.sum_of_squares, block.total(lambda x, m: x * x * (x < 0))
        if below <= _NEGATIVE * squares:
            continue
        model = term.model_of_cells(term.model(term.seen(values)))
        # Noise would not reach twice as far below zero as it does above the model.
        above = block.total(lambda x, m: (x - m) ** 2 * (x > m), model)
        variance = above / (block.total(lambda x, m: x > m, model) or 1)
        of_noise = 4 * variance * block.total(lambda x, m: x < 0)
        if below - min(of_noise, _EXCUSED * squares) > _NEGATIVE * squares:
            warn(
                f"Negative values hold {100 * below / squares:.2g}% of the sum of "
                f"squares of block {term.name!r}, and a nonnegative model cannot fit "
                "them. Unless they are noise about zero, undo any centring, give "
                "the block offsets, or name only some of its modes in nonnegative."
            )


def warn_wild(objective: Objective, values: Sequence[Array]) -> None:
    """Say so if a block's model is far larger in the holes than the data is."""
    for term in objective.terms:
        if term.block.density == 1 or not term.energy:
            continue
        if (size := max(term.overlaps(values).sum(), 0) ** 0.5) > _WILD:
            warn(
                f"The model of block {term.name!r} is {size:.2g} times as large as its "
                "observed entries, so its values in the holes are not to be trusted. "
                "Use fewer components. If alpha is a number, raise it or make it "
                "'auto'. If the features differ in their units, scale them."
            )


def warn_undetermined(
    objective: Objective,
    values: Sequence[Array],
    occupancy: Occupancy,
    data: CoupledDataset,
) -> None:
    """Name the loadings that lie where the holes hide their component."""
    found = [e for e in undetermined(objective, values) if e.mode != data.sample_mode]
    for mode, component, indices, share in sorted(found, key=lambda e: -e.share)[:1]:
        places = np.flatnonzero(occupancy.observed[mode])[np.sort(indices[:3])]
        labels = data._rows(mode).take(places).shown()
        more = f" and {len(indices) - 3:,} more" * (len(indices) > 3)
        warn(
            f"The loadings of component {component} are undetermined at {labels}{more} "
            f"of mode {mode!r}, where nearly all of it lies "
            f"in holes. They hold {share:.0%} of its sum of squares, so a peak there "
            "may be false. Fill in cells whose values you know, such as the zeros "
            "well below the diagonal of a fluorescence spectrum."
        )


def warn_of_dead_known(placement: Placement) -> None:
    """Say so if new samples fit badly, and may hold a fixed component that died."""
    for name, each in placement.observations.items():
        noise = each.temperature * each.counts.sum() / 2
        if each.costs(placement.rows).sum() > _MISFIT * noise:
            dead = np.flatnonzero(~placement.samples.model._alive)[0]
            warn(
                f"These samples fit block {name!r} far worse than those of the fit. "
                f"They may hold the fixed component {dead}, which those lacked, and "
                "which therefore gets scores of zero. Fit all the samples together."
            )
            return


def warn_open_amounts(objective: Objective, values: Sequence[Array]) -> None:
    """Say so if free components can take in any part of the known ones."""
    factors = objective.factors
    is_open = all(len(t.modes) == 2 for t in objective.terms) and not any(
        each.constraint.has_one_peak for each in factors
    )
    if is_open and 0 < objective.n_known < values[0].shape[1]:
        warn(
            "Matrices alone fit as well if a free component takes in a part of a fixed "
            "one, so the scores on the fixed components are undetermined wherever a "
            "free one is present. Fix all the components, or add a third mode."
        )


def warn_bound_on_a_link(objective: Objective, values: Sequence[Array]) -> None:
    """Say so if counts or flags lie under all that nonnegative factors predict."""
    for term in objective.terms:
        loss, is_bounded = term.loss, objective.nonnegative.issuperset(term.modes)
        if not (loss.link and is_bounded) or term.design.offsets:
            continue
        model = term.model(term.seen(values))
        predicted, observed = _sums_at_the_bound(term, model)
        # Neither a count's variance nor a flag's need be larger than its mean.
        if predicted - observed > max(4 * predicted**0.5, 0.1 * predicted):
            least = INVERSE_LINKS[loss.link](0.0)
            warn(
                f"With loss={loss.name!r}, nonnegative bounds the {loss.link}s of "
                f"block {term.name!r}, so its components multiply and no prediction "
                f"can be under {least:g}. Many of its values are. To find parts that "
                "add up, use loss='squared'. To keep this loss, give the block offsets."
            )


def _sums_at_the_bound(term: Term, model: list[Array]) -> tuple[float, float]:
    """Return the sums of the predictions and the data where a model is near zero."""
    block, prediction = term.cells, term.loss.prediction
    return (
        block.total(lambda x, m, *_: prediction(m) * (m < _AT_BOUND), model),
        block.total(lambda x, m, *_: x * (m < _AT_BOUND), model),
    )


def warn_far_from_the_fit(mode: str, new: Array, fitted: Array, weights: Array) -> None:
    """Say so if most new rows of a factor are far larger than any that was fitted."""
    sizes, known = (np.linalg.norm(rows * weights, axis=1) for rows in (new, fitted))
    if sizes.size and (ratio := np.median(sizes) / (known.max() or np.inf)) > _FAR:
        warn(
            f"The new rows of mode {mode!r} are {ratio:.3g} times as large as the "
            "largest that was fitted, so this data is far from the scale of the fit. "
            "Give it in the same units. If the model is a step of a Pipeline, first "
            "pass the data through the earlier steps, as in pipeline[:-1].transform(X)."
        )


def warn_no_margins(name: str) -> None:
    """Say that a saved model cannot tell how sure its rows are."""
    warn(
        f"This {name} was saved before models kept how many entries each row had, and "
        "with a numeric alpha that cannot be worked out. So partial_fit assumes that "
        "every cell was observed. If many were missing, known rows will move too "
        "little: fit afresh."
    )


def warn_degenerate(objective: Objective, values: Sequence[Array]) -> None:
    """Say so if two components are larger than their block and cancel each other."""
    factors, sizes = normalize(objective, values)
    for term, size in zip(objective.terms, sizes, strict=True):
        large = np.sign(size) * (abs(size) > 1)
        cosines = np.outer(large, large)
        for use in term.axis_uses:
            cosines *= factors[use.variable].T @ factors[use.variable]
        limit = _CANCELLING if len(term.modes) > 2 else _CANCELLING_IN_A_MATRIX
        if term.energy and cosines.min(initial=0) < limit:
            first, second = np.unravel_index(cosines.argmin(), cosines.shape)
            warn(
                f"The fit is degenerate: components {first} and {second} are each "
                f"larger than block {term.name!r} and cancel each other there (cosine "
                f"{cosines.min():.3f}). Do not interpret them. To curb the "
                "degeneracy, raise alpha (try 0.01 to 0.1) or use fewer components."
            )
            return
