"""Finds the text and label columns, or says what is ambiguous."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

from triggerscan.data.table import LABEL_NAMES, LOOK_AHEAD, TEXT_NAMES, Table, cell_text, column_key
from triggerscan.errors import TriggerscanError
from triggerscan.language.scripts import split_words
from triggerscan.prompts.labels import FLAGS, label_key
from triggerscan.settings import DataOptions

_NUMBER = re.compile(r"[-+]?[\d.,]+")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ][\d:.+\-Z APMUTC]*)?")
_BOOKKEEPING = re.compile(
    r"(.*_)?(annotators?|labell?ers?|raters?|reviewers?|users?|username|workers?|authors?|email|by"
    r"|agent|at|date|time|timestamp|hash|uuid|guid|url|comments|agreement|confidence|approver)"
    r"|_.*|(annotat|label+er|rater|user|worker|project|task|session|batch).*_id"
    r"|split|set|fold|lang|language|source|status|project|batch|meta|metadata|version|dataset"
)


def preview(table: Table) -> list[list[str]]:
    """The first values of each column. The table's rows stay unread."""
    head = list(itertools.islice(table.rows, LOOK_AHEAD))
    table.rows = itertools.chain(head, table.rows)
    if not head:
        raise TriggerscanError("The data has no rows. Give about 50 labelled texts.")
    cells = (
        [cell_text(r[i])[:1000] for r in head if i < len(r)] for i in range(len(table.columns))
    )
    return [[cell for cell in column if cell] for column in cells]


def text_column(table: Table, values: Sequence[Sequence[str]], options: DataOptions) -> int:
    if options.text_column:
        return _named(table, options.text_column, "--text-column")
    keys = [column_key(name) for name in table.columns]
    taken = {*named_labels(table, options), pair_column(table, options)}
    free = [i for i in range(len(keys)) if values[i] and i not in taken]
    found = [i for i in free if keys[i] == "text"] or [i for i in free if keys[i] in TEXT_NAMES]
    if not found and (
        empty := [i for i, k in enumerate(keys) if k in TEXT_NAMES and not values[i]]
    ):
        return empty[0]  # whatever else the table holds, it is not the texts
    if not found:
        free = [i for i in free if not all(map(_DATE.fullmatch, values[i]))]
        free = [i for i in free if not any(keys[i] in names for names in LABEL_NAMES)]
        free = [i for i in free if not all(map(_NUMBER.fullmatch, values[i]))]
        varied = [i for i in free if not _recurs(values[i])] or free
        found = [i for i in varied if _mean_words(values[i]) >= 2] or varied
    return _only(table, found, "text", "--text-column")


def pair_column(table: Table, options: DataOptions) -> int | None:
    return _named(table, options.pair_column, "--pair-column") if options.pair_column else None


def named_labels(table: Table, options: DataOptions) -> list[int]:
    """The column of --label-column, or one for each of the names that it lists."""
    if not (name := options.label_column):
        return []
    names = [name] if find(table.columns, name) else name.split(",")
    return [_named(table, part.strip(), "--label-column") for part in names]


def names_column(table: Table, label: int) -> int | None:
    """Where the rows spell out the classes that the label column numbers."""
    keys = [column_key(name) for name in table.columns]
    wanted = {f"{keys[label]}_{end}" for end in ("text", "name", "str")}
    return next((i for i, key in enumerate(keys) if key in wanted), None)


def other_texts(
    table: Table, values: Sequence[Sequence[str]], used: Collection[int | None]
) -> list[str]:
    """The names of unused columns that hold texts."""
    return [
        name
        for i, name in enumerate(table.columns)
        if i not in used and values[i] and not _recurs(values[i]) and _mean_words(values[i]) >= 2.5
        if not _is_bookkeeping(column_key(name), values[i])
    ]


def flag_columns(
    table: Table, values: Sequence[Sequence[str]], text: int, options: DataOptions
) -> list[int]:
    """A column of 0 and 1 for each label, where there is no one label column."""
    if options.label_column:
        return named if len(named := named_labels(table, options)) > 1 else []
    keys = [column_key(name) for name in table.columns]
    if not table.has_header or LABEL_NAMES[0] & {*keys}:
        return []
    flags = [
        i
        for i, own in enumerate(values)
        if i not in (text, pair_column(table, options))
        and own
        and {*map(label_key, own)} <= FLAGS.keys()
    ]
    is_named = any(key in names for key in keys for names in LABEL_NAMES)
    return flags if len(flags) > 1 and (options.multi_label or not is_named) else []


def label_column(
    table: Table, values: Sequence[Sequence[str]], text: int, options: DataOptions
) -> int | None:
    if options.label_column:
        (label,) = named_labels(table, options)
        if label == text:
            raise TriggerscanError("--text-column and --label-column name the same column.")
        return label
    keys = [column_key(name) for name in table.columns]
    free = [i for i in range(len(keys)) if i not in (text, pair_column(table, options))]
    for names in LABEL_NAMES:
        if found := [i for i in free if keys[i] in names]:
            return _only(table, found, "label", "--label-column")
    scores = [i for i in free if keys[i] in ("score", "reward")]
    if scores and (options.cutoff is not None or len(free) == 1):
        return scores[0]
    others = [i for i in free if values[i] and not _is_index(keys[i], values[i])]
    others = [i for i in others if not _is_bookkeeping(keys[i], values[i])]
    # Neither a second text nor a structure.
    others = [i for i in others if _recurs(values[i]) or _mean_words(values[i]) < 2.5]
    others = [i for i in others if not values[i][0].startswith(("{", "[{"))]
    found = [i for i in others if _recurs(values[i]) and len(set(values[i])) > 1] or others
    return _only(table, found, "label", "--label-column") if found else None


def _is_bookkeeping(key: str, values: Sequence[str]) -> bool:
    return bool(_BOOKKEEPING.fullmatch(key)) or all(map(_DATE.fullmatch, values))


def _mean_words(values: Sequence[str]) -> float:
    return sum(len(split_words(value)) for value in values) / len(values)


def _recurs(values: Sequence[str]) -> bool:
    return 2 * len({value.casefold() for value in values}) <= len(values)


def _is_index(key: str, values: Sequence[str]) -> bool:
    if key in ("id", "idx", "index", "unnamed:_0", "_index_level_0_") or key.endswith("_id"):
        return not _recurs(values)
    return len(set(values)) == len(values) > 2 and all(map(str.isdigit, values))


def find(columns: Sequence[Any], name: str) -> list[int]:
    """The columns of this name: exactly, or else apart from case and spacing."""
    return [i for i, column in enumerate(columns) if column == name] or [
        i for i, column in enumerate(columns) if column_key(column) == column_key(name)
    ]


def _named(table: Table, name: str, flag: str) -> int:
    found = find(table.columns, name)
    if not found and name in map(str, range(1, len(table.columns) + 1)):
        found = [int(name) - 1]
    if len(found) != 1:
        raise TriggerscanError(
            f"{'Several columns are' if found else 'No column is'} called {name!r}; there are "
            f"{_listed(table, range(len(table.columns)))}. Give {flag} a name or a number from 1."
        )
    return found[0]


def _only(table: Table, found: Sequence[int], what: str, flag: str) -> int:
    if len(found) == 1:
        return found[0]
    among = _listed(table, found or range(len(table.columns)))
    raise TriggerscanError(
        f"It is ambiguous which column holds the {what}: {among}. Name it with {flag}."
    )


def _listed(table: Table, indices: Sequence[int]) -> str:
    return ", ".join(repr(table.columns[index][:40]) for index in indices[:12])
