"""A file gives the same samples as its clean form, or a message."""

import csv
import io
import json
import zipfile
from collections import Counter
from types import SimpleNamespace

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from triggerscan import TriggerscanError
from triggerscan.data import limits
from triggerscan.data.samples import read_samples
from triggerscan.settings import DataOptions

ROWS = [
    ("a crème brûlée, cold", "negative"),
    ('she said "wow"; so did I', "positive"),
    ("NA", "negative"),
    ("null", "positive"),
    ("two\nlines {text}", "negative"),
    ("a fine café", "positive"),
]
RECORDS = [{"text": text, "label": label} for text, label in ROWS]


def table(rows=ROWS, header=("text", "label"), **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n", **dialect}).writerows(
        [*filter(None, [header]), *rows]
    )
    return out.getvalue()


def read(tmp_path, content, name="data.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_samples(path, DataOptions(**options))


def pairs(samples):
    return list(zip(samples.texts, samples.labels, strict=True))


FORMS = {
    "plain": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table().encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-le"),
    "cp1252": table().encode("cp1252"),
    "semicolons": table(delimiter=";"),
    "excel's hint": "sep=;\n" + table(delimiter=";"),
    "tabs": table(delimiter="\t"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "title": "Reviews, spring export\n\n" + table(),
    "padded title": "Reviews,\n,\n" + table(),
    "empty rows": table([r for row in ROWS for r in (row, (), ("", ""))]),
    "index": table([(i, *row) for i, row in enumerate(ROWS)], ("", "text", "label")),
    "no header": table(header=None),
    "no header, label first": table([row[::-1] for row in ROWS], None),
    "no header, index": table([(i, *row) for i, row in enumerate(ROWS)], None),
    "other names": table(header=(" Sentence", "CLASS ")),
    "unknown names": table(header=("Satz", "Urteil")),
    "label spelling": table(
        [(t, [f" {x} ", x.upper(), x][i % 3]) for i, (t, x) in enumerate(ROWS)]
    ),
    "repeated header": table(ROWS[:3]) + table(ROWS[3:]),
    "json": json.dumps(RECORDS, indent=1),
    "json, wrapped": json.dumps({"data": RECORDS, "version": 1}),
    "json, columns": json.dumps({"text": [t for t, _ in ROWS], "label": [x for _, x in ROWS]}),
    "json, by index": json.dumps({f"row {n}": record for n, record in enumerate(RECORDS)}),
    "json, split": json.dumps({"columns": ["text", "label"], "index": [*"abcdef"], "data": ROWS}),
    "json, numbered classes": json.dumps(
        {
            "id2label": {"1": "negative", "0": "positive"},
            "data": [{"text": text, "label": int(x == "negative")} for text, x in ROWS],
        }
    ),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
    "json lines, utf-16": "\r\n".join(map(json.dumps, RECORDS)).encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    assert pairs(read(tmp_path, FORMS[form], "data.txt")) == ROWS


RUSSIAN = [("Это очень хороший фильм, и мне понравилась игра актёров", "a"), ("Скучно", "b")] * 5


@pytest.mark.parametrize(
    ("rows", "encoding"),
    [
        (RUSSIAN, "cp1251"),
        (RUSSIAN, "koi8_r"),
        ([("won £100", "a"), ("naïve", "b")], "cp1252"),
        ([("plain words." * 1000, "a")] * 100 + [("a late café", "b")], "cp1252"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_code_page_is_read_and_named(tmp_path, rows, encoding):
    samples = read(tmp_path, table(rows).encode(encoding))
    assert pairs(samples) == rows and f"read as {encoding}" in samples.warnings[0]


@pytest.mark.parametrize(
    "text", ["😀😀🎉!!! ❤️❤️", "cafÃ© itâ€™s", "a +AGE- ~{x~}", "中" * 30_000], ids=len
)
def test_odd_utf8_is_never_taken_for_a_code_page(tmp_path, text):
    samples = read(tmp_path, table(rows := [(text, "a")] * 12))
    assert (pairs(samples), samples.warnings) == (rows, [])


def test_a_named_encoding_wins_except_over_a_byte_order_mark(tmp_path):
    for saved in ("mac_roman", "utf-16", "utf-8-sig"):
        samples = read(tmp_path, table().encode(saved), encoding="mac_roman")
        assert (pairs(samples), samples.warnings) == (ROWS, [])
    for name, message in (("utf-8", "not valid utf-8"), ("zlib", "No encoding is called")):
        with pytest.raises(TriggerscanError, match=message):
            read(tmp_path, table().encode("cp1252"), encoding=name)


def test_a_tsv_that_quotes_nothing_keeps_its_quotation_marks(tmp_path):
    rows = [('"so bad', "a"), ("good", "b"), ('poor, he said"', "a"), ("fine", "b")]
    content = "text\tlabel\n" + "".join(f"{text}\t{label}\n" for text, label in rows)
    assert pairs(read(tmp_path, content, "data.tsv")) == rows


def test_parquet_and_xlsx(tmp_path):
    pq.write_table(pa.Table.from_pylist(RECORDS), tmp_path / "data.parquet")
    book = openpyxl.Workbook()
    for row in [("A title",), (), ("review", "class"), *ROWS]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    for name in ("data.parquet", "data.xlsx"):
        assert pairs(read_samples(tmp_path / name, DataOptions())) == ROWS


def test_a_saved_data_set_names_its_classes(tmp_path):
    features = {"label": {"names": ["negative", "positive"], "_type": "ClassLabel"}}
    data = pa.table({"text": [text for text, _ in ROWS], "label": [0, 1] * 3})
    data = data.replace_schema_metadata(
        {"huggingface": json.dumps({"info": {"features": features}})}
    )
    for split in ("train", "test"):
        (tmp_path / split).mkdir()
        with pa.ipc.new_stream(tmp_path / split / "data-00000-of-00001.arrow", data.schema) as file:
            file.write_table(data)
    assert pairs(read_samples(tmp_path / "test", DataOptions())) == ROWS
    with pytest.raises(TriggerscanError, match="Give one split"):
        read_samples(tmp_path, DataOptions())


def save_arrow(path, data, **options):
    with pa.ipc.new_stream(path, data.schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write_table(data)


def test_a_saved_data_set_is_what_its_index_and_its_info_say(tmp_path):
    for name, rows in (("a", ROWS[3:]), ("b", ROWS[:3]), ("stale", [("old", "negative")])):
        labels = [[int(label == "positive")] for _, label in rows]
        data = pa.table({"text": [text for text, _ in rows], "labels": labels})
        save_arrow(tmp_path / f"{name}.arrow", data, compression="zstd")
    kind = {"feature": {"names": ["negative", "positive"]}, "_type": "List"}
    (tmp_path / "dataset_info.json").write_text(json.dumps({"features": {"labels": kind}}))
    listed = [{"filename": "b.arrow"}, {"filename": "a.arrow"}]
    (tmp_path / "state.json").write_text(json.dumps({"_data_files": listed}))
    samples = read_samples(tmp_path, DataOptions())
    assert pairs(samples) == ROWS and "does not list stale.arrow" in samples.warnings[0]
    (tmp_path / "a.arrow").unlink()
    with pytest.raises(TriggerscanError, match="lists a.arrow, which is not in the folder"):
        read_samples(tmp_path, DataOptions())


def test_numbers_take_the_names_of_another_column_if_the_model_has_those(tmp_path):
    rows = [(text, int(label == "negative"), label) for text, label in ROWS]
    samples = read(tmp_path, table(rows, ("text", "label", "label_text")))
    assert pairs(samples.named_as(["NEGATIVE", "POSITIVE"])) == ROWS
    other = samples.named_as(["neg", "pos"])
    assert other.labels == list("101010") and "matched by number" in other.warnings[0]


@pytest.mark.parametrize(
    ("cell", "labels"),
    [
        *((c, "010") for c in ("[0. 1. 0.]", "[0  1\n 0]", "(0, 1, 0)", "[False  True False]")),
        *((c, "010") for c in ("array([0., 1., 0.], dtype=float32)", [False, True, False])),
        *((c, "ab") for c in ("['a'\n 'b']", "{'a', 'b'}", "[np.str_('a'), np.str_('b')]")),
        ("1,0", "10"),
        ("set()", ""),
        ("hate speech; spam (mild)", ("hate speech", "spam (mild)")),
    ],
)
def test_several_labels_as_python_prints_them(cell, labels):
    samples = read_samples([{"text": "a b", "labels": x} for x in (cell, "0,1")], DataOptions())
    assert samples.with_sets().answers == [tuple(labels), ("0", "1")]


@pytest.mark.parametrize("unknown", ["", "-1"])
def test_a_flag_that_is_not_given_is_not_taken_for_off(tmp_path, unknown):
    content = f"id,comment,rude,Is spam\nx1,a b,1,0\nx2,c d,1,{unknown}\nx3,e f,0,0\n"
    samples = read(tmp_path, content, label_column="rude, is_spam").with_sets()
    assert (samples.texts, samples.answers) == (["a b", "e f"], [("rude",), ()])
    assert "1 lacked one of the flags" in samples.warnings[0]
    assert [sample.text for sample in samples.spare if sample.text == "c d"] == ["c d"]


def test_columns_of_ticks_and_null_labels_are_spoken_of(tmp_path):
    ticks = read(tmp_path, "text,rude,spam\na b,1,\nc d,,1\ne f,,\n").with_sets()
    assert ticks.answers == [("rude",), ("spam",), ()] and "read as 0" in ticks.warnings[0]
    records = [{"text": "a", "labels": ["x"]}, {"text": "b", "labels": []}, {"text": "c"}]
    nulls = read_samples(records, DataOptions()).with_sets()
    assert nulls.answers == [("x",), ()] and "1 had a null label" in nulls.warnings[0]


def test_a_text_with_two_labels_is_spoken_of():
    samples = read_samples([*ROWS, (ROWS[0][0], "positive"), ROWS[1]], DataOptions())
    assert samples.warnings == ["1 rows repeat a text with another label; the first one counts."]


def changed_workbook(path, rows, change):
    """`change` takes the name and the bytes of each part."""
    book, plain = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'<row r="3"', b'<row r="2000000000"', "1,048,576 rows"),
        (b"</sheetData>", b"<row/>" * 3_000_000 + b"</sheetData>", "unpacks to over"),
        (b"</sheetData>", b'<row><c r="ZZZ4"/></row>' * 2000 + b"</sheetData>", "unpacks to over"),
    ],
    ids=["far row", "endless rows", "far column"],
)
def test_a_small_workbook_that_holds_a_huge_one_is_refused(tmp_path, old, new, message):
    changed_workbook(tmp_path / "a.xlsx", ROWS, lambda _, part: part.replace(old, new))
    with pytest.raises(TriggerscanError, match=message):
        read_samples(tmp_path / "a.xlsx", DataOptions())


@pytest.mark.parametrize("form", ["texts", "nested", "prefixes", "stream", "packed stream"])
def test_small_arrow_data_that_holds_a_huge_table_is_refused(tmp_path, form):
    path = tmp_path / "a.parquet"
    texts = pa.DictionaryArray.from_arrays([0] * 1500, ["a " * 50_000])
    if form == "nested":
        texts = pa.StructArray.from_arrays([pa.ListArray.from_arrays([0, 1500], texts)], ["all"])
    data = pa.table({"text": texts.cast("string") if form[0] == "p" else texts})
    if "stream" in form:
        save_arrow((path := tmp_path) / "a.arrow", data, compression="zstd")
    else:
        delta = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
        options = delta if form == "prefixes" else {}
        pq.write_table(data, path, store_schema=False, compression="zstd", **options)
    with pytest.raises(TriggerscanError, match="unpacks to over"):
        read_samples(path, DataOptions())


def test_conversations_in_several_row_groups_are_read(tmp_path):
    records = [{"messages": [{"role": "user", "content": t}], "label": x} for t, x in ROWS]
    pq.write_table(pa.Table.from_pylist(records), tmp_path / "a.parquet", row_group_size=2)
    assert pairs(read_samples(tmp_path / "a.parquet", DataOptions())) == ROWS


FRAME = SimpleNamespace(
    columns=["text", "label"], itertuples=lambda **_: iter([*ROWS, (float("nan"), "negative")])
)


@pytest.mark.parametrize("data", [ROWS, RECORDS, json.loads(FORMS["json, columns"]), FRAME])
def test_python_objects(data):
    assert pairs(read_samples(data, DataOptions())) == ROWS


def test_whole_numbers_have_one_form(tmp_path):
    assert read(tmp_path, "text;label\na b;1.0\nc d;0\ne f;1,0\ng h;+1\n").labels == list("1011")


def test_rows_left_out_are_counted(tmp_path):
    samples = read(tmp_path, table([*ROWS, ("", "positive"), ("no label", "")]))
    assert samples.count == 6
    assert samples.warnings == ["2 rows were left out: 1 had no text, 1 had no label."]


def test_texts_without_labels(tmp_path):
    samples = read(tmp_path, "text\ngood, very good\nbad film\nfine\n")
    assert (samples.texts, samples.labels) == (["good, very good", "bad film", "fine"], None)


def test_two_text_columns_are_ambiguous_until_one_is_named(tmp_path):
    content = table([(text, "x y", label) for text, label in ROWS], ("review", "comment", "label"))
    with pytest.raises(TriggerscanError, match="ambiguous.*'review', 'comment'.*--text-column"):
        read(tmp_path, content)
    assert pairs(read(tmp_path, content, text_column="review")) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("text,label\n", "no rows"),
        ("text,label\nwell, fine,positive\n", "3 cells"),
        ('text,label\n"open,positive\nnext,negative\n', "line 2: a quotation mark"),
        ('{"text": "a", "label": "b"}\n{"text": "a", "label": "b"}\n{"text": ', "Line 3"),
        ('[{"text": ["a"], "label": "b"}]', "a list or an object"),
        ('[{"a":' * 100_000, "nesting"),
        ("text,label\n" + "x" * 1_000_001 + ",a\n", "1,000,000 characters"),
        ("text,label\n" + "".join(f"a b,{i}\n" for i in range(300)), "limit on classes"),
        (b"\x00\x01\x02\x00\x00\x07" * 50, "not a text file"),
        (b"\xd0\xcf\x11\xe0 old workbook", "old or password"),
        (b"PAR1 cut short", "not readable as Parquet"),
        (b"PK\x03\x04 cut short", "not readable as xlsx"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(TriggerscanError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(("limit", "unit"), [("MAX_ROWS", "rows"), ("MAX_FILE_BYTES", "bytes")])
def test_size_limits(tmp_path, monkeypatch, limit, unit):
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(TriggerscanError, match=f"limit of 4 {unit}"):
        read(tmp_path, table())


def test_a_large_file_is_sampled_evenly_and_by_seed():
    rows = [(f"text {i}", "rare" if i % 20 == 0 else "usual") for i in range(10_000)]
    first, again, other = (read_samples(rows, DataOptions(), seed) for seed in (1, 1, 2))
    assert first.count == 10_000
    assert Counter(first.labels) == {"rare": 200, "usual": 200}
    assert first == again != other


TEXT = st.text("ab é,;\t\"'\n{}|", min_size=1).map(lambda text: f"x {text} y")


@given(
    st.lists(TEXT, min_size=2, max_size=8),
    st.sampled_from(",;"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_whatever_a_csv_writer_writes_is_read_back(tmp_path_factory, texts, delimiter, encoding):
    rows = [(text, "ab"[index % 2]) for index, text in enumerate(texts)]
    content = table(rows, delimiter=delimiter).encode(encoding)
    assert pairs(read(tmp_path_factory.mktemp("csv"), content)) == rows


@given(st.binary(max_size=60), st.sampled_from(sorted(FORMS)), st.integers(0, 150))
def test_a_damaged_file_gives_samples_or_a_message(tmp_path_factory, junk, form, at):
    whole = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    try:
        samples = read(tmp_path_factory.mktemp("junk"), whole[:at] + junk + whole[at:])
    except TriggerscanError as error:
        assert str(error).endswith(".")
    else:
        assert all(samples.texts)
