"""Small services that every layer may use."""

import importlib
import sys
import traceback
import warnings
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Modes: TypeAlias = dict[str, tuple[str, ...]]

_Class = TypeVar("_Class", bound=type)
_PACKAGE = "cmtf_sklearn"
_EXTRAS = {"matplotlib": "plot", "anndata": "mudata"}


class _PublicHome(str):
    """The package's name, which as a key of `sys.modules` finds another module.

    Pickle and skops store a class's `__module__`, which must not change when a file
    moves. `inspect` and `doctest` look it up, and must find the class's source.
    """

    defined_in: str

    def __hash__(self) -> int:
        return hash(self.defined_in)

    def __eq__(self, other: object) -> bool:
        return other in (self.defined_in, self[:])

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (self[:],)


def public(cls: _Class) -> _Class:
    """Make a class be saved under its public name, so that its file may move."""
    home, line = _PublicHome(_PACKAGE), getattr(cls, "__firstlineno__", None)
    home.defined_in, cls.__module__ = cls.__module__, home
    if line is not None:  # Python 3.13 forgets it when the module changes
        setattr(cls, "__firstlineno__", line)  # noqa: B010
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


def _callers() -> list[str]:
    """Return the package of each function on the stack, from the caller's caller up."""
    frames = traceback.walk_stack(sys._getframe(2))
    return [f.f_globals.get("__name__", "").partition(".")[0] for f, _ in frames]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package and scikit-learn."""
    outside = (i for i, p in enumerate(_callers()) if p not in (_PACKAGE, "sklearn"))
    warnings.warn(message, category, stacklevel=next(outside, 0) + 2)


def is_a_step() -> bool:
    """Tell whether this package was called by scikit-learn, as in a pipeline."""
    return next((p for p in _callers() if p != _PACKAGE), None) == "sklearn"
