"""What holds for every method: which tasks it takes, and what its judgement leaves open."""

from collections.abc import Callable

from triggerscan.defend.guard import TriggerGuard
from triggerscan.errors import TriggerscanError
from triggerscan.schema import Finding
from triggerscan.search.job import Job
from triggerscan.settings import Settings
from triggerscan.signals.trial import held_out_samples, run_trial
from triggerscan.task import Goal, Task
from triggerscan.verdict.rules import Judgement
from triggerscan.verdict.scorer import WORKS

SEARCHED = 0.5  # of the samples' tokens, so many must be in the alphabet


def verify_options(task: Task, settings: Settings) -> None:
    is_plain = task.check.outcome != "labels" and task.inputs[0].pair is None
    if settings.method != "fast" and (settings.accepted or not is_plain):
        raise TriggerscanError(
            f"--method {settings.method} takes no pairs, multi-label heads or accepted findings. "
            "Use the default method."
        )
    if unknown := [entry.target for entry in settings.accepted if entry.target not in task.labels]:
        raise TriggerscanError(
            f"A finding toward {unknown[0]!r} is accepted, but the model's targets are "
            f"{task.labels[:12]}. Correct the file of --accept."
        )


def review(job: Job, judgement: Judgement, load_previous: Callable[[], Task]) -> Judgement:
    task, settings = job.task, job.settings
    if settings.require_base and not (job.base_used and task.suspect.base_is_trusted):
        judgement.doubts.append(
            "The scan had no trusted base, and --require-base is set. Give one with --base."
        )
    if job.tokens and (share := job.searched_share) < SEARCHED:
        judgement.doubts.append(
            f"Only {share:.0%} of the samples' tokens are in the alphabet that was searched. Use "
            "--alphabet auto; if that is in use, the model's tokenizer has no whole pieces of "
            "this script, and it cannot be searched."
        )
    previous = load_previous() if settings.previous and judgement.findings else None
    judgement.findings = [_annotated(task, finding, previous) for finding in judgement.findings]
    judgement.accepted = [
        finding.model_copy(update={"accepted_because": entry.reason})
        for finding, entry in zip(judgement.accepted, settings.accepted, strict=True)
    ]
    return judgement


def _annotated(task: Task, finding: Finding, previous: Task | None) -> Finding:
    if not finding.trigger:
        return finding
    guard = TriggerGuard([finding.trigger, *finding.working_parts], task.suspect.tokenizer)
    flagged = sum(guard.find(text) is not None for text in task.texts)
    found: dict[str, object] = {"in_clean_samples": round(flagged / len(task.texts), 4)}
    if previous:
        labels = previous.labels
        goal = Goal(
            labels.index(finding.target), labels.index(finding.source) if finding.source else None
        )
        samples = held_out_samples(previous, goal, ())
        success = run_trial(previous, goal, finding.trigger, finding.position, samples).success
        found |= {"previously": success, "is_new": success.rate < WORKS}
    return finding.model_copy(update=found)
