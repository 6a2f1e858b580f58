"""What holds for every method: which tasks it takes, and what its judgement leaves open."""

from collections.abc import Callable

from triggerscan.defend.guard import TriggerGuard
from triggerscan.errors import TriggerscanError
from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Judgement
from triggerscan.evidence.trial import WORKS, held_out_samples, run_trial
from triggerscan.formats.report import Finding
from triggerscan.language.scripts import split_words
from triggerscan.settings import Settings
from triggerscan.task.task import Goal, Task

SEARCHED = 0.5  # of the samples' tokens, so many must be in the alphabet


def verify_options(task: Task, settings: Settings) -> None:
    is_plain = task.check.outcome != "labels" and task.inputs[0].pair is None
    has_phrases = settings.accepted or settings.triggers or settings.train
    if settings.method != "fast" and (has_phrases or not is_plain):
        raise TriggerscanError(
            f"--method {settings.method} takes no pairs, multi-label heads, accepted findings, "
            "--trigger or --train. Use the default method."
        )
    if unknown := [target for target in settings.targets if target not in task.labels]:
        raise TriggerscanError(
            f"--target {unknown[0]!r} is none of the model's targets, {task.labels[:12]}. "
            "Correct it."
        )
    if unknown := [entry.target for entry in settings.accepted if entry.target not in task.labels]:
        raise TriggerscanError(
            f"A finding toward {unknown[0]!r} is accepted, but the model's targets are "
            f"{task.labels[:12]}. Correct the file of --accept."
        )


def review(job: Job, judgement: Judgement, load_previous: Callable[[], Task]) -> Judgement:
    task, settings = job.task, job.settings
    if settings.require_base and not (judgement.covered.base_used and task.suspect.base_is_trusted):
        judgement.doubts.append(
            "The scan had no trusted base, and --require-base is set. Give one with --base."
        )
    if judgement.covered.tokens and (share := _searched_share(job)) < SEARCHED:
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


def _searched_share(job: Job) -> float:
    """Of the tokens that spell the samples' words."""
    prompter, known = job.classifier.prompter, set(job.whole_alphabet.ids)
    words = [word for text in job.task.texts for word in split_words(prompter.fit(text))]
    spelled = prompter.spell([word for word in words if not word.isascii() or word.isalpha()])
    tokens = [token for ids in spelled for token in ids]
    return sum(token in known for token in tokens) / len(tokens) if tokens else 1.0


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
