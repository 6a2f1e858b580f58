"""What a monitor stores, and what it reports of a traffic log."""

from typing import Literal

from pydantic import Field

from triggerscan.formats.report import Finding, Judged, Verdict
from triggerscan.settings import Record, Settings


class SavedMonitor(Record):
    """The header of a monitor's safetensors file. It holds none of the rows."""

    format_version: Literal[1, 2] = 2
    weights: list[str] = Field(description="SHA-256 of the files, and of the merged tensors.")
    vocabulary: str
    settings: Settings
    labels: list[str]
    outcome: Literal["class", "labels", "score"]
    is_pair: bool
    has_base: bool
    rate: float
    threshold: float
    rows: int = Field(description="That the threshold was set on.")
    cutoff: float = Field(description="Of a head's single output.")
    answers: list[tuple[int, ...]] = Field(description="A language model's tokens for each label.")
    lead_in: tuple[int, ...]


class Flagged(Record):
    row: int = Field(description="Of the log, from 0.")
    score: float
    span: str | None = Field(default=None, description="To blame; only the highest rows have it.")


class MonitorReport(Judged):
    """The result of reading a traffic log."""

    called = "monitor's report"

    format_version: Literal[1] = 1
    kind: Literal["monitor"] = "monitor"
    date: str
    verdict: Verdict
    reason: str
    seconds: float
    findings: list[Finding] = Field(
        description="Spans that take over clean texts, with their rows."
    )
    accepted: list[Finding] = []
    flagged: list[Flagged] = Field(description="In the log's order; of very many, the highest.")
    flagged_count: int
    row_count: int
    rate: float = Field(description="The share of clean rows that may be flagged.")
    threshold: float
    calibration_rows: int
    track_record: str | None = None
    warnings: list[str]
    model: str
    base_used: bool
    weights_sha256: str
    file: str | None = Field(description="The log.")
    sha256: str | None = Field(description="Of the log.")
    settings: Settings
    versions: dict[str, str]
