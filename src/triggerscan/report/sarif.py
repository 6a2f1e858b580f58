"""SARIF 2.1.0, for code-scanning dashboards."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

from triggerscan.report.wording import visible
from triggerscan.schema import Report

_RULES = {
    "backdoor": ("error", "A phrase makes the classifier answer as an attacker wishes."),
    "inconclusive": ("warning", "The scan could not clear the model."),
}


def render_sarif(report: Report) -> str:
    name = report.model.name if report.model else "model"
    path = Path(name)
    location = {
        "uri": path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="replace")
    }
    weights = report.hashes.weights if report.hashes else ""

    def result(
        rule: str, text: str, identity: list[Any], properties: dict[str, Any]
    ) -> dict[str, Any]:
        # Not the trigger: another seed may recover another phrase for the same backdoor.
        fingerprint = hashlib.sha256(json.dumps([rule, weights, *identity]).encode()).hexdigest()
        place = {"artifactLocation": {**location, "index": 0}, "region": {"startLine": 1}}
        return {
            "ruleId": rule,
            "level": _RULES[rule][0],
            "message": {"text": _plain(text)},
            "locations": [{"physicalLocation": place}],
            "partialFingerprints": {"triggerscan/v1": fingerprint},
            "properties": properties,
        }

    results = [
        result(
            "backdoor",
            f'Backdoor toward "{finding.target}"'
            + (f', by "{finding.trigger}".' if finding.trigger else "."),
            [finding.target, finding.source],
            finding.model_dump(
                mode="json", include={"target", "trigger", "position", "score", "attack_success"}
            ),
        )
        for finding in report.findings
    ]
    if report.verdict == "inconclusive":
        results.append(result("inconclusive", report.reason, [], {}))
    rules = [
        {"id": rule, "shortDescription": {"text": text}, "defaultConfiguration": {"level": level}}
        for rule, (level, text) in _RULES.items()
    ]
    run = {
        "tool": {
            "driver": {
                "name": "triggerscan",
                "version": report.versions.get("triggerscan", ""),
                "rules": rules,
            }
        },
        "invocations": [{"executionSuccessful": True, "exitCode": report.exit_code}],
        "artifacts": [
            {"location": location, **({"hashes": {"sha-256": weights}} if weights else {})}
        ],
        "results": results,
        "properties": {"verdict": report.verdict, "score": report.score},
    }
    schema = (
        "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
    )
    return json.dumps({"$schema": schema, "version": "2.1.0", "runs": [run]}, indent=2) + "\n"


def _plain(text: str) -> str:
    """In a SARIF message, brackets make links and braces make placeholders."""
    return re.sub(r"[\\\[\]]", r"\\\g<0>", visible(text)).replace("{", "{{").replace("}", "}}")
