"""Which of a binary response's two levels is the event."""

# ruff: noqa: RUF001 (other alphabets are meant)

import re
import unicodedata
from collections.abc import Sequence

_YES = (
    "yes y true checked ticked selected ja j oui o si sim s tak ano da igen kylla evet ya wahr vrai verdadero vero waar"
    " да так истина ναι はい 是 有 あり 예 네 نعم כן हाँ"
)
_NO = (
    "no n false unchecked unticked unselected nein non nao nee nej nei nie ne nu nem ei hayır hayir tidak falsch faux"
    " falso onwaar нет ні не ложь οχι いいえ 否 无 無 なし 아니오 아니요 لا לא नहीं"
)
# The first of each pair is the ordinary state.
_EVENTS = (
    "negative/positive neg/pos -/+ negativ/positiv negatif/positif negativo/positivo absent/present off/on control/case"
    " alive/dead alive/died alive/deceased survived/died living/deceased censored/event normal/abnormal healthy/sick"
    " healthy/diseased benign/malignant failure/success fail/pass failed/passed ok/fault ok/fail ok/failed ok/alarm"
    " ok/error normal/alarm normal/fault low/high incorrect/correct wrong/right miss/hit none/any never/ever"
)


def _key(level: str) -> str:
    letters = unicodedata.normalize("NFKD", level.casefold().strip())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_ANSWERS = {_key(word): answer for answer, words in ((1.0, _YES), (0.0, _NO)) for word in words.split()}


def answer(word: str) -> float | None:
    """1 for a word that means yes, and 0 for one that means no. A code may stand before it, as in "1, Yes"."""
    key = re.sub(r"^\d+\W+", "", _key(word))
    return _ANSWERS.get(key) if len(key) > 1 or not key.isascii() else None


def failure_first(levels: Sequence[str], *, declared: bool = False) -> list[str]:
    """Two levels in their plain order, if they have one. Only yes and no overrule an order that the data declare."""
    first, second = levels
    one, other = map(_key, levels)
    answers = [_ANSWERS.get(_key(level), answer(level)) for level in levels]
    if set(answers) == {0.0, 1.0}:
        return [second, first] if answers[0] else [first, second]
    if declared:
        return [first, second]
    is_denied = (
        answer(second) == 0
        or other in ("none", "nil")
        or re.fullmatch(rf"(not?|non|un|in)[-_ ]?{re.escape(one)}", other)
    )
    is_event = answer(first) == 1 or f"{other}/{one}" in _EVENTS.split()
    return [second, first] if is_denied or is_event else [first, second]
