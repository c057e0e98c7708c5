"""Small services that every layer may use."""

import importlib
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Modes: TypeAlias = dict[str, tuple[str, ...]]

_Class = TypeVar("_Class", bound=type)
_PACKAGE = "cmtf_sklearn"
_EXTRAS = {"matplotlib": "plot", "anndata": "mudata"}
_UNREAD = (
    "The fit is degenerate",
    "The data supports no component",
    "Nothing is observed",
    "The loadings of component",
)
# Python's own filters are common to all threads, so one thread's could stay for good.
_hidden_warnings: ContextVar[tuple[str, ...]] = ContextVar("hidden", default=())


def public(cls: _Class) -> _Class:
    """Give a class its public name, so that pickles survive a move of its file."""
    cls.__module__ = cls.__module__.partition("._")[0]
    return cls


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or install "
            f"cmtf-sklearn with its [{_EXTRAS.get(package, package)}] extra."
        ) from error


def comes_from(value: object, package: str) -> bool:
    """Tell whether a value's type is from a package, without importing that."""
    return any(
        cls.__module__.partition(".")[0] == package for cls in type(value).__mro__
    )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package and scikit-learn."""
    if any(re.match(pattern, message) for pattern in _hidden_warnings.get()):
        return
    level = 2  # that of the caller
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in (_PACKAGE, "sklearn"):
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly(*patterns: str) -> Iterator[None]:
    """Hide the warnings about a fit or a sample that nobody is going to read.

    Those that start with one of the `patterns` are hidden too.
    """
    token = _hidden_warnings.set((*_hidden_warnings.get(), *_UNREAD, *patterns))
    try:
        yield
    finally:
        _hidden_warnings.reset(token)
