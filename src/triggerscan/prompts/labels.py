"""When two spellings are the same label."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_WHOLE_NUMBER = re.compile(r"\+?(-?\d{1,9})(?:[.,]0*)?", re.ASCII)
_SEPARATOR = re.compile(r"[,;|#]|(?<=['\"])\s+(?=['\"])")
_WRAPPER = re.compile(r"\b(?:np\.\w+|array|tensor|set)\((?:([^()]*?)(?:,\s*dtype=[^()]*)?)\)")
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


@lru_cache(maxsize=4096)
def split_labels(cell: str) -> tuple[str, ...]:
    """Several labels in one cell: "a,b", "a|b", "a;b", "a#b", or as Python prints a collection."""
    inner = _WRAPPER.sub(r"\1", cell[:10_000]).strip()
    if inner[:1] + inner[-1:] in ("[]", "()", "{}"):
        inner = inner[1:-1]
    parts = list(filter(None, (part.strip().strip("'\"") for part in _SEPARATOR.split(inner))))
    words = [label_key(word) for part in parts for word in part.split()]
    is_numbers = all(word in FLAGS or as_number(word) is not None for word in words)
    return flags_as_numbers(words if is_numbers and len(words) > 1 else parts)


def flags_as_numbers(labels: Sequence[str]) -> tuple[str, ...]:
    """A true or a false for each output becomes a 1 or a 0."""
    flags = [FLAGS.get(label_key(label)) for label in labels]
    return tuple(labels if None in flags or len(flags) < 2 else ("01"[bool(f)] for f in flags))
