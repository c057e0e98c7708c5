"""Generated and real coupled data."""

from ._generators import make_clusters, make_coupled
from ._serology import load_covid_serology

__all__ = ["load_covid_serology", "make_clusters", "make_coupled"]
