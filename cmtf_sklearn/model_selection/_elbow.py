"""The rank after which further components hardly lower the held-out error."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.algebra import TINY
from .._utils.support import Array, warn

# A component's gain is its fall in the log of the error. That at an elbow is so many
# times every later one.
_CONTRAST = 3.0
# It is also more than so many standard errors, and more than a solver's tolerance.
_STANDARD_ERRORS, _LEAST_GAIN = 2.0, 0.01
# Between several elbows, later gains count as this much larger. Otherwise the rank at
# which a run of small gains ends would beat that at which the large ones end.
_NIBBLE = 0.05
# An error under this share of the worst rank's is an exact fit.
_EXACT = 1e-6


def refit_at_elbow(cv_results: Mapping[str, Any]) -> int:
    """Choose the rank after which further components hardly lower the error.

    Pass it as the `refit` of a `GridSearchCV` over `n_components`. The best score is
    usually at a higher rank, whose further components fit scatter and other artefacts.

    A component's gain is how much it lowers the log of the held-out error. The elbow is
    a rank whose gain is beyond chance, and three times that of every later rank. So the
    grid must have a rank below it, and should reach two or three beyond it.

    Parameters
    ----------
    cv_results : dict
        The search's `cv_results_`, under the default score or `completion_scorer`. The
        estimator may be a Pipeline. Across a gap in the ranks, the gain is shared out,
        and an elbow within it shows at the next rank that was tried. A gap right after
        a rank counts with its whole gain, which may be that of one component.
        If other parameters vary too, each rank counts with its best setting.

    Returns
    -------
    int
        The index of the candidate to refit.

    Warns
    -----
    UserWarning
        If there is no elbow. The candidate with the best score is then refitted.

    See Also
    --------
    select_rank : It gives this rank as `elbow_rank`, with a table and a plot.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> grid = {"n_components": [1, 2, 3, 4]}
    >>> GridSearchCV(CMTF(), grid, cv=3, refit=refit_at_elbow).fit(data).best_params_
    {'n_components': 2}
    """
    ranks, scores = _ranks_of(cv_results), _scores_of(cv_results)
    means = scores.mean(axis=1)
    usable = np.flatnonzero(np.isfinite(means) & (ranks > 0))
    if not usable.size:
        raise ValueError("No candidate has a score, so the ranks cannot be compared.")
    best_first = usable[np.argsort(-means[usable], kind="stable")]
    tried, firsts = np.unique(ranks[best_first], return_index=True)
    candidates = best_first[firsts]
    place = elbow(tried, scores[candidates])
    if place is not None:
        return int(candidates[place])
    warn(
        f"The held-out error has no elbow among the ranks {tried.tolist()}, so the one "
        f"that scores best, {ranks[best_first[0]]}, is refitted. It is a rank to "
        "predict with. An elbow shows only between smaller and larger ranks. Outliers "
        "or a gap in the grid can hide it, and cohorts often have none: "
        "component_stability then tells which components to read."
    )
    return int(best_first[0])


def elbow(ranks: Array, scores: Array) -> int | None:
    """Return its place among rising ranks, given each one's score on each split."""
    errors = _errors(scores)
    logs = np.log(np.maximum(errors, _EXACT * errors.mean(axis=1).max()) + TINY)
    means, n_splits = logs.mean(axis=1), logs.shape[1]
    # A step is the whole gain since the last rank that was tried.
    steps, is_clear = np.zeros(len(ranks)), np.zeros(len(ranks), bool)
    for place in range(1, len(ranks)):
        # Against the best smaller rank, so that recovering from a poor fit is no gain.
        falls = logs[means[:place].argmin()] - logs[place]
        error = falls.std(ddof=1) / np.sqrt(n_splits) if n_splits > 1 else 0.0
        is_clear[place] = falls.mean() > max(_STANDARD_ERRORS * error, _LEAST_GAIN)
        steps[place] = max(falls.mean(), 0)
    gains = steps / np.diff(ranks, prepend=0)

    contrasts = {}
    for place in range(1, len(ranks) - 1):
        later = gains[place + 1 :].max()
        # Shared out over a wide gap, a large gain of the next rank would look small.
        is_last_step = steps[place] >= _CONTRAST * steps[place + 1]
        if is_clear[place] and is_last_step and gains[place] >= _CONTRAST * later:
            contrasts[place] = gains[place] / (later + _NIBBLE)
    return max(contrasts, key=contrasts.__getitem__, default=None)


def are_errors(scores: Array) -> bool:
    """Tell whether scores may stand for errors, which an elbow is found in."""
    return bool(scores.max() <= 1 + _EXACT)


def _errors(scores: Array) -> Array:
    """Return the squared errors that scores stand for, up to a common factor."""
    if not are_errors(scores):
        raise ValueError(
            "An elbow needs a score whose best value is 1 or 0, such as the default or "
            f"completion_scorer, but these reach {scores.max():.3g}."
        )
    # The default score is one less the error, and completion_scorer is minus its root.
    return 1 - scores if scores.max() > 0 else scores**2


def _ranks_of(cv_results: Any) -> Array:
    """Return each candidate's rank, or 0 if it has none."""
    if not hasattr(cv_results, "keys"):
        raise TypeError(
            "refit_at_elbow takes a search's cv_results_. Pass the function itself, as "
            "in GridSearchCV(..., refit=refit_at_elbow)."
        )
    found = {}
    for key in cv_results.keys():  # noqa: SIM118  (it may be a DataFrame)
        if re.fullmatch(r"param_(.*__)?n_components", key):
            ranks = [r if isinstance(r, Integral) else 0 for r in cv_results[key]]
            found[key.removeprefix("param_")] = np.array(ranks)
    searched = [key for key, ranks in found.items() if len(set(ranks) - {0}) > 1]
    if len(searched) > 1:
        raise ValueError(
            f"The search varies several ranks, {searched}, but an elbow is along one. "
            "Give the others one value."
        )
    if not found:
        raise ValueError(
            "refit_at_elbow needs a search over n_components, or over "
            "<step>__n_components in a pipeline. Add that to the grid."
        )
    return found[(searched or list(found))[0]]


def _scores_of(cv_results: Mapping[str, Any]) -> Array:
    """Return a row of held-out scores for each candidate."""
    keys = list(cv_results.keys())
    names = [k.removeprefix("mean_test_") for k in keys if k.startswith("mean_test_")]
    if len(names) != 1 and "score" not in names:
        raise ValueError(
            f"refit_at_elbow follows one score, but the search has {names}. Give one, "
            "or name that one 'score'."
        )
    name = names[0] if len(names) == 1 else "score"
    splits = [k for k in keys if re.fullmatch(rf"split\d+_test_{re.escape(name)}", k)]
    columns = [cv_results[key] for key in splits or [f"mean_test_{name}"]]
    return np.array(columns, float).T
