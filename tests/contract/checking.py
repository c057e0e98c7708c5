"""The list of properties, and the way to check one."""

import numpy as np
import pytest

PROPERTIES = {}


class WrongAnswer(AssertionError):
    """The results are well formed, but not as good as they should be."""


def check(case, name):
    """Run one property, and tell whether it failed as the `limits` say it may."""
    configuration = case.configuration
    if name in configuration.refusals:
        with pytest.raises(ValueError, match=configuration.refusals[name]):
            PROPERTIES[name](case)
        return False
    try:
        PROPERTIES[name](case)
    except WrongAnswer:
        if name not in configuration.limits:
            raise
        return True
    return False


def contract(function):
    """Add a function of a `Case` to the properties."""
    PROPERTIES[function.__name__] = function
    return function


def require(condition, message):
    if not condition:
        raise WrongAnswer(message)


def distance(first, second):
    """Return the root mean square difference, over the cells that both have."""
    squares = ((first - second) ** 2).values
    return np.sqrt(np.nansum(squares) / max(np.isfinite(squares).sum(), 1))
