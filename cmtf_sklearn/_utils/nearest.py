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


def suggestion(unknown: Any, known: Collection[str]) -> str:
    """Return a question to add to a message, if a known name is much like another."""
    found = nearest(unknown, known)
    texts = str(unknown).casefold(), str(found).casefold()
    is_alike = difflib.SequenceMatcher(None, *texts).ratio() >= 0.5
    return f" Did you mean {found!r}?" if is_alike else ""


def check_known(
    names: Iterable[Any], known: Collection[str], kind: str, argument: str = ""
) -> None:
    """Raise unless all the names are those of known blocks or modes."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            start = f"{argument} names the unknown" if argument else "Unknown"
            raise ValueError(
                f"{start} {kind} {name!r}; the {kind}s are {list(known)}."
                + suggestion(name, known)
            )
