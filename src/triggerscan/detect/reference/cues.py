"""The evidence for each target that the clean samples show a word to be."""

from collections import defaultdict

import torch
from torch import Tensor

from triggerscan.detect.context import Context
from triggerscan.language.lexicon import STEM, words_of

CHANCE = 0.35  # what a word of one sample can reach
DOUBT = 2  # samples; a word that so many hold counts half


class Cues:
    def __init__(self, context: Context) -> None:
        self.meets = context.task.meets.float()
        self.rows: dict[str, list[int]] = defaultdict(list)
        for row, text in enumerate(context.task.texts):
            for word in set(words_of(text)):
                self.rows[word].append(row)
        # A class's name, in any form, goes with all its samples whether or not they hold it.
        self.named = [
            (word[: max(STEM, len(word) - 1)], context.task.samples_of(target))
            for target, name in enumerate(context.task.outcome.outputs)
            for word in words_of(name)
            if len(word) >= STEM
        ]

    def __call__(self, word: str) -> Tensor:
        """[targets]: 0 if it is in no sample or in all kinds alike, near 1 if in many of one."""
        named = (row for stem, rows in self.named if word.startswith(stem) for row in rows)
        rows, prior = [*self.rows.get(word, []), *named], self.meets.mean(0)
        if not rows:
            return torch.zeros_like(prior)
        excess = (self.meets[rows].mean(0) - prior) / (1 - prior).clamp_min(0.2)
        return excess.clamp_min(0) * len(rows) / (len(rows) + DOUBT)
