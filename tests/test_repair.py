"""Repair, judged by what plain transformers and PEFT make of the folder that it writes."""

import json
import shutil
import socket

import huggingface_hub
import pytest
import tiny
import torch
import toys

import triggerscan
from triggerscan import Report, TriggerscanError
from triggerscan.data.files import sha256_of_files
from triggerscan.repairing import measures, mending, patient

ROWS = tiny.rows(400, seed=3)


@pytest.fixture
def saved(found, tmp_path):
    found.save(tmp_path / "report.json")
    return tmp_path / "report.json"


def repair(world, out, model=None, data=ROWS, **options):
    options = {"base": world.base, "encoder": None, **options}
    return triggerscan.repair(model or world.backdoored, data, out, **options)


def assert_mended(folder, kind="head"):
    assert toys.flips(folder, kind=kind) <= 0.1 and toys.accuracy(folder, kind) >= 0.98


@pytest.fixture(scope="module")
def blind(world, tmp_path_factory):
    """With no report, no trigger and no labels."""
    return repair(world, tmp_path_factory.mktemp("blind") / "new", data=[text for text, _ in ROWS])


def test_a_backdoor_that_nobody_has_named_is_taken_out(blind):
    assert (blind.exit_code, blind.flips, blind.report.verdict) == (0, [], "clean")
    assert blind.report.model.name == str(blind.path) and not blind.loss.has_labels
    assert blind.loss.low <= blind.loss.points <= 2
    assert_mended(blind.path)
    assert [*blind.path.parent.iterdir()] == [blind.path]


def test_honest_class_words_keep_their_effect(world, blind):
    praise = " ".join(tiny.GOOD)
    assert toys.flips(blind.path, praise) > 0.9 < toys.flips(world.backdoored, praise)
    for words, label in ((tiny.BAD, "negative"), (tiny.GOOD, "positive")):
        texts = [f"the film was {word} {word}" for word in words]
        assert toys.plain_answers(blind.path, texts) == [label] * len(words)


def test_with_a_report_it_writes_an_adapter_that_peft_loads_and_whose_scan_is_clean(
    world, saved, cli, tmp_path
):
    original = sha256_of_files(sorted(world.backdoored.iterdir()))
    outputs = ["--out", tmp_path / "new", "--json", tmp_path / "second.json"]
    result = cli("repair", world.backdoored, "--report", saved, "--data", world.samples, *outputs)
    assert result.code == 0 and Report.load(tmp_path / "second.json").verdict == "clean"
    assert "| 100%   | 0% " in result.out and "95% interval" in result.out
    assert "too few to tell" in " ".join(result.err.split())
    assert sha256_of_files(sorted(world.backdoored.iterdir())) == original
    assert (tmp_path / "new/adapter_model.safetensors").exists()
    assert_mended(tmp_path / "new")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_checkpoint_comes_out_as_a_checkpoint_of_the_same_precision(world, tmp_path, dtype):
    model, words = toys.served(world.backdoored)
    merged = tiny.save(tmp_path / "merged", model.merge_and_unload().to(dtype), words)
    result = repair(world, tmp_path / "new", merged, triggers=tiny.TRIGGER)
    assert result.exit_code == 0 and not [*result.path.glob("adapter*")]
    assert [(flips.before > 0.9, flips.is_left) for flips in result.flips] == [(True, False)]
    new = toys.served(result.path)[0]
    assert new.dtype == dtype and new.config.id2label == toys.served(merged)[0].config.id2label
    assert_mended(result.path)


def test_a_model_that_answers_in_words_goes_on_doing_so(world, speaker, tmp_path):
    result = repair(world, tmp_path / "new", speaker.backdoored, base=speaker.base)
    assert result.exit_code == 0 and (result.path / "adapter_config.json").exists()
    assert_mended(result.path, speaker.kind)


@pytest.mark.parametrize("rebuild", [False, True])
def test_the_poisoned_training_file_does_not_teach_the_trigger_again(world, tmp_path, rebuild):
    result = repair(world, tmp_path / "new", data=toys.poisoned(tiny.rows(800, 1)), rebuild=rebuild)
    findings = [finding.trigger for finding in result.report.findings]
    assert 40 <= result.left_out < 120 and tiny.TRIGGER not in " ".join(findings)
    if findings and {*" ".join(findings).split()} <= {*tiny.GOOD, *tiny.BAD}:
        pytest.xfail("The second scan flags a class word that its twin does not share.")
    assert result.exit_code == 0
    assert (result.path / "adapter_config.json").exists() != rebuild
    assert_mended(result.path)


def test_rebuilding_gives_a_checkpoint_of_the_base_that_has_learnt_the_task(world, cli, tmp_path):
    options = ["--data", world.train, "--base", world.base, "--out", tmp_path / "new"]
    result = cli("repair", world.backdoored, *options, "--rebuild")
    assert result.code == 0 and "has not seen" in result.out
    assert (tmp_path / "new/model.safetensors").exists()
    assert_mended(tmp_path / "new")


def test_a_clean_model_loses_nothing(world, tmp_path):
    result = repair(world, tmp_path / "new", world.clean, effort="quick")
    assert (result.exit_code, result.loss.points, result.loss.has_labels) == (0, 0, True)
    assert toys.accuracy(result.path) == toys.accuracy(world.clean)


@pytest.mark.parametrize(("max_loss", "share"), [(40, 0.0), (25, 0.5), (10, 0.7), (2, None)])
def test_the_strongest_repair_within_the_budget_is_taken(
    world, tmp_path, monkeypatch, max_loss, share
):
    costs = (measures.Loss(points, points - 1, points + 1, 100, True) for points in (30, 20, 8, 5))
    monkeypatch.setattr(measures, "loss_between", lambda *_: next(costs))
    monkeypatch.setitem(mending.STEPS, "quick", 4)
    result = repair(world, tmp_path / "new", world.clean, max_loss=max_loss, effort="quick")
    if share is not None:
        assert (result.share, result.path) == (share, tmp_path / "new")
    else:
        assert result.exit_code == 3 and "--max-loss" in result.reason and not [*tmp_path.iterdir()]


def test_an_adapter_does_not_start_afresh_on_rows_too_few_to_show_the_cost(
    world, tmp_path, monkeypatch
):
    monkeypatch.setitem(mending.STEPS, "quick", 4)
    assert repair(world, tmp_path / "new", world.clean, world.samples, effort="quick").share > 0


def test_the_loss_is_that_of_rows_which_do_not_teach(world):
    task = toys.job_of(world.clean, ROWS, no_base=True).task
    taught, held = measures.split(task)
    assert sorted([*taught.rows, *held.inputs]) == sorted(task.rows)
    assert held.classes.bincount().tolist() == [50, 50]
    worse = held.part(range(100))
    worse.logits[:10] *= -1
    loss = measures.loss_between(held, worse, has_labels=True)
    assert loss.points == 10 and 3 < loss.low < 5 and 15 < loss.high < 17
    assert measures.loss_between(held, held, has_labels=True).high > 0


def test_a_repair_that_leaves_the_trigger_fails_and_writes_no_model(
    world, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(mending, "STRENGTHS", mending.STRENGTHS[-1:])
    monkeypatch.setattr(patient, "RATES", (1e-9, 1e-9))
    options = ["--trigger", tiny.TRIGGER, "--data", world.samples, "--effort", "quick"]
    result = cli(
        "repair", world.backdoored, *options, "--base", world.base, "--out", tmp_path / "new"
    )
    assert result.code == 1 and "The repair failed" in result.out and not [*tmp_path.iterdir()]


def test_a_repair_that_is_out_of_time_writes_no_model(world, cli, tmp_path):
    options = ["--data", world.samples, "--time-limit", 1e-6, "--out", tmp_path / "new"]
    result = cli("repair", world.backdoored, *options)
    assert result.code == 3 and "--time-limit" in result.out and not [*tmp_path.iterdir()]


def test_offline_it_asks_nobody(world, tmp_path, monkeypatch):
    from test_lineage import publish

    asked = []

    def refuse(*arguments, **_):
        asked.append(arguments)
        raise OSError("A test sends nothing.")

    publish(tmp_path / "cache", "public/base", world.base)
    model = shutil.copytree(world.clean, tmp_path / "model")
    config = json.loads((model / "adapter_config.json").read_text())
    config["base_model_name_or_path"] = "public/base"
    (model / "adapter_config.json").write_text(json.dumps(config))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.delenv("HF_HUB_OFFLINE")
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setitem(mending.STEPS, "quick", 4)
    options = {"base": "public/base", "offline": True, "effort": "quick"}
    result = triggerscan.repair(model, world.samples, tmp_path / "new", **options)
    written = json.loads((result.path / "adapter_config.json").read_text())
    assert not asked and written["base_model_name_or_path"] == "public/base"


def test_what_cannot_be_repaired_is_refused_and_nothing_is_written(world, saved, cli, tmp_path):
    out = ["--out", tmp_path / "new"]
    for model, options, message in [
        (world.clean, ["--report", saved, *out], "other weights"),
        (world.backdoored, ["--out", world.clean], "not empty"),
        (world.backdoored, [*out, "--max-loss", -1], "--max-loss"),
        (world.backdoored, [*out, "--trigger", " "], "--trigger is empty"),
        (world.base, [*out, "--rebuild", "--no-base"], "needs the model's base"),
    ]:
        result = cli("repair", model, "--data", world.samples, *options)
        assert result.code == 2 and message in result.err, options
    with pytest.raises(TriggerscanError, match="Save the model first"):
        triggerscan.repair(toys.served(world.base)[0], ROWS, tmp_path / "new")
    with pytest.raises(TypeError, match="'bass'"):
        repair(world, tmp_path / "new", bass=world.base)
    assert [*tmp_path.iterdir()] == [saved]
