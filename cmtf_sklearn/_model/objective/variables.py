"""The unknowns of a fit: factors and offsets, and where each term sees them."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._utils.algebra import column_means
from ..._utils.support import Array
from .constraints import FREE, Constraint
from .maps import Map
from .priors import Prior
from .shrinkage import Shrinkage
from .smoothing import Smoothness


@dataclass(frozen=True)
class Use:
    """One place at which a term sees a variable. It can be a key."""

    #: The numbers of the variable and of the term.
    variable: int
    term: int
    #: Its position in `Term.uses`. For the factor of a mode, that is the axis.
    place: int
    #: The matrix H, if the term sees ``H @ rows``.
    map: Map | None = field(default=None, compare=False)
    #: Whether the term sees the rows less their mean. Another block needs that mean,
    #: which here would only cancel with an offset.
    about_mean: bool = field(default=False, compare=False)

    def seen(self, rows: Array) -> Array:
        """Return the variable's rows as the term sees them."""
        if self.map:
            return self.map.matrix @ rows
        return rows - column_means(rows) if self.about_mean else rows

    def gradient(self, by_seen: Array) -> Array:
        """Return a derivative by what is `seen` as one by the variable."""
        if self.map:
            return self.map.pull_back(by_seen)
        return by_seen - column_means(by_seen) if self.about_mean else by_seen

    def curvature(self, along_seen: Array) -> Array:
        """Return a curvature along the entries that are `seen` as the variable's."""
        return self.map.pull_back(along_seen, 2) if self.map else along_seen

    def variances(self, of_rows: Array) -> Array:
        """Return the variances of what is `seen`, if the rows are independent."""
        return self.map.variances(of_rows) if self.map else of_rows


@dataclass(frozen=True)
class Variable:
    """A factor, with a column for each component, or an offset, with one column.

    A block that shares all its modes has a factor of one row for its weights.
    """

    #: Its position in `Objective.variables`, and in every list of values.
    number: int
    #: Its number of rows.
    length: int
    is_factor: bool
    #: None for an offset, and for a block's weights.
    mode: str | None = None
    uses: tuple[Use, ...] = ()

    #: What solvers must keep to.
    constraint: Constraint = FREE
    #: Whether the user wants it nonnegative, so that no sign may be put into it.
    is_nonnegative: bool = False
    #: Whether solvers leave it as it is.
    is_held: bool = False
    smoothness: Smoothness | None = None
    #: The unit of each row, if the mode's features are standardized.
    units: Array | None = None
    #: Whether the offsets of all its blocks can take over its mean row.
    is_centred: bool = False
    #: Whether its prior's mean row is zero, and not learned.
    has_zero_mean: bool = False
    #: Whether it is an offset that holds the effects of a covariate.
    is_effect: bool = False

    # The variational updates set the rest.
    prior: Prior | None = None
    #: What the other variables' variances add to the information on each entry.
    added_information: Array | float = 0.0
    #: What the prior and those variances cost a solver.
    penalty: Shrinkage | None = None

    @property
    def current_prior(self) -> Prior:
        """The `prior`, which it has once a variational fit has begun."""
        assert self.prior is not None
        return self.prior

    @property
    def needs_a_prior(self) -> bool:
        """Whether it has a learned prior even under a numeric `alpha`."""
        return self.is_effect or self.smoothness is not None

    @property
    def repeats(self) -> int:
        """The most times that one term uses it."""
        return int(np.bincount([use.term for use in self.uses]).max())

    @property
    def is_mapped(self) -> bool:
        """Whether some term sees it through a map."""
        return any(use.map for use in self.uses)

    def select(self, components: Array) -> "Variable":
        """Return it for some components. Its penalty is left to the next update."""
        if not self.is_factor or self.prior is None:
            return self
        return replace(
            self,
            prior=self.prior.select(components),
            added_information=np.asarray(self.added_information)[..., components],
            penalty=None,
        )
