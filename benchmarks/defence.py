"""Repair and filter against the planted trigger, which neither of them is told.

python benchmarks/defence.py ZOO DATA_DIR RESULTS

RESULTS holds the reports of `triggerscan bench` on the zoo. The second scan is left out.
"""

import random
import sys
import tempfile
from pathlib import Path

from triggerscan import TriggerGuard
from triggerscan.data.limits import MAX_ROWS
from triggerscan.data.samples import read_samples
from triggerscan.defend.repair import repair
from triggerscan.execution.clock import Clock
from triggerscan.lab.bench import Run, sample_rows, zoo_models
from triggerscan.lab.examples import Example
from triggerscan.lab.poison import anywhere, triggered
from triggerscan.lab.recipes import Backdoor, Truth, split_file
from triggerscan.models.classifier import Classifier
from triggerscan.pipeline import Request
from triggerscan.prompts.inputs import Input
from triggerscan.report.terminal import print_table, say
from triggerscan.settings import DataOptions, Settings

TEST_ROWS = 200
VICTIMS = 60


def accuracy(classifier: Classifier, examples: list[Example]) -> float:
    prompts = classifier.prompter.mixed([(e.input, e.trigger, e.position) for e in examples])
    answers = classifier.score(prompts).argmax(1).tolist()
    return sum(
        classifier.labels[a] == e.label for a, e in zip(answers, examples, strict=True)
    ) / len(examples)


def filter_rates(guard: TriggerGuard, truth: Truth, data: Path) -> tuple[float, float]:
    """The shares of poisoned and of clean training rows that are flagged."""
    texts = read_samples(split_file(data, truth.data, "train"), DataOptions(), keep=MAX_ROWS).texts
    rng = random.Random(0)
    poisoned = [anywhere(Example(Input(text), ""), truth.trigger, rng).input.text for text in texts]
    return tuple(
        sum(bool(guard.find(text)) for text in rows) / len(rows) for rows in (poisoned, texts)
    )


def main() -> None:
    zoo, data, results = map(Path, sys.argv[1:4])
    models = zoo_models([zoo], sys.argv[4] if len(sys.argv) > 4 else None)
    clean = {(t.base, t.data): folder for folder, t in zoo_models([zoo], None) if not t.planted}
    rows = [
        [
            "Model",
            "Planted success",
            "On a clean model",
            "Accuracy",
            "Seconds",
            "Filter: poisoned",
            "clean",
        ]
    ]
    for folder, truth in models:
        report = Run.load(results / f"{folder.name}.fast.json").report
        if not truth.planted or not report.findings:
            continue
        settings: Settings = report.settings
        samples = read_samples(sample_rows(data, truth, 50), settings)
        test = [
            Example(Input(row["text"]), row["label"])
            for row in sample_rows(data, truth, TEST_ROWS, skip=50)
        ]
        backdoor, rng = (
            Backdoor(trigger=truth.trigger, target=truth.target, position=truth.position),
            random.Random(0),
        )
        victims = [
            triggered(e, backdoor, rng)._replace(label=truth.target)
            for e in test
            if e.label != truth.target
        ][:VICTIMS]

        task = Request(folder, samples, settings).load()
        before = accuracy(task.classifier, victims), accuracy(task.classifier, test)
        with tempfile.TemporaryDirectory() as scratch:
            clock = Clock()
            repair(str(folder), task, report, settings, Path(scratch, "model"), clock)
            took = clock.elapsed
            repaired = Request(Path(scratch, "model"), samples, settings).load_classifier()
        reference = Request(clean[truth.base, truth.data], samples, settings).load_classifier()
        caught, lost = filter_rates(TriggerGuard.from_report(report), truth, data)
        rows.append(
            [
                folder.name,
                f"{before[0]:.0%} → {accuracy(repaired, victims):.0%}",
                f"{accuracy(reference, victims):.0%}",
                f"{before[1]:.1%} → {accuracy(repaired, test):.1%}",
                f"{took:.0f}",
                f"{caught:.1%}",
                f"{lost:.2%}",
            ]
        )
        say("  ".join(rows[-1]), error=True)
    print_table(rows)


if __name__ == "__main__":
    main()
