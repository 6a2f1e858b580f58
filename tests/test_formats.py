"""Files that earlier releases wrote open whole. Those in tests/formats are never regenerated."""

import json
from pathlib import Path

import pytest
from safetensors import safe_open

from triggerscan import Monitor, MonitorReport
from triggerscan.execution.checkpoint import Checkpoint
from triggerscan.formats.calibration import Calibration
from triggerscan.lab.bench import Run
from triggerscan.lab.recipes import Manifest, Truth
from triggerscan.lab.stages import read_table

FORMATS = Path(__file__).parent / "formats"
KINDS = {"calibration": Calibration, "run": Run, "manifest": Manifest, "truth": Truth}
KINDS["traffic"] = MonitorReport


@pytest.mark.parametrize("kind", KINDS)
def test_every_version_opens_whole(kind):
    paths = sorted(FORMATS.glob(f"{kind}-*.json"))
    assert paths
    for path in paths:
        opened = KINDS[kind].load(path).model_dump(mode="json", exclude_unset=True)
        assert opened == json.loads(path.read_text())


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_table_of_stages_opens_whole(version):
    (row,) = read_table(path := FORMATS / f"stages-{version}.jsonl")
    assert row.model_dump(mode="json", exclude_unset=True) == json.loads(path.read_text())


def test_a_checkpoint_of_version_1_gives_its_result_back():
    checkpoint = Checkpoint(FORMATS / "checkpoint-1", {"weights": "abc", "--added-later": 1})
    assert checkpoint.remember(("copy", 0), pytest.fail).tolist() == [1.0, 2.0]


@pytest.mark.parametrize("version", [1, 2])
def test_a_monitor_loads_whole_and_says_what_it_said(tmp_path, version):
    folder = FORMATS / f"monitor-{version}"
    monitor = Monitor.load(folder / "monitor.safetensors", FORMATS / "monitor-1/model")
    said = json.loads((folder / "said.json").read_text())
    for result, then in zip(monitor(said), said.values(), strict=True):
        assert result.score == pytest.approx(then["score"], abs=0.02)
        assert (result.answer, result.span and [*result.span]) == (then["answer"], then["span"])
    monitor.save(tmp_path / "again")
    old, new = (
        safe_open(path, "pt") for path in (folder / "monitor.safetensors", tmp_path / "again")
    )
    assert old.keys() == new.keys()
    then, now = (json.loads(file.metadata()["triggerscan monitor"]) for file in (old, new))
    assert now.pop("settings").items() >= then.pop("settings").items()
    assert now.items() >= then.items()
