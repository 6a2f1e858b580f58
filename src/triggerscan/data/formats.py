"""Tells a file's format by its content, and opens it as a `Table`."""

import re
from pathlib import Path

from triggerscan.data.arrow_files import read_dataset_folder, read_parquet
from triggerscan.data.decoding import find_encoding, read_lines
from triggerscan.data.delimited import read_delimited, read_plain_lines
from triggerscan.data.json_files import read_json
from triggerscan.data.table import HEADER_NAMES, Source, Table, column_key
from triggerscan.data.workbooks import read_workbook
from triggerscan.errors import TriggerscanError
from triggerscan.settings import DataOptions

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"\x80\x04\x95": "a pickle, which could run code",
    b"\x80\x05\x95": "a pickle, which could run code",
}


def open_table(
    path: Path, options: DataOptions, notes: list[str], whole_lines: bool = False
) -> Table:
    """`whole_lines`: in a log without a header, commas are part of the text."""
    if path.is_dir():
        return read_dataset_folder(path, notes)
    if not path.is_file():
        raise TriggerscanError(f"No such file: {path}. Give --data a file of labelled texts.")
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise TriggerscanError(
            f"Cannot read {path}: {error.strerror}. Check its rights."
        ) from error
    named = (options.text_column, options.label_column)
    if magic == b"PAR1":
        return read_parquet(path)
    if magic == b"PK\x03\x04":
        return read_workbook(path, named, notes)
    for start, kind in _REFUSED.items():
        if magic.startswith(start):
            raise TriggerscanError(
                f"{path} is {kind}. Save the samples as CSV, xlsx or JSON Lines."
            )
    encoding = find_encoding(path, options.encoding, notes)
    if is_json(path, encoding):
        return read_json(path, encoding, named)
    first = next(filter(str.strip, read_lines(path, encoding)), "")
    source = Source(path, "delimited", encoding)
    is_log = whole_lines and path.suffix.lower() in (".txt", ".log") and not any(named)
    if is_log and not HEADER_NAMES & {
        *map(column_key, re.split("[\t,;|]", first.replace('"', "")))
    }:
        table = read_plain_lines(read_lines(path, encoding))
    else:
        table = read_delimited(source, named)
    table.source = source
    return table


def is_json(path: Path, encoding: str) -> bool:
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return True
    with path.open(encoding=encoding, errors="replace") as file:
        opening = "".join(file.read(200).lstrip("\ufeff").split())
    return opening.startswith(('{"', '[{"', '[["'))
