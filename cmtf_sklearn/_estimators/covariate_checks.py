"""Tell which covariates can have effects, and warn of those that are not known."""

from collections.abc import Hashable

import numpy as np

from .._data.covariates import Covariate
from .._data.dataset import CoupledDataset
from .._data.design_matrix import DesignMatrix
from .._data.labels.labels import Labels
from .._utils.nearest import nearest
from .._utils.support import Array, warn

#: How these warnings start. A meta-estimator gives them itself, and so only once.
OF_COVARIATES = "Covariates? "


def with_effects(data: CoupledDataset) -> list[Hashable]:
    """Return the covariates that vary, and are not the same as an earlier one."""
    if data._covariates and not data._blocks_of_samples:
        raise ValueError(
            f"No block has the sample mode {data.sample_mode!r} exactly once, so the "
            "covariates can have no effect. Leave them out."
        )
    twins = _twins(data)
    return [n for n in _varying(data) if n not in twins]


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
