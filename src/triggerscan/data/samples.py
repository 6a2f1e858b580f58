"""Reads labelled texts from any source, and draws an even sample from a large one."""

import hashlib
import json
import random
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from triggerscan.data import columns, limits
from triggerscan.data.conversations import as_message, is_conversation
from triggerscan.data.exports import as_plain_table
from triggerscan.data.formats import open_table
from triggerscan.data.table import RecordRow, Row, Table, Unknown, cell_text, from_python
from triggerscan.errors import TriggerscanError
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.labels import (
    FLAGS,
    as_number,
    as_score,
    flags_as_numbers,
    label_key,
    split_labels,
)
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
    # For each number among the answers, the name that another column gives it.
    spelled_out: dict[str, str] = field(default_factory=dict)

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

    def named_as(self, classes: Sequence[str] | None) -> "Samples":
        """Numbers give way to the file's own names for them, if the model's classes have those."""
        if not self.spelled_out or not classes or self.answers is None:
            return self
        if {*map(label_key, self.spelled_out.values())} <= {*map(label_key, classes)}:
            answers = [tuple(self.spelled_out.get(x, x) for x in a) for a in self.answers]
            return replace(self, answers=answers, spelled_out={})
        note = (
            f"The data calls its classes {[*self.spelled_out.values()][:6]} and the model "
            f"{list(classes)[:6]}, so they were matched by number."
        )
        return replace(self, warnings=[*self.warnings, note], spelled_out={})

    def with_sets(self) -> "Samples":
        """As a multi-label model's: a cell may hold several labels, or none."""
        if self.answers is None:
            return self
        left_out = {reason: count for reason, count in self.left_out.items() if reason != _BLANK}
        notes = [note for note in self.warnings if note != _left_out_note(self.left_out)]
        answers = [
            a if self.names else split_labels(a[0]) if len(a) == 1 else flags_as_numbers(a)
            for a in self.answers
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
    names: int | None = None  # the column that spells out the label's numbers
    ticks_only: bool = False  # the flags are 1 or empty, so empty means 0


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


def open_samples(data: Any, options: DataOptions, notes: list[str]) -> Table:
    if not isinstance(data, str | Path):
        return as_plain_table(from_python(data), options, notes)
    path = Path(data).expanduser()
    if path.is_file() and path.stat().st_size > limits.MAX_FILE_BYTES:
        raise limits.too_large(str(path), limits.MAX_FILE_BYTES, "bytes")
    return as_plain_table(open_table(path, options, notes), options, notes)


def read_samples(data: Any, options: DataOptions, seed: int = 0, keep: int = KEEP) -> Samples:
    notes: list[str] = []
    table = open_samples(data, options, notes)
    layout = _layout(table, options, notes)
    declared = dict(enumerate(table.class_names.get(table.columns[layout.label or 0], [])))

    left_out, blank = Counter({"stood above the table": len(table.preamble)}), list[Input]()
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    unknown: list[Input] = []
    spelled_out: dict[str, set[str]] = defaultdict(set)
    rows = _usable(table, layout, left_out, spellings, blank, unknown, spelled_out)
    texts = _Reservoir(MOST, seed)
    kept, count = _draw(texts.passing(rows), keep, seed, options.cutoff)
    if not kept and unknown and layout.flags:
        notes.append("Every row lacks one of the flags, so the texts count as unlabelled.")
        return Samples(unknown[:keep], None, len(unknown), notes, spare=unknown[keep:])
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
    spare = [
        sample for sample in dict.fromkeys([*texts.held, *blank, *unknown]) if sample not in taken
    ]
    del spare[max(0, MOST - len(inputs)) :]
    if set(spellings) == {HIDDEN}:
        notes.append(
            "Every label is -1, as in a hidden test split, so the texts count as unlabelled."
        )
    if not spellings or set(spellings) == {HIDDEN}:
        return Samples(inputs, None, count, notes, spare=spare)
    if declared and HIDDEN in spellings:
        raise TriggerscanError("Some labels are -1, which names no class. Leave those rows out.")
    # "1,0" is a whole number as some spreadsheets write it, unless other cells list two numbers.
    lists = any("," in key and as_number(key) is None for key in spellings)
    names = {
        key: key
        if lists and "," in key and as_number(key) is not None
        else _name(key, seen, declared)
        for key, seen in spellings.items()
    }
    answers = [tuple(names.get(key, key) for key in row.keys) for row in kept]
    if disputed := len({*zip(inputs, answers, strict=True)}) - len(taken):
        notes.append(f"{disputed:,} rows repeat a text with another label; the first one counts.")
    flags = [table.columns[index] for index in layout.flags] or None
    is_named = all(as_number(k) is not None and len(own) == 1 for k, own in spelled_out.items())
    named = {label_key(k): min(own) for k, own in spelled_out.items() if is_named and not declared}
    blank = blank[: len(kept)]
    return Samples(inputs, answers, count, notes, blank, dict(left_out), flags, spare, named)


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
    ticks_only = bool(flags) and all(FLAGS.get(label_key(v)) for i in flags for v in values[i])
    if ticks_only:
        notes.append("The label columns hold no 0, so an empty or absent flag was read as 0.")
    names = None if label is None else columns.names_column(table, label)
    return _Layout(text, pair, label, flags, names, ticks_only)


def _reasons(left_out: dict[str, int]) -> str:
    return ", ".join(f"{number:,} {reason}" for reason, number in left_out.items() if number)


def _left_out_note(left_out: dict[str, int]) -> str:
    total = sum(left_out.values())
    return f"{total:,} rows were left out: {_reasons(left_out)}." if total else ""


def _name(key: str, spellings: Counter[str], declared: dict[int, str]) -> str:
    if (number := as_number(key)) is not None:
        return declared.get(number, str(number))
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
    unknown: list[Input],
    spelled_out: dict[str, set[str]],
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
        elif reason := _why_unknown(table, row, cells, layout):
            left_out[reason] += 1
            unknown += [sample] * (len(unknown) < MOST)
        elif (layout.label is not None or layout.flags) and not names:
            left_out[_BLANK] += 1
            blank += [sample] * (len(blank) < MOST)
        else:
            keys = tuple(
                n if "," in n and as_number(n) is not None else label_key(n) for n in names
            )
            for key, name in zip(keys, names, strict=True):
                if len(spellings) < 10 * KEEP or key in spellings:  # scores never recur
                    spellings[key][name] += 1
            if layout.names is not None and len(keys) == 1 and keys[0] in spellings:
                own = spelled_out[keys[0]]
                own.update([label_key(cell_text(cells[layout.names]))][: len(own) < 2])
            yield _Row(sample, keys)


def _why_unknown(table: Table, row: Row, cells: Row, layout: _Layout) -> str | None:
    """To a multi-label model no label is an answer too, so what is not known must not look so."""
    if layout.label is not None:
        cell = cells[layout.label]
        if isinstance(cell, Unknown):
            return cell.reason
        has_nulls = isinstance(row, RecordRow) or table.arrow_schema is not None
        return "had a null label" if cell is None and has_nulls else None
    keys = {label_key(cell_text(cells[index])) for index in layout.flags}
    if HIDDEN in keys or ("" in keys and not layout.ticks_only):
        return "lacked one of the flags"
    if layout.flags and isinstance(row, RecordRow):
        late = (value for key, value in row.record.items() if str(key) not in table.columns)
        if any(FLAGS.get(label_key(cell_text(value))) for value in late):
            return "had a flag that the first records lack"
    return None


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
        keys = {table.columns[i]: label_key(cell_text(cells[i])) for i in layout.flags}
        if not {*keys.values()} <= {*FLAGS, HIDDEN, ""}:
            raise TriggerscanError(
                f"Row {number} has a label column that holds neither 0 nor 1. Correct it."
            )
        return [name for name, key in keys.items() if FLAGS.get(key)]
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
    first = label_key("".join(keys[:1]))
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
