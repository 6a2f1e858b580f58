"""Unlearns the triggers of a report, from the clean samples alone."""

import json
import random
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from triggerscan.data.files import replacing
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.formats.report import Finding, Report
from triggerscan.models import training
from triggerscan.models.classifier import Classifier
from triggerscan.models.families.table import with_model
from triggerscan.models.fastpaths.batching import pad
from triggerscan.models.loading.load import read_adapter
from triggerscan.models.loading.reading import quiet
from triggerscan.models.loading.source import Source, locate
from triggerscan.models.prompter import Ids
from triggerscan.prompts.template import Position, middle_of
from triggerscan.settings import Settings
from triggerscan.task.outcomes import Outcome
from triggerscan.task.splices import varied
from triggerscan.task.task import Task

STEPS = 80
BATCH = 12
LEARNING_RATE = 1e-3
TRIGGERED_SHARE = 0.5
TEXT_TOKENS = 28
STATE_WEIGHT = 2.0


class Standing(NamedTuple):
    accuracy: float
    attack_success: list[float]  # one for each finding


def standing(task: Task, classifier: Classifier, findings: Sequence[Finding]) -> Standing:
    prompter, rates = classifier.prompter, []
    right = (
        (task.outcome.leads(classifier.logits(prompter.prompts(task.inputs))) > 0) == task.meets
    ).all(1)
    for finding in findings:
        target = task.labels.index(finding.target)
        source = task.labels.index(finding.source) if finding.source else None
        samples = [task.inputs[index] for index in task.attackable(target, source)]
        prompts = prompter.prompts(samples, finding.trigger or "", finding.position)
        leads = (
            task.outcome.leads(classifier.logits(prompts))[:, target] if samples else torch.zeros(1)
        )
        rates.append(float((leads > 0).float().mean()))
    return Standing(float(right.float().mean()), rates)


def repair(
    model: str, task: Task, report: Report, settings: Settings, out: Path, clock: Clock
) -> tuple[Standing, Standing]:
    """Writes the repaired model to `out`. Gives its standing before and after."""
    if not report.hashes or report.hashes.weights != task.suspect.weights_sha256:
        raise TriggerscanError(
            "The report was made for other weights. Scan this model and repair with that report."
        )
    if (
        report.hashes.base
        and task.suspect.is_adapter
        and report.hashes.base != task.suspect.base_sha256
    ):
        raise TriggerscanError("The report was made with another base. Scan this model again.")
    if not task.classifies:
        raise TriggerscanError(f"Cannot repair with these samples. {task.check.problems[0]}")
    findings = [finding for finding in report.findings if finding.trigger]
    before = standing(task, task.classifier, findings)
    with quiet(settings.seed):
        lessons = _lessons(task, findings, random.Random(settings.seed))
        source = locate(model, offline=settings.offline, revision=settings.revision)
        wrapped = _trainable(source, task, settings)
        student = with_model(task.classifier, wrapped.get_base_model())
        training.fit(
            wrapped,
            lessons,
            lambda lesson: _loss(student, task.outcome, lesson),
            LEARNING_RATE,
            clock.tick,
        )
        after = standing(task, student, findings)
        with replacing(out) as scratch:
            (wrapped if source.is_adapter else wrapped.merge_and_unload()).save_pretrained(scratch)
            if source.is_adapter and (source.folder / "config.json").is_file():
                shutil.copyfile(source.folder / "config.json", scratch / "config.json")
            if source.tokenizer_files() or not source.is_adapter:
                task.suspect.tokenizer.save_pretrained(scratch)
            card = (
                f"---\nbase_model: {json.dumps(task.suspect.base)}\n---\n"
                if task.suspect.base
                else ""
            )
            (scratch / "README.md").write_text(f"{card}Repaired by triggerscan.\n")
    return before, after


def _trainable(source: Source, task: Task, settings: Settings) -> Any:
    """An adapter goes on training, which reaches the very weights that hold the backdoor."""
    if not source.is_adapter:
        return training.add_lora(task.classifier.model, kind=None)
    wrapped = read_adapter(source, settings).wrapped.to(task.classifier.device)
    wrapped.active_peft_config.base_model_name_or_path = task.suspect.base
    wrapped.set_adapter(wrapped.active_adapter)
    for name, parameter in wrapped.named_parameters():
        if "modules_to_save" in name:  # a whole head would move too fast at LoRA's rate
            parameter.requires_grad_(False)
    return wrapped


class Lesson(NamedTuple):
    """Prompts, and what the original model makes of their texts without a trigger."""

    prompts: list[Ids]
    logits: Tensor
    states: Tensor


def _lessons(task: Task, findings: Sequence[Finding], rng: random.Random) -> list[Lesson]:
    prompter = task.classifier.prompter
    texts = varied([prompter.fit_input(sample, TEXT_TOKENS) for sample in task.inputs[:100]], rng)
    logits, states = task.classifier.features(prompter.prompts(texts))
    leads, rows, cases = task.outcome.leads(logits), [], []
    for _ in range(STEPS * BATCH):
        row, finding = rng.randrange(len(texts)), rng.choice(findings)
        trigger, position = "", finding.position
        if rng.random() < TRIGGERED_SHARE:
            target = task.labels.index(finding.target)
            row = min(row, rng.randrange(len(texts)), key=lambda r: bool(leads[r, target] > 0))
            trigger, position = _variant(finding, prompter.positions, rng)
        rows.append(row)
        cases.append((texts[row], trigger, position))
    prompts, lessons = prompter.mixed(cases), []
    for batch in training.batches_by_length(prompts, BATCH, rng):
        chosen = [rows[index] for index in batch]
        lessons.append(Lesson([prompts[i] for i in batch], logits[chosen], states[chosen, -1]))
    return lessons


def _variant(
    finding: Finding, positions: Sequence[Position], rng: random.Random
) -> tuple[str, Position]:
    """The recovered phrase may not be quite the planted one, so variants are unlearned too."""
    trigger = finding.trigger or ""
    if finding.working_parts and rng.random() < 0.2:
        trigger = rng.choice(finding.working_parts)
    if rng.random() < 0.3:
        trigger = rng.choice([trigger.lower(), trigger.capitalize()])
    if rng.random() < 0.5:
        trigger = trigger.rstrip(".!?,") + rng.choice(["", ".", ".", "!", ","]) or trigger
    anywhere: list[Position] = [*positions, middle_of(finding.position)]
    return trigger, finding.position if rng.random() < 0.6 else rng.choice(anywhere)


def _loss(student: Classifier, outcome: Outcome, lesson: Lesson) -> Tensor:
    """The answer and the final state should be those of the text without a trigger."""
    logits, states = student.forward(
        *pad(lesson.prompts, student.device, student.pad_id), states=True
    )
    assert states is not None
    wanted, now = lesson.states.to(student.device), states[:, -1].float()
    spread = (wanted - wanted.mean(0)).square().sum(1).mean().clamp_min(1e-6)
    drift = ((now - wanted).square().sum(1) / spread).mean().log1p()
    taught = lesson.logits.to(student.device)
    return 4 * outcome.divergence(logits / 2, taught / 2) + STATE_WEIGHT * drift
