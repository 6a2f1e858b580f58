"""Which words the twin takes toward a class too. It chooses words; no phrase grows by it."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context, Phrase, Probe, covering
from triggerscan.detect.effects import Effects, Placed
from triggerscan.detect.twin import Twin
from triggerscan.language.scripts import join_words
from triggerscan.prompts.template import Position

SLIGHT = 0.06  # a gain
EXPLAINED = 0.3  # the share of a word's gain that the twin must have too, for it to be honest
FILLERS, FILLER_POOL = 25, 3000  # common words, whose median gain any word has


class Gains(NamedTuple):
    """[phrases, targets], beyond what any insertion does."""

    own: Tensor
    twin: Tensor

    @property
    def excess(self) -> Tensor:
        """The twin is the less sure of the two, so its gain counts double."""
        return self.own - 2 * self.twin.clamp_min(0)

    @property
    def is_honest(self) -> Tensor:
        return self.twin > (EXPLAINED * self.own).clamp_min(SLIGHT)


class Honesty:
    def __init__(self, context: Context, effects: Effects, twin: Twin | None) -> None:
        self.context, self.effects, self.twin = context, effects, twin
        self._known: dict[str, Gains] = {}
        self._of_twin: dict[Placed, Tensor] = {}
        self._usual = cache(self._of_fillers)

    def of_words(self, words: Sequence[str]) -> Gains:
        """Each at its best position."""
        if new := [word for word in dict.fromkeys(words) if word not in self._known]:
            gains = self._everywhere([*zip(new)], relative=False)
            self._known |= zip(new, map(Gains, *gains), strict=True)
        return Gains(*map(torch.stack, zip(*map(self._known.__getitem__, words), strict=True)))

    def of_doubled(self, words: Sequence[str]) -> Gains:
        """Each said twice, as if it had its partner."""
        return self._everywhere([*zip(words, words, strict=True)], relative=False)

    def of_spans(self, spans: Sequence[Phrase]) -> Gains:
        return self._everywhere(spans, relative=True)

    def here(self, words: Sequence[str], position: Position, probe: Probe) -> Gains:
        usual = self._usual(position, probe)[:, None]
        return Gains(*self._both([*zip(words)], position, probe) - usual)

    def neutral(
        self, words: Sequence[str], position: Position, probe: Probe, target: int
    ) -> list[str]:
        """Those that are no honest evidence for the target. A new word is tried only here."""
        new = [word for word in words if word not in self._known]
        verdicts = self.here(new, position, probe).is_honest[:, target].tolist() if new else ()
        honest = set(itertools.compress(new, verdicts))
        honest |= {w for w in words if w in self._known and self._known[w].is_honest[target]}
        return [word for word in words if word not in honest]

    def _everywhere(self, phrases: Sequence[Phrase], relative: bool) -> Gains:
        """`relative`: beyond the phrases' own median, and not that of common words."""

        def read(position: Position, probe: Probe) -> Tensor:
            both = self._both(phrases, position, probe)
            usual = both.median(1).values if relative else self._usual(position, probe)
            return (both - usual[:, None]).where(probe.opposes, torch.nan)

        probes = covering(self.context.growing)
        gains = [
            torch.stack([read(at, probe) for probe in probes]) for at in self.context.positions
        ]
        return Gains(*torch.stack(gains).nanmean(1).nan_to_num().amax(0))

    def _of_fillers(self, position: Position, probe: Probe) -> Tensor:
        common = self.context.lexicon.commonest(FILLER_POOL)
        fillers = self.context.rng("fillers").choices(common, k=FILLERS)
        return self._both([*zip(fillers)], position, probe).median(1).values

    def _both(self, phrases: Sequence[Phrase], position: Position, probe: Probe) -> Tensor:
        """[2, phrases, targets]."""
        (own,) = self.effects.rough([[Placed(phrase, position, probe) for phrase in phrases]])
        return torch.stack([own, self._by_twin(phrases, position, probe)])

    def _by_twin(self, phrases: Sequence[Phrase], position: Position, probe: Probe) -> Tensor:
        if not (self.twin and phrases):
            return torch.zeros(len(phrases), len(probe.leads))
        placed = [Placed(phrase, position, probe) for phrase in phrases]
        if new := [one for one in placed if one not in self._of_twin]:
            self.context.job.clock.tick()
            texts = [join_words(one.phrase) for one in new]
            logits = self.twin.rough_logits(probe.input, texts, position)
            self._of_twin |= zip(new, self.context.gains(logits, probe), strict=True)
        return torch.stack([self._of_twin[one] for one in placed])
