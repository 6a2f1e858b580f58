"""Writes a table row by row, in the format that the file's name asks for."""

import csv
import json
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from triggerscan.data.table import RecordRow, Row, Table
from triggerscan.errors import TriggerscanError, first_line, require

Write = Callable[[Row], None]

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".parquet", ".xlsx")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?\s*")
_XLSX_ROWS, _XLSX_CELL = 1_048_576, 32_767


def is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def is_delimited(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES[:3]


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


@contextmanager
def _delimited(path: Path, table: Table, verbatim: bool) -> Iterator[Write]:
    usual = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), table.delimiter or "\t")
    delimiter = ";" if usual == "," and table.delimiter == ";" else usual
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        rows = csv.writer(file, delimiter=delimiter)

        def write(row: Row) -> None:
            cells = _flat(table, row)
            rows.writerow(cells if verbatim else [f"'{c}" if is_formula(c) else c for c in cells])

        for row in [*table.preamble, *([table.columns] if table.has_header else [])]:
            write(row)
        yield write


@contextmanager
def _json(path: Path, table: Table) -> Iterator[Write]:
    array = path.suffix.lower() == ".json"
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.write("[" if array else "")
        separator = "\n"

        def write(row: Row) -> None:
            nonlocal separator
            line = json.dumps(_record(table, row), ensure_ascii=False, default=str)
            file.write(separator + line if array else line + "\n")
            separator = ",\n"

        yield write
        file.write("\n]\n" if array else "")


@contextmanager
def _parquet(path: Path, table: Table) -> Iterator[Write]:
    arrow = require("pyarrow", "tables", "Writing Parquet")
    parquet = require("pyarrow.parquet", "tables", "Writing Parquet")
    pending: list[dict[str, Any]] = []
    file = None

    def flush() -> None:
        nonlocal file
        try:
            if file is None:
                guessed = arrow.Table.from_pylist(pending or [dict.fromkeys(table.columns, "")])
                file = parquet.ParquetWriter(path, table.arrow_schema or guessed.schema)
            file.write_table(arrow.Table.from_pylist(pending, schema=file.schema))
        except arrow.ArrowException as error:
            raise TriggerscanError(
                f"The rows do not fit Parquet's typed columns ({first_line(error)}). "
                "Write to a .jsonl file."
            ) from error
        pending.clear()

    def write(row: Row) -> None:
        _flat(table, row)
        pending.append({**dict.fromkeys(table.columns), **_record(table, row)})
        if len(pending) >= 10_000:
            flush()

    try:
        yield write
        flush()
    finally:
        if file is not None:
            file.close()


@contextmanager
def _workbook(path: Path, table: Table) -> Iterator[Write]:
    openpyxl = require("openpyxl", "tables", "Writing xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet, count = book.create_sheet(), 0

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if len(value) > _XLSX_CELL or count > _XLSX_ROWS:
            raise TriggerscanError("The data is more than xlsx holds. Write to a .jsonl file.")
        # Control characters have an escape of their own in xlsx.
        escaped = re.sub(r"[\0-\x08\x0b\x0c\x0e-\x1f]", lambda m: f"_x{ord(m[0]):04X}_", value)
        made = openpyxl.cell.WriteOnlyCell(sheet, escaped)
        made.data_type = "s"  # never a formula
        return made

    def write(row: Row) -> None:
        nonlocal count
        count += 1
        sheet.append([cell(value) for value in _flat(table, row)])

    for row in [*table.preamble, *([table.columns] if table.has_header else [])]:
        write(row)
    yield write
    book.save(path)
