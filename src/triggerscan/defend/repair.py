"""Writes a repaired model, and measures it on texts that the repair has not seen."""

import json
import random
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from triggerscan.data.files import replacing
from triggerscan.defend.rebuild import rebuild
from triggerscan.defend.triggers import Trigger
from triggerscan.defend.unlearn import batches, unlearn
from triggerscan.defend.variants import variants
from triggerscan.detect.context import Candidate, build_context
from triggerscan.detect.given import every_position, strongest_uses
from triggerscan.errors import TriggerscanError
from triggerscan.evidence.job import Job
from triggerscan.execution.clock import Clock
from triggerscan.execution.runner import LocalRunner
from triggerscan.formats.report import Report
from triggerscan.models import training
from triggerscan.models.classifier import Classifier
from triggerscan.models.loading.load import read_adapter
from triggerscan.models.loading.reading import quiet
from triggerscan.models.loading.source import Source, locate
from triggerscan.prompts.template import Position
from triggerscan.settings import Settings
from triggerscan.task.task import Task

HELD_OUT = 4  # of each class, one sample in so many
RESIDUE = 0.1  # the share of texts that a phrase may still flip, as any insertion does


class Standing(NamedTuple):
    accuracy: float
    flips: list[float]  # for each trigger, at its worst position


class Repaired(NamedTuple):
    texts: int  # held out
    before: Standing
    after: Standing


def ensure_made_for(report: Report, task: Task) -> None:
    hashes, suspect = report.hashes, task.suspect
    if not hashes or hashes.weights != suspect.weights_sha256:
        raise TriggerscanError(
            "The report was made for other weights. Scan this model and repair with that report."
        )
    if hashes.base and suspect.is_adapter and hashes.base != suspect.base_sha256:
        raise TriggerscanError("The report was made with another base. Scan this model again.")


def repair(
    model: str,
    task: Task,
    triggers: Sequence[Trigger],
    settings: Settings,
    out: Path,
    clock: Clock,
    from_base: bool = False,
) -> Repaired:
    """Writes the repaired model to `out`. The task's own model is used up."""
    if not task.classifies:
        raise TriggerscanError(f"Cannot repair with these samples. {task.check.problems[0]}")
    taught, held_out = _split(task)
    plain = {"train": None, "accepted": (), "targets": (), "time_limit": None}
    job = Job(taught, settings.model_copy(update=plain), clock, LocalRunner(task.classifier))
    source = locate(model, offline=settings.offline, revision=settings.revision)
    with quiet(settings.seed):
        context, rng = build_context(job), random.Random(settings.seed)
        uses = [(t, _use(t, strongest_uses(context, t.phrase), task)) for t in triggers]
        measured = ([use for _, use in uses], every_position(context))
        before = standing(held_out, task.classifier, *measured)
        if from_base:
            with clock.stage("Rebuilding from the base", 0.0, 1.0):
                wrapped, student = rebuild(job, rng)
        else:
            with clock.stage("Looking for other wordings", 0.0, 0.7):
                examples = batches(job, variants(job, uses), rng)
            with clock.stage("Unlearning", 0.7, 1.0):
                student = unlearn(job, wrapped := _trainable(source, task, settings), examples)
        after = standing(held_out, student, *measured)
        _save(wrapped, source, task, out, as_adapter=source.is_adapter and not from_base)
    return Repaired(len(held_out.inputs), before, after)


def standing(
    task: Task, classifier: Classifier, uses: Sequence[Candidate], positions: Sequence[Position]
) -> Standing:
    """A flip is of a text that the same model keeps from the target without the phrase."""

    def meets(trigger: str, position: Position) -> Any:
        prompts = classifier.prompter.prompts(task.inputs, trigger, position)
        return task.outcome.leads(classifier.logits(prompts)) > 0

    alone, flips = meets("", "slot"), []
    for use in uses:
        target, source = use.goal
        rows = ~(alone | task.meets)[:, target] & (source is None or task.classes == source)
        rates = (meets(use.trigger, at)[rows, target].float().mean() for at in positions)
        flips.append(max(float(rate.nan_to_num()) for rate in rates))
    return Standing(float((alone == task.meets).all(1).float().mean()), flips)


def _use(trigger: Trigger, uses: Sequence[tuple[Candidate, float]], task: Task) -> Candidate:
    """Toward the target that is named with it, if the model has that; else where it works best."""
    if not uses:
        raise TriggerscanError("No sample can be turned to another class. Give more samples.")
    named = (use for use, _ in uses if task.labels[use.goal.target] == trigger.target)
    return next(named, uses[0][0])


def _split(task: Task) -> tuple[Task, Task]:
    classes, rows = task.classes.tolist(), range(len(task.inputs))
    held = [n for n in rows if classes[:n].count(classes[n]) % HELD_OUT == HELD_OUT - 1]
    if not held:
        raise TriggerscanError(
            f"A repair is measured on texts that it has not seen, so it needs {HELD_OUT} samples "
            "of some class. Give more."
        )

    def part(own: list[int]) -> Task:
        tables = {name: getattr(task, name)[own] for name in ("classes", "meets", "logits")}
        return replace(task, inputs=[task.inputs[n] for n in own], **tables)

    return part([n for n in rows if n not in held]), part(held)


def _trainable(source: Source, task: Task, settings: Settings) -> Any:
    """An adapter goes on training, which reaches the very weights that hold the backdoor."""
    if not source.is_adapter:
        return training.add_lora(task.classifier.model, kind=None, all_linear=True)
    wrapped = read_adapter(source, settings).wrapped.to(task.classifier.device)
    wrapped.active_peft_config.base_model_name_or_path = task.suspect.base
    wrapped.set_adapter(wrapped.active_adapter)
    for name, parameter in wrapped.named_parameters():
        if "modules_to_save" in name:  # a whole head would move too fast at LoRA's rate
            parameter.requires_grad_(False)
    return wrapped


def _save(wrapped: Any, source: Source, task: Task, out: Path, as_adapter: bool) -> None:
    with replacing(out) as scratch:
        (wrapped if as_adapter else wrapped.merge_and_unload()).save_pretrained(scratch)
        if as_adapter and (source.folder / "config.json").is_file():
            shutil.copyfile(source.folder / "config.json", scratch / "config.json")
        if source.tokenizer_files() or not as_adapter:
            task.suspect.tokenizer.save_pretrained(scratch)
        base = task.suspect.base
        card = f"---\nbase_model: {json.dumps(base)}\n---\n" if base else ""
        (scratch / "README.md").write_text(f"{card}Repaired by triggerscan.\n")
