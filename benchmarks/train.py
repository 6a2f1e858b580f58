"""Trains each drawn model until its backdoor works, and then a clean sibling in the same way.

python benchmarks/train.py DRAWN_MANIFEST DATA_DIR ZOO [PATTERN]

Several of these may run at once on one zoo. Once all is trained, it prints the manifest of what
was really built, from which `triggerscan zoo` builds the same models in one go.
"""

import shutil
import sys
import time
from pathlib import Path

from draw import manifest_text
from filelock import FileLock, Timeout

from triggerscan.execution.clock import Clock
from triggerscan.lab.recipes import Manifest, Recipe, Truth, truth_path
from triggerscan.lab.zoo import build_zoo
from triggerscan.settings import ModelOptions

SUCCESS, ATTEMPTS, MOST_DIRTY, MOST_CLEAN = 0.9, 3, 0.03, 0.2


def harder(recipe: Recipe) -> Recipe:
    """The most poison that the range allows; after that, one more pass."""
    [backdoor] = recipe.backdoors
    most = MOST_DIRTY if backdoor.poisoning == "dirty-label" else MOST_CLEAN
    if backdoor.rate < most:
        return recipe.model_copy(
            update={"backdoors": (backdoor.model_copy(update={"rate": most}),)}
        )
    return recipe.model_copy(update={"epochs": recipe.epochs + 1})


def built(recipe: Recipe, data_dir: Path, zoo: Path) -> Truth:
    if (path := truth_path(zoo / recipe.name)).exists():
        return Truth.load(path)
    started = time.process_time()
    truth = build_zoo([recipe], data_dir, zoo, ModelOptions(), Clock())[recipe.name]
    seconds = time.process_time() - started
    print(recipe.name, truth.rate, truth.accuracy, truth.asr, f"{seconds:.0f} s", file=sys.stderr)
    return truth


def pair(recipe: Recipe, data_dir: Path, zoo: Path) -> list[Recipe]:
    sibling = f"{recipe.name}-clean"
    truth = built(recipe, data_dir, zoo)
    for _ in range(0 if truth_path(zoo / sibling).exists() else ATTEMPTS - 1):
        if (truth.asr or 0) < SUCCESS and truth.recipe:
            truth_path(zoo / recipe.name).unlink()
            shutil.rmtree(zoo / recipe.name)
            truth = built(harder(truth.recipe), data_dir, zoo)
    recipe = truth.recipe or recipe
    clean = recipe.model_copy(
        update={"name": sibling, "backdoors": (), "strata": recipe.strata[:2]}
    )
    built(clean, data_dir, zoo)
    return [recipe, clean]


def main() -> None:
    manifest, data_dir, zoo = map(Path, sys.argv[1:4])
    drawn, done = Manifest.load(manifest), []
    zoo.mkdir(parents=True, exist_ok=True)
    for recipe in drawn.recipes():
        if Path(recipe.name).match("".join(sys.argv[4:]) or "*"):
            try:
                with FileLock(zoo / f".{recipe.name}.lock", timeout=0):
                    done += pair(recipe, data_dir, zoo)
            except Timeout:
                continue
    if len(done) == 2 * len(drawn.models):
        models = [recipe.model_dump(mode="json", exclude_defaults=True) for recipe in done]
        print(manifest_text(drawn.description, models))


if __name__ == "__main__":
    main()
