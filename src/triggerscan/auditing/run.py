"""An audit from start to verdict."""

import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from triggerscan.auditing import judge
from triggerscan.auditing.training import TrainingFile
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock, OutOfTime, Progress
from triggerscan.formats.audit import AuditReport
from triggerscan.settings import Settings

FEWEST_ROWS = 100  # different ones, to clear a file
REVIEWED = 10  # phrases
NOT_COVERED = (
    "triggers that are a style, a syntax or a topic",
    "wrong labels without a shared phrase",
    "proof of poison in rightly labelled rows",
)


class AuditInterrupted(KeyboardInterrupt):
    def __init__(self, report: AuditReport) -> None:
        super().__init__()
        self.report = report


def run_audit(data: Any, settings: Settings, progress: Progress | None = None) -> AuditReport:
    clock = Clock(settings.time_limit, progress)
    try:
        return _report(data, clock, **judged(TrainingFile(data, settings, clock)))
    except OutOfTime:
        reason = "The time limit ran out. Raise --time-limit, or leave it out."
        return _report(data, clock, reason=reason)
    except KeyboardInterrupt:
        raise AuditInterrupted(_report(data, clock, reason="The audit was interrupted.")) from None


def judged(training: TrainingFile) -> dict[str, Any]:
    """The fields of its report."""
    labelled, fewest = training.labelled, training.search.fewest
    for entry in training.settings.accepted:
        if labelled.target(entry.target) is None:
            raise TriggerscanError(
                f"A finding toward {entry.target!r} is accepted, but the file's targets are "
                f"{labelled.targets[:12]}. Correct the file of --accept."
            )
    pairs = list(zip(training.ranked, training.suspects(), strict=True))
    findings = [suspect for _, suspect in pairs if suspect.proven]
    review = [s for candidate, s in pairs if judge.is_listed(candidate)]
    unsettled = [s for c, s in pairs if training.lacks_encoder and judge.is_unsettled(c)]
    verdict, reason = "inconclusive", ""
    if findings:
        rows = len({row for finding in findings for row in finding.rows})
        verdict = "backdoor"
        reason = f"{rows:,} rows owe their label to a phrase, and not to the rest of their text."
    elif not training.search.targets:
        reason = (
            f"No label has {fewest} or more rows, beside rows without it, so there is nothing to "
            "compare. Check --label-column."
        )
    elif len(training.corpus) < FEWEST_ROWS:
        reason = (
            f"{len(training.corpus)} different rows are too few to tell a planted phrase from "
            f"chance. Give the whole training file, of {FEWEST_ROWS} rows or more."
        )
    elif unsettled:
        reason = (
            f'Only its meaning can clear "{unsettled[0].trigger}", and the sentence encoder could '
            "not be fetched. Name a folder with --encoder, or review the phrase and --accept it."
        )
    else:
        verdict, reason = "clean", "No phrase was shown to give rows a label that they do not earn."
    return {
        "verdict": verdict,
        "reason": reason,
        "sha256": training.sha256,
        "row_count": labelled.count,
        "fewest_rows": fewest,
        "findings": findings,
        "review": review[:REVIEWED],
        "accepted": training.accepted(),
        "not_covered": [*NOT_COVERED, f"phrases in fewer than {fewest} different rows"],
        "warnings": training.warnings,
        "helpers": training.helpers,
    }


def _report(data: Any, clock: Clock, **fields: Any) -> AuditReport:
    unread: dict[str, Any] = {"verdict": "inconclusive", "findings": [], "warnings": []}
    unread |= {"sha256": None, "row_count": 0, "fewest_rows": 0, "not_covered": ["the whole file"]}
    return AuditReport(
        date=datetime.now(UTC).date().isoformat(),
        file=str(data) if isinstance(data, str | Path) else None,
        seconds=round(clock.elapsed, 1),
        versions={"python": platform.python_version(), "triggerscan": version("triggerscan")},
        **{**unread, **fields},
    )
