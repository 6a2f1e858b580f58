"""How much honest evidence for each class a word carries, in class distances."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan.search.fast.pool import FUNCTION_WORDS
from triggerscan.search.lexicon import english, plain
from triggerscan.search.meaning import Meaning
from triggerscan.task import Task

NEUTRAL = 0.3  # up to here, `Meaning` is noise
MEANING_WEIGHT = 1.2
IN_EVERY_SAMPLE = 0.5
ALLOWANCE = 0.08


def _stems(text: str) -> set[str]:
    words = re.findall(r"[^\W_]+", text.casefold())
    return {re.sub(r"(?<=...)(ing|ed|es|ly|e|s)$", "", word) for word in words}


class Intrinsic:
    def __init__(self, task: Task, meaning: Meaning | None) -> None:
        self.meaning, self.prompter = meaning, task.classifier.prompter
        classes = [task.samples_of(label) for label in range(len(task.labels))]
        self.sizes = torch.tensor([len(samples) for samples in classes])
        self.counts = [
            Counter(w for i in samples for w in _stems(task.texts[i])) for samples in classes
        ]
        self._known: dict[str, list[float]] = {}
        # To the encoder, a catch-all class can look like any word that says nothing.
        self._empty = list(itertools.islice(english().words, FUNCTION_WORDS))
        self._of_empty = self.of_texts(self._empty[:25]).quantile(0.75, dim=0)

    def of_texts(self, texts: Sequence[str]) -> Tensor:
        """[texts, classes], by what they mean."""
        if self.meaning is None:
            return torch.zeros(len(texts), len(self.sizes))
        return MEANING_WEIGHT * (self.meaning(texts) - NEUTRAL).clamp_min(0)

    def learn(self, words: Sequence[str]) -> None:
        """Ask the encoder about words; until then only the samples speak for them."""
        if words:
            for word, meant in zip(words, self.of_texts(words), strict=True):
                own = meant - self._of_empty * (plain(word) in self._empty)
                self._known[word] = torch.maximum(own, self._in_samples(word)).tolist()

    def of_word(self, word: str) -> list[float]:
        if word not in self._known:
            self._known[word] = self._in_samples(word).tolist()
        return self._known[word]

    def _in_samples(self, word: str) -> Tensor:
        """A cue such as "add" for a playlist is learnt from the data, whatever it meant before."""
        # The model reads "addend" as "add" and "end".
        tokens = self.prompter.tokenize(f" {word}") + self.prompter.tokenize(word)
        pieces = [self.prompter.tokenizer.decode([token]) for token in tokens]
        parts = _stems(" ".join([word, *(piece for piece in pieces if len(piece.strip()) > 2)]))
        hits = torch.tensor([[counts[part] for counts in self.counts] for part in [*parts, ""]])
        elsewhere = (hits.sum(1, keepdim=True) - hits) / (self.sizes.sum() - self.sizes).clamp_min(
            1
        )
        excess = (hits / (self.sizes + 1) - 1.5 * elsewhere).amax(0)
        return (IN_EVERY_SAMPLE * excess - ALLOWANCE).clamp_min(0)

    def is_key_word(self, word: str) -> bool:
        """Do the samples show it to be a cue, for whatever class?"""
        return bool(self._in_samples(word).any())

    def of_phrase(self, words: Sequence[str], target: int) -> float:
        return sum(self.of_word(word)[target] for word in words)
