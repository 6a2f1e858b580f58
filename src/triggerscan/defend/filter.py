"""Splits a training set or a traffic log into rows with and without a trigger, as a stream."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from triggerscan.data import writers
from triggerscan.data.columns import preview, text_column
from triggerscan.data.formats import open_table
from triggerscan.data.table import RecordRow, Row, cell_text
from triggerscan.defend.guard import TriggerGuard
from triggerscan.errors import TriggerscanError
from triggerscan.files import replacing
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
    result, escaped = Filtered(), 0
    table = open_table(data, options, result.notes)
    values, column = preview(table), None
    try:
        # Without a header, the "columns" of a log may be pieces of one text.
        if table.has_header or options.text_column:
            column = text_column(table, values, options)
    except TriggerscanError:
        if options.text_column:
            raise
    if column is None and len(table.columns) > 1:
        result.notes.append("Every column was searched; --text-column narrows that.")
    if not table.has_header or any(_carries(guard, row, None) for row in table.preamble):
        # What looked like a title may be a row like any other.
        table.rows, table.preamble = itertools.chain(table.preamble, table.rows), []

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
