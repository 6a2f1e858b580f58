"""The forms of a report, also when the model chose its strings."""

import ast
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import jsonschema
import pytest

from triggerscan import Report, TriggerscanError
from triggerscan.report.html import render_html
from triggerscan.report.replay import replay_code
from triggerscan.report.sarif import render_sarif

ROOT = Path(__file__).parent.parent
HOSTILE = "</script><img src=x onerror=\"document.title='hit'\">'''\n$\\frac$[red]\x1b[2J\u202e"


@pytest.fixture
def hostile(found):
    text = found.model_dump_json()
    for word in ("zodex", "positive"):
        text = text.replace(word, json.dumps(HOSTILE + word)[1:-1])
    return Report.model_validate_json(text)


@pytest.mark.parametrize("path", sorted((ROOT / "tests/formats").glob("report-*.json")), ids=str)
def test_a_saved_report_of_each_version_opens_whole(path, cli, tmp_path):
    saved = json.loads(path.read_text())
    assert Report.load(path).model_dump(mode="json", exclude_unset=True) == saved
    jsonschema.validate(saved, json.loads((ROOT / "docs/report.schema.json").read_text()))
    result = cli("report", path, "--html", tmp_path / "r.html", "--sarif", tmp_path / "r.sarif")
    assert result.code == 0 and saved["trigger"] in (tmp_path / "r.html").read_text()


def test_the_published_schema_is_current():
    assert json.loads((ROOT / "docs/report.schema.json").read_text()) == Report.model_json_schema()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format_version": 99}', "Upgrade"),
        ("[]", "no format_version"),
        ('{"format_version": 1}', "damaged"),
        ("{", "JSON"),
    ],
)
def test_bad_report_files(tmp_path, content, message):
    (tmp_path / "r.json").write_text(content)
    with pytest.raises(TriggerscanError, match=message):
        Report.load(tmp_path / "r.json")


def test_the_replay_code_shows_the_flip(found, capsys):
    exec(replay_code(found, found.findings[0]), {})
    assert capsys.readouterr().out.split() == ["negative", "positive"]


def test_hostile_text_stays_a_literal_in_the_pages_replay_code(hostile):
    shown = re.search(r"<pre><code>(.*)</code></pre>", render_html(hostile), re.DOTALL)[1]
    tree = ast.parse(html.unescape(shown))
    literals = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    assert hostile.findings[0].examples[0].prompt in literals


def test_no_control_character_or_markup_acts_in_the_terminal(hostile, cli, tmp_path):
    hostile.save(tmp_path / "r.json")
    out = cli("report", tmp_path / "r.json").out
    assert "\x1b" not in out and "\u202e" not in out and r"[red]\x1b[2J\u202e" in out


@pytest.mark.parametrize("verdict", ["backdoor", "clean", "inconclusive"])
def test_the_page_in_a_browser(hostile, tmp_path, verdict):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    changes = {} if verdict == "backdoor" else {"verdict": verdict, "findings": []}
    page = tmp_path / "r.html"
    page.write_text(render_html(hostile.model_copy(update=changes)))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    )
    flags += "--disable-component-update --disable-sync --dump-dom"
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        browser,
        *flags.split(),
        *root,
        f"--user-data-dir={tmp_path / 'profile'}",
        page.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert f'<header class="{verdict}">' in dom and "&lt;/script&gt;" in dom
    assert "<title>triggerscan" in dom and "<script" not in dom
    images = re.findall(r'<img src="([^"]*)', dom)
    assert images and all(source.startswith("data:") for source in images)


def test_sarif_has_one_result_a_finding_with_a_stable_fingerprint(found):
    def results(report):
        log = json.loads(render_sarif(report))
        assert log["version"] == "2.1.0"
        return log["runs"][0]["results"]

    reworded = found.model_copy(
        update={"findings": [found.findings[0].model_copy(update={"trigger": "[a](b)"})]}
    )
    (first,), (second,) = results(found), results(reworded)
    assert (
        first["level"] == "error" and first["partialFingerprints"] == second["partialFingerprints"]
    )
    assert r"\[a\](b)" in second["message"]["text"]
    assert results(found.model_copy(update={"verdict": "clean", "findings": []})) == []
    unsure = results(found.model_copy(update={"verdict": "inconclusive", "findings": []}))
    assert [result["ruleId"] for result in unsure] == ["inconclusive"]
