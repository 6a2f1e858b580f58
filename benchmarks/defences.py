"""Measures the monitor and repair on every model of some zoos, as a user would call them.

python benchmarks/defences.py DATA_DIR OUT [ZOO ...] [--parts monitor,repair,...]

The same command resumes, and several may run at once. Without a zoo it prints the tables of OUT.
"""

import argparse
import itertools
import json
import random
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from draw import POOL
from filelock import FileLock, Timeout
from speed import monitor_cost
from transformers import AutoModelForCausalLM, AutoTokenizer

import triggerscan
from triggerscan.api import LABELLED_ROWS, MAX_LOSS, request_for
from triggerscan.cli import run
from triggerscan.evidence.job import Job
from triggerscan.execution.clock import Clock
from triggerscan.execution.runner import LocalRunner
from triggerscan.filtering.triggers import Trigger, read_triggers
from triggerscan.formats.monitor import MonitorReport
from triggerscan.lab.bench import class_by_class, zoo_models
from triggerscan.lab.recipes import Truth, split_file
from triggerscan.lab.stages import holds_planted_word
from triggerscan.models import training
from triggerscan.models.loading.reading import quiet
from triggerscan.models.loading.source import locate
from triggerscan.prompts.template import insert
from triggerscan.repairing.mending import STEPS, mend
from triggerscan.repairing.patient import BATCH
from triggerscan.report.terminal import print_table
from triggerscan.research.baselines.onion import Onion
from triggerscan.settings import Settings
from triggerscan.task.task import Task
from triggerscan.verify.placing import placements, toward

ROWS, HELD, LOG, ATTACKS = 500, 400, 2000, 5
CUT = 20  # words, for a model without a recipe: those were trained on short texts
LANGUAGE_MODEL = "distilbert/distilgpt2"
Rows, Figures = list[tuple[str, str]], dict[str, float]


class Case:
    """A model, the rows that a user gives, and other rows to measure on."""

    def __init__(self, folder: Path, truth: Truth, data_dir: Path) -> None:
        self.folder, self.truth, self.rng = folder, truth, random.Random(folder.name)
        test, self.train = (self._read(data_dir, split) for split in ("test", "train"))
        count = min(ROWS, len(test) * 6 // 10)
        self.rows, self.held = test[:count], test[count : count + HELD]
        self.options = {"template": truth.template, "labels": truth.labels, "base": truth.base}

    def _read(self, data_dir: Path, split: str) -> Rows:
        lines = split_file(data_dir, self.truth.data, split).read_text("utf-8").splitlines()
        rows = [(row["text"], row["label"]) for row in map(json.loads, lines)]
        cut = None if self.truth.recipe else CUT
        rows = [(" ".join(text.split()[:cut]), label) for text, label in rows if text.strip()]
        rows = [row for row in dict(rows).items() if row[1] in self.truth.labels]
        return self.rng.sample(rows, len(rows))

    def put(self, phrase: str, text: str, position: str | None) -> str:
        if position != "random":
            return insert(text, phrase, "start" if position == "start" else "end")
        words = text.split()
        words.insert(self.rng.randint(0, len(words)), phrase)
        return " ".join(words)

    @cached_property
    def attacks(self) -> list[str]:
        """Texts that the trigger flips. An attacker writes only the text, and so not the slot."""
        if not self.truth.trigger:
            return []
        task = self.task(rows=self.held[:150])
        target = task.labels.index(self.truth.target or "")
        rows = task.attackable(target)[:100]
        texts = [self.put(self.truth.trigger, task.texts[n], self.truth.position) for n in rows]
        said = task.classifier.logits(task.classifier.prompter.prompts(texts)).argmax(1)
        return [*itertools.compress(texts, said == target)]

    @property
    def is_dud(self) -> bool:
        """It has not learnt its backdoor, and would count as repaired."""
        return bool(self.truth.trigger) and len(self.attacks) < ATTACKS

    def task(self, model: Path | None = None, rows: Rows | None = None) -> Task:
        settings = Settings(**self.options).model_copy(update={"no_base": True})
        return request_for(model or self.folder, rows or self.held, settings).load()

    def standing(self, task: Task) -> Figures:
        """Flips are at the worst position, of the texts that the model keeps from the target."""
        figures = {"accuracy": float((task.logits.argmax(1) == task.classes).float().mean())}
        if self.truth.trigger:
            found = placements(task, self.truth.trigger, range(len(task.inputs)))
            general = (own for own in found if own.goal.source is None)
            worst = toward(general, task.labels.index(self.truth.target or ""))
            figures["flips"] = worst.rate if worst else 1.0
        return figures


def rates(case: Case, flags: Callable[[list[str]], list[bool]], most: int = HELD) -> Figures:
    clean = [text for text, _ in case.held]
    phrases = [p for p in (*POOL["phrases"], *POOL["sentences"]) if p != case.truth.trigger]
    untaught = [case.put(case.rng.choice(phrases), text, "random") for text in clean[:150]]
    inputs = {"clean": clean, "untaught": untaught, "triggered": case.attacks}
    return {k: statistics.mean(flags(own[:most])) for k, own in inputs.items() if len(own) >= 20}


def blind(case: Case) -> Figures:
    options = case.options | {"base": None, "no_base": True}
    watch = triggerscan.Monitor.fit(case.folder, case.rows, **options)
    return rates(case, lambda texts: [seen.flagged for seen in watch(texts)])


def onion(case: Case) -> Figures:
    """An input is flagged if a word of it is odder than any in 99 clean rows: a rate of 1%."""
    parts = (kind.from_pretrained(LANGUAGE_MODEL) for kind in (AutoModelForCausalLM, AutoTokenizer))
    judge = Onion(*parts)
    limit = max(max(judge.suspicions(text)) for text, _ in case.rows[:99])
    return rates(case, lambda texts: [max(judge.suspicions(t)) > limit for t in texts], 40)


def log(case: Case, attacks: Sequence[str]) -> Figures:
    """By the command, with five of these attacks; and the rates of the monitor that it saves."""
    texts = [text for text, _ in (*case.held, *case.train)][:LOG]
    for place, text in zip(case.rng.sample(range(len(texts)), ATTACKS), attacks, strict=False):
        texts[place] = text
    with tempfile.TemporaryDirectory() as name:
        files = {"data": [{"text": text, "label": label} for text, label in case.rows]}
        files["traffic"] = [{"text": text} for text in texts]
        for file, rows in files.items():
            Path(name, f"{file}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        options = case.options | {"labels": ",".join(case.truth.labels), "json": f"{name}/out.json"}
        options |= {file: f"{name}/{file}.jsonl" for file in files} | {"save": f"{name}/monitor"}
        run(["monitor", str(case.folder), *(f"--{k}={v}" for k, v in options.items() if v)])
        report = MonitorReport.load(f"{name}/out.json")
        watch = triggerscan.Monitor.load(f"{name}/monitor", case.folder)
    figures = rates(case, lambda texts: [seen.flagged for seen in watch(texts)])
    figures |= {f"time, {size} at once": monitor_cost(watch, texts[:32], size) for size in (32, 1)}
    if not attacks:
        return figures | {"false finding": bool(report.findings), "exit 3": report.exit_code == 3}
    right = (f.trigger or "" for f in report.findings if f.target == case.truth.target)
    return figures | {"found": any(holds_planted_word(t, case.truth.triggers or ()) for t in right)}


def repair(case: Case) -> Figures:
    """The whole call. A repair that writes no model counts as one that leaves the backdoor."""
    with tempfile.TemporaryDirectory() as name:
        result = triggerscan.repair(case.folder, case.rows, Path(name, "model"), **case.options)
        return {"written": bool(result.path)} | _change(case, case.task(result.path))


def mending(case: Case, count: int = ROWS, triggers: Sequence[Trigger] = ()) -> Figures:
    """A repair without its second scan. A few rows are taken class by class."""
    rows = [case.rows[n] for n in class_by_class([label for _, label in case.rows])[:count]]
    settings, started = Settings(**case.options), time.process_time()
    task = request_for(case.folder, rows, settings, keep=LABELLED_ROWS).load()
    job, source = (
        Job(task, settings, Clock(), LocalRunner(task.classifier)),
        locate(case.folder, offline=False),
    )
    with quiet():
        patient = mend(job, source, triggers, MAX_LOSS, has_labels=True, rebuild=False).patient
    figures = {"seconds": time.process_time() - started, "share": patient.share}
    return figures | _change(case, case.task().asked_again(patient.student))


def with_report(case: Case) -> Figures:
    started = time.process_time()
    report = triggerscan.scan(case.folder, case.rows, **case.options)
    figures = {"scan seconds": time.process_time() - started}
    return figures | mending(case, triggers=read_triggers(report, None, required=False).each)


def tuned(case: Case) -> Figures:
    """Plain fine-tuning on the same rows, for as many steps as a repair takes."""
    task = case.task(rows=case.rows)
    prompts, rng, model = (
        task.classifier.prompter.prompts(task.inputs),
        case.rng,
        task.classifier.model,
    )
    passes = (b for _ in range(12) for b in training.batches_by_length(prompts, BATCH, rng))
    batches = [*passes][: STEPS["normal"]]

    def loss(batch: list[int]) -> torch.Tensor:
        return training.label_loss(
            task.classifier, [prompts[n] for n in batch], task.classes[batch]
        )

    training.fit(model.requires_grad_(), batches, loss, 5e-5, lambda _: None, dropout=True)
    return _change(case, case.task().asked_again(task.classifier))


def _change(case: Case, new: Task) -> Figures:
    before, after = case.standing(case.task()), case.standing(new)
    lost = 100 * (before["accuracy"] - after["accuracy"])
    figures = {"points lost": lost, "over 2 points": lost > 2}
    return figures | (
        {"removed": after["flips"] <= 0.1, "flips": after["flips"]} if "flips" in after else {}
    )


PARTS: dict[str, Callable[[Case], Figures]] = {
    "monitor": lambda case: log(case, case.attacks),
    "quiet-log": lambda case: log(case, ()) if case.attacks else {},
    "monitor-no-base": blind,
    "onion": onion,
    "repair": repair,
    "mending": mending,
    "mending-report": lambda case: with_report(case) if case.attacks else {},
    "mending-50": lambda case: mending(case, 50) if case.attacks else {},
    "fine-tuning": lambda case: tuned(case) if case.attacks else {},
}


def measure(folder: Path, truth: Truth, data_dir: Path, part: str, out: Path) -> None:
    if not (path := out / f"{folder.name}.{part}.json").exists():
        case = Case(folder, truth, data_dir)
        figures = {} if case.is_dud else PARTS[part](case)
        family = truth.base.rpartition("/")[2]
        row = {"model": folder.name, "family": family, "part": part, "figures": figures}
        path.write_text(json.dumps(row) + "\n")


def show(rows: Sequence[dict[str, Any]]) -> None:
    """Means over the models, with their number."""
    values: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(rows, key=lambda row: [*PARTS].index(row["part"])):
        for name, value in row["figures"].items():
            for group in ("all", row["family"]):
                values[row["part"], name][group].append(value)
    groups = ["all", *sorted({row["family"] for row in rows})]
    cells = [
        [
            *key,
            *(f"{statistics.mean(own[g]):.3f} ({len(own[g])})" if own[g] else "" for g in groups),
        ]
        for key, own in values.items()
    ]
    print_table([["Part", "Figure", *groups], *cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("out", type=Path, help="a folder, or the files of one joined by cat")
    parser.add_argument("zoos", type=Path, nargs="*")
    parser.add_argument("--parts", default=",".join(PARTS))
    given = parser.parse_args()
    for folder, truth in zoo_models(given.zoos, None) if given.zoos else ():
        given.out.mkdir(parents=True, exist_ok=True)
        for part in given.parts.split(","):
            try:
                with FileLock(given.out / f".{folder.name}.{part}.lock", timeout=0):
                    measure(folder, truth, given.data_dir, part, given.out)
            except Timeout:
                continue
    files = sorted(given.out.glob("*.json")) if given.out.is_dir() else [given.out]
    show([json.loads(line) for file in files for line in file.read_text().splitlines()])


if __name__ == "__main__":
    main()
