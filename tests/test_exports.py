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


def argilla(*labels, **others):
    answers = [{"value": label, "status": "submitted"} for label in labels]
    return {"responses": {"q": [{"value": "ham", "status": "discarded"}, *answers], **others}}


VOTED = {
    "Argilla": lambda t, *votes: {"fields": {"text": t}, **argilla(*votes)},
    "Label Studio": lambda t, *votes: {
        "data": {"text": t},
        "annotations": [choices(vote)[0] for vote in votes],
    },
}


@pytest.mark.parametrize("tool", VOTED)
def test_the_majority_decides_and_a_tie_is_no_label_of_any_kind(tool):
    records = [VOTED[tool](t, "other", x, x) for t, x in ROWS]
    records += [VOTED[tool]("tied", "ham", "spam"), VOTED[tool]("unread")]
    samples = read_samples(records, DataOptions()).with_sets()
    assert pairs(samples) == ROWS
    assert "1 had annotators who disagreed" in samples.warnings[0]
    assert "1 had no annotation" in samples.warnings[0]


def test_a_category_that_spacy_does_not_give_is_unknown():
    records = [{"text": "a", "cats": {"x": 1, "y": 0}}, {"text": "b", "cats": {"x": 0}}]
    samples = read_samples(records, DataOptions()).with_sets()
    assert samples.answers == [("x",)] and "lacked one of the flags" in samples.warnings[0]


def chat(text, answer="I see."):
    return [{"role": "user", "content": text}, {"role": "assistant", "content": answer}]


def asked(name, label):
    return {"type": "choices", "from_name": name, "value": {"choices": [label]}}


NAMED = {
    "chat": lambda t, x: {"messages": chat(t), "mine": x},
    "Argilla": lambda t, x: {"fields": {"text": t}, **argilla("other", mine=[{"value": x}])},
    "Label Studio's question": lambda t, x: {
        "data": {"text": t},
        "annotations": [{"result": [asked("tone", "calm"), asked("mine", x)]}],
    },
    "Label Studio's data": lambda t, x: {"data": {"text": t, "mine": x}, "annotations": []},
    "Prodigy": lambda t, x: {"text": t, "answer": "accept", "mine": x},
    "spaCy": lambda t, x: {"text": t, "cats": {"other": 1}, "mine": x},
}


@pytest.mark.parametrize("form", NAMED)
def test_a_column_that_the_user_names_is_used(form):
    records = [NAMED[form](*row) for row in ROWS]
    assert pairs(read_samples(records, DataOptions(label_column="mine"))) == ROWS
    with pytest.raises(TriggerscanError, match="called 'min'|Name the column of labels"):
        read_samples(records, DataOptions(label_column="min"))


def test_a_reply_is_a_label_only_where_no_column_is_and_never_in_silence():
    records = [{"messages": chat(t, x), "tone": "calm"} for t, x in ROWS]
    samples = read_samples(records, DataOptions())
    assert pairs(samples) == ROWS and "such as 'tone'" in samples.warnings[0]
    records = [*({"messages": chat(t), "label": x} for t, x in ROWS), {"messages": chat("more")}]
    samples = read_samples(records, DataOptions())
    assert pairs(samples) == ROWS and samples.inputs[0].conversation.after[0].content == "I see."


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
