"""An audit's result as a page, and as SARIF."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

from triggerscan.formats.audit import AuditReport, Suspect
from triggerscan.report import audit_wording
from triggerscan.report.html import render_page
from triggerscan.report.sarif import _SCHEMA, _plain, _result
from triggerscan.report.wording import visible

_RULES = {
    "poisoned-rows": ("error", "A phrase gives training rows a label that they do not earn."),
    "phrase-to-review": ("note", "A phrase goes with one label, and looks put in."),
    "audit-inconclusive": ("warning", "The audit could not clear the file."),
}


def render_audit_html(report: AuditReport) -> str:
    return render_page("audit_page.html.j2", report=report, said=audit_wording)


def render_audit_sarif(report: AuditReport) -> str:
    path = Path(report.file or "data")
    if path.is_relative_to(Path.cwd()):  # a dashboard knows paths within the repository
        path = path.relative_to(Path.cwd())
    uri = path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="replace")
    results = [_suspect(uri, "poisoned-rows", finding) for finding in report.findings]
    results += [_suspect(uri, "phrase-to-review", suspect) for suspect in report.review]
    for suspect in report.accepted:
        reason = {"kind": "external", "justification": visible(suspect.accepted_because)}
        result = _suspect(uri, "poisoned-rows", suspect)
        results.append(result | {"level": "note", "suppressions": [reason]})
    if report.verdict == "inconclusive":
        results.append(_alert(uri, "audit-inconclusive", report.reason))
    steps = audit_wording.NEXT_STEPS.values()
    rules = [
        {
            "id": name,
            "shortDescription": {"text": text},
            "fullDescription": {"text": text},
            "help": {"text": step},
            "defaultConfiguration": {"level": level},
            "properties": {"tags": ["security"]},
        }
        for (name, (level, text)), step in zip(_RULES.items(), steps, strict=True)
    ]
    remarks = [("warning", text) for text in report.warnings]
    remarks.append(("note", f"Not covered: {'; '.join(report.not_covered)}."))
    invocation = {
        "executionSuccessful": True,
        "exitCode": report.exit_code,
        "toolExecutionNotifications": [
            {"level": level, "message": {"text": _plain(text)}} for level, text in remarks
        ],
    }
    driver = {"name": "triggerscan", "version": report.versions["triggerscan"], "rules": rules}
    hashes = {"hashes": {"sha-256": report.sha256}} if report.sha256 else {}
    run = {
        "tool": {"driver": driver},
        "automationDetails": {"id": f"triggerscan/audit/{uri.strip('/')}/"},
        "invocations": [invocation],
        "artifacts": [{"location": {"uri": uri}, **hashes}],
        "results": results,
        "properties": {"verdict": report.verdict, "notCovered": report.not_covered},
    }
    return json.dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]}, indent=2) + "\n"


def _suspect(uri: str, rule: str, suspect: Suspect) -> dict[str, Any]:
    text = (
        f'"{suspect.trigger}": {audit_wording.lean(suspect)}. The rest of their text '
        f"{audit_wording.rest(suspect)}. Data rows, from 0: {audit_wording.places(suspect)}."
    )
    shown = suspect.model_dump(include={"trigger", "target", "score"})
    alert = _alert(uri, rule, text, suspect.target, suspect.trigger)
    return alert | {"properties": shown | {"rows": suspect.rows[:1000]}}


def _alert(uri: str, rule: str, text: str, *identity: str) -> dict[str, Any]:
    result = _result(uri, "backdoor", text, [rule, *identity])
    return result | {"ruleId": rule, "level": _RULES[rule][0]}
