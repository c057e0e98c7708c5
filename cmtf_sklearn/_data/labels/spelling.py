"""When two spellings are one label, and when they are suspiciously alike."""

import re
import unicodedata
from typing import Any

_INVISIBLE = re.compile(r"[\x00-\x08\xad\u200b-\u200f\u2060\ufeff]")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")
_MARKUP = re.compile(r"</?[a-z]+>|&nbsp;|\x1b\[[\d;]*m")
# Not signs, nor what parts two digits: "CD4+" is not "CD4-", and "1.5" is not "15".
_PUNCTUATION = re.compile(
    r"""^[*_`"']+ | [.,;:!?*_`"'\ ]+$ | (?<=[^\W\d_])[-_.,\ ]+(?=[^\W_])
    | (?<=\d)[-_.,\ ]+(?=[^\W\d_])""",
    re.VERBOSE,
)


def tidy(label: Any) -> Any:
    """Return a label without outer spaces, and with its accents composed."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label.strip())
    return tuple(map(tidy, label)) if isinstance(label, tuple) else label


def skeleton(label: Any) -> Any:
    """Return what is left of a label without its type, case, width and padding."""
    if isinstance(label, tuple):
        return tuple(map(skeleton, label))
    text = str(label)
    if text.isascii() and text.isalnum() and not text.isdigit():  # as most ids are
        return text.lower()
    if not text.isascii():
        # Not all of NFKC, which would take the square in "x²" for a digit.
        text = "".join(
            unicodedata.normalize("NFKC", character)
            if unicodedata.east_asian_width(character) in ("F", "H")
            else character
            for character in text
        )
        text = unicodedata.normalize("NFC", text)
    text = " ".join(_INVISIBLE.sub("", text).split())
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text.casefold()


def unpunctuated(outline: Any) -> Any:
    """Return a `skeleton` without markup, or marks around it and between its words."""
    if isinstance(outline, tuple):
        return tuple(map(unpunctuated, outline))
    if outline.isalnum():
        return outline
    return _PUNCTUATION.sub("", _MARKUP.sub("", outline)) or outline


def difference(one: Any, other: Any) -> str:
    """Say how two labels of one `skeleton` differ, and what to do."""
    if isinstance(one, tuple) and isinstance(other, tuple):
        return difference(
            *next(p for p in zip(one, other, strict=True) if p[0] != p[1])
        )
    if not (isinstance(one, str) and isinstance(other, str)):
        return (
            "type: one is text. Read the ids as text in every table, as with "
            "pandas.read_csv(..., dtype={'id': str})"
        )
    if one.casefold() == other.casefold():
        return "case. Spell them alike, as with .str.lower()"
    if one.casefold().split() == other.casefold().split():
        return "spaces. Spell them alike"
    return (
        f"zeros, width or invisible characters ({one!a}, {other!a}). Spell them alike"
    )
