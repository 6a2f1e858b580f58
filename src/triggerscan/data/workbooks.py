"""xlsx, which needs the `tables` extra.

openpyxl reads the values. Rows are removed in the file's own XML, since saving through openpyxl
would drop whatever it does not know of a workbook.
"""

import itertools
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from triggerscan.data import limits
from triggerscan.data.table import Row, Source, SourceRow, Table, from_grid, reading
from triggerscan.errors import TriggerscanError, require

_FREE_XML = limits.FREE_BYTES // 16  # which is slow to parse
_TAG = rb"<(?:\w+:)?"
_ROW, _STRING = (
    re.compile(_TAG + name + rb"\b(?:[^>]*/>|.*?</(?:\w+:)?" + name + rb">)", re.DOTALL)
    for name in (b"row", b"si")
)
_ROW_NUMBER = re.compile(rb"(" + _TAG + rb"""(?:row|c)\b[^>]*?\sr=["'][A-Z]*)(\d+)""")
_SHARED = re.compile(rb"""\st=["']s["'][^>]*>\s*""" + _TAG + rb"v>(\d+)")
_VALUE = re.compile(_TAG + rb"(?:v|is|f)[\s>]")
_ANCHORED = re.compile(_TAG + rb"""(?:mergeCell|hyperlink)\s[^>]*?\bref=["'][^"']*?(\d+)["']""")


def read_workbook(path: Path, named: Sequence[str | None], notes: list[str]) -> Table:
    openpyxl = require("openpyxl", "tables", "Reading xlsx")
    source, unpacking = Source(path, "xlsx"), limits.Unpacking(path)

    def values(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # writers often record the wrong size
        for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > limits.MAX_SHEET_ROWS:
                raise limits.too_large(f"A sheet of {path}", limits.MAX_SHEET_ROWS, "rows")
            if cells:
                texts = [cell for cell in filter(None, cells) if isinstance(cell, str)]
                unpacking.add(limits.CELL_BYTES * len(cells) + sum(map(len, texts)))
                if any("_x" in text for text in texts):  # as in _x000D_, a carriage return
                    cells = [unescape(c) if isinstance(c, str) else c for c in cells]
                if cells.count(None) < len(cells):
                    yield SourceRow(cells, [number])

    def rows() -> Iterator[Row]:
        with reading(path, "xlsx"), path.open("rb") as file:
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            limits.Unpacking(path, _FREE_XML).add(unpacked)
            if unpacked > limits.MAX_WHOLE_BYTES:
                raise limits.too_large(f"Unpacked, {path}", limits.MAX_WHOLE_BYTES, "bytes")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            filled = (
                sheet
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
                if any(map(any, itertools.islice(values(sheet), 50)))
            )
            sheets = list(itertools.islice(filled, 2))
            if len(sheets) > 1:
                notes.append(f"{path.name} has several sheets; only {sheets[0].title!r} was read.")
            for sheet in sheets[:1]:
                source.sheet = sheet._worksheet_path
                yield from values(sheet)

    unescape = require("openpyxl.utils.escape", "tables", "Reading xlsx").unescape
    table = from_grid(rows(), named)
    table.source = source
    return table


def check_workbook(source: Source, last_top_row: int) -> None:
    """Refuse what lies outside the rows, or would point at the wrong row once some are gone."""
    with zipfile.ZipFile(source.path) as book:
        sheet = book.read(source.sheet)
        parts = [name for name in book.namelist() if name != source.sheet]
        others = (book.read(name) for name in parts if re.search(r"sheets/[^/]+\.xml$", name))
        numbers = [number for number, _ in _numbered(sheet)]
        faults = {
            "data on another sheet, which may be hidden": any(map(_VALUE.search, others)),
            "formulas": re.search(_TAG + rb"f[\s/>]", sheet),
            "merged cells or links": any(int(n) > last_top_row for n in _ANCHORED.findall(sheet)),
            "comments, charts, pictures or pivot tables": any(
                re.search("comment|drawing|chart|pivot", name, re.I) for name in parts
            ),
            "rows that are out of order": not numbers or numbers != sorted(set(numbers)),
        }
    if found := [fault for fault, is_there in faults.items() if is_there]:
        raise TriggerscanError(
            f"{source.path} has {found[0]}, so its rows cannot be removed without changing or "
            "missing something else. Save the table's values as CSV, and filter that."
        )


def _numbered(sheet: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    number = 0
    for row in _ROW.finditer(sheet):
        number = int(found[2]) if (found := _ROW_NUMBER.match(row[0])) else number + 1
        yield number, row


def cut_workbook(source: Source, kept: Collection[int], out: Path) -> None:
    """A copy with only these rows. The texts of the others are gone from all of it."""
    with zipfile.ZipFile(source.path) as old, zipfile.ZipFile(out, "w") as new:
        sheet = _cut_sheet(old.read(source.sheet), kept)
        for entry in old.infolist():
            content = sheet if entry.filename == source.sheet else old.read(entry)
            if entry.filename.lower().endswith("sharedstrings.xml"):
                content = _only_strings(content, set(map(int, _SHARED.findall(sheet))))
            new.writestr(entry, content)


def _cut_sheet(sheet: bytes, kept: Collection[int]) -> bytes:
    pieces, done, gone = [], 0, 0
    for number, row in _numbered(sheet):
        pieces.append(sheet[done : row.start()])
        if number in kept or not _VALUE.search(row[0]):
            pieces.append(_ROW_NUMBER.sub(rb"\g<1>%d" % (number - gone), row[0]))
        else:
            gone += 1
        done = row.end()
    pieces[0] = re.sub(_TAG + rb"dimension\b[^>]*/>", b"", pieces[0])  # optional, and now wrong
    return b"".join([*pieces, sheet[done:]])


def _only_strings(strings: bytes, used: Collection[int]) -> bytes:
    """The others are emptied, so that every string keeps its number."""
    numbers = itertools.count()
    return _STRING.sub(
        lambda found: found[0] if next(numbers) in used else re.sub(rb">[^<]+<", b"><", found[0]),
        strings,
    )
