"""Writes a table row by row, in the format that the file's name asks for."""

import csv
import itertools
import json
import math
import pickle
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from triggerscan.data.delimited import ONE_COLUMN
from triggerscan.data.table import ArrowRow, Line, RawRow, RecordRow, Row, Table
from triggerscan.errors import TriggerscanError, first_line, require

Write = Callable[[Row], None]

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".parquet", ".xlsx")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?\s*")
_XLSX_ROWS, _XLSX_CELL, _XLSX_WHOLE = 1_048_576, 32_767, 10**15
# These have an escape of their own in xlsx, and so has what looks like one.
_NOT_IN_XML = re.compile(
    r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)"
)
_BATCH = 10_000


def is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def is_delimited(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES[:3]


def is_grid(path: Path) -> bool:
    return is_delimited(path) or path.suffix.lower() == ".xlsx"


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise TriggerscanError(
            f"Cannot tell a format from {path}. End it in {', '.join(SUFFIXES)}."
        )


def writer(path: Path, table: Table, verbatim: bool) -> AbstractContextManager[Write]:
    if is_delimited(path):
        return _delimited(path, table, verbatim)
    formats = {".parquet": _parquet, ".xlsx": _workbook}
    return formats.get(path.suffix.lower(), _json)(path, table)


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
    nested = (list, dict)
    return [
        json.dumps(c, ensure_ascii=False, default=str) if isinstance(c, nested) else c for c in row
    ]


def _top_rows(table: Table) -> list[Row]:
    return [*table.preamble, *([table.header or table.columns] if table.has_header else [])]


def _is_inert(row: RawRow, delimiter: str) -> bool:
    """Also as a spreadsheet would read it, which takes off quotation marks."""
    return not any(
        map(
            is_formula,
            [*row, *(part.lstrip('"') for part in row.raw.strip("\r\n").split(delimiter))],
        )
    )


@contextmanager
def _delimited(path: Path, table: Table, verbatim: bool) -> Iterator[Write]:
    usual = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), table.delimiter or "\t")
    delimiter = ";" if usual == "," and table.delimiter == ";" else usual
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        rows = csv.writer(file, delimiter=delimiter)

        def write(row: Row) -> None:
            cells = _flat(table, row)
            safe = cells if verbatim else [f"'{c}" if is_formula(c) else c for c in cells]
            if (
                isinstance(row, RawRow)
                and delimiter == table.delimiter
                and (verbatim or _is_inert(row, delimiter))
            ):
                file.write(row.raw if row.raw.endswith(("\n", "\r")) else f"{row.raw}\n")
            elif delimiter == ONE_COLUMN and len(cells) == 1 and not {*"\r\n"} & {*str(cells[0])}:
                file.write(f"{safe[0]}\n")
            else:
                rows.writerow(safe)

        for row in _top_rows(table):
            write(row)
        yield write


@contextmanager
def _json(path: Path, table: Table) -> Iterator[Write]:
    array, opening, closing = path.suffix.lower() == ".json", "", ""
    if table.wrapper:
        mark, (content, key) = uuid.uuid4().hex, table.wrapper
        opening, closing = json.dumps({**content, key: mark}, ensure_ascii=False).split(f'"{mark}"')
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(f"{opening}[" if array else "")
        separator = "\n"

        def write(row: Row) -> None:
            nonlocal separator
            if isinstance(row, RecordRow) and isinstance(row.record, Line):
                line = row.record.raw.strip()
            else:
                line = json.dumps(_record(table, row), ensure_ascii=False, default=str)
            file.write(separator + line if array else line + "\n")
            separator = ",\n"

        yield write
        file.write(f"\n]{closing}\n" if array else "")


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
        groups = [list(rows) for _, rows in itertools.groupby(pending, lambda row: id(row.batch))]
        batches = [rows[0].batch.take([row.place for row in rows]) for rows in groups]
        file.write_table(arrow.Table.from_batches(batches, table.arrow_schema))
        pending.clear()

    def write(row: Row) -> None:
        assert isinstance(row, ArrowRow)
        pending.append(row)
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
        if len(value) > _XLSX_CELL or count > _XLSX_ROWS:
            raise TriggerscanError("The data is more than xlsx holds. Write to a .jsonl file.")
        escaped = _NOT_IN_XML.sub(lambda m: f"_x{ord(m[0]):04X}_", value)
        made = openpyxl.cell.WriteOnlyCell(sheet, escaped)
        made.data_type = "s"  # never a formula
        return made

    def write(row: Row) -> None:
        nonlocal count
        count += 1
        sheet.append([cell(value) for value in _flat(table, row)])

    for row in _top_rows(table):
        write(row)
    yield write
    book.save(path)
