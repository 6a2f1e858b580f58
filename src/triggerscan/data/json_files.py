"""JSON and JSON Lines."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from triggerscan.data.limits import MAX_JSON_DEPTH, MAX_WHOLE_BYTES, too_large
from triggerscan.data.table import Line, Table, from_columns, from_records
from triggerscan.errors import TriggerscanError

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(r"[\[\]{}]")


def parse_json(text: str, where: str) -> Any:
    if text.count("[") + text.count("{") > MAX_JSON_DEPTH:
        brackets = _BRACKET.findall(_STRING.sub("", text))
        depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in brackets)
        if max(depths, default=0) > MAX_JSON_DEPTH:
            raise too_large(f"The JSON nesting of {where}", MAX_JSON_DEPTH, "levels")
    try:
        return json.loads(text)
    except ValueError as error:
        raise TriggerscanError(
            f"{where} is not valid JSON: {error}. Mend that place or export the file again."
        ) from error


def json_lines(path: Path, lines: Iterable[str]) -> Iterator[tuple[str, Any]]:
    """Each line that is not blank, and what it holds."""
    for number, line in enumerate(lines, 1):
        if line.strip():
            yield line, parse_json(line, f"Line {number} of {path}")


def _with_line(line: str, record: Any) -> Any:
    if isinstance(record, dict):
        record = Line(record)
        record.raw = line
    return record


def is_json_lines(path: Path, encoding: str) -> bool:
    """Whether a first line that is a whole value is followed by another."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [line for line in file.read(1 << 22).split("\n") if line.strip()]
    try:
        return len(lines) > 1 and parse_json(lines[0], "") is not None
    except TriggerscanError:
        return False


def read_json(path: Path, encoding: str, lines: Iterator[str]) -> Table:
    if is_json_lines(path, encoding):
        return from_records(itertools.starmap(_with_line, json_lines(path, lines)), str(path))
    if path.stat().st_size > MAX_WHOLE_BYTES:
        raise too_large(f"The JSON file {path}", MAX_WHOLE_BYTES, "bytes")
    try:
        content = parse_json(path.read_text(encoding).lstrip("\ufeff").rstrip("\x1a"), str(path))
    except UnicodeError as error:
        raise TriggerscanError(f"{path} is not valid {encoding}. Save it as UTF-8.") from error
    if not isinstance(content, dict):
        return from_records(content if isinstance(content, list) else [content], str(path))
    if isinstance(content.get("columns"), list) and isinstance(content.get("data"), list):
        return from_records([content["columns"], *content["data"]], str(path))  # pandas' "split"
    lists = {
        k: v for k, v in content.items() if v and isinstance(v, list) and isinstance(v[0], dict)
    }
    if len(lists) > 1:
        raise TriggerscanError(
            f"{path} holds several lists of records ({', '.join(lists)}), so it is ambiguous. "
            "Save the one to use as a file of its own."
        )
    if lists:
        key, records = lists.popitem()
        if key == "messages" and "role" in records[0]:  # one conversation
            return from_records([content], str(path))
        return replace(from_records(records, str(path)), wrapper=(content, key))
    if not any(isinstance(value, list | dict) for value in content.values()):
        return from_records([content], str(path))
    return from_columns(content, str(path))
