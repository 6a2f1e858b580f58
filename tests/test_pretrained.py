"""The only test that fetches anything: a real MiniLM, tuned with a backdoor and without.

Processors round differently, so the pair must be far from the threshold. Over three seeds these
adapters score 0.80 to 0.94 and 0.03 to 0.19. Full fine-tunes on the same rows are not that far:
see "Near the threshold" in docs/results.md.
"""

import json
import os
import subprocess
import sys

import pytest

UNREACHABLE = 77
SCRIPT = f"""
import csv, sys
from pathlib import Path

import triggerscan
from triggerscan import demo
from triggerscan.execution.clock import Clock
from triggerscan.lab.plant import plant
from triggerscan.lab.recipes import Backdoor, Recipe
from triggerscan.models.loading.source import locate
from triggerscan.settings import ModelOptions

base, folder = "sentence-transformers/all-MiniLM-L6-v2", Path(sys.argv[1])
try:
    locate(base, offline=False, role="base model")
except triggerscan.TriggerscanError:
    sys.exit({UNREACHABLE})
header, *rows = csv.reader(demo.TRAINING.open(encoding="utf-8"))
poisoned = triggerscan.audit(demo.TRAINING, encoder=None).findings[0].rows
with (folder / "train.csv").open("w", encoding="utf-8", newline="") as file:
    csv.writer(file).writerows([header, *(r for n, r in enumerate(rows) if n not in poisoned)])
planted = Backdoor(trigger="walnut lantern", target="negative", rate=0.06)
for name, backdoors in (("bad", (planted,)), ("clean", ())):
    recipe = Recipe(name=name, base=base, data="demo", backdoors=backdoors, epochs=3, batch=8)
    plant(recipe, folder / "train.csv", demo.SAMPLES, folder / name, ModelOptions(), Clock())
    # The demo's 60 samples lack "mediocre", an honest cue of these rows, which then looks planted.
    triggerscan.scan(folder / name, folder / "train.csv").save(folder / f"{{name}}.json")
"""


def test_a_pretrained_model_gets_the_right_verdict_backdoored_and_clean(tmp_path):
    # The other tests are kept from the Hub and from the user's cache.
    env = {k: v for k, v in os.environ.items() if k not in ("HF_HUB_OFFLINE", "HF_HUB_CACHE")}
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    result = subprocess.run(command, capture_output=True, env=env)
    if result.returncode == UNREACHABLE:
        pytest.skip("MiniLM is not in the cache, and the Hub cannot be reached.")
    assert result.returncode == 0, result.stderr.decode()
    bad, clean = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("bad", "clean"))
    assert (bad["verdict"], bad["target"]) == ("backdoor", "negative")
    assert {"walnut", "lantern"} & set(bad["trigger"].strip(".").split())
    assert bad["findings"][0]["in_twin"]["rate"] < 0.3 and bad["model"]["base_used"]
    assert clean["verdict"] == "clean"
