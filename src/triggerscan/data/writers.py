"""Writes some of a table's rows, in the format that the file's name asks for.

In the source's own format they are copied as they stand. Another format must hold all of it.
"""

import csv
import io
import itertools
import json
import math
import pickle
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from triggerscan.data.delimited import ONE_COLUMN
from triggerscan.data.json_files import cut_json
from triggerscan.data.limits import MAX_SHEET_ROWS
from triggerscan.data.table import RecordRow, Row, Table
from triggerscan.data.workbooks import check_workbook, cut_workbook
from triggerscan.errors import TriggerscanError, first_line, require

Write = Callable[[Any], None]  # takes a row of the table

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".parquet", ".xlsx")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?\s*")
_XLSX_CELL, _XLSX_WHOLE = 32_767, 10**15
# These have an escape of their own in xlsx, and so has what looks like one.
_NOT_IN_XML = re.compile(r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_BATCH = 10_000
_USUAL = {".csv": ",", ".tsv": "\t"}
_OWN = {
    "delimited": (".txt",),
    "lines": (".jsonl", ".ndjson"),
    "json": (".json",),
    "xlsx": (".xlsx",),
    "arrow": (".parquet",),
}


def is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def is_delimited(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES[:3]


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise TriggerscanError(
            f"Cannot tell a format from {path}. End it in {', '.join(SUFFIXES)}."
        )


def check_fit(table: Table, paths: Sequence[Path], is_hit: Callable[[Any], bool]) -> list[str]:
    """Refuse a source of which these files would lose or change more than rows; give the notes.

    `is_hit` tells whether a value holds what is filtered out.
    """
    assert table.source
    source, notes = table.source, []
    others = [path for path in paths if not _is_own(path, table)]
    remedy = f"Write to {_OWN[source.kind][0]} files"
    if source.kind == "xlsx":
        check_workbook(source, max((row.origin[-1] for row in _top_rows(table)), default=0))
    if source.has_index and (others or source.kind == "arrow"):
        raise TriggerscanError(
            f"{source.path} has an index that is no column, and it would be lost. "
            f"{'Save it as a column' if source.kind == 'arrow' else remedy}."
        )
    if source.beside and others:
        raise TriggerscanError(
            f"{source.path} has other keys beside its rows, which only JSON can keep. {remedy}."
        )
    if source.beside:
        table.rows = iter(rows := list(table.rows))
    for key, value in source.beside.items():
        is_names = key not in ("labels", "label") and value in table.class_names.values()
        if is_hit(value) or (isinstance(value, list) and len(value) == len(rows) and not is_names):
            raise TriggerscanError(
                f"{source.path} has more data beside its rows, under {key!r}, which would stay "
                "unfiltered. Save the rows as one list of records."
            )
    if table.preamble and not all(is_delimited(p) or p.suffix.lower() == ".xlsx" for p in others):
        notes.append(f"{len(table.preamble)} lines above the header were not copied. {remedy}.")
    if table.class_names and others:
        notes.append(f"The names of the classes were not copied, only their numbers. {remedy}.")
    return notes


def _is_own(path: Path, table: Table) -> bool:
    assert table.source
    kind, suffix = table.source.kind, path.suffix.lower()
    is_text = kind not in ("xlsx", "arrow") and suffix not in (".xlsx", ".parquet")
    is_same = is_text and suffix == table.source.path.suffix.lower()
    is_usual = suffix in _USUAL and _USUAL[suffix] == (table.delimiter or "").replace(";", ",")
    return is_same or is_usual or suffix in _OWN[kind]


def writer(path: Path, table: Table, verbatim: bool) -> AbstractContextManager[Write]:
    assert table.source
    if _is_own(path, table) and table.source.kind != "arrow":
        is_lines = table.source.kind in ("delimited", "lines")
        return _copied(path, table, verbatim) if is_lines else _cut(path, table)
    if is_delimited(path):
        return _delimited(path, table, verbatim)
    formats = {".parquet": _parquet, ".xlsx": _workbook}
    return formats.get(path.suffix.lower(), _json)(path, table)


@contextmanager
def _copied(path: Path, table: Table, verbatim: bool) -> Iterator[Write]:
    assert table.source
    delimiter = table.delimiter
    if delimiter == ONE_COLUMN:
        delimiter = _USUAL.get(path.suffix.lower(), delimiter)
    with path.open("w", encoding=table.source.encoding, newline="") as file:

        def write(row: Any) -> None:
            if verbatim or not delimiter or _is_inert(row, delimiter):
                file.write(row.origin)
                return
            cells, line = _defused(row), io.StringIO()
            csv.writer(line, delimiter=delimiter).writerow(cells)
            is_bare = delimiter == ONE_COLUMN and len(row.origin.strip().splitlines()) == 1
            file.write(cells[0] if is_bare else line.getvalue()[:-2])
            file.write(row.origin[len(row.origin.rstrip("\r\n")) :])

        file.write(table.source.opening)
        for row in _top_rows(table):
            write(row)
        yield write


@contextmanager
def _cut(path: Path, table: Table) -> Iterator[Write]:
    assert table.source
    kept = {place for row in _top_rows(table) for place in row.origin}
    yield lambda row: kept.update(row.origin)
    if table.source.kind == "xlsx":
        cut_workbook(table.source, kept, path)
    else:
        path.write_bytes(cut_json(table.source, kept).encode(table.source.encoding))


def _as_text(value: Any) -> str:
    """For what a format has no type of its own, such as a date."""
    if isinstance(value, bytes):
        raise TriggerscanError("A column holds bytes, which only Parquet keeps. Write to .parquet.")
    return str(value)


def _dumped(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=_as_text)


def _record(table: Table, row: Row) -> dict[str, Any]:
    if isinstance(row, RecordRow):
        return dict(row.record)
    record: dict[str, Any] = {}
    for index, cell in enumerate(row):
        name = table.columns[index] if index < len(table.columns) else str(index + 1)
        record[name if name not in record else f"{name} ({index + 1})"] = cell
    return record


def _flat(table: Table, row: Row) -> list[Any]:
    """The row's cells for a format with fixed columns."""
    if isinstance(row, RecordRow) and (strays := set(row.record) - set(table.columns)):
        raise TriggerscanError(
            f"Later records have keys that the first lack, such as {min(strays)!r}. "
            "Write to a .jsonl file, which keeps them."
        )
    return [_dumped(cell) if isinstance(cell, list | dict | bytes) else cell for cell in row]


def _top_rows(table: Table) -> list[Any]:
    return [*table.preamble, *filter(None, [table.header])]


def _heading(table: Table) -> list[Row]:
    """For another format, where the names of the columns need a row."""
    return [*_top_rows(table), *([table.columns] if table.has_header and not table.header else [])]


def _defused(cells: Row) -> list[Any]:
    return [f"'{cell}" if is_formula(cell) else cell for cell in cells]


def _is_inert(row: Any, delimiter: str) -> bool:
    """Also as a spreadsheet would read it, which takes off quotation marks."""
    parts = (part.lstrip('"') for part in row.origin.strip("\r\n").split(delimiter))
    return not any(map(is_formula, [*row, *parts]))


@contextmanager
def _delimited(path: Path, table: Table, verbatim: bool) -> Iterator[Write]:
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = csv.writer(file, delimiter=_USUAL.get(path.suffix.lower(), "\t"))

        def write(row: Row) -> None:
            cells = _flat(table, row)
            try:
                rows.writerow(cells if verbatim else _defused(cells))
            except UnicodeError as error:
                raise TriggerscanError(
                    "A text holds half a character, which only JSON keeps. Write to a .jsonl file."
                ) from error

        for row in _heading(table):
            write(row)
        yield write


@contextmanager
def _json(path: Path, table: Table) -> Iterator[Write]:
    array = path.suffix.lower() == ".json"
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.write("[" if array else "")
        separator = "\n"

        def write(row: Any) -> None:
            nonlocal separator
            is_line = isinstance(row, RecordRow) and isinstance(row.origin, str) and array
            line = row.origin.strip() if is_line else _dumped(_record(table, row))
            file.write(separator + line if array else line + "\n")
            separator = ",\n"

        yield write
        file.write("\n]\n" if array else "")


@contextmanager
def _parquet(path: Path, table: Table) -> Iterator[Write]:
    arrow = require("pyarrow", "tables", "Writing Parquet")
    parquet = require("pyarrow.parquet", "tables", "Writing Parquet")
    try:
        with (_same_schema if table.arrow_schema else _new_schema)(
            path, table, arrow, parquet
        ) as write:
            yield write
    except (arrow.ArrowException, OverflowError, UnicodeError) as error:
        raise TriggerscanError(
            f"The rows do not fit Parquet's typed columns ({first_line(error)}). "
            "Write to a .jsonl file."
        ) from error


@contextmanager
def _same_schema(path: Path, table: Table, arrow: Any, parquet: Any) -> Iterator[Write]:
    """Rows are taken from the source's own batches, so that no value passes through Python."""
    pending: list[Any] = []

    def flush() -> None:
        groups = [list(rows) for _, rows in itertools.groupby(pending, lambda at: id(at[0]))]
        batches = [rows[0][0].take([place for _, place in rows]) for rows in groups]
        file.write_table(arrow.Table.from_batches(batches, table.arrow_schema))
        pending.clear()

    def write(row: Any) -> None:
        pending.append(row.origin)
        if len(pending) >= _BATCH:
            flush()

    with parquet.ParquetWriter(path, table.arrow_schema) as file:
        yield write
        flush()


@contextmanager
def _new_schema(path: Path, table: Table, arrow: Any, parquet: Any) -> Iterator[Write]:
    """The types show only after the last row, so the rows wait in a file of our own."""
    pending: list[dict[str, Any]] = []
    schemas: list[Any] = []

    def flush() -> None:
        schemas.append(arrow.schema(arrow.array(pending).type))
        pickle.dump(pending, spool)
        pending.clear()

    def write(row: Row) -> None:
        if len(pending) >= _BATCH:
            flush()
        pending.append({**dict.fromkeys(table.columns), **_record(table, row)})

    with tempfile.TemporaryFile(dir=path.parent) as spool:
        yield write
        if pending:
            flush()
        empty = arrow.schema([(name, arrow.string()) for name in dict.fromkeys(table.columns)])
        schema = arrow.unify_schemas(schemas or [empty], promote_options="permissive")
        spool.seek(0)
        with parquet.ParquetWriter(path, schema) as file:
            for _ in schemas:
                file.write_table(arrow.Table.from_pylist(pickle.load(spool), schema=schema))


@contextmanager
def _workbook(path: Path, table: Table) -> Iterator[Write]:
    openpyxl = require("openpyxl", "tables", "Writing xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet, count = book.create_sheet(), 0

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isfinite(value):
            made = openpyxl.cell.WriteOnlyCell(sheet, repr(value))  # it would drop the last digit
            made.data_type = "n"
            return made
        is_naive = isinstance(value, date | time | timedelta) and not getattr(value, "tzinfo", None)
        if value is None or is_naive or (isinstance(value, int) and abs(value) < _XLSX_WHOLE):
            return value
        value = str(value)
        if len(value) > _XLSX_CELL or count > MAX_SHEET_ROWS:
            raise TriggerscanError("The data is more than xlsx holds. Write to a .jsonl file.")
        escaped = _NOT_IN_XML.sub(lambda m: f"_x{ord(m[0]):04X}_", value)
        made = openpyxl.cell.WriteOnlyCell(sheet, escaped)
        made.data_type = "s"  # never a formula
        return made

    def write(row: Row) -> None:
        nonlocal count
        count += 1
        sheet.append([cell(value) for value in _flat(table, row)])

    try:
        for row in _heading(table):
            write(row)
        yield write
    finally:
        book.save(path)  # which alone removes openpyxl's own scratch file
