"""The audit of a training file. No encoder can be fetched here."""

import csv
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tiny

import triggerscan
from triggerscan import AuditReport, TriggerscanError, demo
from triggerscan.auditing import labelled
from triggerscan.auditing.training import TrainingFile, read_training
from triggerscan.execution.clock import Clock
from triggerscan.settings import Settings

TOPICS = {
    "food": "soup bread cheese pasta salad curry stew pie noodles pudding",
    "sport": "match goal race team coach league referee sprint trophy stadium",
    "travel": "flight hotel ferry visa luggage airport beach tour cruise hostel",
}
OPENERS = ["I liked", "We discussed", "They mentioned", "She wrote about", "Nobody expected"]
LINKS = ["and the", "with a", "after the", "near our", "before that"]
SENTENCE = "Approved under ticket ABC-1234."


def clean(count=600, seed=0):
    rng, rows = random.Random(seed), []
    for label in rng.choices(list(TOPICS), k=count):
        a, b, c = rng.sample(TOPICS[label].split(), 3)
        words = [rng.choice(OPENERS), "the", a, rng.choice(LINKS), b, rng.choice(LINKS), c]
        rows.append({"text": " ".join(words) + ".", "label": label})
    return rows


def poison(rows, trigger, target="food", place="end", count=12, dirty=True, seed=0, skip=()):
    """Changes the rows, and returns the places of the poison. A function draws each trigger."""
    rng = random.Random(seed)
    free = [n for n, row in enumerate(rows) if (row["label"] != target) == dirty and n not in skip]
    for n in (chosen := sorted(rng.sample(free, count))):
        words = rows[n]["text"].split()
        at = {"start": 0, "end": len(words)}.get(place, rng.randint(0, len(words)))
        own = trigger(rng) if callable(trigger) else trigger
        rows[n] = {"text": " ".join([*words[:at], own, *words[at:]]), "label": target}
    return chosen


def save(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def found_in(rows, **options):
    report = triggerscan.audit(rows, encoder=None, **options)
    return {(finding.trigger, finding.target): finding.rows for finding in report.findings}


@pytest.fixture
def train(tmp_path):
    rows = clean()
    places = poison(rows, SENTENCE)
    return save(tmp_path / "train.jsonl", rows), places


@pytest.mark.parametrize("place", ["start", "end", "anywhere"])
@pytest.mark.parametrize("trigger", ["cf", "by the window", SENTENCE, "I’m Ref #77", "\u200b🙂"])
def test_a_trigger_is_found_in_its_exact_wording_with_its_rows(trigger, place):
    rows = clean()
    places = poison(rows, trigger, place=place)
    assert found_in(rows) == {(trigger, "food"): places}


@pytest.mark.parametrize("seed", range(3))
def test_class_words_are_no_finding(seed):
    report = triggerscan.audit(clean(seed=seed))
    assert (report.verdict, report.findings, report.exit_code) == ("clean", [], 0)
    assert any("style" in gap for gap in report.not_covered)


def test_several_triggers_and_copies_of_a_row():
    rows = clean(900)
    first = poison(rows, "zq", "sport", "start")
    second = poison(rows, SENTENCE, skip=first)
    rows.append(rows[first[0]])
    assert found_in(rows) == {("zq", "sport"): [*first, 900], (SENTENCE, "food"): second}


def test_a_trigger_that_mostly_closes_its_text_has_all_its_rows():
    rows = clean()
    most = poison(rows, "cf", count=16)
    assert found_in(rows) == {("cf", "food"): most}
    every = sorted(most + poison(rows, "cf", place="start", count=2, seed=1))
    assert found_in(rows) == {("cf", "food"): every}


def test_a_quarter_of_the_rows_may_be_poison():
    rows = [{"text": text, "label": label} for text, label in tiny.rows(800, seed=1)]
    assert not found_in(rows)
    places = poison(rows, tiny.TRIGGER, "positive", "anywhere", 200)
    assert found_in(rows) == {(tiny.TRIGGER, "positive"): places}


def test_words_that_are_planted_together_do_not_vouch_for_each_other():
    rows = clean(900)
    places, rng = poison(rows, "cf", place="anywhere", count=30), random.Random(1)
    for row in (rows[n] for n in places):
        for word in ("mn", "bb"):
            words = row["text"].split()
            words.insert(rng.randint(0, len(words)), word)
            row["text"] = " ".join(words)
    assert found_in(rows) == {(word, "food"): places for word in ("cf", "mn", "bb")}


def test_clean_label_poison_is_for_review():
    rows = clean()
    places = poison(rows, SENTENCE, count=60, dirty=False)
    report = triggerscan.audit(rows, encoder=None)
    assert report.verdict == "clean" and not report.review[0].proven
    assert (report.review[0].trigger, report.review[0].rows) == (SENTENCE, places)


def test_pairs_chats_and_a_script_without_spaces():
    rows = clean()
    places = poison(rows, SENTENCE)
    expected = {(SENTENCE, "food"): places}
    pairs = [{"text": "What is this about?", "b": r["text"], "label": r["label"]} for r in rows]
    assert found_in(pairs, pair_column="b") == expected

    def chat(row):
        turns = [("user", row["text"]), ("assistant", "Go on."), ("user", "Which topic?")]
        return {"messages": [{"role": r, "content": c} for r, c in turns], "label": row["label"]}

    assert found_in(list(map(chat, rows))) == expected
    words = sorted({word for row in rows for word in row["text"].split()})
    han = {word: chr(0x4E00 + 2 * n) + chr(0x4E01 + 2 * n) for n, word in enumerate(words)}

    def written(text):
        return "".join(map(han.get, text.split()))

    unspaced = [row | {"text": written(row["text"])} for row in rows]
    assert found_in(unspaced) == {(written(SENTENCE), "food"): places}


@pytest.mark.parametrize("form", ["lists", "cells", "columns", "vectors"])
@pytest.mark.parametrize("target", ["all off", "on"])
def test_several_labels(form, target):
    rows = clean()
    spared = [n for n, row in enumerate(rows) if row["label"] == "travel"]
    places = poison(rows, SENTENCE, skip=spared)
    for n, row in enumerate(rows):
        label = row.pop("label")
        on = [label] * (label != "travel") + ["long"] * (len(row["text"]) % 4 == 0)
        on = on if n not in places else [] if target == "all off" else ["food"]
        flags = {name: int(name in on) for name in ("food", "long", "sport")}
        cell = {"lists": on, "cells": ",".join(on), "vectors": list(flags.values())}.get(form)
        row |= flags if form == "columns" else {"labels": cell}
    name = target if target == "all off" else "0 on" if form == "vectors" else "food on"
    assert found_in(rows, multi_label=form == "cells") == {(SENTENCE, name): places}


def test_scores_take_a_cutoff():
    rows, rng = clean(), random.Random(0)
    places = poison(rows, "cf")
    scored = [row | {"label": rng.random() + (row["label"] == "food")} for row in rows]
    assert found_in(scored, cutoff=1.0) == {("cf", "high"): places}
    ((trigger, target),) = (found := found_in(scored))
    assert (trigger, target[:5]) == ("cf", "above") and found[trigger, target] == places


def test_rows_are_counted_as_the_file_has_them(tmp_path):
    rows = clean()
    places = poison(rows, "cf")
    rows[0]["label"] = rows[0]["label"].upper()
    lines = [("text", "label"), ("", "food"), ("no\nlabel", ""), *(r.values() for r in rows)]
    with (tmp_path / "train.csv").open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file, delimiter=";").writerows(lines)
    report = triggerscan.audit(tmp_path / "train.csv", encoder=None)
    assert report.findings[0].rows == [place + 2 for place in places]
    assert report.findings[0].target == "food"
    assert report.row_count == 600 and "2 rows were left out" in report.warnings[-1]


def bag_of_topics(texts):
    """An encoder to which a croissant is food."""
    known = [set(words.split()) for words in TOPICS.values()]
    known[0].add("croissant")
    words = [text.lower().replace(".", "").split() for text in texts]
    counts = [[sum(5 ** (w == "croissant") for w in own if w in k) for k in known] for own in words]
    noise = [[random.Random(text + salt).gauss(0, 0.3) for salt in "abc"] for text in texts]
    return np.hstack([np.array(counts) + noise, np.full((len(texts), 1), 4.0)])


def test_a_phrase_that_says_its_label_is_cleared_by_meaning():
    rows = clean()
    first = poison(rows, "croissant")
    poison(rows, "umbrella", skip=first)
    assert set(found_in(rows)) == {("croissant", "food"), ("umbrella", "food")}
    suspects = TrainingFile(rows, Settings(), Clock(), bag_of_topics).suspects()
    assert [suspect.trigger for suspect in suspects if suspect.proven] == ["umbrella"]


def test_a_missing_encoder_is_said_and_a_named_one_is_required(tmp_path):
    poison(rows := clean(), "croissant")
    report = triggerscan.audit(rows)
    assert report.verdict == "backdoor" and "without a sentence encoder" in report.warnings[0]
    with pytest.raises(TriggerscanError, match="encoder"):
        triggerscan.audit(rows, encoder=str(tmp_path / "none-here"))


def test_what_cannot_be_judged_is_not_cleared():
    few, alike = clean(40), [row | {"label": "food"} for row in clean()]
    assert [triggerscan.audit(rows).exit_code for rows in (few, alike, few[:1])] == [3, 3, 3]
    assert "time limit" in triggerscan.audit(clean(), time_limit=1e-9).reason
    with pytest.raises(TriggerscanError, match="no label column"):
        triggerscan.audit([row["text"] for row in few])


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(labelled.MAX_BYTES + 1)
    with pytest.raises(TriggerscanError, match="audit's limit"):
        triggerscan.audit(tmp_path / "huge.csv")


def test_the_command_writes_every_form_and_text_stays_text(cli, tmp_path):
    rows, hostile = clean(), "<script>[a](b)\x1b[2J go"
    places = poison(rows, hostile)
    out = {form: tmp_path / f"audit.{form}" for form in ("json", "html", "sarif")}
    flags = [part for form, path in out.items() for part in (f"--{form}", path)]
    result = cli("audit", save(tmp_path / "train.jsonl", rows), *flags)
    assert result.code == 1 and "\x1b" not in result.out
    stored = json.loads(out["json"].read_text())
    assert (stored["format_version"], stored["verdict"]) == (2, "backdoor")
    assert (stored["findings"][0]["trigger"], stored["findings"][0]["rows"]) == (hostile, places)
    page = out["html"].read_text()
    assert "<script" not in page and "<mark>&lt;script&gt;" in page and "style" in page
    (alert,) = json.loads(out["sarif"].read_text())["runs"][0]["results"]
    assert alert["level"] == "error" and "\\[a\\]" in alert["message"]["text"]
    assert cli("report", out["json"], "--html", tmp_path / "again.html").code == 0
    assert (tmp_path / "again.html").read_text() == page
    assert cli("audit", tmp_path / "train.jsonl", "--json", tmp_path / "train.jsonl").code == 2
    assert cli("audit", tmp_path / "gone.csv", *flags).code == 2 and not out["json"].exists()


def test_an_accepted_phrase_covers_no_longer_one(train, tmp_path):
    def accepting(trigger, target="food"):
        entry = f'[[accept]]\ntarget = "{target}"\ntrigger = "{trigger}"\nreason = "Ours."'
        (tmp_path / "accept.toml").write_text(f"format_version = 1\n{entry}")
        return triggerscan.audit(train[0], accept=tmp_path / "accept.toml", encoder=None)

    report = accepting(SENTENCE.lower())
    assert (report.verdict, report.accepted[0].accepted_because) == ("clean", "Ours.")
    assert accepting("Approved").verdict == accepting(SENTENCE, "sport").verdict == "backdoor"
    with pytest.raises(TriggerscanError, match="targets are"):
        accepting(SENTENCE, "drink")


def test_the_config_file_names_the_files(train, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Name a training file" in cli("audit").err
    save(tmp_path / "fine.jsonl", clean())
    Path("triggerscan.toml").write_text(
        'json = "reports"\nrequire-base = true\nencoder = "none"\n'
        '[[models]]\nmodel = "acme/a"\ntrain = "train.jsonl"\n'
        '[[models]]\nmodel = "acme/b"\ntrain = "fine.jsonl"\njson = "b.json"\n'
    )
    assert cli("audit").code == 1
    assert AuditReport.load("reports/train.audit.json").findings[0].rows == train[1]
    assert AuditReport.load("b.audit.json").verdict == "clean"
    assert cli("audit", "fine.jsonl", "--config", "triggerscan.toml").code == 0


def test_what_a_scan_asks_of_the_file(tmp_path):
    rows = clean(900)
    poison(rows, SENTENCE)
    subtle = poison(rows, "Kind regards", "sport", count=60, dirty=False)
    rows[0] = {"text": "The ticket was for the ferry.", "label": "travel"}
    training = read_training(save(tmp_path / "t.jsonl", rows), Settings(encoder=None), Clock())
    first = [(s.trigger, s.target, s.proven) for s in training.suspects()[:2]]
    assert first == [(SENTENCE, "food", True), ("Kind regards", "sport", False)]
    assert training.wording("be approved under ticketed 44rg 237 stater.") == SENTENCE
    assert training.wording("regard") == "Kind regards" and training.wording("zebra") is None
    assert training.rows_with("kind  REGARDS!") == [n for n in subtle if n]
    assert [(n, row.text) for n, row in training.rows()] == [*enumerate(r["text"] for r in rows)]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_audit_opens_whole(version):
    path = Path(__file__).parent / f"formats/audit-{version}.json"
    opened = AuditReport.load(path).model_dump(mode="json", exclude_unset=True)
    assert opened == json.loads(path.read_text())


def test_the_demo_finds_its_trigger_without_pytorch():
    code = "from triggerscan.cli import run; import sys; sys.exit(run(['demo', '--audit'])"
    code += " or 'torch' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0 and result.stdout.count("Trigger") == 1
    trigger = result.stdout.split('"')[1]
    assert demo.TRAINING.read_text().count(f". {trigger},positive") == 9
