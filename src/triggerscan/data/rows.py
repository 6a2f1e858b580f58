"""Streams every row of a labelled table, with its place."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from triggerscan.data import limits
from triggerscan.data.samples import _input, _labels, _layout, _why_unknown, open_samples
from triggerscan.data.table import cell_text
from triggerscan.errors import TriggerscanError
from triggerscan.prompts.inputs import Input
from triggerscan.settings import DataOptions


class PlacedRow(NamedTuple):
    place: int  # among the data rows, from 0
    input: Input
    labels: tuple[str, ...]  # as they are spelled


class Rows:
    """Those that have a text, and whose labels are known. They can be read once."""

    def __init__(self, data: Any, options: DataOptions, notes: list[str]) -> None:
        self._table = table = open_samples(data, options, notes)
        self._layout = layout = _layout(table, options, notes)
        self.flags = [table.columns[index] for index in layout.flags]  # a column for each label
        self.has_labels = layout.label is not None or bool(self.flags)
        self.class_names = table.class_names.get(table.columns[layout.label or 0], [])
        self.left_out: Counter[str] = Counter()

    def __iter__(self) -> Iterator[PlacedRow]:
        table, layout, width = self._table, self._layout, len(self._table.columns)
        for number, row in enumerate(table.rows, 1):
            if len(row) > width and any(map(cell_text, row[width:])):
                raise TriggerscanError(
                    f"Row {number} has {len(row)} cells where the table has {width} columns. If "
                    "its text holds the delimiter, put the text in quotation marks."
                )
            if list(row) == table.columns:
                self.left_out["repeated the header"] += 1
                continue
            cells = [*row, *[None] * (width - len(row))]
            sample, names = _input(cells, layout, number), _labels(table, cells, layout, number)
            if max(map(len, (sample.text, sample.pair or "", *names))) > limits.MAX_TEXT_CHARACTERS:
                raise limits.too_large(f"Row {number}", limits.MAX_TEXT_CHARACTERS, "characters")
            if not (sample.text or sample.pair):
                self.left_out["had no text"] += 1
            elif reason := _why_unknown(table, row, cells, layout):
                self.left_out[reason] += 1
            else:
                yield PlacedRow(number - 1, sample, tuple(names))
