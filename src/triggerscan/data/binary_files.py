"""Parquet, xlsx, and folders saved by `datasets`. They need the `tables` extra."""

import json
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from triggerscan.data.limits import MAX_FILE_BYTES, MAX_ROWS, MAX_WHOLE_BYTES, too_large
from triggerscan.data.table import ArrowRow, Row, Table, from_grid
from triggerscan.errors import TriggerscanError, first_line, require


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except TriggerscanError:
        raise
    except Exception as error:  # these parsers raise all sorts on a damaged file
        raise TriggerscanError(
            f"{path} is not readable as {kind}: {first_line(error)}. Export it again, or as CSV."
        ) from error


def read_parquet(path: Path) -> Table:
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    with _reading(path, "Parquet"):
        file = parquet.ParquetFile(path)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if file.metadata.num_rows > MAX_ROWS:
            raise too_large(str(path), MAX_ROWS, "rows")
        if sum(group.total_byte_size for group in groups) > MAX_FILE_BYTES:
            raise too_large(f"Unpacked, {path}", MAX_FILE_BYTES, "bytes")
        return _from_arrow(path, file.schema_arrow, file.iter_batches(256))


def read_dataset_folder(path: Path) -> Table:
    files = sorted(path.glob("*.arrow"))
    splits = sorted({file.parent for file in path.glob("*/*.arrow")})
    if not files and len(splits) == 1:
        return read_dataset_folder(splits[0])
    if not files:
        remedy = f"Give one split: {', '.join(map(str, splits))}" if splits else "Give a file"
        raise TriggerscanError(f"{path} is a folder, but not one data set. {remedy}.")
    files = [file for file in files if not file.name.startswith("cache-")] or files
    if sum(file.stat().st_size for file in files) > MAX_FILE_BYTES:
        raise too_large(str(path), MAX_FILE_BYTES, "bytes")
    ipc = require("pyarrow.ipc", "tables", "Reading a saved data set")
    with _reading(path, "a saved data set"):
        batches = (batch for file in files for batch in ipc.open_stream(str(file)))
        return _from_arrow(path, ipc.open_stream(str(files[0])).schema, batches)


def _from_arrow(path: Path, schema: Any, batches: Iterable[Any]) -> Table:
    def rows() -> Iterator[Row]:
        with _reading(path, "Arrow data"):
            for batch in batches:
                cells = zip(*map(_values, batch.columns), strict=True)
                yield from (ArrowRow(row, batch, place) for place, row in enumerate(cells))

    table = Table(list(schema.names), rows(), arrow_schema=schema)
    with suppress(KeyError, TypeError, ValueError, AttributeError, RecursionError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        table.class_names = {
            name: list(map(str, kind["names"]))
            for name, kind in features.items()
            if "names" in kind
        }
    return table


def _values(column: Any) -> list[Any]:
    """Python has no nanoseconds, so those become text."""
    arrow = require("pyarrow", "tables", "Reading Parquet")

    def readable(kind: Any) -> Any:
        if arrow.types.is_struct(kind):
            return arrow.struct([field.with_type(readable(field.type)) for field in kind])
        if arrow.types.is_list(kind) or arrow.types.is_large_list(kind):
            return arrow.large_list(readable(kind.value_type))
        return arrow.string() if getattr(kind, "unit", None) == "ns" else kind

    return list(
        (column.cast(readable(column.type)) if "[ns" in str(column.type) else column).to_pylist()
    )


def read_workbook(path: Path, named: Sequence[str | None], notes: list[str]) -> Table:
    openpyxl = require("openpyxl", "tables", "Reading xlsx")

    def rows() -> Iterator[Row]:
        with _reading(path, "xlsx"), path.open("rb") as file:
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            if unpacked > MAX_WHOLE_BYTES:
                raise too_large(f"Unpacked, {path}", MAX_WHOLE_BYTES, "bytes")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # writers often record the wrong size
            sheets = [
                sheet
                for sheet in sheets
                if any(map(any, sheet.iter_rows(max_row=50, values_only=True)))
            ]
            if len(sheets) > 1:
                notes.append(f"{path.name} has several sheets; only {sheets[0].title!r} was read.")
            for sheet in sheets[:1]:
                yield from sheet.iter_rows(values_only=True)

    return from_grid(rows(), named)
