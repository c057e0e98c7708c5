"""One contract for every estimator and option.

`configurations` lists the estimators with their options. `properties` lists what must
hold for each on a planted problem from `problems`, and `studies` on kinds of data that
the model did not generate. `streams` gives the data in parts. `test_contract`
runs every pair.
"""

from . import properties, streams, studies

# Importing them fills `checking.PROPERTIES`.
__all__ = ["properties", "streams", "studies"]
