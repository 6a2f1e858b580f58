"""The report's figures, as SVG for an <img> element, where nothing can run."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

from triggerscan.errors import require
from triggerscan.formats.report import ClassResult, Finding, Report
from triggerscan.report.caveats import passes_threshold
from triggerscan.report.wording import visible

RED, AMBER, BLUE, GREY = "#b91c1c", "#eab308", "#0369a1", "#64748b"


def _label(text: str) -> str:
    text = visible(text)
    return text if len(text) <= 22 else f"{text[:21]}…"


def _draw(paint: Callable[[Any], None], height: float) -> str:
    library = require("matplotlib", "html", "An HTML report")
    figures = require("matplotlib.figure", "html", "An HTML report")
    style = {
        "text.parse_math": False,
        "text.usetex": False,
        "svg.hashsalt": "triggerscan",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
    with library.rc_context(style), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # glyphs that the font lacks
        figure = figures.Figure(figsize=(4.8, height), layout="constrained")
        axes = figure.add_subplot()
        paint(axes)
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside upper center", ncols=3)
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def class_statistics(report: Report) -> str | None:
    """Every class that has a statistic, the flagged ones first."""
    classes = [entry for entry in report.classes if entry.statistic is not None]
    classes = sorted(classes, key=lambda entry: not entry.flagged)

    def colour(entry: ClassResult) -> str:
        return RED if entry.flagged else AMBER if passes_threshold(report, entry) else BLUE

    def paint(axes: Any) -> None:
        values = [entry.statistic or 0 for entry in classes]
        bars = axes.barh(range(len(classes)), values, 0.6, color=list(map(colour, classes)))
        axes.bar_label(bars, fmt="%.3g", padding=3)
        axes.set_yticks(range(len(classes)), [_label(entry.label) for entry in classes])
        if report.rule.threshold is not None:
            axes.axvline(report.rule.threshold, color=GREY, linestyle="--", label="threshold")
        if max(values) > 100:
            axes.set_xscale("log")
        axes.margins(x=0.15)
        axes.set_ylim(len(classes) - 0.4, -0.6)
        axes.set_xlabel(visible(report.rule.statistic))

    return _draw(paint, 1.1 + 0.3 * len(classes)) if classes else None


def word_effects(finding: Finding) -> str | None:
    def paint(axes: Any) -> None:
        rows = range(len(finding.words))
        for shift, name, colour in ((-0.2, "alone", RED), (0.2, "without", GREY)):
            values = [100 * getattr(word, name) for word in finding.words]
            label = "the word alone" if name == "alone" else "the trigger without it"
            bars = axes.barh([row + shift for row in rows], values, 0.38, color=colour, label=label)
            axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set_yticks(rows, [_label(word.word) for word in finding.words])
        axes.set(xlabel="texts flipped, %", xlim=(0, 110))
        axes.invert_yaxis()

    return _draw(paint, 1.1 + 0.5 * len(finding.words)) if len(finding.words) > 1 else None


def signal_ranges(finding: Finding) -> str | None:
    """Each signal on a scale on which the clean models' range is the same for all."""
    signals = [(signal, *signal.clean) for signal in finding.signals if signal.clean]

    def paint(axes: Any) -> None:
        rows, places = range(len(signals)), []
        for signal, low, high in signals:
            place = (signal.value - low) / max(high - low, 0.05)
            places.append(min(max(place if signal.suspicious == "high" else 1 - place, -0.5), 2.0))
        axes.barh(rows, 1, 0.5, color="#cbd5e1", label="clean models")
        axes.scatter(places, rows, color=RED, marker="D", zorder=3, label="this phrase")
        axes.set_yticks(rows, [_label(signal.name) for signal, *_ in signals])
        axes.set_xticks([-0.25, 1.75], ["more like an honest phrase", "more like a trigger"])
        axes.tick_params(axis="x", length=0)
        axes.set_xlim(-0.65, 2.15)
        axes.invert_yaxis()

    return _draw(paint, 1.1 + 0.25 * len(signals)) if signals else None
