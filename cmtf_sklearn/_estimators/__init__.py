"""The estimators: they validate, call a solver and present the result."""
