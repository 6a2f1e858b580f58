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
from triggerscan.defend.guard import TriggerGuard, guard_for
from triggerscan.defend.rewording import Cells, Reworded, reword_unmatched
from triggerscan.defend.triggers import Trigger, Triggers
from triggerscan.settings import DataOptions


@dataclass
class Filtered:
    kept: int = 0
    flagged: int = 0
    notes: list[str] = field(default_factory=list)


def filter_triggers(
    triggers: Triggers, data: Path, kept: Path, flagged: Path, options: DataOptions, verbatim: bool
) -> Filtered:
    """A trigger that matches no row is said to, and is looked for in another wording."""
    guard = guard_for(triggers)
    table, column = _open(guard, data, options, [])
    width = len(table.columns)
    rows = (
        Cells(_searched(row, column if len(row) == width else None), _searched(row, None))
        for row in table.rows
    )
    unmatched = reword_unmatched(triggers.each, guard, rows)
    if more := [Trigger(found.wording) for found in unmatched if found.wording and found.is_likely]:
        guard = guard_for(triggers._replace(each=[*triggers.each, *more]))
    result = filter_file(guard, data, kept, flagged, options, verbatim)
    result.notes += map(_unmatched_note, unmatched)
    return result


def _unmatched_note(found: Reworded) -> str:
    note = f'No row holds "{found.trigger.phrase}".'
    if found.trigger.is_exact:
        return f"{note} If this is the file that it was found in, check --text-column."
    note += " The wording that was planted may differ"
    if not found.wording:
        return (
            f"{note}, and no rows share a wording with its key words. That does not clear the "
            "file: run triggerscan audit on it."
        )
    note += f': {found.rows:,} rows with its key words share "{found.wording}".'
    if found.is_likely:
        return f"{note} They were flagged. Read some, and run triggerscan audit on the kept rows."
    return f"{note} They may be honest, and were kept. To flag them, give that with --trigger."


def filter_file(
    guard: TriggerGuard, data: Path, kept: Path, flagged: Path, options: DataOptions, verbatim: bool
) -> Filtered:
    """Both files appear only when every row has been written."""
    result, escaped = Filtered(notes=list(guard.warnings)), 0
    table, column = _open(guard, data, options, result.notes)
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


def _open(
    guard: TriggerGuard, data: Path, options: DataOptions, notes: list[str]
) -> tuple[Table, int | None]:
    """With the one column to search, if one is named."""
    table = open_table(data, options, notes, whole_lines=True)
    values = preview(table)
    column = text_column(table, values, options) if options.text_column else None
    _recover_rows(guard, table)
    return table, column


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
    return guard.find(" ".join(_searched(row, column))) is not None


def _searched(row: Row, column: int | None) -> list[str]:
    cells: Any = row.record if isinstance(row, RecordRow) else row
    if column is not None and row[column] is not None:
        cells = row[column]
    return list(_texts(cells))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
    else:
        yield cell_text(value)
