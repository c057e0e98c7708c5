"""The result of a comparison of ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.matching import STABLE
from .._utils.support import Array, import_extra, warn
from ._elbow import are_errors, elbow

# Scores this close differ by where the solver stopped, as on exact data. A large level
# in the data brings all scores near one, so a share of their range may be less.
_TIE, _SHARE_OF_RANGE = 1e-6, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """What `select_rank` found for each rank.

    Attributes
    ----------
    ranks : ndarray of shape (n_ranks,)
        The numbers of components, in rising order.
    scores : ndarray of shape (n_ranks, n_splits)
        The held-out score on each split. Higher is better.
    stability : ndarray of shape (n_ranks,)
        The mean factor match score between the best start and the others, in which
        a block counts as far as it holds the component. Near 1, every start found
        the same components.
    r2 : dict of str to ndarray of shape (n_ranks,)
        By block, the R2 of the best start on all the data.

    See Also
    --------
    select_rank : The function that returns this.
    cmtf_sklearn.plotting.RankCurveDisplay : Draw it.

    Examples
    --------
    >>> from cmtf_sklearn import CMTF
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(30, 8, 6), (30, 5)], n_components=2, random_state=0)
    >>> from cmtf_sklearn.model_selection import select_rank
    >>> found = select_rank(CMTF(), data, [1, 2, 3], cv=3, random_state=0)
    >>> found.scores.shape, found.elbow_rank
    ((3, 3), 2)
    """

    ranks: Array
    scores: Array
    stability: Array
    r2: dict[str, Array]
    #: How many components each rank's best start kept; None stands for all.
    _n_living: Array | None = None

    @property
    def mean_score(self) -> Array:
        """The mean held-out score of each rank."""
        return self.scores.mean(axis=1)

    @property
    def standard_error(self) -> Array:
        """The standard error of `mean_score` over the splits."""
        return self.scores.std(axis=1, ddof=1) / np.sqrt(self.scores.shape[1])

    @property
    def recommended_rank(self) -> int:
        """The smallest rank whose score is within one standard error of the best."""
        best = self.mean_score.argmax()
        enough = self.mean_score[best] - max(
            self.standard_error[best], _tie(self.mean_score)
        )
        return int(self.ranks[self.mean_score >= enough].min())

    @property
    def elbow_rank(self) -> int | None:
        """The rank after which further components hardly lower the error.

        It is None if there is no such rank, or if the scores exceed one and so tell no
        error. `refit_at_elbow` gives the rule.
        """
        place = elbow(self.ranks, self.scores) if are_errors(self.scores) else None
        return None if place is None else int(self.ranks[place])

    @property
    def largest_stable_rank(self) -> int | None:
        """The most living components of any fit whose stability is 0.9 or more.

        It is None if no fit is that stable.
        """
        living = self.ranks if self._n_living is None else self._n_living
        return int(living[self.stability >= STABLE].max(initial=0)) or None

    def to_frame(self) -> Any:
        """Return the results as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each rank, with the columns "mean_score", "standard_error",
            "stability", and "r2_<block>" for each block.
        """
        pandas = import_extra("pandas", "RankSelection.to_frame")
        return pandas.DataFrame(self._columns(), pandas.Index(self.ranks, name="rank"))

    def _columns(self) -> dict[str, Array]:
        return {
            "mean_score": self.mean_score,
            "standard_error": self.standard_error,
            "stability": self.stability,
            **{f"r2_{name}": r2 for name, r2 in self.r2.items()},
        }

    def __repr__(self) -> str:
        columns = {"rank": [str(rank) for rank in self.ranks]}
        for name, values in self._columns().items():
            # An error is written as finely as the scores that it belongs to.
            digits = _digits(self.mean_score if name == "standard_error" else values)
            digits = 3 if name == "stability" else digits
            columns[name] = [f"{value:.{digits}f}" for value in values]
        widths = [max(6, *map(len, [name, *cells])) for name, cells in columns.items()]
        widths[0] = len("rank")
        marks = [" ", *("*" if r == self.recommended_rank else " " for r in self.ranks)]
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        lines = [f"RankSelection: rank {self.recommended_rank} is recommended"]
        for mark, row in zip(marks, rows, strict=True):
            lines.append(f"{mark} " + "  ".join(map(str.rjust, row, widths)))
        return "\n".join([*lines, f"{self._elbow_note()} {self._stable_note()}"])

    def _elbow_note(self) -> str:
        if not are_errors(self.scores):
            return "An elbow would need a score whose best value is 1 or 0."
        rank = self.elbow_rank
        return f"The elbow is at rank {rank}." if rank else "There is no elbow."

    def _stable_note(self) -> str:
        rank = self.largest_stable_rank
        if not rank:
            return "No rank is stable."
        if rank in self.ranks[self.stability >= STABLE]:
            return f"The largest stable rank is {rank}."
        return f"The largest stable rank is {rank}, if dead components do not count."

    def _warn_of_doubts(self) -> None:
        rank, doubts = self.recommended_rank, []
        if rank == self.ranks[-1] > self.ranks[0]:
            doubts.append("is the largest rank tried, so a larger one may score better")
        if (stability := self.stability[self.ranks == rank][0]) < STABLE:
            doubts.append(
                f"is unstable (stability {stability:.2f}), so its components may "
                "predict well but should not be interpreted"
            )
        if doubts:
            warn(
                f"The recommended rank, {rank}, {', and it '.join(doubts)}. "
                f"{self._elbow_note()} {self._stable_note()}"
            )


def _tie(scores: Array) -> float:
    return min(_TIE, _SHARE_OF_RANGE * float(np.ptp(scores)))


def _digits(values: Array) -> int:
    """Return how many decimals, three or more, tell neighbouring values apart."""
    gaps = abs(np.diff(values))
    least = gaps[gaps > _tie(values)].min(initial=1.0)
    return int(np.clip(np.ceil(-np.log10(least)), 3, 15))
