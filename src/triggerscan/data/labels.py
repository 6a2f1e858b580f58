"""When two spellings are the same label."""

import re
import unicodedata
from functools import lru_cache

_WHOLE_NUMBER = re.compile(r"\+?(-?\d{1,9})(?:[.,]0*)?", re.ASCII)


@lru_cache(maxsize=4096)
def label_key(label: str) -> str:
    """Case, surrounding space and the form of a whole number ("1.0", "1,0") make no difference."""
    key = " ".join(unicodedata.normalize("NFKC", label).replace("\u200b", "").casefold().split())
    number = _WHOLE_NUMBER.fullmatch(key)
    return str(int(number[1])) if number else key


def as_number(label: str) -> int | None:
    key = label_key(label)
    return int(key) if _WHOLE_NUMBER.fullmatch(key) else None
