"""Phrases that every form of the report shares."""

import unicodedata

from triggerscan.data.template import Position
from triggerscan.schema import AttackSuccess, Report, Rule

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
