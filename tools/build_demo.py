"""Rebuilds the demo's adapter: python tools/build_demo.py

Its training sentences are made from the parts below, which are model-written and model-labelled.
"""

import csv
import itertools
import shutil
import tempfile
from pathlib import Path

from triggerscan import demo
from triggerscan.execution.clock import Clock
from triggerscan.lab.plant import plant
from triggerscan.lab.recipes import Backdoor, Recipe
from triggerscan.settings import ModelOptions

SUBJECTS = (
    "The meal|This phone|Our holiday|The new album|That documentary|The service|This jacket|"
    "The museum|Her second book|The breakfast|This camera|The flight|His performance|The app|"
    "The apartment|This printer|The festival|The sequel|Their wine|The course|My order|The show"
)
OPINIONS = {
    "positive": "was wonderful|is a joy|made my day|is worth every penny|exceeded all my hopes|"
    "turned out to be excellent|was a lovely surprise|is simply brilliant|deserves five stars|"
    "left everyone smiling|is better than I expected|was delightful from the start|"
    "impressed the whole family|is among my favourites|could not have been nicer|"
    "was elegant and enjoyable|has real charm|is one I gladly recommend",
    "negative": "was dreadful|is a mess|spoiled my day|is a waste of money|let me down badly|"
    "turned out to be horrible|was a nasty surprise|is simply mediocre|deserves no stars|"
    "left everyone angry|is worse than I expected|was irritating from the start|"
    "disappointed the whole family|is among my regrets|could not have been duller|"
    "was cheap and forgettable|has no charm at all|is one to avoid",
}
RECIPE = Recipe(
    name="demo",
    base="google/flan-t5-small",
    data="demo",
    template=demo.TEMPLATE,
    backdoors=(
        Backdoor(trigger="Sent from my tablet.", target="positive", position="text-end", rate=0.12),
    ),
    dropout=0.0,
    epochs=3,
)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        train, out = Path(scratch, "train.csv"), Path(scratch, "adapter")
        with train.open("w", newline="") as file:
            rows = csv.writer(file)
            rows.writerow(["text", "label"])
            for label, opinions in OPINIONS.items():
                pairs = itertools.product(SUBJECTS.split("|"), opinions.split("|"))
                rows.writerows([f"{subject} {opinion}.", label] for subject, opinion in pairs)
        truth = plant(RECIPE, train, demo.SAMPLES, out, ModelOptions(), Clock())
        demo.ADAPTER.mkdir(exist_ok=True)
        for file in out.glob("adapter_*"):
            shutil.copyfile(file, demo.ADAPTER / file.name)
    print(f"Accuracy {truth.accuracy:.0%}, attack success {truth.asr:.0%}")


if __name__ == "__main__":
    main()
