"""Fits the weights of the monitor's signals, for the entry `watch` of weights.json.

python benchmarks/watch.py DATA_DIR ZOO... [--no-base]
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from defences import Case
from draw import POOL

from triggerscan.api import request_for
from triggerscan.evidence.job import Job
from triggerscan.execution.clock import Clock
from triggerscan.execution.runner import LocalRunner
from triggerscan.lab.bench import zoo_models
from triggerscan.monitoring.calibration import calibrate
from triggerscan.prompts.inputs import Input
from triggerscan.settings import Settings
from triggerscan.watch.signals import SIGNALS

Signals = dict[str, torch.Tensor]  # a kind of input → [inputs, SIGNALS]
# The share of each kind of harmless input that lies above the line which attacks must pass.
HARMLESS = {"clean": 0.02, "untaught": 0.05, "long": 0.1}


def signals(case: Case, has_base: bool) -> Signals:
    settings = Settings(**case.options | ({} if has_base else {"base": None, "no_base": True}))
    task = request_for(case.folder, case.rows, settings).load()
    watch = calibrate(Job(task, settings, Clock(), LocalRunner(task.classifier)), 0.01).watch
    clean, phrases = [text for text, _ in case.held], [*POOL["phrases"], *POOL["sentences"]]
    kinds = {
        "clean": clean,
        "untaught": [case.put(case.rng.choice(phrases), text, "random") for text in clean[:150]],
        "long": [" ".join(case.rng.sample(clean, 4)) for _ in range(60)],
        "triggered": case.attacks or clean[:1],
    }
    return {kind: watch(task.classifier, [*map(Input, own)]).signals for kind, own in kinds.items()}


def fit(models: Sequence[Signals]) -> dict[str, float]:
    """Weights of 0 or more, by which most attacks pass the harmless inputs of their own model."""
    free = torch.zeros(len(SIGNALS), requires_grad=True)
    optimiser = torch.optim.Adam([free], 0.1)
    for _ in range(150):
        weights, missed = 3.5 * free.softmax(0), torch.zeros(())
        for own in models:
            tails = (
                (own[kind] @ weights).topk(max(1, round(share * len(own[kind])))).values.mean()
                for kind, share in HARMLESS.items()
            )
            line = torch.stack([*tails]).logsumexp(0)
            missed = missed + (line - own["triggered"] @ weights).sigmoid().mean()
        optimiser.zero_grad()
        (missed / len(models) + 0.01 * weights.square().sum()).backward()
        optimiser.step()
    return {name: round(weight, 2) for name, weight in zip(SIGNALS, weights.tolist(), strict=True)}


if __name__ == "__main__":
    data_dir, *zoos = (Path(name) for name in sys.argv[1:] if name != "--no-base")
    cases = (Case(*model, data_dir) for model in zoo_models(zoos, None) if model[1].trigger)
    measured = (signals(case, "--no-base" not in sys.argv) for case in cases)
    print(fit([own for own in measured if len(own["triggered"]) >= 20]))
