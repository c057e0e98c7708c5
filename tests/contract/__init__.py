"""One contract for every estimator and option.

`configurations` lists the estimators with their options, `properties` lists what must
hold for each, and `test_contract` runs every pair on a problem from `problems`.
"""
