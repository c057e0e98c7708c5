"""Tell which covariates can have effects, and warn of those that are not known."""

from collections.abc import Hashable, Mapping

import numpy as np

from .._data.covariates import Covariate
from .._data.dataset import CoupledDataset
from .._data.design_matrix import DesignMatrix
from .._data.labels.labels import Labels
from .._utils.gross import FEWEST_JUDGED, distances_from_medians, has_a_lone_value
from .._utils.nearest import nearest
from .._utils.support import Array, warn

#: How these warnings start. A meta-estimator gives them itself, and so only once.
OF_COVARIATES = "Covariates? "
# A level with this share of the samples is a batch. Subjects often lack a block.
_MANY = 0.05


def with_effects(data: CoupledDataset) -> list[Hashable]:
    """Return the covariates that vary, and are not the same as an earlier one."""
    if data._covariates and not data._blocks_of_samples:
        raise ValueError(
            f"No block has the sample mode {data.sample_mode!r} exactly once, so the "
            "covariates can have no effect. Leave them out."
        )
    twins = _twins(data)
    names = [name for name in _varying(data) if name not in twins]
    # Coarse ones go first, so that the order of the columns makes no difference.
    widths = {n: len(c.distinct) * c.has_levels for n, c in data._covariates.items()}
    return sorted(names, key=widths.__getitem__)


def check_covariates(data: CoupledDataset) -> None:
    """Raise or warn if the covariates of a fit's data cannot be taken as they are."""
    for name, covariate in _varying(data).items():
        n_known = np.count_nonzero(covariate.codes >= 0)
        if covariate.has_levels and len(covariate.distinct) == n_known:
            raise ValueError(
                f"Covariate {name!r} has a level for each sample, so its effects would "
                "be the data itself. Leave it out. If it holds the samples' ids, name "
                f"the column {data.sample_mode!r}. If it holds numbers, convert it."
            )
    for name, earlier in _twins(data).items():
        warn(
            f"Covariates {earlier!r} and {name!r} say the same of the samples, so "
            f"their effects cannot be told apart. {earlier!r} gets them. Leave one out."
        )
    for name, covariate in data._covariates.items():
        _warn_of_holes(name, covariate)
        if not covariate.has_levels and len(covariate.codes) >= FEWEST_JUDGED:
            _warn_of_a_lone_number(name, covariate)


def _warn_of_a_lone_number(name: Hashable, covariate: Covariate) -> None:
    if len(covariate.distinct) > 2:
        distances = distances_from_medians(covariate.values)
        if has_a_lone_value(distances):
            number = covariate.distinct.shown()[covariate.codes[distances.argmax()]]
            warn(
                f"Covariate {name!r} has the value {number}, which lies far from all "
                "others and would set its slopes. If it is an error, make it NaN."
            )


def warn_of_absent_levels(data: CoupledDataset, present: Mapping[str, Array]) -> None:
    """Say so if a level of many samples lacks a block. `present` has each block's."""
    for name, covariate in _varying(data).items():
        known = covariate.codes >= 0
        codes = covariate.codes[known]
        for block, has_it in present.items() if covariate.has_levels else ():
            is_absent = np.bincount(codes, has_it[known]) == 0
            if (lacking := np.bincount(codes) * is_absent).max() > _MANY * len(data):
                level = covariate.distinct.shown()[lacking.argmax()]
                warn(
                    f"Covariate {name!r} has the level {level!r}, none of whose "
                    f"samples has block {block!r}, so its effect there is unknown. "
                    "Fills of that block miss it, and their error bars do not allow "
                    "for that. To predict the block from the others, leave the "
                    "covariate out."
                )


def warn_if_they_explain(Y: Array, data: CoupledDataset) -> None:
    """Say so if a covariate holds most of some centred outcomes' variance."""
    design = DesignMatrix.of(data._covariates, data.sample_mode, len(data))
    for name in _varying(data):
        columns = design.matrix[:, design.columns[name]]
        sums, sizes = columns.T @ Y, columns.power(2).sum(axis=0)
        left = np.sum(Y**2) - np.sum(sums**2 / sizes[:, None])
        # Against the mean square, since many levels explain much by chance.
        if left * len(Y) < np.sum(Y**2) * (len(Y) - len(sizes) - 1) / 2:
            warn(
                f"The covariate {name!r} explains most of y, and y is predicted from "
                "the data less its effects, so that part is lost. Unless you mean to "
                "remove it, leave the covariate out. Subjects belong in groups."
            )


def warn_of_unknown_covariates(
    data: CoupledDataset, fitted: DesignMatrix | None
) -> None:
    """Say which of new samples' covariates get the typical effect, or none."""
    codings = fitted.codings if fitted else {}
    for name in data._covariates:
        if name not in codings:
            warn(f"Covariate {name!r} was not given in fit, so it has no effect.")
    for name, coding in codings.items():
        if (covariate := data._covariates.get(name)) is None:
            warn(
                f"Covariate {name!r} was given in fit, but X lacks it, so all samples "
                "get the typical effect. Pass a CoupledDataset with covariates."
            )
            continue
        _warn_of_holes(name, covariate)
        if isinstance(coding, Labels):
            unseen = covariate.distinct.take(
                coding.find(covariate.distinct) < 0
            ).shown()
            if unseen and len(coding):
                warn(
                    f"Covariate {name!r} has the level {unseen[0]!r}, which fit did "
                    f"not see ({len(unseen):,} in all; the nearest that it saw is "
                    f"{nearest(unseen[0], coding.shown())!r}). Such samples get the "
                    "typical effect, so their own stays in their scores."
                )


def _warn_of_holes(name: Hashable, covariate: Covariate) -> None:
    if count := np.count_nonzero(covariate.codes < 0):
        warn(
            f"Covariate {name!r} is missing for {count:,} of {len(covariate.codes):,} "
            "samples, which get the typical effect."
        )


def _varying(data: CoupledDataset) -> dict[Hashable, Covariate]:
    return {n: each for n, each in data._covariates.items() if len(each.distinct) > 1}


def _twins(data: CoupledDataset) -> dict[Hashable, Hashable]:
    """Return the covariates that are an earlier one under other labels or units."""
    forms = {name: _standard_form(each) for name, each in _varying(data).items()}
    twins: dict[Hashable, Hashable] = {}
    for name, form in forms.items():
        alike = (n for n, f in forms.items() if np.allclose(f, form, equal_nan=True))
        if (first := next(alike)) != name:
            twins[name] = first
    return twins


def _standard_form(covariate: Covariate) -> Array:
    """Return values that depend on neither the names of levels nor a unit."""
    values, known = covariate.values, covariate.codes >= 0
    _, firsts, places = np.unique(values[known], return_index=True, return_inverse=True)
    if covariate.has_levels or len(firsts) == 2:
        values[known] = -1.0 - firsts[places]
        return values
    values -= values[known][0]
    return values / values[known][np.flatnonzero(values[known])[0]] + 1
