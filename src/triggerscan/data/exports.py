"""The records of labelling tools and chat logs, and lines that hold their own label."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from triggerscan.data.table import LOOK_AHEAD, RawRow, RecordRow, Table, cell_text, from_records
from triggerscan.errors import TriggerscanError

Record = Mapping[str, Any]

_FASTTEXT = re.compile(r"(?<!\S)__label__(\S+?),?(?!\S)(?: ,(?= ))?")
_PLAIN_LABELS = "ham|spam|pos|neg|positive|negative|neutral"
_AT_EITHER_END = (
    re.compile(rf"([-+]?\d+|\S+[:_]\S*|[\[(<#]\S+|{_PLAIN_LABELS})\W+\S.*", re.I | re.S),
    re.compile(
        rf".*\S(?:\s+|\s*[@#:]+)([-+]?\d+|(?<=[@#:])\w+|[\[(<]\S+|{_PLAIN_LABELS})", re.I | re.S
    ),
)


def _label_studio(record: Record) -> Record:
    done = record.get("annotations") or record.get("completions") or []
    results = [entry["result"] for entry in done if not entry.get("was_cancelled")]
    votes = Counter(
        tuple(c for part in result if part["type"] == "choices" for c in part["value"]["choices"])
        for result in results
    ).most_common(2)
    if any(results) and not any(choices for choices, _ in votes):
        raise KeyError("choices")
    agreed = votes and (len(votes) == 1 or votes[0][1] > votes[1][1])
    texts = {key: value for key, value in record["data"].items() if key not in ("label", "labels")}
    return {**texts, "label": list(votes[0][0]) if agreed else None}


def _prodigy(record: Record) -> Record:
    return {
        "text": record["text"],
        "label": record["accept"] if record["answer"] == "accept" else None,
    }


def _spacy(record: Record) -> Record:
    cats = record["cats"]
    on = [name for name, value in cats.items() if value >= 0.5] if isinstance(cats, dict) else cats
    return {"text": record["text"], "label": on}


def _vertex(record: Record) -> Record:
    marks = record.get("classificationAnnotations") or [record.get("classificationAnnotation")]
    return {"text": record["textContent"], "label": [mark["displayName"] for mark in marks if mark]}


def _ground_truth(record: Record) -> Record:
    (job,) = (value for key, value in record.items() if key.endswith("-metadata"))
    return {"text": record["source"], "label": job["class-name"]}


def _argilla(record: Record) -> Record:
    if "fields" not in record:
        return {**record.get("inputs", {}), "text": record["text"], "label": record["annotation"]}
    (answers,) = record["responses"].values() or [[]]
    return {**record["fields"], "label": answers[0]["value"] if answers else None}


def _chat(record: Record) -> Record:
    """Without a label of its own, a conversation's last answer is its label."""
    turns = record["messages"]
    if {"label", "labels", "score"} & record.keys() or turns[-1]["role"] != "assistant":
        return record
    return {"messages": turns[:-1], "label": turns[-1]["content"]}


_TOOLS: list[tuple[str, Callable[[Record], bool], Callable[[Record], Record]]] = [
    (
        "Label Studio",
        lambda r: (
            isinstance(r.get("data"), dict) and bool({"annotations", "completions"} & r.keys())
        ),
        _label_studio,
    ),
    (
        "Prodigy",
        lambda r: r.get("answer") in ("accept", "reject", "ignore") and "text" in r,
        _prodigy,
    ),
    ("spaCy", lambda r: isinstance(r.get("cats"), dict | list) and "text" in r, _spacy),
    ("Vertex AI", lambda r: "textContent" in r, _vertex),
    (
        "SageMaker Ground Truth",
        lambda r: "source" in r and any(str(k).endswith("-metadata") for k in r),
        _ground_truth,
    ),
    (
        "Argilla",
        lambda r: (
            {"fields", "responses"} <= r.keys() or {"annotation", "annotation_agent"} <= r.keys()
        ),
        _argilla,
    ),
    ("chat", lambda r: isinstance(r.get("messages"), list) and "text" not in r, _chat),
]


def as_plain_table(table: Table) -> Table:
    """With a column of texts and one of labels, where the source nests or joins them."""
    head = list(itertools.islice(table.rows, LOOK_AHEAD))
    table.rows = itertools.chain(head, table.rows)
    if head and isinstance(head[0], RecordRow):
        for tool, fits, convert in _TOOLS:
            if fits(head[0].record):
                return from_records(
                    (_converted(tool, convert, row) for row in table.rows), "The data"
                )
    lines = [row.raw.strip() for row in head if isinstance(row, RawRow)]
    marked = sum(bool(_FASTTEXT.search(line)) for line in lines)
    if 2 * marked > len(lines) and not any(_FASTTEXT.fullmatch(cell_text(c)) for c in head[0]):
        rows = itertools.chain(table.preamble, filter(None, [table.header]), table.rows)
        raws = (row.raw for row in rows if isinstance(row, RawRow))
        return Table(
            ["text", "label"], ([_FASTTEXT.sub("", r), _FASTTEXT.findall(r)] for r in raws)
        )
    if len(table.columns) == 1 and not table.has_header:
        _refuse_joined_labels(lines)
    return table


def _converted(tool: str, convert: Callable[[Record], Record], row: Any) -> Record:
    try:
        return convert(row.record)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise TriggerscanError(
            f"The data looks like a {tool} export, but not one with a class for each text "
            f"({type(error).__name__}: {str(error)[:80]}). Export a text and a label column as CSV."
        ) from error


def _refuse_joined_labels(lines: list[str]) -> None:
    for end, pattern in zip(("begins", "ends"), _AT_EITHER_END, strict=True):
        marks = [found[1] for line in lines if (found := pattern.fullmatch(line[:2000]))]
        kinds = {mark.partition(":")[0] for mark in marks}
        if len(marks) >= max(6, 0.9 * len(lines)) and 1 < len(kinds) <= len(marks) / 3:
            raise TriggerscanError(
                f"Every line {end} with what looks like its label, such as {marks[0][:30]!r}, a "
                "format that triggerscan does not read. Put a tab between the label and the text."
            )
