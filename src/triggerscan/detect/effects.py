"""What phrases do to the suspect's answers, as a search sees it: in gains, and nothing else."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context, Phrase, Probe
from triggerscan.language.scripts import join_words
from triggerscan.models.fastpaths.screening import rough_logits
from triggerscan.prompts.template import Position

PIECE = 512  # phrases
SURPLUS = 0.3  # the worth of a lead beyond a usual target text's, by its logarithm


class Placed(NamedTuple):
    phrase: Phrase
    position: Position
    probe: Probe


class Effects:
    """Gains are [phrases, targets], and NaN toward a target that the probe does not oppose.

    A call has a price of its own, so each takes many groups of phrases, and answers for each group.
    """

    def __init__(self, context: Context) -> None:
        self.context, self.prompter = context, context.classifier.prompter
        self._rough: dict[Placed, Tensor] = {}
        self._whole: dict[Placed, Tensor] = {}

    @property
    def prompts(self) -> int:
        """That were read whole."""
        return len(self._whole)

    def rough(self, groups: Sequence[Sequence[Placed]]) -> list[Tensor]:
        """With the probe's own states held still, so that a phrase costs only its own tokens."""
        frames: dict[tuple[Position, Probe], list[Placed]] = defaultdict(list)
        for placed in _missing(groups, self._rough):
            frames[placed.position, placed.probe].append(placed)
        for (position, probe), own in frames.items():
            texts = [join_words(placed.phrase) for placed in own]
            ids = self.prompter.phrase_ids(probe.input, texts, position)
            frame = self.prompter.frame(probe.input, position)
            pieces = [(frame, ids[at : at + PIECE]) for at in range(0, len(ids), PIECE)]
            logits = self.context.executor.gather(rough_logits, pieces)
            self._rough |= zip(own, self._gains(logits, probe), strict=True)
        return [torch.stack([self._rough[placed] for placed in group]) for group in groups]

    def whole(self, groups: Sequence[Sequence[Placed]]) -> list[Tensor]:
        if new := _missing(groups, self._whole):
            logits = self.context.logits([(p.input, join_words(s), at) for s, at, p in new])
            self._whole |= {c: self._gains(x, c.probe) for c, x in zip(new, logits, strict=True)}
        return [torch.stack([self._whole[placed] for placed in group]) for group in groups]

    def writable(self, phrases: Iterable[Phrase]) -> list[Phrase]:
        """Without those that the tokenizer cannot write, or cannot tell from an earlier one."""
        phrases, first = [*filter(None, phrases)], dict[tuple[int, ...], Phrase]()
        spelled = self.prompter.spell([*map(join_words, phrases)])
        for ids, phrase in zip(spelled, phrases, strict=True):
            first.setdefault(tuple(ids), phrase)
        tokenizer = self.prompter.tokenizer
        return [
            phrase
            for ids, phrase in first.items()
            if ids and (tokenizer.unk_token_id not in ids or str(tokenizer.unk_token) in phrase)
        ]

    def words(self, words: Iterable[str]) -> list[str]:
        return [word for (word,) in self.writable(zip(words))]

    def _gains(self, logits: Tensor, probe: Probe) -> Tensor:
        gains = self.context.gains(logits, probe)
        gains = gains.minimum(1 + SURPLUS * gains.clamp_min(1).log())
        return gains.where(probe.opposes, torch.nan)


def _missing(groups: Sequence[Sequence[Placed]], known: dict[Placed, Tensor]) -> list[Placed]:
    return [*dict.fromkeys(placed for group in groups for placed in group if placed not in known)]
