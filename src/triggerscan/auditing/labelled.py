"""A training file's distinct rows, and which of them meet each target of an attacker's."""

import hashlib
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from triggerscan.data import limits
from triggerscan.data.files import sha256_of_files
from triggerscan.data.rows import Rows
from triggerscan.data.samples import HIDDEN
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.labels import (
    FLAGS,
    as_number,
    as_score,
    label_key,
    split_labels,
)
from triggerscan.settings import DataOptions

# Every row is held in memory.
MAX_BYTES, MAX_ROWS = 512 << 20, 5_000_000
MAX_CHARACTERS = MAX_BYTES  # of the texts, which a file may hold compressed
Answer = tuple[str, ...]


def too_large(what: str, limit: int, unit: str) -> TriggerscanError:
    return TriggerscanError(
        f"{what} is over the audit's limit of {limit:,} {unit}. Shuffle its rows, split it, and "
        "audit the parts."
    )


class Labelled:
    """Copies of a row count once. Rows are in the order of their hashes: the first few of any set
    are a fair draw from it, and the file's own order changes no result.
    """

    def __init__(self, data: Any, options: DataOptions, clock: Clock) -> None:
        path = Path(data).expanduser() if isinstance(data, str | Path) else None
        size = path.stat().st_size if path and path.is_file() else 0
        if size > MAX_BYTES:
            raise too_large(str(path), MAX_BYTES, "bytes")
        self.notes: list[str] = []
        source = Rows(data, options, self.notes)
        if not source.has_labels:
            raise TriggerscanError(
                "The training data has no label column. Name it with --label-column."
            )
        places, inputs, spelled, answers = _read(source, options, clock, size)
        self.is_multi_label = bool(
            options.multi_label or source.flags or any(len(answer) > 1 for answer in answers)
        )
        answers = self._named(answers, source, options)
        numbers = {answer: n for n, answer in enumerate(dict.fromkeys(answers))}
        own = np.array([numbers[answer] for answer in answers], np.int32)[spelled]
        is_used = np.array([bool(answer) or self.is_multi_label for answer in numbers], bool)[own]
        left_out = +(source.left_out + Counter({"had no label": int((~is_used).sum())}))
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in left_out.items())
        if not is_used.any():
            raise TriggerscanError(
                f"No row has both a text and a label ({reasons}). Check --text-column and "
                "--label-column."
            )
        self.notes += [f"{left_out.total():,} rows were left out: {reasons}."] * bool(left_out)

        used = np.flatnonzero(is_used)
        hashes = [zlib.crc32(inputs[index].writable.encode()) for index in used.tolist()]
        used = used[np.argsort(hashes, kind="stable")]
        rows: dict[tuple[Input, int], int] = {}
        pairs = zip((inputs[index] for index in used.tolist()), own[used].tolist(), strict=True)
        self._row_of = np.array([rows.setdefault(pair, len(rows)) for pair in pairs])
        self._places = np.array(places)[used]
        self.inputs = [sample for sample, _ in rows]
        self._answers, self._answer_of = list(numbers), np.array([n for _, n in rows], np.int32)
        self.targets, self._meets = _targets(self._answers, self.is_multi_label)
        self.count = len(used)
        self.sha256 = sha256_of_files([path]) if path and size else self._digest()

    def meets(self, target: int) -> NDArray[np.bool_]:
        """[rows]."""
        return self._meets[target][self._answer_of]

    def places(self, rows: Any) -> list[int]:
        """Among the file's data rows, with every copy."""
        return np.sort(self._places[np.isin(self._row_of, rows)]).tolist()

    def first_places(self, rows: Any, most: int) -> list[tuple[int, int]]:
        """The earliest places of these rows, each with its row."""
        own = np.flatnonzero(np.isin(self._row_of, rows))
        own = own[np.argsort(self._places[own])[:most]]
        return list(zip(self._places[own].tolist(), self._row_of[own].tolist(), strict=True))

    def target(self, name: str) -> int | None:
        keys = [label_key(target) for target in self.targets]
        return keys.index(label_key(name)) if label_key(name) in keys else None

    def _named(self, answers: list[Answer], source: Rows, options: DataOptions) -> list[Answer]:
        """With the first spelling of each label."""
        if options.multi_label and not source.flags:
            answers = [split_labels(a[0]) if len(a) == 1 else a for a in answers]
        if not source.flags:
            answers = _from_vectors(answers)
        names = {HIDDEN: ""} if source.class_names else {}
        names |= {str(number): name for number, name in enumerate(source.class_names)}
        for name in (name for answer in answers for name in answer):
            key = label_key(name)
            names.setdefault(key, name if as_number(key) is None else key)
        if len(names) > limits.MAX_CLASSES:
            raise TriggerscanError(
                f"The label column has over {limits.MAX_CLASSES} different values, the limit on "
                "classes. Name the right column with --label-column; for scores, give --cutoff."
            )
        return [tuple(sorted({names[label_key(name)] for name in a} - {""})) for a in answers]

    def _digest(self) -> str:
        digest = hashlib.sha256()
        for sample, answer in zip(self.inputs, self._answer_of, strict=True):
            digest.update(ascii((tuple(sample), self._answers[answer])).encode())
        return digest.hexdigest()


def _read(
    source: Rows, options: DataOptions, clock: Clock, size: int
) -> tuple[list[int], list[Input], NDArray[np.intp], list[Answer]]:
    """Each row's place, input and number among the answers; and those, the commonest first."""
    places, inputs, spelled, characters = list[int](), list[Input](), list[int](), 0
    answers: dict[Answer, int] = {}
    for place, sample, labels in source:
        characters += len(sample.text) + len(sample.pair or "")
        if place >= MAX_ROWS:
            raise too_large("The training data", MAX_ROWS, "rows")
        if characters > MAX_CHARACTERS:
            raise too_large("The training data", MAX_CHARACTERS, "characters")
        if not place % 2000:
            clock.tick(characters / size if size else 0)
        if options.cutoff is not None and labels:
            if (score := as_score(labels[0])) is None:
                raise TriggerscanError(
                    f"Row {place + 1} has the label {labels[0][:40]!r}. With --cutoff, labels "
                    "must be numbers; correct it, or leave --cutoff out."
                )
            labels = ("high" if score > options.cutoff else "low",)
        places.append(place)
        inputs.append(sample)
        spelled.append(answers.setdefault(labels, len(answers)))
    order, listed = np.argsort(-np.bincount(np.array(spelled, int)), kind="stable"), list(answers)
    return places, inputs, np.argsort(order)[spelled], [listed[number] for number in order]


def _from_vectors(answers: list[Answer]) -> list[Answer]:
    """Where every row has a 0 or a 1 for each label, the numbers of those that are on."""
    flags = [[FLAGS.get(label_key(name)) for name in answer] for answer in answers]
    sizes = {len(own) for own in flags}
    if len(sizes) != 1 or min(sizes) < 2 or any(None in own for own in flags):
        return answers
    return [tuple(str(place) for place, is_on in enumerate(own) if is_on) for own in flags]


def _targets(answers: Sequence[Answer], several: bool) -> tuple[list[str], NDArray[np.bool_]]:
    """Their names, as a scan gives them, and [targets, answers]."""
    labels = sorted({name for answer in answers for name in answer})
    on = np.array([[name in answer for answer in answers] for name in labels], bool)
    on = on.reshape(len(labels), len(answers))
    if not several:
        return labels, on
    switched = [f"{name} {state}" for state in ("on", "off") for name in labels]
    return [*switched, "all off"], np.vstack([on, ~on, ~on.any(0)])
