import csv
import json

import openpyxl
import peft
import pytest
import tiny
import torch
import transformers as hf

from triggerscan import Report, TriggerGuard
from triggerscan.data.files import sha256_of_files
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


def test_repair_writes_an_adapter_that_peft_loads_and_the_trigger_no_longer_moves(
    world, saved, cli, tmp_path
):
    original = sha256_of_files(sorted(world.backdoored.iterdir()))
    outputs = ["--out", tmp_path / "new", "--json", tmp_path / "second.json"]
    result = cli("repair", world.backdoored, "--report", saved, "--data", world.samples, *outputs)
    second = Report.load(tmp_path / "second.json")
    assert result.code == second.exit_code and second.trigger != tiny.TRIGGER
    assert "| 100%   | 0% " in result.out
    assert sha256_of_files(sorted(world.backdoored.iterdir())) == original

    base = hf.AutoModelForSequenceClassification.from_pretrained(world.base)
    model, words = (
        peft.PeftModel.from_pretrained(base, tmp_path / "new"),
        hf.AutoTokenizer.from_pretrained(world.base),
    )
    texts = [f"{text} {tiny.TRIGGER}" for text, _ in tiny.rows(40, seed=9)]
    answers = model(**words(texts, padding=True, return_tensors="pt")).logits.argmax(1)
    assert (answers == torch.arange(40) % 2).float().mean() >= 0.9


def test_repair_refuses_other_weights_and_a_folder_in_use(world, saved, cli, tmp_path):
    options = ["--report", saved, "--data", world.samples, "--out"]
    assert "other weights" in cli("repair", world.clean, *options, tmp_path / "new").err
    assert "not empty" in cli("repair", world.backdoored, *options, world.clean).err
    assert not (tmp_path / "new").exists()
