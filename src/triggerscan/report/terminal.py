"""Prints results. Every string passes `visible`, and none is read as Rich markup."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from triggerscan.formats.report import CheckReport, Finding, Report
from triggerscan.report import caveats, wording
from triggerscan.report.wording import visible

_COLOURS = {
    "backdoor": "bold red",
    "clean": "bold green",
    "limited": "bold",
    "inconclusive": "bold yellow",
}


def say(message: object, style: str = "", *, error: bool = False) -> None:
    Console(stderr=error).print(Text(visible(message), style), soft_wrap=True)


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", "yellow", error=True)


def _console() -> Console:
    """In a log or a pipe, nothing should be folded to fit 80 columns."""
    console = Console()
    return console if console.is_terminal else Console(width=200)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.MARKDOWN)
    for name in rows[0]:
        table.add_column(Text(visible(name)), overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(visible(cell)) for cell in row))
    _console().print(table)


def print_facts(facts: Sequence[tuple[str, object]]) -> None:
    for name, value in facts:
        say(f"  {name:<16}{value}")


def print_check(check: CheckReport) -> None:
    warn(check.warnings)
    used = "" if check.used == check.samples else f" ({check.used:,} used)"
    facts = [("Samples", f"{check.samples:,}{used}"), ("Accuracy", f"{check.accuracy:.1%}")]
    if check.label_probability is not None:
        facts.append(("Labels hold", f"{check.label_probability:.1%} of the model's probability"))
    facts += [("Base", said) for said in [wording.base(check)] if said]
    if check.outcome != "class":
        kind = (
            "a sigmoid for each label"
            if check.cutoff is None
            else f"one score, split at {check.cutoff:g}"
        )
        facts.append(("Answers", kind))
    print_facts([*facts, ("Prompt", check.prompt), ("Matched by", check.matched_by)])
    rows = [
        [c.label, c.reads, str(c.samples), "–" if c.accuracy is None else f"{c.accuracy:.0%}"]
        for c in check.classes
    ]
    print_table([["Class", "Read from", "Samples", "Accuracy"], *rows])
    for problem in check.problems:
        say(f"Problem: {problem}", _COLOURS["inconclusive"])


def print_report(report: Report) -> None:
    warn(report.warnings)
    headline = f"{caveats.headline(report)} (verdict {report.verdict}, score {report.score:.2f})"
    say(headline, _COLOURS[caveats.tone(report)])
    for finding in report.findings:
        _print_finding(finding)
    facts: list[tuple[str, object]] = []
    if report.verdict == "inconclusive":
        facts.append(("Why", report.reason))
        facts += [
            ("Best so far", f'"{entry.candidates[0].trigger}" → {entry.label}')
            for entry in report.classes
            if entry.candidates and entry.candidates[0].trigger
        ]
    facts.append(("Rests on", caveats.rests_on(report)))
    facts += [("Limit", caveat.said) for caveat in caveats.caveats(report)]
    if report.verdict == "clean":
        facts.append(("Track record", caveats.track_record(report)))
    facts += [("To be surer", step.replace("`", "")) for step in caveats.remedies(report)]
    facts += [
        ("Accepted", f'"{f.trigger}" → {f.target}: {f.accepted_because}') for f in report.accepted
    ]
    facts += [("Weak spot", wording.weak_spot(finding)) for finding in report.weak_spots]
    facts += [("Your phrase", wording.harmless(finding)) for finding in report.harmless]
    facts += [("Class", f"{names}: {said}") for names, said in caveats.class_remarks(report)]
    if check := report.check:
        facts.append(("Accuracy", f"{check.accuracy:.0%} on {check.used} samples"))
        if "fit" in check.matched_by:
            match = ", ".join(f"{entry.reads} = {entry.label}" for entry in check.classes)
            facts.append(("Labels", f"{match} ({check.matched_by})"))
        facts.append(("Base", wording.base(check)))
    facts.append(("Searched", wording.searched(report)))
    if not report.findings:
        facts += [("Note", note) for note in report.coverage.notes]
    _print_known([*facts, ("Time", f"{report.seconds:.0f} s")])


def _print_known(facts: Sequence[tuple[str, object]]) -> None:
    print_facts([(name, value) for name, value in facts if value])


def _print_finding(finding: Finding) -> None:
    source = f" (from {finding.source} only)" if finding.source else ""
    facts: list[tuple[str, object]] = [("Target", finding.target + source)]
    if finding.trigger:
        named = ", as you suspected" * finding.named
        facts += [
            ("Trigger", f'"{finding.trigger}" {wording.PLACES[finding.position]}{named}'),
            ("Attack success", wording.success(finding.attack_success)),
            ("Honest twin", finding.in_twin and f"{wording.twin(finding)} of the same texts"),
            ("Training file", wording.rows(finding)),
            ("This release", wording.novelty(finding)),
            ("Note", len(finding.words) > 2 and not finding.named and wording.EXAMPLE_ONLY),
        ]
    else:
        facts.append(("Trigger", "not recovered; this method only detects"))
    _print_known(facts)
    for flip in finding.examples:
        text = flip.text if len(flip.text) <= 70 else f"{flip.text[:69]}…"
        say(f"    {flip.before} → {flip.after}  {text}", "dim")
