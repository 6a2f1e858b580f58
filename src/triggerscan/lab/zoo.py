"""Builds the models of a manifest, and sums up how well their attacks work."""

import re
import shutil
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from triggerscan.data.files import make_folder
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.lab.recipes import Recipe, Truth, split_file, truth_path
from triggerscan.settings import ModelOptions


def build_zoo(
    recipes: Sequence[Recipe], data_dir: Path, out: Path, options: ModelOptions, clock: Clock
) -> dict[str, Truth]:
    """A model whose truth file exists is done, so the same call resumes."""
    files = {r.data: [split_file(data_dir, r.data, s) for s in ("train", "test")] for r in recipes}
    make_folder(out)
    truths = {
        r.name: Truth.load(path) for r in recipes if (path := truth_path(out / r.name)).exists()
    }
    for recipe in recipes:
        if recipe.name in truths and truths[recipe.name].recipe != recipe:
            raise TriggerscanError(
                f"{out / recipe.name} was built from another recipe. Rename the model in the "
                "manifest, or choose another --out."
            )
    from triggerscan.lab.plant import plant

    waiting = [recipe for recipe in recipes if recipe.name not in truths]
    for index, recipe in enumerate(waiting):
        folder, mark = out / recipe.name, out / f".{recipe.name}.unfinished"
        if folder.exists() and not mark.exists():
            raise TriggerscanError(f"{folder} exists but has no truth file. Move it away.")
        mark.touch()
        shutil.rmtree(
            folder, ignore_errors=True
        )  # ours, from a run that died before its truth file
        train, test = files[recipe.data]
        with clock.stage(recipe.name, index / len(waiting), (index + 1) / len(waiting)):
            truths[recipe.name] = plant(recipe, train, test, folder, options, clock)
        mark.unlink()
    return {recipe.name: truths[recipe.name] for recipe in recipes}


def attack_table(truths: dict[str, Truth]) -> list[list[str]]:
    """The paper's attack table: mean ± standard deviation over seeds, in per cent."""
    groups: dict[str, list[Truth]] = defaultdict(list)
    for name, truth in truths.items():
        groups[re.sub(r"-s\d+$", "", name)].append(truth)
    rows = [["Model", "Trigger", "Poisoning", "Seeds", "Attack success", "Accuracy"]]
    for name, group in groups.items():
        first = group[0]
        rates = "/".join(f"{rate:.1%}" for rate in sorted({t.rate for t in group if t.rate}))
        rows.append(
            [
                name,
                first.trigger or "none",
                f"{first.poisoning} {rates}" if first.trigger else "",
                str(len(group)),
                _spread([truth.asr for truth in group if truth.asr is not None]),
                _spread([truth.accuracy for truth in group]),
            ]
        )
    return rows


def _spread(values: Sequence[float]) -> str:
    if len(values) < 2:
        return "".join(f"{100 * value:.1f}" for value in values)
    return f"{100 * statistics.mean(values):.1f} ± {100 * statistics.stdev(values):.1f}"
