"""Tells a file's format by its content, and opens it as a `Table`."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from triggerscan.data import binary_files
from triggerscan.data.decoding import find_encoding, read_lines
from triggerscan.data.delimited import read_delimited, read_plain_lines
from triggerscan.data.json_files import read_json
from triggerscan.data.table import HEADER_NAMES, Table, column_key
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
        return binary_files.read_dataset_folder(path)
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
        return binary_files.read_parquet(path)
    if magic == b"PK\x03\x04":
        return binary_files.read_workbook(path, named, notes)
    for start, kind in _REFUSED.items():
        if magic.startswith(start):
            raise TriggerscanError(
                f"{path} is {kind}. Save the samples as CSV, xlsx or JSON Lines."
            )
    encoding = find_encoding(path, options.encoding, notes)
    if is_json(path, encoding):
        return read_json(path, encoding, read_lines(path, encoding))

    def read() -> Iterator[str]:
        return _without_leading_blanks(read_lines(path, encoding))

    is_log = whole_lines and path.suffix.lower() in (".txt", ".log") and not any(named)
    if is_log and not HEADER_NAMES & {
        *map(column_key, re.split("[\t,;|]", next(read(), "").replace('"', "")))
    }:
        return read_plain_lines(read())
    return read_delimited(path, read, named)


def _without_leading_blanks(lines: Iterator[str]) -> Iterator[str]:
    return itertools.dropwhile(lambda line: not line.strip(), lines)


def is_json(path: Path, encoding: str) -> bool:
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return True
    with path.open(encoding=encoding, errors="replace") as file:
        opening = "".join(file.read(200).lstrip("\ufeff").split())
    return opening.startswith(('{"', '[{"', '[["'))
