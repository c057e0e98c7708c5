"""Numba is optional, and takes half a second to load. So it is used only if it pays."""

import importlib
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

#: With fewer entries, a whole fit takes less time than loading Numba.
FEWEST_ENTRIES = 20_000


@cache  # or a failing import would be tried in every evaluation
def compiled_module(name: str) -> ModuleType | None:
    """Return a module of this package that needs Numba, if that can be had."""
    try:
        import numba
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:  # it would run as Python, which has no vector types
        return None
    return importlib.import_module(f"{__package__}.{name}")


def compiled(
    function: Callable[..., Any], *, may_reorder: bool = True
) -> Callable[..., Any]:
    """Compile a function that runs without the GIL, and may reorder its sums."""
    import numba

    flags = {"contract", "reassoc"} if may_reorder else {"contract"}
    jit = partial(numba.njit, nogil=True, fastmath=flags, error_model="numpy")
    try:
        return jit(function, cache=True)
    except RuntimeError:  # there is no writable folder to cache it in
        return jit(function)
