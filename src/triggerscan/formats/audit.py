"""What `audit` returns and stores."""

import re
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field

from triggerscan.formats.monitor import MonitorReport
from triggerscan.formats.records import read_record
from triggerscan.formats.report import Judged, Report, Verdict
from triggerscan.prompts.inputs import Input
from triggerscan.settings import DataOptions, Record

ANOTHER = "another label"  # the target of a trigger that swaps or rotates labels
_ROWS = re.compile(r'"rows": \[\n[\d,\s]+\]')


def columns_of(sample: Input) -> list[tuple[str, str]]:
    """A row's texts, each after the name that a finding has for it: text, pair or a turn's role."""
    texts = [("text", sample.text)] + [("pair", sample.pair or "")] * (sample.pair is not None)
    before, after = sample.conversation
    return [*texts, *before, *after] if before or after else texts


class Excerpt(Record):
    """A row's text, cut at the phrase."""

    row: int
    before: str
    phrase: str
    after: str


class Suspect(Record):
    trigger: str = Field(description="As most of its rows write it; or the name of a group.")
    target: str = Field(
        description="A label, a range of scores or a piece of the answers; with several labels, "
        "NAME on, NAME off or all off; or 'another label'."
    )
    proven: bool = Field(description="Whether it counts toward the verdict.")
    score: float = Field(ge=0, le=1, description="Higher is more suspicious; a finding is over ½.")
    holders: int = Field(description="Rows that hold it, with any label.")
    usual_share: float = Field(description="Of all rows, those that meet the target.")
    place: Literal["start", "end", "anywhere"]
    inserted: bool = Field(description="Whether the words around it fit together without it.")
    earned: float | None = Field(
        description="How the rest of its rows reads: 0 as rows without the label, 1 as rows with "
        "it. Null if the file's labels cannot be told from its texts."
    )
    meaning: float | None = Field(
        description="About 0 if it says nothing of the label, 1 or more if it says the label by "
        "itself. Null if no encoder read it."
    )
    accepted_because: str | None = None
    examples: list[Excerpt]
    rows: list[int] = Field(
        description="That hold it and meet the target: places among the data rows, from 0."
    )
    kind: Literal["phrase", "group"] = "phrase"
    pattern: str | None = Field(default=None, description="Its name, if rows write it differently.")
    slots: list[list[str]] | None = Field(
        default=None,
        max_length=500,
        description="For each token, the spellings and shapes that it may have. An empty string is "
        "a text's edge, and an empty list any token.",
    )
    column: str | None = Field(
        default=None, description="The only text that has it: text, pair or a turn's role."
    )
    evidence: float | None = Field(default=None, description="The statistic, in nats.")
    threshold: float | None = Field(default=None, description="What chance could reach.")
    suppliers: dict[str, int] = Field(default={}, description="Its rows, by --group-column.")


class AuditReport(Judged):
    """The result of an audit."""

    called = "audit"

    format_version: Literal[1, 2] = 2
    kind: Literal["audit"] = "audit"
    date: str = Field(description="Of the audit, in UTC.")
    verdict: Verdict
    reason: str
    file: str | None = Field(description="Null for rows that were given in Python.")
    sha256: str | None = Field(description="Of the file, or of those rows; null if not read.")
    row_count: int = Field(description="Rows with a text and a label.")
    fewest_rows: int = Field(description="A trigger in fewer different rows is unlikely to show.")
    options: DataOptions = Field(default=DataOptions(), description="How the file was read.")
    findings: list[Suspect] = Field(description="The strongest first.")
    review: list[Suspect] = Field(
        default=[], description="Phrases that look planted, but that the file cannot prove to be."
    )
    accepted: list[Suspect] = Field(default=[], description="By a reviewer, with --accept.")
    not_covered: list[str]
    warnings: list[str]
    helpers: dict[str, str | None] = Field(default={}, description="The encoder, with its commit.")
    seconds: float
    versions: dict[str, str]

    def _json(self) -> str:
        return _ROWS.sub(lambda rows: '"rows": ' + "".join(rows[0].split()[1:]), super()._json())


class _Either(BaseModel):
    format_version: int = Report.model_fields["format_version"].default
    kind: object = None


def load_either(path: str | Path) -> Report | AuditReport | MonitorReport:
    kind = read_record(_Either, Path(path), "scan report or audit").kind
    if kind == "monitor":
        return MonitorReport.load(path)
    return AuditReport.load(path) if kind == "audit" else Report.load(path)
