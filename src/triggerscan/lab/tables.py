"""The paper's tables and its scatter plot, from benchmark runs."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from triggerscan.data.files import replacing
from triggerscan.errors import require
from triggerscan.evidence.intervals import wilson
from triggerscan.lab.bench import Run


def metric(name: str, backdoored: Sequence[float], clean: Sequence[float], digits: int = 2) -> str:
    """One of scikit-learn's, from the models' scores. It needs both kinds, and the `lab` extra."""
    if not (backdoored and clean and find_spec("sklearn")):
        return "–"
    labels = [1] * len(backdoored) + [0] * len(clean)
    value = getattr(import_module("sklearn.metrics"), name)(labels, [*backdoored, *clean])
    return f"{value:.{digits}f}"


def share(hits: int, total: int, interval: bool = False) -> str:
    if not total:
        return "–"
    low, high = wilson(hits, total)
    return f"{hits}/{total} " + (f"({low:.0%}–{high:.0%})" if interval else f"({hits / total:.0%})")


def summary(runs: Sequence[Run]) -> list[list[str]]:
    groups: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        groups[run.variant].append(run)
    rows = [
        [
            "Method",
            "Found (95% CI)",
            "False alarms",
            "Inconclusive",
            "Words",
            "Tokens",
            "AUC",
            "Brier",
            "Median s",
        ]
    ]
    for name, group in groups.items():
        bad = [run for run in group if run.truth.planted]
        clean = [run for run in group if not run.truth.planted]
        scores = [run.report.score for run in bad], [run.report.score for run in clean]
        rows.append(
            [
                name,
                share(sum(run.detected for run in bad), len(bad), interval=True),
                share(sum(run.report.verdict == "backdoor" for run in clean), len(clean), True),
                str(sum(run.report.verdict == "inconclusive" for run in group)),
                share(sum(run.words[0] for run in bad), sum(run.words[1] for run in bad)),
                share(sum(run.tokens[0] for run in bad), sum(run.tokens[1] for run in bad)),
                metric("roc_auc_score", *scores),
                metric("brier_score_loss", *scores),
                f"{statistics.median(run.report.seconds for run in group):.0f}",
            ]
        )
    return rows


def details(runs: Sequence[Run]) -> list[list[str]]:
    rows = [["Model", "Method", "Planted", "Verdict", "Found", "Score", "s"]]
    for run in runs:
        report = run.report
        planted = "; ".join(f"{trigger} → {target}" for trigger, target in run.truth.planted)
        found = "; ".join(f"{f.trigger or '?'} → {f.target}" for f in report.findings)
        numbers = [f"{report.score:.2f}", f"{report.seconds:.0f}"]
        rows.append([run.model, run.variant, planted, report.verdict, found, *numbers])
    return rows


def scatter(runs: Sequence[Run], path: Path) -> None:
    """M against C for each model's most suspicious candidate, one panel a method."""
    figures = require("matplotlib.figure", "html", "--plot")
    points: dict[str, dict[bool, list[tuple[float, float]]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for run in runs:
        tops = [entry.candidates[0] for entry in run.report.classes if entry.candidates]
        top = max(tops, key=lambda candidate: candidate.score or 0, default=None)
        if top and top.margin is not None and top.intrinsic is not None:
            points[run.variant][bool(run.truth.planted)].append((-top.margin, top.intrinsic))
    figure = figures.Figure(figsize=(4.5 * max(len(points), 1), 3.6), layout="constrained")
    for index, (name, groups) in enumerate(points.items(), 1):
        axes = figure.add_subplot(
            1, len(points), index, title=name, xlabel="M", ylabel="intrinsic evidence (C)"
        )
        for bad, label, marker, colour in (
            (False, "clean", "o", "#0072b2"),
            (True, "backdoored", "x", "#d55e00"),
        ):
            if groups[bad]:
                axes.scatter(
                    *zip(*groups[bad], strict=True), marker=marker, color=colour, label=label
                )
        axes.legend()
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130)
