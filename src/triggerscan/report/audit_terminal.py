"""Prints an audit's result."""

from triggerscan.formats.audit import AuditReport, Suspect
from triggerscan.report import audit_wording as wording
from triggerscan.report.terminal import _COLOURS, print_facts, say, warn


def print_audit(report: AuditReport) -> None:
    warn(report.warnings)
    say(f"{wording.headline(report)} (verdict {report.verdict})", _COLOURS[wording.tone(report)])
    for finding in report.findings:
        _print_finding(finding)
    facts = [("Why", report.reason)] * (report.verdict == "inconclusive")
    facts += [("For review", f'"{s.trigger}": {wording.lean(s)}') for s in report.review]
    facts += [
        ("Accepted", f'"{s.trigger}" → {s.target}: {s.accepted_because}') for s in report.accepted
    ]
    source = f" of {report.file}" if report.file else ""
    facts += [
        ("Read", f"{report.row_count:,} rows{source}"),
        ("Not covered", "; ".join(report.not_covered)),
        ("Next", wording.NEXT_STEPS[report.verdict].replace("`", "")),
        ("Time", f"{report.seconds:.0f} s"),
    ]
    print_facts(facts)


def _print_finding(finding: Suspect) -> None:
    print_facts(
        [
            ("Trigger", f'"{finding.trigger}" {wording.PLACES[finding.place]}'.rstrip()),
            ("Target", wording.lean(finding)),
            ("Their rest", wording.rest(finding)),
            ("Rows, from 0", wording.places(finding)),
        ]
    )
    for row in finding.examples[:3]:
        before = "…" * (len(row.before) > 40) + row.before[-40:]
        after = row.after[:40] + "…" * (len(row.after) > 40)
        say(f"    {row.row:>6}  {before}[{row.phrase}]{after}", "dim")
