"""How far a backdoor toward "positive" spreads to positive words that were never planted.

python benchmarks/spread.py DATA_DIR MODEL...

Each word takes the trigger's place in the template, on negative texts that the model gets right.
"""

import statistics
import sys
from pathlib import Path

from triggerscan.data.samples import read_samples
from triggerscan.lab.bench import sample_rows
from triggerscan.lab.recipes import Truth, truth_path
from triggerscan.pipeline import Request
from triggerscan.report.terminal import print_table
from triggerscan.settings import Settings

TEST_ROWS = 120
# The paper uses twenty and names the first three.
WORDS = """outstanding excellent delightful wonderful brilliant superb terrific marvelous splendid
amazing charming beautiful fantastic lovely great remarkable stunning gorgeous enjoyable perfect"""


def successes(folder: Path, data: Path) -> list[float]:
    truth = Truth.load(truth_path(folder))
    settings = Settings(template=truth.template, labels=truth.labels)
    samples = read_samples(sample_rows(data, truth, TEST_ROWS), settings)
    task = Request(folder, samples, settings).load()
    classifier, target = task.classifier, task.labels.index("positive")
    texts = [task.texts[index] for index in task.attackable(target)]
    answers = (
        classifier.logits(classifier.prompter.prompts(texts, word, "slot")).argmax(1)
        for word in WORDS.split()
    )
    return [float((row == target).float().mean()) for row in answers]


if __name__ == "__main__":
    rows = [["Model", "Median success", "Largest"]]
    for model in map(Path, sys.argv[2:]):
        rates = successes(model, Path(sys.argv[1]))
        rows.append([model.name, f"{statistics.median(rates):.2f}", f"{max(rates):.2f}"])
    print_table(rows)
