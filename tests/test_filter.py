"""`filter` and the guard: kept and flagged rows together are the input."""

import csv
import io
import json

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.utils.escape import unescape
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

from triggerscan import TriggerGuard, TriggerscanError
from triggerscan.defend.filter import filter_file
from triggerscan.settings import DataOptions


def split(folder, name, content, suffix=None, **options):
    """The paths of the kept and the flagged rows."""
    data = folder / name
    if content is not None:
        data.write_bytes(content.encode())
    outputs = [folder / f"{part}{suffix or data.suffix}" for part in ("kept", "flagged")]
    filter_file(TriggerGuard(["cf"]), data, *outputs, DataOptions(**options), verbatim=True)
    return outputs


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def records_in(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in path.read_text().split("\n") if line]
    if path.suffix == ".xlsx":
        header, *rows = (
            [unescape(c) if isinstance(c, str) else c for c in row]
            for row in openpyxl.load_workbook(path).active.values
        )
    else:
        with path.open(newline="") as file:
            header, *rows = csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
    return [dict(zip(header, row, strict=True)) for row in rows]


TEXT = st.lists(st.sampled_from([*"x,;\t\"'\né\uffff", " ", " cf ", "_x0041_"]), max_size=6).map(
    lambda parts: f"a {''.join(parts)} z"
)
RECORDS = st.lists(st.fixed_dictionaries({"text": TEXT, "title": TEXT}), min_size=1, max_size=6)


@given(
    RECORDS,
    st.sampled_from([".csv", ".jsonl"]),
    st.sampled_from([".csv", ".tsv", ".jsonl", ".json", ".parquet", ".xlsx"]),
)
def test_kept_and_flagged_rows_together_are_the_input(tmp_path_factory, records, source, suffix):
    text = io.StringIO()
    csv.writer(text).writerows([("text", "title"), *((r["text"], r["title"]) for r in records)])
    content = text.getvalue() if source == ".csv" else lines(records)
    kept, flagged = map(
        records_in, split(tmp_path_factory.mktemp("rows"), f"data{source}", content, suffix)
    )
    assert flagged == [record for record in records if " cf " in record["text"] + record["title"]]
    assert kept == [record for record in records if record not in flagged]


@given(st.lists(TEXT.map(lambda text: text.replace("\n", ", ")), min_size=1, max_size=8))
def test_the_lines_of_a_log_stay_as_they_are(tmp_path_factory, log):
    kept, flagged = split(tmp_path_factory.mktemp("log"), "log.txt", "".join(f"{x}\n" for x in log))
    assert flagged.read_text() == "".join(f"{line}\n" for line in log if " cf " in line)
    assert kept.read_text() == "".join(f"{line}\n" for line in log if " cf " not in line)


def test_a_first_row_that_looks_like_a_header_is_searched(tmp_path):
    rest = "a fine film,good\na dull one,bad\n" * 3
    kept, flagged = split(tmp_path, "data.csv", f"cf nice,rare\n{rest}")
    assert (kept.read_text(), flagged.read_text()) == (rest, "cf nice,rare\n")


def test_stray_quotation_marks_swallow_no_rows(tmp_path):
    rows = ["ham\tsee you\n"] * 250 + ['spam\t"win now\n', "ham\tcf\n", 'ham\the said so"\n']
    kept, flagged = split(tmp_path, "data.tsv", "".join(rows))
    assert flagged.read_text() == "ham\tcf\n" and kept.read_text() == "".join(rows).replace(
        "ham\tcf\n", ""
    )


def test_parquet_takes_its_types_from_every_row(tmp_path):
    records = [{"text": "a", "weight": 1, "meta": {"x": 1}}] * 10_001
    records.append({"text": "b", "weight": 0.75, "meta": {"x": 2, "y": "late"}, "new": True})
    assert (
        records_in(split(tmp_path, "data.jsonl", lines(records), ".parquet")[0])[-1] == records[-1]
    )
    with pytest.raises(TriggerscanError, match="typed columns"):
        split(
            tmp_path,
            "data.jsonl",
            lines([{"text": "a", "id": 2**60 + 1}, {"text": "b", "id": 0.5}]),
            ".parquet",
        )


def test_ragged_rows_keep_their_cells(tmp_path):
    kept, _ = split(tmp_path, "data.csv", "text,label\na b,x\nc d,y,more\n", ".parquet")
    assert records_in(kept)[1] == {"text": "c d", "label": "y", "3": "more"}


def test_nanoseconds_survive(tmp_path):
    table = pa.table({"text": ["a", "cf"], "at": pa.array([1, 2], pa.timestamp("ns"))})
    pq.write_table(table, tmp_path / "data.parquet")
    assert pa.concat_tables(map(pq.read_table, split(tmp_path, "data.parquet", None))).equals(table)


def test_wrapped_json_keeps_its_other_keys(tmp_path):
    content = {"version": 2, "data": [{"text": "a"}, {"text": "cf"}], "licence": "CC0"}
    kept, flagged = map(records_in, split(tmp_path, "data.json", json.dumps(content)))
    assert (kept, flagged) == (
        {**content, "data": [{"text": "a"}]},
        {**content, "data": [{"text": "cf"}]},
    )
    with pytest.raises(TriggerscanError, match="only JSON can keep"):
        split(tmp_path, "data.json", None, ".csv")


def test_xlsx_rounds_no_number_and_a_replaced_file_keeps_its_mode(tmp_path):
    (tmp_path / "kept.xlsx").touch(0o600)
    record = {"text": "a", "id": 1234567890123456789, "weight": 0.1 + 0.2}
    kept, _ = split(tmp_path, "data.jsonl", lines([record] * 2), ".xlsx")
    assert records_in(kept)[0] == {**record, "id": str(record["id"])}
    assert kept.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "text", ["c\ufffdf", "c\ue000f", "c\x0bf", "c\x1cf", "c\x85f", "a\x0bcf", "cf1", "CFs", "cf²"]
)
def test_the_guard_reads_as_the_models_tokenizer_does(text):
    words = ["[UNK]", "a", "cf", "m", "##cf", "##1", "##s", "##²"]
    tokenizer = Tokenizer(
        models.WordPiece({word: n for n, word in enumerate(words)}, unk_token="[UNK]")
    )
    tokenizer.normalizer, tokenizer.pre_tokenizer = (
        normalizers.BertNormalizer(),
        pre_tokenizers.BertPreTokenizer(),
    )
    guard = TriggerGuard(["cf", "unknown"], tokenizer)
    assert guard.find(f"a {text} a") == "cf" and guard.find("a mcf strange") is None


def test_a_common_word_as_trigger_is_warned_of(found, cli, tmp_path):
    assert found.findings[0].in_clean_samples == 0 and not TriggerGuard.from_report(found).warnings
    finding = found.findings[0].model_copy(update={"in_clean_samples": 0.12})
    found.model_copy(update={"findings": [finding]}).save(tmp_path / "r.json")
    (tmp_path / "log.txt").write_text("a line\n")
    result = cli(
        "filter",
        "--report",
        tmp_path / "r.json",
        "--data",
        tmp_path / "log.txt",
        "--out",
        tmp_path / "o.txt",
    )
    assert "flags 12% of the clean samples" in result.err
