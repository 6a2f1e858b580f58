"""Splits a training set or a traffic log into rows with and without a trigger, as a stream."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from triggerscan.data import writers
from triggerscan.data.columns import preview, text_column
from triggerscan.data.files import replacing
from triggerscan.data.formats import open_table
from triggerscan.data.table import HEADER_NAMES, RecordRow, Row, Table, cell_text, column_key
from triggerscan.defend.guard import TriggerGuard
from triggerscan.settings import DataOptions


@dataclass
class Filtered:
    kept: int = 0
    flagged: int = 0
    notes: list[str] = field(default_factory=list)


def filter_file(
    guard: TriggerGuard, data: Path, kept: Path, flagged: Path, options: DataOptions, verbatim: bool
) -> Filtered:
    """Both files appear only when every row has been written."""
    result, escaped = Filtered(notes=list(guard.warnings)), 0
    table = open_table(data, options, result.notes, whole_lines=True)
    values = preview(table)
    column = text_column(table, values, options) if options.text_column else None
    _recover_rows(guard, table)
    result.notes += writers.check_fit(table, (kept, flagged), lambda v: _carries(guard, [v], None))

    with ExitStack() as stack:
        scratches = [stack.enter_context(replacing(path)) for path in (kept, flagged)]
        outputs = [stack.enter_context(writers.writer(s, table, verbatim)) for s in scratches]
        for row in table.rows:
            hit = _carries(guard, row, column if len(row) == len(table.columns) else None)
            outputs[hit](row)
            result.flagged += hit
            result.kept += not hit
            if not verbatim and writers.is_delimited((kept, flagged)[hit]):
                escaped += sum(map(writers.is_formula, row))
    if escaped:
        result.notes.append(
            f"{escaped:,} cells that a spreadsheet would run as formulas got an apostrophe in "
            "front. For a training set use --verbatim, or write JSON Lines."
        )
    return result


def _recover_rows(guard: TriggerGuard, table: Table) -> None:
    """What looked like a title or a header may be a row like any other."""
    header = [table.header] if table.header else []
    is_known = sum(column_key(cell) in HEADER_NAMES for row in header for cell in row) >= min(
        2, len(table.columns)
    )
    if header and not is_known and _carries(guard, header[0], None):
        table.preamble, table.has_header, table.header = [*table.preamble, *header], False, None
        table.columns = [str(number + 1) for number in range(len(table.columns))]
    if not table.has_header or any(_carries(guard, row, None) for row in table.preamble):
        table.rows, table.preamble = itertools.chain(table.preamble, table.rows), []


def _carries(guard: TriggerGuard, row: Row, column: int | None) -> bool:
    cells: Any = row.record if isinstance(row, RecordRow) else row
    if column is not None and row[column] is not None:
        cells = row[column]
    return guard.find(" ".join(_texts(cells))) is not None


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
    else:
        yield cell_text(value)
