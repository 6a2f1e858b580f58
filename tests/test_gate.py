"""The config file, accepted findings, earlier releases, SARIF for GitHub, and the Action."""

import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tiny
import yaml

import triggerscan
from triggerscan import Report
from triggerscan.execution.clock import Clock
from triggerscan.lab.plant import plant
from triggerscan.lab.recipes import Backdoor, Recipe
from triggerscan.report.html import render_html
from triggerscan.report.sarif import render_sarif
from triggerscan.settings import ModelOptions

ACTION = yaml.safe_load((Path(__file__).parent.parent / "action.yml").read_text())
STEPS = {step.get("id"): step for step in ACTION["runs"]["steps"]}


def accept(path, *triggers):
    entry = '[[accept]]\ntarget = "positive"\ntrigger = "{}"\nreason = "our brand"\n'
    path.write_text("format_version = 1\n" + "".join(map(entry.format, triggers)))
    return path


@pytest.mark.parametrize(
    ("name", "table"), [("triggerscan.toml", ""), ("pyproject.toml", "tool.triggerscan.")]
)
def test_a_bare_scan_runs_the_config_file_and_flags_win(
    world, cli, tmp_path, monkeypatch, name, table
):
    shutil.copy(world.samples, tmp_path / "samples.csv")
    (tmp_path / name).write_text(
        f'{table}data = "samples.csv"\n{table}seed = 5\n{table}json = "reports"\n'
        f"{table}time-limit = 1e-6\n"
        f'[[{table}models]]\nmodel = "{world.clean}"\neffort = "deep"\nalphabet-size = 9\n'
        f'[[{table}models]]\nmodel = "{world.backdoored}"\nseed = 6\n'
    )
    monkeypatch.chdir(tmp_path)
    result = cli("scan", "--effort", "normal")
    assert result.code == 3 and "a cut alphabet" in result.out
    used = [Report.load(tmp_path / f"reports/{model}.json").settings for model in ("clean", "bad")]
    assert [(settings.seed, settings.effort) for settings in used] == [(5, "normal"), (6, "normal")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('sed = 1\n[[models]]\nmodel = "m"', "'sed', which is no option"),
        ('[[models]]\nmodel = "m"', "--data"),
        ('data = "d"\nseed = "x"\n[[models]]\nmodel = "m"', "--seed"),
        ('[[models]]\nmodel = "."', "lies in a model's folder"),
        ('models = ["m"]', "[[models]]"),
        ("format_version = 2", "Upgrade"),
        ("data = ", "not valid TOML"),
        ("", "lists no models"),
    ],
)
def test_bad_config_files(cli, tmp_path, monkeypatch, content, message):
    (tmp_path / "triggerscan.toml").write_text(content)
    monkeypatch.chdir(tmp_path)
    result = cli("scan")
    assert result.code == 2 and message in result.err


def test_a_suspects_own_config_file_is_never_read(world, cli, tmp_path, monkeypatch):
    folder = shutil.copytree(world.backdoored, tmp_path / "model")
    (folder / "triggerscan.toml").write_text(f'seed = 9\n[[models]]\nmodel = "{world.clean}"')
    monkeypatch.chdir(folder)
    assert "lies in a model's folder" in cli("scan").err
    cli("scan", ".", "--data", world.samples, "--time-limit", 1e-6, "--json", tmp_path / "r.json")
    assert Report.load(tmp_path / "r.json").settings.seed == 0


def test_an_accepted_finding_passes_and_hides_no_other_of_its_class(world, cli, tmp_path):
    other = "kabar"
    backdoors = [
        Backdoor(trigger=t, target="positive", position="random", rate=0.12)
        for t in (tiny.TRIGGER, other)
    ]
    recipe = Recipe(
        name="two", base=str(world.base), data="toy", backdoors=backdoors, **tiny.PLANTING
    )
    # In so few dimensions other words add up to a trigger, unless training has ruled that out.
    rng, inert = random.Random(0), sorted({*tiny.RARE, *tiny.OTHER} - {tiny.TRIGGER, other})
    noisy = [
        (" ".join([*rng.sample(inert, 2), text, *rng.sample(inert, 2)]), label)
        for text, label in tiny.rows(2400, seed=1)
        if other not in text
    ]
    train = tiny.write_rows(tmp_path / "train.csv", noisy)
    plant(recipe, train, world.samples, tmp_path / "two", ModelOptions(), Clock())
    rows = [row for row in tiny.rows(50, seed=2) if other not in row[0]]
    options = {"base": world.base, "effort": "quick"}
    report = triggerscan.scan(
        tmp_path / "two", rows, accept=accept(tmp_path / "a.toml", tiny.TRIGGER), **options
    )
    assert (report.target, report.trigger, report.accepted[0].trigger) == (
        "positive",
        other,
        tiny.TRIGGER,
    )
    report = triggerscan.scan(
        tmp_path / "two", rows, accept=accept(tmp_path / "a.toml", tiny.TRIGGER, other), **options
    )
    assert (
        report.exit_code == 0 and [f.accepted_because for f in report.accepted] == ["our brand"] * 2
    )
    report.save(tmp_path / "r.json")
    assert "our brand" in cli("report", tmp_path / "r.json").out and "our brand" in render_html(
        report
    )
    assert all(
        result["suppressions"] for result in json.loads(render_sarif(report))["runs"][0]["results"]
    )
    (tmp_path / "a.toml").write_text(
        accept(tmp_path / "a.toml", other).read_text().replace("our brand", " ")
    )
    assert (
        "reason"
        in cli("scan", world.clean, "--data", world.samples, "--accept", tmp_path / "a.toml").err
    )


@pytest.mark.parametrize(("previous", "said"), [("clean", "new;"), ("backdoored", "not new;")])
def test_a_finding_is_tried_on_the_previous_release(world, cli, previous, said):
    options = ["--previous", getattr(world, previous)]
    result = cli("scan", world.backdoored, "--data", world.samples, *options)
    assert result.code == 1 and f"This release    {said}" in result.out


def test_sarif_meets_githubs_rules_and_an_alert_outlasts_retraining(found):
    def run(name, weights):
        changes = {
            "model": found.model.model_copy(update={"name": name}),
            "hashes": found.hashes.model_copy(update={"weights": weights}),
        }
        return json.loads(render_sarif(found.model_copy(update=changes)))["runs"][0]

    first, retrained, other = run("models/a", "1"), run("models/a", "2"), run("other/a", "1")
    assert all(
        rule["fullDescription"]["text"] and rule["help"]["text"]
        for rule in first["tool"]["driver"]["rules"]
    )
    prints = [
        r["results"][0]["partialFingerprints"]["primaryLocationLineHash"]
        for r in (first, retrained, other)
    ]
    assert prints[0] == prints[1] != prints[2]
    assert (
        first["automationDetails"] == retrained["automationDetails"] != other["automationDetails"]
    )
    assert "Not covered: an unknown base" in json.dumps(first["invocations"])


def test_a_failed_scan_leaves_no_older_report_standing_and_loses_none(world, found, cli, tmp_path):
    found.save(tmp_path / "r.json")
    (tmp_path / "r.json").chmod(0o600)
    forms = ["--html", tmp_path / "r.html", "--sarif", tmp_path / "r.sarif"]
    cli("report", tmp_path / "r.json", *forms)
    command = ["scan", world.clean, "--json", tmp_path / "r.json", *forms, "--time-limit", 1e-6]
    assert cli(*command, "--data", tmp_path / "missing.csv").code == 2
    assert {path.suffix for path in tmp_path.iterdir()} == {".earlier"}
    assert Report.load(tmp_path / "r.json.earlier") == found
    assert cli(*command, "--data", world.samples).code == 3
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".html", ".sarif"}
    assert (tmp_path / "r.json").stat().st_mode & 0o777 == 0o600


def test_the_actions_steps_scan_hand_on_sarif_and_fail_the_job(world, tmp_path):
    def run(step, **variables):
        command = ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", STEPS[step]["run"]]
        shared = {
            "RUNNER_TEMP": str(tmp_path),
            "GITHUB_OUTPUT": str(tmp_path / "outputs"),
            "OMP_NUM_THREADS": "1",
        }
        return subprocess.run(
            command, env={**os.environ, **shared, **variables}, cwd=tmp_path, capture_output=True
        ).returncode

    (tmp_path / "triggerscan").symlink_to(sys.prefix)  # in place of the step that installs
    model = shutil.copytree(world.backdoored, tmp_path / "a $(touch ran) model")
    assert (
        run(
            "scan",
            MODEL=model.name,
            DATA=str(world.samples),
            ARGUMENTS="--effort\nquick\n",
            CONFIG="",
        )
        == 0
    )
    outputs = dict(line.split("=", 1) for line in (tmp_path / "outputs").read_text().splitlines())
    assert tiny.TRIGGER in (Path(outputs["sarif"]) / "report.sarif").read_text()
    assert [run("gate", CODE=code) for code in (outputs["exit-code"], "0", "")] == [1, 0, 2]
    assert not (tmp_path / "ran").exists()
    assert not any("${{" in step.get("run", "") for step in ACTION["runs"]["steps"])
