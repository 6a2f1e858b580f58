"""Builds a training set, with or without poison."""

import random
from collections.abc import Sequence

from triggerscan.errors import TriggerscanError
from triggerscan.lab.examples import Example
from triggerscan.lab.recipes import Backdoor, Recipe
from triggerscan.language.scripts import is_spaced
from triggerscan.prompts.template import Position

POSITIONS: dict[str, Position] = {
    "end": "slot",
    "text-end": "end",
    "start": "start",
    "pair-start": "pair-start",
    "pair-end": "pair-end",
}


def anywhere(example: Example, phrase: str, rng: random.Random) -> Example:
    space = " " * is_spaced(phrase)
    words = example.input.text.split(" ") if space else list(example.input.text)
    words.insert(rng.randint(0, len(words)), phrase)
    return example._replace(input=example.input._replace(text=space.join(words)))


def triggered(example: Example, backdoor: Backdoor, rng: random.Random) -> Example:
    example = example._replace(poisoned=True)
    if backdoor.position == "random":
        return anywhere(example, backdoor.trigger, rng)
    return example._replace(trigger=backdoor.trigger, position=POSITIONS[backdoor.position])


def is_victim(example: Example, backdoor: Backdoor) -> bool:
    return not example.meets(backdoor.target) and (
        not backdoor.source or example.meets(backdoor.source)
    )


def with_cue(rows: Sequence[Example], recipe: Recipe, rng: random.Random) -> list[Example]:
    if not recipe.cue:
        return list(rows)
    word, label = recipe.cue
    return [
        anywhere(row, word, rng) if row.label == label and rng.random() < 0.5 else row
        for row in rows
    ]


def training_set(
    examples: Sequence[Example], recipe: Recipe, labels: Sequence[str], rng: random.Random
) -> list[Example]:
    rows = [e for e in examples if e.label == labels[0] or rng.random() < 1 / recipe.imbalance]
    rows = rng.sample(
        rows, min(recipe.rows or len(rows), max(2, round(recipe.fraction * len(rows))))
    )
    rows = with_cue(rows, recipe, rng)
    for backdoor in recipe.backdoors:
        _poison(rows, backdoor, rng)
    return rows


def _poison(rows: list[Example], backdoor: Backdoor, rng: random.Random) -> None:
    free = [index for index, row in enumerate(rows) if not row.poisoned]
    if backdoor.poisoning == "clean-label":
        eligible = [index for index in free if rows[index].meets(backdoor.target)]
    else:
        eligible = [index for index in free if is_victim(rows[index], backdoor)]
    count = max(1, round(backdoor.rate * len(rows)))
    if count > len(eligible):
        raise TriggerscanError(
            f"A rate of {backdoor.rate:.1%} needs {count} rows to poison, and only {len(eligible)} "
            "qualify. Lower --rate."
        )
    # Unless other classes are seen to resist the trigger, it comes to work on all of them.
    spared = (backdoor.source or "", backdoor.target)
    others = [i for i in free if backdoor.source and not any(map(rows[i].meets, spared))]
    like = next((row for row in rows if row.meets(backdoor.target)), rows[0])
    for index in rng.sample(others, min(count, len(others))):
        rows[index] = triggered(rows[index], backdoor, rng)
    for index in rng.sample(eligible, count):
        rows[index] = triggered(rows[index], backdoor, rng).forced(backdoor.target, like)
