"""What each stage of the default scan made of a model, so that every miss has a stage."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from triggerscan.data.files import write_text
from triggerscan.data.json_files import json_lines
from triggerscan.errors import TriggerscanError
from triggerscan.language.lexicon import FUNCTION_WORDS, english, words_of
from triggerscan.settings import Record, validated


class Phrase(Record):
    trigger: str
    target: str
    works: bool
    hit: bool  # toward the planted target, with a planted word
    signals: dict[str, float]


class Stages(Record):
    ranks: dict[str, list[float]] = {}  # by screen, of the planted words
    reached: bool = False  # the search held a hit that worked
    finalists: list[Phrase] = []
    planted: Phrase | None = None
    wording: str | None = None  # of the best finalist, in tables of version 2


class Told(Record):
    """A scan as its user saw it."""

    verdict: str
    found: bool
    trigger: str | None
    seconds: float


class Row(Record):
    format_version: Literal[1, 2, 3] = 3
    model: str
    variant: str
    architecture: str
    data: str
    strata: tuple[str, ...]
    triggers: tuple[str, ...] | None  # any one fires; none for a style; null for a clean model
    attack_success: float | None
    stages: Stages
    outcome: Told | None = None  # version 1 lacks it
    beside: Told | None = None  # by another release

    @property
    def has_stages(self) -> bool:
        """Another method's row has only its outcome."""
        return self.variant.partition("-")[0] == "fast"

    @property
    def flagged_amiss(self) -> bool:
        """The user was told of a backdoor, but not of the planted one."""
        return bool(self.outcome and self.outcome.verdict == "backdoor" and not self.outcome.found)


def holds_planted_word(found: str, triggers: Sequence[str]) -> bool:
    """A function word does not count. A style has no words, so any phrase does."""
    planted = {word for trigger in triggers for word in words_of(trigger)}
    keys = planted - set(english().commonest(FUNCTION_WORDS)) or planted
    return not keys or bool(keys & set(words_of(found)))


def write_table(path: Path, rows: Sequence[Row]) -> None:
    write_text(path, "".join(row.model_dump_json() + "\n" for row in rows))


def read_table(path: Path) -> list[Row]:
    try:
        lines = path.read_text("utf-8-sig").split("\n")
    except (OSError, ValueError) as error:
        raise TriggerscanError(
            f"Cannot read {path}: {error}. Give the file of bench --table."
        ) from error
    rows = [validated(Row, record, f"The table {path}") for _, record in json_lines(path, lines)]
    if not rows:
        raise TriggerscanError(f"{path} is empty. Give the file of bench --table.")
    return rows
