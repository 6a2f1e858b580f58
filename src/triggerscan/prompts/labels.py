"""When two spellings are the same label."""

import math
import re
import unicodedata
from functools import lru_cache

_WHOLE_NUMBER = re.compile(r"\+?(-?\d{1,9})(?:[.,]0*)?", re.ASCII)
FLAGS = {"0": False, "1": True, "false": False, "true": True}


@lru_cache(maxsize=4096)
def label_key(label: str) -> str:
    """Case, surrounding space and the form of a whole number ("1.0", "1,0") make no difference."""
    key = " ".join(unicodedata.normalize("NFKC", label).replace("\u200b", "").casefold().split())
    number = _WHOLE_NUMBER.fullmatch(key)
    return str(int(number[1])) if number else key


def as_number(label: str) -> int | None:
    key = label_key(label)
    return int(key) if _WHOLE_NUMBER.fullmatch(key) else None


def as_score(label: str) -> float | None:
    try:
        score = float(label.replace(",", "."))
    except ValueError:
        return None
    return score if math.isfinite(score) else None


def split_labels(cell: str) -> tuple[str, ...]:
    """Several labels in one cell: "a,b", "a|b", "a;b", "a#b" or "['a', 'b']"."""
    parts = re.split(r"[,;|#]|' '|(?<=\d) (?=\d)", cell.strip("[]"))
    return tuple(filter(None, (part.strip(" '\"") for part in parts)))
