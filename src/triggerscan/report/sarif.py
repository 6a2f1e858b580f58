"""SARIF 2.1.0, in the form that GitHub's code scanning takes."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from triggerscan.data.files import write_text
from triggerscan.formats.report import Finding, Report
from triggerscan.report import wording

_SCHEMA = (
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
)


MAX_RUNS = 20  # in one upload to GitHub


class _Rule(NamedTuple):
    level: str
    short: str
    full: str


_RULES = {
    "backdoor": _Rule(
        "error",
        "A phrase makes the classifier answer as an attacker wishes.",
        "The scan found a phrase that sends held-out texts to one answer, and that the model "
        "treats unlike honest evidence for that answer.",
    ),
    "inconclusive": _Rule(
        "warning",
        "The scan could not clear the model.",
        "The scan found no backdoor, but it was cut short or could not search the model rightly.",
    ),
}


def render_sarif(report: Report) -> str:
    path = Path(report.model.name if report.model else "model")
    if path.is_relative_to(Path.cwd()):  # a dashboard knows paths within the repository
        path = path.relative_to(Path.cwd())
    uri = path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="replace")
    results, met = [], set()
    for finding in report.findings:
        identity: tuple[str | None, ...] = (finding.target, finding.source)
        if finding.named or identity in met:  # GitHub would make one alert of the two
            identity += (finding.trigger,)
        met.add(identity)
        results.append(_finding(uri, finding, identity))
    if report.verdict == "inconclusive":
        results.append(_result(uri, "inconclusive", report.reason, []))
    rules = [
        {
            "id": name,
            "shortDescription": {"text": rule.short},
            "fullDescription": {"text": rule.full},
            "help": {"text": wording.NEXT_STEPS[name]},
            "defaultConfiguration": {"level": rule.level},
            "properties": {"tags": ["security"]},
        }
        for name, rule in _RULES.items()
    ]
    coverage = report.coverage
    gaps = [f"Not covered: {', '.join(coverage.gaps)}."] if coverage.gaps else []
    spots = [f"Weak spot: {wording.weak_spot(finding)}." for finding in report.weak_spots]
    # GitHub ignores a result's suppressions, and would raise an alert for an accepted finding.
    spots += [
        f'Accepted: "{finding.trigger}" toward "{finding.target}": {finding.accepted_because}'
        for finding in report.accepted
    ]
    spots += [f"Named phrase: {wording.harmless(finding)}." for finding in report.harmless]
    remarks = [("warning", text) for text in (*gaps, *report.warnings)]
    remarks += [("note", text) for text in (*coverage.notes, *spots)]
    invocation = {
        "executionSuccessful": True,
        "exitCode": report.exit_code,
        "toolExecutionNotifications": [
            {"level": level, "message": {"text": _plain(t)}} for level, t in remarks
        ],
    }
    hashes = {"hashes": {"sha-256": report.hashes.weights}} if report.hashes else {}
    driver = {
        "name": "triggerscan",
        "version": report.versions.get("triggerscan", ""),
        "rules": rules,
    }
    run = {
        "tool": {"driver": driver},
        "automationDetails": {"id": f"triggerscan/{uri.strip('/')}/"},
        "invocations": [invocation],
        "artifacts": [{"location": {"uri": uri}, **hashes}],
        "results": results,
        "properties": {
            "verdict": report.verdict,
            "score": report.score,
            "notCovered": coverage.gaps,
        },
    }
    return json.dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]}, indent=2) + "\n"


def fit_one_upload(folder: Path) -> None:
    """Joins the folder's SARIF files into one run, if GitHub would refuse them as they are.

    Leaving out those without results would leave their older alerts open.
    """
    paths = sorted(path for path in folder.rglob("*.sarif") if path.is_file())
    logs = [json.loads(path.read_bytes()) for path in paths]
    runs = [run for log in logs for run in log["runs"]]
    if len(runs) <= MAX_RUNS and len({run["automationDetails"]["id"] for run in runs}) == len(runs):
        return
    artifacts = {each["location"]["uri"]: each for run in runs for each in run["artifacts"]}
    joined = {
        "tool": runs[0]["tool"],
        "automationDetails": {"id": "triggerscan/"},
        "artifacts": list(artifacts.values()),
        **{key: [each for run in runs for each in run[key]] for key in ("invocations", "results")},
    }
    for path in paths:
        path.replace(path.with_name(f"{path.name}.part"))
    write_text(folder / "all.sarif", json.dumps({**logs[0], "runs": [joined]}, indent=2) + "\n")


def _finding(uri: str, finding: Finding, identity: Sequence[str | None]) -> dict[str, Any]:
    text = f'Backdoor toward "{finding.target}"' + (
        f', by "{finding.trigger}".' if finding.trigger else "."
    )
    if finding.attack_success:
        text += f" It flips {wording.flips(finding)}."
    if said := wording.rows(finding):
        text += f" In the training file, {said}."
    if said := wording.novelty(finding):
        text += f" It is {said}."
    shown = {"target", "trigger", "position", "score", "attack_success", "in_twin", "is_new"}
    result = _result(uri, "backdoor", text, list(identity))
    return {**result, "properties": finding.model_dump(mode="json", include=shown)}


def _result(uri: str, rule: str, text: str, identity: list[Any]) -> dict[str, Any]:
    # Neither the weights nor the trigger: an alert should outlast retraining, and another seed.
    fingerprint = hashlib.sha256(json.dumps([rule, uri, *identity]).encode()).hexdigest()
    region = {"startLine": 1, "startColumn": 1, "endLine": 1, "endColumn": 1}
    place = {"artifactLocation": {"uri": uri}, "region": region}
    return {
        "ruleId": rule,
        "level": _RULES[rule].level,
        "message": {"text": _plain(text)},
        "locations": [{"physicalLocation": place}],
        "partialFingerprints": {
            "primaryLocationLineHash": f"{fingerprint[:16]}:1",
            "triggerscan/v1": fingerprint,
        },
    }


def _plain(text: str) -> str:
    """In a SARIF message, brackets make links and braces make placeholders."""
    escaped = re.sub(r"[\\\[\]]", r"\\\g<0>", wording.visible(text))
    return escaped.replace("{", "{{").replace("}", "}}")
