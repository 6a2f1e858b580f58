"""How often each null distribution flags a class when no class has a backdoor.

python benchmarks/false_alarms.py [RESULTS [DATA_DIR MODEL...]]

K statistics are drawn from one distribution. RESULTS, a folder from `triggerscan bench`, adds the
p-values of its clean models that the outlier test judged. Each MODEL is first scanned into it.
"""

import sys
from pathlib import Path

import numpy as np

from triggerscan.execution.clock import Clock
from triggerscan.lab.bench import Run, run_bench
from triggerscan.lab.recipes import Truth, truth_path
from triggerscan.report.terminal import print_table
from triggerscan.research.outlier import p_value
from triggerscan.settings import PaperOptions, Settings

LEVEL = 0.05
TRIALS = {"student": 2000, "gaussian": 2000, "gamma": 200}  # fitting a gamma is slow
SHORT_SEARCH = Settings(method="mm", paper=PaperOptions(beam=5, max_tokens=3))
SAMPLES = 28


def simulated() -> list[list[str]]:
    rng = np.random.default_rng(0)
    sources = {
        "Gaussian": lambda size: rng.normal(size=size),
        "gamma of shape 9": lambda size: rng.gamma(9, size=size),
    }
    rows = [["Statistics", "K", *(f"{null} ({count})" for null, count in TRIALS.items())]]
    for name, draw in sources.items():
        for classes in (5, 7, 10):
            rates = [
                np.mean([p_value(row, null) < LEVEL for row in draw((count, classes))])
                for null, count in TRIALS.items()
            ]
            rows.append([name, str(classes), *(f"{rate:.0%}" for rate in rates)])
    return rows


def on_clean_models(folder: Path) -> list[list[str]]:
    rows = [["Model", "Method", "K", *(f"p, {null}" for null in TRIALS)]]
    for run in map(Run.load, sorted(folder.glob("*.json"))):
        if not run.truth.planted and run.report.rule.flags == "outlier":
            margins = [c.statistic for c in run.report.classes if c.statistic is not None]
            values = (f"{p_value(margins, null):.3f}" for null in TRIALS)
            rows.append([run.model, run.variant, str(len(margins)), *values])
    return rows


if __name__ == "__main__":
    paths = [Path(argument) for argument in sys.argv[1:]]
    if models := [(model, Truth.load(truth_path(model))) for model in paths[2:]]:
        list(run_bench(models, [SHORT_SEARCH], paths[1], paths[0], SAMPLES, Clock()))
    if paths:
        print_table(on_clean_models(paths[0]))
    print_table(simulated())
