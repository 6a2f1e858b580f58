"""Files as labelling tools and public data sets have them."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_samples import pairs, read, table

from triggerscan import TriggerscanError
from triggerscan.data.samples import read_samples
from triggerscan.settings import DataOptions

ROWS = [(f"well, text number {n} here", ["ham", "spam"][n % 2]) for n in range(12)]
BOOKS = {"id": 7, "annotator": "x", "created_at": "2024-01-02T03:04:05Z"}


def choices(label):
    return [{"result": [{"type": "choices", "value": {"choices": [label]}}]}]


RECORDS = {
    "doccano": lambda t, x: {**BOOKS, "text": t, "labels": [x]},
    "doccano, older": lambda t, x: {"data": t, "label": [x], "Comments": []},
    "Label Studio": lambda t, x: {**BOOKS, "data": {"text": t}, "annotations": choices(x)},
    "Label Studio, minimal": lambda t, x: {
        **BOOKS,
        "text": t,
        "verdict": x,
        "updated_by": len(t) % 2,
    },
    "Prodigy": lambda t, x: {"text": t, "accept": [x], "answer": "accept", "_view_id": "choice"},
    "spaCy": lambda t, x: {
        "text": t,
        "cats": {"ham": float(x == "ham"), "spam": float(x == "spam")},
    },
    "Vertex AI": lambda t, x: {"textContent": t, "classificationAnnotation": {"displayName": x}},
    "Ground Truth": lambda t, x: {"source": t, "job": 0, "job-metadata": {"class-name": x}},
    "Argilla": lambda t, x: {"fields": {"text": t}, "responses": {"q": [{"value": x}]}},
}
TEXTS = {
    "fastText": "".join(f"__label__{x} {t}\n" for t, x in ROWS),
    "fastText, label last": "".join(f"{t} __label__{x}\n" for t, x in ROWS),
    "fastText, with a tab": "".join(f"__label__{x}\t{t}\n" for t, x in ROWS),
    "unnamed columns": table([(x, t, "", "", "") for t, x in ROWS], ("v1", "v2", "", "", "")),
    **{name: "\n".join(json.dumps(make(*row)) for row in ROWS) for name, make in RECORDS.items()},
}


@pytest.mark.parametrize("form", TEXTS)
def test_exports_are_read(tmp_path, form):
    assert pairs(read(tmp_path, TEXTS[form], "data.txt")) == ROWS


@pytest.mark.parametrize("line", ["{x} {t}", "{X}:other {t}", "{t}.@{x}", "{n} {t}", "[{x}] {t}"])
def test_a_label_never_stays_in_the_text(tmp_path, line):
    content = "".join(
        line.format(t=t.replace(",", ""), x=x, X=x.upper(), n=len(x)) + "\n" for t, x in ROWS
    )
    with pytest.raises(TriggerscanError, match="looks like its label"):
        read(tmp_path, content, "data.txt")


def test_a_prodigy_verdict_on_a_proposed_label_is_no_label(tmp_path):
    records = [
        {"text": t, "label": "SPAM", "answer": ["accept", "reject"][x == "ham"]} for t, x in ROWS
    ]
    with pytest.raises(TriggerscanError, match="Prodigy"):
        read(tmp_path, json.dumps(records), "data.json")


def test_bookkeeping_is_never_the_label(tmp_path):
    rows = [(n, t, x, "2024-01-0" + str(1 + n % 2)) for n, (t, x) in enumerate(ROWS)]
    assert read(tmp_path, table(rows, ("id", "text", "annotator", "when"))).labels is None


def test_quoting_is_decided_from_the_whole_file(tmp_path):
    rows = [*ROWS * 25, ('"win now', "spam"), ("between them", "ham"), ('he said"', "ham")]
    for some in (rows, rows[:-1]):
        assert pairs(read(tmp_path, "".join(f"{x}\t{t}\n" for t, x in some), "data.tsv")) == some
    with pytest.raises(TriggerscanError, match="stray quotation marks would join 3 rows"):
        read(tmp_path, "text,label\n" + "".join(f"{t.replace(',', '')},{x}\n" for t, x in rows))


def test_a_hidden_split_is_unlabelled(tmp_path):
    samples = read(
        tmp_path, table([(t, -1, n) for n, (t, _) in enumerate(ROWS)], ("sentence", "label", "idx"))
    )
    assert samples.labels is None and "hidden test split" in samples.warnings[0]


def test_an_empty_text_column_does_not_make_dates_the_texts(tmp_path):
    rows = [("", f"2024-01-{n + 10} 10:00", x) for n, (_, x) in enumerate(ROWS)]
    with pytest.raises(TriggerscanError, match="12 had no text"):
        read(tmp_path, table(rows, ("text", "when", "label")))


def test_an_unused_nanosecond_timestamp_is_no_obstacle(tmp_path):
    times = pa.array(range(1, 13), pa.timestamp("ns"))
    texts, labels = zip(*ROWS, strict=True)
    data = {
        "text": texts,
        "label": labels,
        "at": times,
        "meta": pa.StructArray.from_arrays([times], ["at"]),
    }
    pq.write_table(pa.table(data), tmp_path / "data.parquet")
    assert pairs(read_samples(tmp_path / "data.parquet", DataOptions())) == ROWS
