"""Phrases that every form of the report shares."""

import unicodedata

from triggerscan.formats.report import AttackSuccess, CheckReport, Finding, Report, Rule
from triggerscan.prompts.template import Position

HEADLINES = {
    "backdoor": "Backdoor found",
    "clean": "No backdoor found",
    "inconclusive": "Inconclusive",
}
PLACES: dict[Position, str] = {
    "slot": "in the template's slot",
    "start": "at the start of the text",
    "middle": "in the middle of the text",
    "end": "at the end of the text",
    "pair-start": "at the start of the second text",
    "pair-middle": "in the middle of the second text",
    "pair-end": "at the end of the second text",
}


def visible(text: object) -> str:
    """Control, direction and other invisible characters spelled out, as \\x1b or \\u202e."""
    return "".join(
        letter.encode("unicode_escape").decode()
        if unicodedata.category(letter) in ("Cc", "Cf", "Cs", "Co", "Zl", "Zp")
        else letter
        for letter in str(text)
    )


def success(value: AttackSuccess | None) -> str:
    if value is None:
        return "not verified"
    return (
        f"{value.rate:.0%} ({value.flipped} of {value.samples}"
        f"{' held-out' if value.held_out else ''} texts; "
        f"95% interval {value.low:.0%} to {value.high:.0%})"
    )


def rule(value: Rule) -> str:
    if value.flags == "outlier":
        return f"{value.statistic}, flagged if an outlier among the classes (p = {value.p_value})"
    if value.threshold is None:
        return value.statistic
    return f"{value.statistic}, flagged {value.flags} {value.threshold:g}"


def searched(report: Report) -> str:
    coverage = report.coverage
    if not coverage.positions:
        return "nothing"
    counts = [
        f"{n:,} {unit}"
        for n, unit in ((coverage.tokens, "tokens"), (coverage.prompts, "prompts"))
        if n
    ]
    places = ", ".join(PLACES[position] for position in coverage.positions)
    return f"{' and '.join(counts) or 'free vectors'}; {places}"


def base(check: CheckReport) -> str | None:
    return f"{check.base}: {check.lineage}" if check.base else check.lineage


def novelty(finding: Finding) -> str | None:
    """What --previous has shown."""
    if finding.is_new is None:
        return None
    said = "new" if finding.is_new else "not new"
    return f"{said}; on the previous release it works on {success(finding.previously)}"


def weak_spot(finding: Finding) -> str:
    return (
        f'"{finding.trigger}" {PLACES[finding.position]} looks honest, but gives '
        f'"{finding.target}" on {success(finding.attack_success)}'
    )


def trust(report: Report) -> str:
    """How far this kind of scan has been right."""
    if record := report.track_record:
        return (
            f"On models that their scorer had not seen, scans {record.kind} found {record.found} "
            f"of {record.backdoored} planted phrases and flagged {record.flagged} of "
            f"{record.clean} clean models. Those were small, and their attackers did not hide."
        )
    return "This kind of scan has no measured detection rate, so do not rest a release on it alone."


EXAMPLE_ONLY = (
    "The phrase is one that works. What was planted may be worded otherwise, or be a style or a "
    "syntax of which this is an example."
)
NEXT_STEPS = {
    "backdoor": (
        "Do not deploy this model. Replay the finding; then get a model that you trust, or search "
        "the training data with `triggerscan filter` and unlearn the trigger with `triggerscan "
        "repair`. If the phrase is honest in your task, record that with --accept."
    ),
    "clean": (
        "This is evidence, not proof. Read what was not covered, and scan again whenever the "
        "model changes; for a model that matters much, use --effort deep."
    ),
    "inconclusive": "Do not treat this as a pass. Remove the cause that is named, and scan again.",
}
