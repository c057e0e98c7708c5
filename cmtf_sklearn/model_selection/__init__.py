"""Choose the number of components."""

from ._elbow import refit_at_elbow
from ._select_rank import select_rank
from ._selection import RankSelection

__all__ = ["RankSelection", "refit_at_elbow", "select_rank"]

# The name under which pickles hold it.
RankSelection.__module__ = __name__
