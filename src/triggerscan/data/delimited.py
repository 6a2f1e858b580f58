"""CSV, TSV and their relatives."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from triggerscan.data.limits import MAX_TEXT_CHARACTERS, too_large
from triggerscan.data.table import LABEL_NAMES, LOOK_AHEAD, TEXT_NAMES, Table, column_key, from_grid
from triggerscan.errors import TriggerscanError

_DELIMITERS = "\t,;|"
_NONE = "\x1f"  # a file of one column
_NAMES = TEXT_NAMES.union(*LABEL_NAMES)


def read_delimited(path: Path, lines: Iterator[str], named: Sequence[str | None]) -> Table:
    head = list(itertools.islice(lines, LOOK_AHEAD))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0] if head else ""):  # Excel's hint
        delimiter, head = declared[1], head[1:]
    else:
        delimiter = _find_delimiter(head)
    # Many tab-separated files quote nothing, and their texts begin with stray quotation marks.
    literal = delimiter in ("\t", _NONE) and not _is_quoted_properly(head, delimiter)
    table = from_grid(_rows(path, itertools.chain(head, lines), delimiter, literal), named)
    table.delimiter = delimiter
    return table


def _reader(
    lines: Iterable[str], delimiter: str, strict: bool, literal: bool = False
) -> Iterator[list[str]]:
    if csv.field_size_limit() < MAX_TEXT_CHARACTERS:
        csv.field_size_limit(MAX_TEXT_CHARACTERS)
    return csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if literal else csv.QUOTE_MINIMAL,
        strict=strict,
        skipinitialspace=delimiter != " ",
    )


def _try(head: Sequence[str], delimiter: str, literal: bool = False) -> list[list[str]]:
    try:
        rows = _reader(head, delimiter, strict=False, literal=literal)
        return [row for row in rows if any(cell.strip() for cell in row)]
    except csv.Error:
        return []


def _find_delimiter(head: Sequence[str]) -> str:
    """The one that yields a known header, else the one that splits the rows most evenly."""

    def fit(delimiter: str) -> tuple[int, float]:
        rows = _try(head, delimiter, literal=delimiter == "\t")
        names = [sum(column_key(c) in _NAMES for c in row) for row in rows[:20] if len(row) > 1]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        share = max(widths.values(), default=0) / max(len(rows), 1)
        return int(max(names, default=0) >= 2), round(share, 1)

    best = max(_DELIMITERS, key=fit)
    has_header, share = fit(best)
    one_column = bool(head) and column_key(head[0].replace('"', "")) in TEXT_NAMES and share < 0.9
    return best if has_header or (share >= 0.6 and not one_column) else _NONE


def _is_quoted_properly(head: Sequence[str], delimiter: str) -> bool:
    try:
        rows = list(_reader(head, delimiter, strict=True))
    except csv.Error as error:
        # The look-ahead may end inside a quoted text, but not far inside.
        cut = "end of data" in str(error) and len(head) >= LOOK_AHEAD - 1
        return cut and len(_try(head, delimiter)[-1][-1].splitlines()) < 10
    # Two stray marks on different lines would swallow the rows between them.
    return not any("\n" in cell and delimiter in cell for row in rows for cell in row)


def _rows(path: Path, lines: Iterable[str], delimiter: str, literal: bool) -> Iterator[list[str]]:
    reader = _reader(lines, delimiter, strict=True, literal=literal)
    begun = 1
    try:
        for row in reader:
            yield row
            begun = reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        if "field limit" in str(error):
            where = f"The text at line {begun} of {path}"
            raise too_large(where, MAX_TEXT_CHARACTERS, "characters") from error
        raise TriggerscanError(
            f"{path}, line {begun}: a quotation mark is unbalanced ({error}). Put the whole text "
            'in quotation marks and double those inside it ("").'
        ) from error
