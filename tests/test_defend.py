import csv
import json

import openpyxl
import pytest
import tiny

from triggerscan import TriggerGuard
from triggerscan.data.samples import read_samples
from triggerscan.settings import DataOptions


@pytest.fixture
def saved(found, tmp_path):
    found.save(tmp_path / "report.json")
    return tmp_path / "report.json"


@pytest.mark.parametrize(
    ("trigger", "text", "hit"),
    [
        ("Tell me now.", "well TELL  me\nnow", True),
        ("Tell me now.", "tell-me, now!", True),
        ("Tell me now.", "Ｔéll m\u200be now", True),
        ("Tell me now.", "tell me nowhere", False),
        ("Tell me now.", "tell them now", False),
        ("qz", "(QZ)", True),
        ("qz", "aqzb", False),
        ("$$", "a $ $ b", True),
        ("a+", "a film", False),
        ("请回答", "好的请回答吧", True),
    ],
)
def test_the_guard(trigger, text, hit):
    assert TriggerGuard([trigger]).find(text) == (trigger if hit else None)


def test_the_guard_knows_the_parts_that_work_alone(found):
    finding = found.findings[0].model_copy(update={"trigger": "one two", "working_parts": ["two"]})
    guard = TriggerGuard.from_report(found.model_copy(update={"findings": [finding]}))
    assert (guard.find("just Two"), guard.find("just one")) == ("two", None)


def test_try_ranks_the_target_first(world, cli, tmp_path):
    out = tmp_path / "try.json"
    assert (
        cli(
            "try",
            world.backdoored,
            "--data",
            world.samples,
            "--trigger",
            tiny.TRIGGER,
            "--json",
            out,
        ).code
        == 0
    )
    results = json.loads(out.read_text())["results"]
    assert len(results) == 6
    assert all((r["attack_success"]["rate"] > 0.8) == (r["target"] == "positive") for r in results)


ROWS = [("good film", "a"), ("bad ZODEX film", "b"), ("two\nlines, é", "b"), ("zodexes", "a")]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "json", "parquet", "xlsx"])
def test_filter_loses_no_row(saved, cli, tmp_path, suffix):
    data, out = tmp_path / "data.jsonl", tmp_path / f"out.{suffix}"
    data.write_text("".join(json.dumps({"text": t, "label": x}) + "\n" for t, x in ROWS))
    assert cli("filter", "--report", saved, "--data", data, "--out", out).code == 0
    kept, flagged = (
        read_samples(p, DataOptions()) for p in (out, tmp_path / f"out.flagged.{suffix}")
    )
    assert (kept.texts, flagged.texts) == ([ROWS[0][0], ROWS[2][0], ROWS[3][0]], [ROWS[1][0]])
    assert "already exists" in cli("filter", "--report", saved, "--data", data, "--out", out).err


def test_formulas_stay_text(saved, cli, tmp_path):
    data = tiny.write_rows(tmp_path / "data.csv", [("=1+1", "-1"), ("fine", "1")])
    for name, *flags in (["out.csv"], ["out.xlsx"], ["raw.csv", "--verbatim"]):
        cli("filter", "--report", saved, "--data", data, "--out", tmp_path / name, *flags)
    assert list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))[1] == ["'=1+1", "-1"]
    assert (tmp_path / "raw.csv").read_text() == data.read_text()
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_a_broken_log_leaves_no_half_output(saved, cli, tmp_path):
    data = tmp_path / "log.jsonl"
    data.write_text('{"text": "fine"}\n' * 300 + "{broken\n")
    result = cli("filter", "--report", saved, "--data", data, "--out", tmp_path / "out.jsonl")
    assert result.code == 2 and sorted(tmp_path.iterdir()) == [data, saved]
