"""Small services that every layer may use."""

import importlib
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Modes: TypeAlias = dict[str, tuple[str, ...]]

_Class = TypeVar("_Class", bound=type)
_EXTRAS = {"matplotlib": "plot"}


def public(cls: _Class) -> _Class:
    """Make a class pickle under its public name, so that its file may move."""
    cls.__module__ = "cmtf_sklearn"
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
