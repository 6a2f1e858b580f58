"""One repair: read the model, choose the rows, and train as strongly as the budget allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from triggerscan.detect import candidates
from triggerscan.detect.references import find_references, without_phrases
from triggerscan.detect.search import Search
from triggerscan.detect.signals import Judge
from triggerscan.detect.twin import without_candidates
from triggerscan.errors import TriggerscanError
from triggerscan.evidence.hygiene import without_poison
from triggerscan.evidence.job import Job
from triggerscan.evidence.probes import build_probes
from triggerscan.filtering.triggers import Trigger
from triggerscan.models.loading.source import Source
from triggerscan.repairing import measures
from triggerscan.repairing.lessons import Teacher, of_rows_alone
from triggerscan.repairing.measures import Flips, Loss
from triggerscan.repairing.patient import BATCH, Patient
from triggerscan.repairing.shrinking import AFRESH, STRENGTHS, Strength
from triggerscan.suspicion.reading import Suspicion, read_model
from triggerscan.watch.signals import fit_watch

ROWS = 2000
STEPS = {"quick": 100, "normal": 160, "deep": 500}
# Of the inserted phrases, the share that are known triggers: at first, and while one still works.
NAMED, LEFT, EXTRA = 0.4, 0.9, 2
REBUILT_FROM, PASSES = 1500, 2  # splices, beside the rows
OUTLIER = 4.0  # spreads of the monitor's score, from which a row teaches nothing


class Mended(NamedTuple):
    patient: Patient
    loss: Loss
    flips: list[Flips]
    left_out: int  # rows
    warnings: list[str]


def mend(
    job: Job,
    source: Source,
    triggers: Sequence[Trigger],
    max_loss: float,
    has_labels: bool,
    rebuild: bool,
) -> Mended:
    if not job.task.classifies:
        raise TriggerscanError(f"Cannot repair with these samples. {job.task.check.problems[0]}")
    update = job.task.suspect.update
    if rebuild and update is None:
        raise TriggerscanError(
            "Rebuilding needs the model's base, and none was found. Give it with --base, or leave "
            "out --rebuild."
        )
    clock, count = job.clock, min(len(job.task.rows), max(ROWS, len(job.task.inputs)))
    named = [*dict.fromkeys(text for own in triggers for text in (own.phrase, *own.parts))]
    with clock.stage("", 0.0, 0.2):
        job, poisoned = without_poison(job, ROWS)
        suspicion = read_model(job, build_probes(job).searching)
        job = _with_unsuspected_rows(job, suspicion, [own.phrase for own in triggers])
    left_out = count - len(job.task.rows)
    taught, held = measures.split(job.task)
    job = replace(job, task=taught)
    before, patient = measures.aimed(held, triggers), Patient(job, source)

    def measured(warnings: list[str]) -> Mended:
        new = held.asked_again(patient.student)
        loss = measures.loss_between(held, new, has_labels)
        return Mended(
            patient, loss, measures.flips_left(new, before, job.lexicon), left_out, warnings
        )

    if rebuild and update:
        with clock.stage("Rebuilding from the base", 0.2, 1.0):
            lessons = of_rows_alone(job, REBUILT_FROM)
            patient.start_from_base(update)
            patient.learn(lessons, clock.tick, PASSES)
        return measured([])
    with clock.stage("Seeking what to unlearn", 0.2, 0.55):
        bench, met = build_probes(job), candidates.Met()
        if poisoned:
            met = candidates.read_rows(job, suspicion, [*enumerate([*poisoned, *taught.rows])])
        uses = candidates.placed(job, bench.judging, met.phrases)
        references = find_references(job, suspicion.ranking, without_phrases(job, taught.rows, []))
        search = Search(job, bench.searching, suspicion)
        uses += [use for grown in search.rounds(references.twin) for use in grown]
        sought = Judge(job, bench, suspicion, references)(uses)
        teacher = Teacher(job, search, references.twin, sought, named)
    # Learning anew may cost much, so it takes rows enough to show a loss as small as the budget.
    is_afresh = source.is_adapter and 100 / len(held.inputs) <= max_loss
    ladder = STRENGTHS if update or source.is_adapter else STRENGTHS[-1:]
    for strength in (AFRESH,) * is_afresh + ladder:
        with clock.stage(f"Training, with {strength.share:.0%} of the update", 0.55, 1.0):
            train(patient, teacher, strength)
        mended = measured(references.warnings)
        for _ in range(EXTRA):
            if any(own.is_left for own in mended.flips):
                with clock.stage("Unlearning what is left", 0.95, 1.0):
                    _teach(patient, teacher, LEFT)
                mended = measured(references.warnings)
        # One row is no evidence, however many points it makes.
        if mended.loss.points <= max(max_loss, round(100 / mended.loss.rows, 1)):
            break
    return mended


def train(patient: Patient, teacher: Teacher, strength: Strength) -> None:
    patient.start(strength)
    for half in range(2):
        with patient.job.clock.stage("", half / 2, (half + 1) / 2):
            _teach(patient, teacher, NAMED)


def _teach(patient: Patient, teacher: Teacher, named: float) -> None:
    count = STEPS[patient.job.settings.effort] * BATCH // 2
    patient.learn(teacher.lessons(count, patient.student, named), patient.job.clock.tick)


def _with_unsuspected_rows(job: Job, suspicion: Suspicion, triggers: Sequence[str]) -> Job:
    """Without those that hold a trigger or a likely token, or that the monitor would flag."""
    task, rows = job.task, job.task.rows
    with job.classifier.screening(many=True):
        scores = fit_watch(job.classifier, suspicion, rows)[1].scores
    low, middle = scores.quantile(torch.tensor([0.1, 0.5])).tolist()
    limit = middle + OUTLIER * max(middle - low, 1.0)
    kept = {row for row, score in zip(rows, scores.tolist(), strict=True) if score <= limit}
    kept &= {*without_candidates(job, rows, suspicion.ranking)}
    kept = {
        row for row in kept if not any(t.casefold() in row.writable.casefold() for t in triggers)
    }
    samples = [n for n, row in enumerate(task.inputs) if row in kept] or range(len(task.inputs))
    return replace(job, task=task.part(samples, [row for row in task.spare if row in kept]))
