"""Name what a user probably meant by something unknown."""

import contextlib
import difflib
from collections.abc import Collection, Iterable
from typing import Any


def nearest(unknown: Any, known: Collection[Any]) -> Any:
    """Return the closest of some numbers or dates, or else the most alike in text."""
    with contextlib.suppress(TypeError):
        return min(known, key=lambda each: abs(each - unknown))
    by_text = {str(each).casefold(): each for each in known}
    for cutoff in (0.8, 0.5, 0.0):  # a high one rules most out quickly
        if found := difflib.get_close_matches(
            str(unknown).casefold(), by_text, 1, cutoff
        ):
            break
    return by_text[found[0]]


def check_known(
    names: Iterable[Any], known: Collection[str], kind: str, argument: str = ""
) -> None:
    """Raise unless all the names are those of known blocks or modes."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            start = f"{argument} names the unknown" if argument else "Unknown"
            raise ValueError(
                f"{start} {kind} {name!r}; the {kind}s are {list(known)}. "
                f"Did you mean {nearest(name, known)!r}?"
            )
