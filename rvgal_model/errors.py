"""Errors that are shown to users as they stand, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class RvgalError(Exception):
    """Something that the user can put right; the message says what and how."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the closest choice, or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""
