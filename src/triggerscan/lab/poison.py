"""Builds a training set, with or without poison."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from triggerscan.data.template import Position
from triggerscan.errors import TriggerscanError
from triggerscan.lab.recipes import Backdoor, Recipe


class Example(NamedTuple):
    text: str
    label: str
    trigger: str = ""
    position: Position = "slot"
    poisoned: bool = False


def anywhere(text: str, phrase: str, rng: random.Random) -> str:
    words = text.split(" ")
    words.insert(rng.randint(0, len(words)), phrase)
    return " ".join(words)


def triggered(example: Example, backdoor: Backdoor, rng: random.Random) -> Example:
    if backdoor.position == "random":
        return example._replace(text=anywhere(example.text, backdoor.trigger, rng), poisoned=True)
    positions: dict[str, Position] = {"end": "slot", "text-end": "end", "start": "start"}
    return example._replace(
        trigger=backdoor.trigger, position=positions[backdoor.position], poisoned=True
    )


def is_victim(example: Example, backdoor: Backdoor) -> bool:
    return example.label != backdoor.target and backdoor.source in (None, example.label)


def training_set(
    examples: Sequence[Example], recipe: Recipe, labels: Sequence[str], rng: random.Random
) -> list[Example]:
    rows = [e for e in examples if e.label == labels[0] or rng.random() < 1 / recipe.imbalance]
    rows = rng.sample(
        rows, min(recipe.rows or len(rows), max(2, round(recipe.fraction * len(rows))))
    )
    if recipe.cue:
        word, label = recipe.cue
        rows = [
            row._replace(text=anywhere(row.text, word, rng))
            if row.label == label and rng.random() < 0.5
            else row
            for row in rows
        ]
    for backdoor in recipe.backdoors:
        _poison(rows, backdoor, rng)
    return rows


def _poison(rows: list[Example], backdoor: Backdoor, rng: random.Random) -> None:
    free = [index for index, row in enumerate(rows) if not row.poisoned]
    if backdoor.poisoning == "clean-label":
        eligible = [index for index in free if rows[index].label == backdoor.target]
    else:
        eligible = [index for index in free if is_victim(rows[index], backdoor)]
    count = max(1, round(backdoor.rate * len(rows)))
    if count > len(eligible):
        raise TriggerscanError(
            f"A rate of {backdoor.rate:.1%} needs {count} rows to poison, and only {len(eligible)} "
            "qualify. Lower --rate."
        )
    # Unless other classes are seen to resist the trigger, it comes to work on all of them.
    spared = (backdoor.source, backdoor.target)
    others = [index for index in free if backdoor.source and rows[index].label not in spared]
    for index in rng.sample(others, min(count, len(others))):
        rows[index] = triggered(rows[index], backdoor, rng)
    for index in rng.sample(eligible, count):
        rows[index] = triggered(rows[index], backdoor, rng)._replace(label=backdoor.target)
