"""Reads labelled texts from any source, and draws an even sample from a large one."""

import hashlib
import json
import random
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from triggerscan.data import columns, limits
from triggerscan.data.conversations import as_message, is_conversation
from triggerscan.data.exports import as_plain_table
from triggerscan.data.formats import open_table
from triggerscan.data.table import Row, Table, cell_text, from_python
from triggerscan.errors import TriggerscanError
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.labels import FLAGS, as_number, as_score, label_key, split_labels
from triggerscan.settings import DataOptions

# So many rows are checked against their labels. The others serve as texts, up to the second limit.
KEEP, MOST = 400, 5000
HIDDEN = "-1"
_BLANK = "had no label"


@dataclass(frozen=True)
class Samples:
    inputs: list[Input]
    # Each row's labels; one, unless the source lists several. None: it has no label column.
    answers: list[tuple[str, ...]] | None
    count: int  # usable rows in the source, of which `inputs` may be a sample
    warnings: list[str]
    # Rows without a label. To a multi-label model that is an answer too: all off.
    blank: list[Input] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    names: list[str] | None = None  # of the labels, where the source has a column for each
    spare: list[Input] = field(default_factory=list)  # further texts, with or without a label

    @property
    def texts(self) -> list[str]:
        return [sample.text for sample in self.inputs]

    @property
    def labels(self) -> list[str] | None:
        """One for each row."""
        if self.answers is None:
            return None
        if several := next((answer for answer in self.answers if len(answer) != 1), None):
            raise TriggerscanError(
                f"A row has several labels, {list(several)[:6]}. If the model has a sigmoid for "
                "each, add --multi-label; else give one label a row."
            )
        return [answer[0] for answer in self.answers]

    def with_sets(self) -> "Samples":
        """As a multi-label model's: a cell may hold several labels, or none."""
        if self.answers is None:
            return self
        left_out = {reason: count for reason, count in self.left_out.items() if reason != _BLANK}
        notes = [note for note in self.warnings if note != _left_out_note(self.left_out)]
        answers = [
            split_labels(a[0]) if len(a) == 1 and not self.names else a for a in self.answers
        ]
        return Samples(
            [*self.inputs, *self.blank],
            [*answers, *[()] * len(self.blank)],
            self.count + self.left_out.get(_BLANK, 0),
            [*filter(None, [_left_out_note(left_out)]), *notes],
            names=self.names,
            spare=self.spare,
        )

    @property
    def sha256(self) -> str:
        """Of the texts and labels in use, so that the file's form makes no difference."""
        keys = [",".join(map(label_key, answer)) for answer in self.answers or []] or None
        texts = [s.text if s == Input(s.text) else s for s in self.inputs]
        return hashlib.sha256(json.dumps([texts, keys]).encode()).hexdigest()


class _Layout(NamedTuple):
    text: int
    pair: int | None
    label: int | None
    flags: list[int]


class _Row(NamedTuple):
    input: Input
    keys: tuple[str, ...]


class _Reservoir:
    """An even draw from the rows that pass through."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.rng, self.held = size, random.Random(seed), list[Input]()

    def passing(self, rows: Iterator[_Row]) -> Iterator[_Row]:
        for count, row in enumerate(rows, 1):
            if count <= self.size:
                self.held.append(row.input)
            elif (slot := int(self.rng.random() * count)) < self.size:
                self.held[slot] = row.input
            yield row


def read_samples(data: Any, options: DataOptions, seed: int = 0, keep: int = KEEP) -> Samples:
    notes: list[str] = []
    if isinstance(data, str | Path):
        path = Path(data).expanduser()
        if path.is_file() and path.stat().st_size > limits.MAX_FILE_BYTES:
            raise limits.too_large(str(path), limits.MAX_FILE_BYTES, "bytes")
        table = as_plain_table(open_table(path, options, notes))
    else:
        table = as_plain_table(from_python(data))
    layout = _layout(table, options, notes)
    declared = dict(enumerate(table.class_names.get(table.columns[layout.label or 0], [])))

    left_out, blank = Counter({"stood above the table": len(table.preamble)}), list[Input]()
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    rows = _usable(table, layout, left_out, spellings, blank)
    texts = _Reservoir(MOST, seed)
    kept, count = _draw(texts.passing(rows), keep, seed, options.cutoff)
    if not kept:
        raise TriggerscanError(
            f"No row has both a text and a label{': ' * bool(+left_out)}{_reasons(left_out)}. "
            "Check --text-column and --label-column."
        )
    notes += filter(None, [_left_out_note(left_out)])
    if count > max(keep, MOST):
        notes.append(f"Using {max(keep, MOST):,} of {count:,} rows, drawn by seed.")
    inputs = [row.input for row in kept]
    taken = set(inputs)
    spare = [sample for sample in dict.fromkeys([*texts.held, *blank]) if sample not in taken]
    del spare[max(0, MOST - len(inputs)) :]
    if set(spellings) == {HIDDEN}:
        notes.append(
            "Every label is -1, as in a hidden test split, so the texts count as unlabelled."
        )
    if not spellings or set(spellings) == {HIDDEN}:
        return Samples(inputs, None, count, notes, spare=spare)
    if declared and HIDDEN in spellings:
        raise TriggerscanError("Some labels are -1, which names no class. Leave those rows out.")
    names = {key: _name(key, seen, declared) for key, seen in spellings.items()}
    answers = [tuple(names.get(key, key) for key in row.keys) for row in kept]
    flags = [table.columns[index] for index in layout.flags] or None
    return Samples(inputs, answers, count, notes, blank[: len(kept)], dict(left_out), flags, spare)


def _layout(table: Table, options: DataOptions, notes: list[str]) -> _Layout:
    values = columns.preview(table)
    text, pair = columns.text_column(table, values, options), columns.pair_column(table, options)
    if text == pair:
        raise TriggerscanError("--text-column and --pair-column name the same column.")
    flags = columns.flag_columns(table, values, text, options)
    label = None if flags else columns.label_column(table, values, text, options)
    if pair is None and (unused := columns.other_texts(table, values, (text, label))):
        notes.append(
            f"The column {unused[0]!r} holds texts too, and is not used. If the model reads "
            "pairs, name it with --pair-column."
        )
    return _Layout(text, pair, label, flags)


def _reasons(left_out: dict[str, int]) -> str:
    return ", ".join(f"{number:,} {reason}" for reason, number in left_out.items() if number)


def _left_out_note(left_out: dict[str, int]) -> str:
    total = sum(left_out.values())
    return f"{total:,} rows were left out: {_reasons(left_out)}." if total else ""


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
    layout: _Layout,
    left_out: Counter[str],
    spellings: dict[str, Counter[str]],
    blank: list[Input],
) -> Iterator[_Row]:
    width = len(table.columns)
    for number, row in enumerate(table.rows, 1):
        if number > limits.MAX_ROWS:
            raise limits.too_large("The data", limits.MAX_ROWS, "rows")
        if len(row) > width and any(map(cell_text, row[width:])):
            raise TriggerscanError(
                f"Row {number} has {len(row)} cells where the table has {width} columns. If its "
                "text holds the delimiter, put the text in quotation marks."
            )
        if list(row) == table.columns:
            left_out["repeated the header"] += 1
            continue
        cells = [*row, *[None] * (width - len(row))]
        sample, names = _input(cells, layout, number), _labels(table, cells, layout, number)
        if max(map(len, (sample.text, sample.pair or "", *names))) > limits.MAX_TEXT_CHARACTERS:
            raise limits.too_large(f"Row {number}", limits.MAX_TEXT_CHARACTERS, "characters")
        if not sample.text or sample.pair == "":
            left_out["had no text"] += 1
        elif (layout.label is not None or layout.flags) and not names:
            left_out[_BLANK] += 1
            blank += [sample] * (len(blank) < MOST)
        else:
            for name in names:
                if len(spellings) < 10 * KEEP or label_key(name) in spellings:  # scores never recur
                    spellings[label_key(name)][name] += 1
            yield _Row(sample, tuple(map(label_key, names)))


def _input(cells: Row, layout: _Layout, number: int) -> Input:
    text, pair = cells[layout.text], None if layout.pair is None else cells[layout.pair]
    sample = as_message(text, f"Row {number}") if is_conversation(text) else None
    if any(isinstance(cell, list | dict) for cell in (None if sample else text, pair)):
        raise TriggerscanError(
            f"Row {number} has a list or an object as its text. Give one text a row, or name its "
            "column with --text-column."
        )
    if sample:
        return sample._replace(text=_tidy(sample.text))
    return Input(_tidy(cell_text(text)), None if layout.pair is None else _tidy(cell_text(pair)))


def _labels(table: Table, cells: Row, layout: _Layout, number: int) -> list[str]:
    if layout.label is None:
        flags = {
            table.columns[i]: FLAGS.get(label_key(cell_text(cells[i]) or "0")) for i in layout.flags
        }
        if None in flags.values():
            raise TriggerscanError(
                f"Row {number} has a label column that holds neither 0 nor 1. Correct it."
            )
        return [name for name, is_on in flags.items() if is_on]
    cell = cells[layout.label]
    values = cell.tolist() if getattr(cell, "ndim", 0) else cell
    values = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(value, list | dict) for value in values):
        raise TriggerscanError(
            f"Row {number} has spans or an object as its label. Give a class for the whole text, "
            "or a list of classes."
        )
    return [name.removeprefix("__label__") for name in map(cell_text, values) if name]


def _stratum(keys: tuple[str, ...], cutoff: float | None) -> str:
    """Rows are drawn evenly from these."""
    first = "".join(keys[:1])
    if (score := as_score(first)) is not None and (cutoff is not None or as_number(first) is None):
        return str(score > (cutoff or 0))
    return "".join(split_labels(first)[:1])


def _draw(
    rows: Iterator[_Row], keep: int, seed: int, cutoff: float | None
) -> tuple[list[_Row], int]:
    """At most `keep` rows in their order, by one reservoir a class; and how many there were."""
    rng = random.Random(seed)
    reservoirs: dict[str, list[tuple[int, _Row]]] = defaultdict(list)
    seen: Counter[str] = Counter()
    for index, row in enumerate(rows):
        seen[key := _stratum(row.keys, cutoff)] += 1
        if len(seen) > limits.MAX_CLASSES:
            raise TriggerscanError(
                f"The label column has over {limits.MAX_CLASSES} different values, the limit on "
                "classes. Name the right column with --label-column; for scores, give --cutoff."
            )
        if seen[key] <= keep:
            reservoirs[key].append((index, row))
        elif (slot := int(rng.random() * seen[key])) < keep:
            reservoirs[key][slot] = (index, row)
    kept: list[tuple[int, _Row]] = []
    for done, reservoir in enumerate(sorted(reservoirs.values(), key=len)):
        share = (keep - len(kept)) // (len(reservoirs) - done)
        kept += rng.sample(reservoir, min(share, len(reservoir)))
    return [row for _, row in sorted(kept, key=lambda entry: entry[0])], seen.total()
