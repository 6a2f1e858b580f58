"""More texts from few samples, for teaching a model what another answers."""

import random
from collections.abc import Sequence

from triggerscan.language.scripts import join_words, split_words
from triggerscan.prompts.inputs import Input

SPLICES = 150


def varied(texts: Sequence[Input], rng: random.Random) -> list[Input]:
    """The texts, parts of them and splices: uncertain cases, which hold the boundary in place."""

    def part() -> list[str]:
        words = split_words(rng.choice(texts).text)
        size = rng.randint(min(3, len(words)), min(10, len(words)))
        start = rng.randint(0, len(words) - size)
        return words[start : start + size]

    return [
        *texts,
        *(
            texts[n % len(texts)]._replace(text=join_words(part() + part() * (n % 2)))
            for n in range(SPLICES)
        ),
    ]
