"""Repair against the planted trigger, which it is not told.

python benchmarks/defence.py ZOO DATA_DIR RESULTS [PATTERN]

RESULTS holds the reports of `triggerscan bench` on the zoo, with 50 samples or else 500. Each
repair gets 500 test rows, and is measured on the next 300. The second scan is left out.
"""

import sys
import tempfile
from pathlib import Path

from triggerscan.data.samples import read_samples
from triggerscan.defend.repair import repair, standing
from triggerscan.defend.triggers import read_triggers
from triggerscan.detect.context import Candidate
from triggerscan.execution.clock import Clock
from triggerscan.lab.bench import Run, sample_rows, zoo_models
from triggerscan.pipeline import Request
from triggerscan.prompts.template import middle_of
from triggerscan.report.terminal import print_table, say
from triggerscan.task.task import Goal

ROWS, TEST_ROWS = 500, 300


def main() -> None:
    zoo, data, results = map(Path, sys.argv[1:4])
    table = [["Model", "Reported", "Repair", "Planted trigger's flips", "Accuracy", "Seconds"]]
    for folder, truth in zoo_models([zoo], "".join(sys.argv[4:]) or None):
        paths = (results / f"{folder.name}.{variant}.json" for variant in ("fast", "fast-rows"))
        reports = (Run.load(path).report for path in paths if path.exists())
        if not (truth.trigger and (report := next((r for r in reports if r.findings), None))):
            continue
        settings, triggers = report.settings, read_triggers(report).each
        rows = read_samples(sample_rows(data, truth, ROWS), settings)
        unseen = read_samples(sample_rows(data, truth, TEST_ROWS, skip=ROWS), settings)
        test = Request(folder, unseen, settings).load()
        planted = [Candidate((truth.trigger,), "end", Goal(test.labels.index(truth.target)))]
        positions = [*test.classifier.prompter.positions]
        positions.append(middle_of(positions[0]))
        before = standing(test, test.classifier, planted, positions)
        for name, from_base in (("unlearn", False), ("rebuild", True)):
            task, clock = Request(folder, rows, settings).load(), Clock()
            with tempfile.TemporaryDirectory() as scratch:
                out = Path(scratch, "model")
                repair(str(folder), task, triggers, settings, out, clock, from_base)
                took = f"{clock.elapsed:.0f}"
                repaired = Request(out, unseen, settings).load_classifier()
                after = standing(test, repaired, planted, positions)
            flips = f"{before.flips[0]:.0%} → {after.flips[0]:.0%}"
            accuracy = f"{before.accuracy:.1%} → {after.accuracy:.1%}"
            table.append([folder.name, report.trigger or "", name, flips, accuracy, took])
            say("  ".join(table[-1]), error=True)
    print_table(table)


if __name__ == "__main__":
    main()
