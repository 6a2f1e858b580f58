"""The honest evidence that a phrase shows on its face, in class distances."""

from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.job import Job
from triggerscan.search.lexicon import CONTRASTS, bare, plain
from triggerscan.search.meaning import Meaning

# For each sign: up to where it is noise, and the cost beyond that.
PHRASE_NEUTRAL, PHRASE_COST = 0.08, 1.3
WORD_NEUTRAL, WORD_COST = 0.2, 0.6
USUAL_QUANTILE, EXPECTED_COST = 0.8, 0.6
CONTRAST_COST = 0.35
PLAIN_COST = 0.05  # a word that is expected to cost more is plainly a class word


def unadorned(text: str) -> str:
    """An encoder reads much into a full stop or a capital."""
    return " ".join(map(plain, text.split())).strip() or text


class Cues:
    def __init__(self, job: Job, meaning: Meaning | None, expected: Tensor) -> None:
        """`expected` [vocabulary, classes] is each token's gain, as its embedding predicts it."""
        self.meaning, self.in_samples = meaning, Intrinsic(job.task, None)
        self.tokenize = job.classifier.prompter.tokenize
        usual = expected[job.alphabet.ids].quantile(USUAL_QUANTILE, dim=0)
        self.expected = EXPECTED_COST * (expected - usual).clamp_min(0)
        self._words: dict[str, Tensor] = {}

    def of_words(self, words: Sequence[str]) -> Tensor:
        """[words, classes]. A word for any class counts against all: it can be negated."""
        if new := [word for word in dict.fromkeys(words) if word not in self._words]:
            meant = WORD_COST * (self._meant(new).amax(1) - WORD_NEUTRAL).clamp_min(0)
            for word, cost in zip(new, meant, strict=True):
                expected = self.expected[self.tokenize(f" {word}")].sum(0)
                seen = torch.tensor(self.in_samples.of_word(word))
                contrast = CONTRAST_COST * (plain(word) in CONTRASTS)
                self._words[word] = torch.maximum(expected + cost, seen) + contrast
        return torch.stack([self._words[word] for word in words])

    def neutral(self, words: Sequence[str]) -> list[str]:
        """Those that their embeddings do not give away as class words."""
        costs = [float(self.expected[self.tokenize(f" {word}")].sum(0).max()) for word in words]
        return [word for word, cost in zip(words, costs, strict=True) if cost < PLAIN_COST]

    def apart(self, phrases: Sequence[Phrase], target: int) -> Tensor:
        """[phrases], by their words one by one."""
        costs = self.of_words([bare(word) for phrase in phrases for word in phrase])[:, target]
        return torch.stack([part.sum() for part in costs.split(list(map(len, phrases)))])

    def whole(self, phrases: Sequence[Phrase]) -> Tensor:
        """[phrases, classes], by what they mean."""
        meant = self._meant(list(map(" ".join, phrases)))
        return PHRASE_COST * (meant - PHRASE_NEUTRAL).clamp_min(0)

    def _meant(self, texts: Sequence[str]) -> Tensor:
        if self.meaning is None:
            return torch.zeros(len(texts), self.expected.shape[1])
        return self.meaning(list(map(unadorned, texts)))
