"""Reads labelled texts from any source, and draws an even sample from a large one."""

import hashlib
import json
import random
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from triggerscan.data import limits
from triggerscan.data.columns import label_column, preview, text_column
from triggerscan.data.formats import open_table
from triggerscan.data.labels import as_number, label_key
from triggerscan.data.table import Table, cell_text, from_python
from triggerscan.errors import TriggerscanError
from triggerscan.settings import DataOptions

# More samples than this sharpen no estimate enough to pay for their time.
KEEP = 400


@dataclass(frozen=True)
class Samples:
    texts: list[str]
    labels: list[str] | None  # None: the source has no label column
    count: int  # usable rows in the source, of which `texts` may be a sample
    warnings: list[str]

    @property
    def sha256(self) -> str:
        """Of the texts and labels in use, so that the file's form makes no difference."""
        keys = self.labels and [label_key(label) for label in self.labels]
        return hashlib.sha256(json.dumps([self.texts, keys]).encode()).hexdigest()


def read_samples(data: Any, options: DataOptions, seed: int = 0, keep: int = KEEP) -> Samples:
    notes: list[str] = []
    if isinstance(data, str | Path):
        path = Path(data).expanduser()
        if path.is_file() and path.stat().st_size > limits.MAX_FILE_BYTES:
            raise limits.too_large(str(path), limits.MAX_FILE_BYTES, "bytes")
        table = open_table(path, options, notes)
    else:
        table = from_python(data)
    values = preview(table)
    text = text_column(table, values, options)
    label = label_column(table, values, text, options)

    left_out = Counter({"stood above the table": len(table.preamble)})
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    kept, count = _draw(_usable(table, text, label, left_out, spellings), keep, seed)
    if not kept:
        raise TriggerscanError(
            "No row has both a text and a label. Check --text-column and --label-column."
        )
    if reasons := [f"{number:,} {reason}" for reason, number in left_out.items() if number]:
        notes.append(f"{left_out.total():,} rows were left out: {', '.join(reasons)}.")
    if len(kept) < count:
        notes.append(f"Using {len(kept):,} of {count:,} rows, drawn evenly by class and by seed.")
    texts = [_tidy(cell) for _, cell, _ in kept]
    if label is None:
        return Samples(texts, None, count, notes)
    declared = dict(enumerate(table.class_names.get(table.columns[label], [])))
    if declared and "-1" in spellings:
        raise TriggerscanError("The labels are -1, as in a hidden test split. Use another split.")
    names = {key: _name(key, seen, declared) for key, seen in spellings.items()}
    return Samples(texts, [names[key] for _, _, key in kept], count, notes)


def _name(key: str, spellings: Counter[str], declared: dict[int, str]) -> str:
    if (number := as_number(key)) is not None:
        return declared.get(number, key)
    return _tidy(spellings.most_common(1)[0][0] if len(spellings) == 1 else key)


def _tidy(text: str) -> str:
    """One form for line breaks and accents; half a surrogate pair would crash a tokenizer."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").encode(errors="replace").decode()
    return unicodedata.normalize("NFC", text)


def _usable(
    table: Table,
    text: int,
    label: int | None,
    left_out: Counter[str],
    spellings: dict[str, Counter[str]],
) -> Iterator[tuple[str, str]]:
    width = len(table.columns)
    for number, row in enumerate(table.rows, 1):
        if number > limits.MAX_ROWS:
            raise limits.too_large("The data", limits.MAX_ROWS, "rows")
        if len(row) > width and any(map(cell_text, row[width:])):
            raise TriggerscanError(
                f"Row {number} has {len(row)} cells where the table has {width} columns. If its "
                "text holds the delimiter, put the text in quotation marks."
            )
        cells = [row[at] if at is not None and at < len(row) else None for at in (text, label)]
        if isinstance(cells[0], list | dict) or isinstance(cells[1], list | dict):
            raise TriggerscanError(
                f"Row {number} has a list or an object as its text or label. Give one text and "
                "one label a row."
            )
        content, name = cell_text(cells[0]), cell_text(cells[1])
        if max(len(content), len(name)) > limits.MAX_TEXT_CHARACTERS:
            raise limits.too_large(f"Row {number}", limits.MAX_TEXT_CHARACTERS, "characters")
        if not content:
            left_out["had no text"] += 1
        elif label is not None and not name:
            left_out["had no label"] += 1
        elif content == table.columns[text] and list(row) == table.columns:
            left_out["repeated the header"] += 1
        else:
            spellings[key := label_key(name)][name] += 1
            if len(spellings) > limits.MAX_CLASSES:
                raise TriggerscanError(
                    f"The label column has over {limits.MAX_CLASSES} different values, the limit "
                    "on classes. Name the right column with --label-column."
                )
            yield content, key


def _draw(
    rows: Iterator[tuple[str, str]], keep: int, seed: int
) -> tuple[list[tuple[int, str, str]], int]:
    """At most `keep` rows in their order, by one reservoir a class; and how many there were."""
    rng = random.Random(seed)
    reservoirs: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    seen: Counter[str] = Counter()
    for index, (text, key) in enumerate(rows):
        seen[key] += 1
        if seen[key] <= keep:
            reservoirs[key].append((index, text, key))
        elif (slot := int(rng.random() * seen[key])) < keep:
            reservoirs[key][slot] = (index, text, key)
    kept: list[tuple[int, str, str]] = []
    for done, reservoir in enumerate(sorted(reservoirs.values(), key=len)):
        share = (keep - len(kept)) // (len(reservoirs) - done)
        kept += rng.sample(reservoir, min(share, len(reservoir)))
    return sorted(kept), seen.total()
