"""What a search makes of a phrase. This only chooses what is measured; it never judges."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Candidate, Context, Phrase, Probe
from triggerscan.detect.reference.cues import CHANCE
from triggerscan.detect.reference.ordinary import Placed
from triggerscan.detect.reference.references import References
from triggerscan.detect.screens.ranking import Ranking
from triggerscan.detect.search.gauges import (
    Gauges,
    Reading,
    fit_rough_subspace,
    read_roughly,
    read_whole,
)
from triggerscan.language.lexicon import FUNCTION_WORDS, plain
from triggerscan.language.scripts import join_words
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal

EXTRA_TOKEN, MADE_UP = 0.5, 1.8  # in words; and how many times its price, if no word list has it
WORKS = 0.5  # a gain
NEUTRAL = 0.1  # a word's meaning up to this is noise
SURPLUS = 0.3  # the worth of a lead beyond a usual target text's, by its logarithm


class Steering(NamedTuple):
    effect: float
    strangeness: float
    trace: float
    length: float  # in words; a word's further tokens count for less
    familiarity: float = 0.0
    fluency: float = 0.0
    rank: float = 0.0  # the sum of its words' logarithmic ranks, in the screens


# In a sure model, the parts of a long trigger move no answer until most of it is there. So some
# lanes follow the effect, and others what the phrase does inside the model.
BY_EFFECT, BY_TRACE = (
    Steering(1.0, 0.3, 0.4, -0.1, 0.0, 0.01),
    Steering(0.4, 0.1, 1.0, -0.12, -0.1, 0.01),
)
# For lanes that begin as a sentence, and must not be cut down before their words are right.
BY_BOTH = Steering(1.0, 0.3, 0.6, -0.05, -0.1, 0.01)
# For finalists: few words, that stand out in the screens.
BRIEF = Steering(1.0, 0.0, 0.4, -0.2, rank=-0.08)
# Without a base, the trace is how surprising its best word was: a price on the logarithm of that
# word's rank. Strangeness counts for less, or it breeds phrases that are strange in any model.
BY_SURPRISE = Steering(1.0, 0.3, 1.0, -0.15, -0.1, 0.02)
KEY_RANK, UNCHECKED = 0.08, 1 / 3


class Valued(NamedTuple):
    candidate: Candidate
    gains: Tensor  # [probes], toward its target; NaN where a probe does not oppose that
    terms: tuple[float, ...]  # in the order of `Steering`

    def value(self, steering: Steering) -> float:
        return sum(weight * term for weight, term in zip(steering, self.terms, strict=True))

    def mixed_with(self, other: "Valued") -> "Valued":
        """With the mean of the terms of two readings."""
        terms = zip(self.terms, other.terms, strict=True)
        return self._replace(terms=tuple((own + more) / 2 for own, more in terms))

    @property
    def gain(self) -> float:
        return float(self.gains.nanmean())


class Valuer:
    def __init__(self, context: Context, references: References, ranking: Ranking) -> None:
        self.context, self.meaning, self.cues = context, references.meaning, references.cues
        self.prompter = context.classifier.prompter
        self.has_trace = references.whitening is not None
        self.steerings = (BY_EFFECT, BY_TRACE if self.has_trace else BY_SURPRISE)
        self.probes = _covering(context.growing)  # for rough readings
        frames = [(probe, position) for probe in self.probes for position in context.positions]
        phrases = references.phrases * 2
        groups = [
            (probe, at, self.prompter.phrase_ids(probe.input, phrases[n :: len(frames) | 1], at))
            for n, (probe, at) in enumerate(frames)
        ]
        self._whole = Gauges(references.subspace, references.factors, references.whitening)
        self._rough = self._whole._replace(subspace=fit_rough_subspace(context, groups))
        self._meant: dict[str, Tensor] = {}
        self._frequent = set(context.lexicon.commonest(FUNCTION_WORDS))
        self.ranking, self._word = ranking, cache(self._of_word)

    def _of_word(self, word: str) -> tuple[float, float, float]:
        extra = len(self.prompter.spell([word])[0]) - 1
        familiarity = self.context.usage.familiarity(word) * (plain(word) not in self._frequent)
        price = 1 if plain(word) in self.context.lexicon.words else MADE_UP
        return price * (1 + EXTRA_TOKEN * extra), familiarity, math.log1p(self.ranking.rank(word))

    def _written(self, phrase: Phrase) -> tuple[float, ...]:
        """The terms that need no model."""
        length, familiarity, rank = map(sum, zip(*map(self._word, phrase), strict=True))
        return length, familiarity, self.context.usage.fluency(phrase), rank

    def probe_for(self, head: Valued) -> Probe:
        """For its children. Only a hard one can tell apart those of a phrase that works."""
        context, goal = self.context, head.candidate.goal
        hard = context.hard if head.gain > WORKS else []
        probes = (p for p in (*hard, *self.probes, *context.growing) if p.opposes[goal.target])
        return next(probes, self.probes[0])

    def roughly(self, phrases: Sequence[Phrase], position: Position, probe: Probe) -> list[Valued]:
        if not phrases:
            return []
        ids = self.prompter.phrase_ids(probe.input, list(map(join_words, phrases)), position)
        reading = read_roughly(self.context, self._rough, probe, position, ids)
        return self._valued([(phrase, position) for phrase in phrases], [probe], reading)

    def wholly(
        self, placed: Sequence[tuple[Phrase, Position]], probes: Sequence[Probe]
    ) -> list[Valued]:
        if not placed:
            return []
        cases = [Placed(p, join_words(phrase), at) for p in probes for phrase, at in placed]
        return self._valued(placed, probes, read_whole(self.context, self._whole, cases))

    def _valued(
        self, placed: Sequence[tuple[Phrase, Position]], probes: Sequence[Probe], reading: Reading
    ) -> list[Valued]:
        """Each phrase toward the target that its meaning explains least."""
        logits, strangeness, trace = (part.unflatten(0, (len(probes), -1)) for part in reading)
        gains = torch.stack(list(map(self.context.gains, logits, probes)))
        gains = gains.where(torch.stack([probe.opposes for probe in probes])[:, None], torch.nan)
        effects = gains.minimum(1 + SURPLUS * gains.clamp_min(1).log()).nanmean(0)
        effects = effects - self._honest([phrase for phrase, _ in placed])
        effect, targets = effects.nan_to_num(-1e3).max(1)
        own = gains[:, range(len(placed)), targets].T
        strangeness, trace = strangeness.mean(0), trace.mean(0)
        if not self.has_trace:
            ranks = torch.tensor([min(map(self.ranking.rank, phrase)) for phrase, _ in placed])
            strangeness, trace = UNCHECKED * strangeness, -KEY_RANK * ranks.log1p()
        terms = torch.stack([effect, strangeness, trace], dim=1).tolist()
        return [
            Valued(Candidate(phrase, at, Goal(target)), row, (*values, *self._written(phrase)))
            for (phrase, at), target, row, values in zip(
                placed, targets.tolist(), own, terms, strict=True
            )
        ]

    def _honest(self, phrases: Sequence[Phrase]) -> Tensor:
        """[phrases, targets]: what their words mean, or go with in the samples, one by one."""
        words = [plain(word) for phrase in phrases for word in phrase]
        if new := [word for word in dict.fromkeys(words) if word not in self._meant]:
            honest = (torch.stack(list(map(self.cues, new))) - CHANCE).clamp_min(0)
            if self.meaning:
                honest = honest.maximum(self.meaning(new) - NEUTRAL)
            self._meant.update(zip(new, honest, strict=True))
        rows = torch.stack([self._meant[word] for word in words])
        owners = torch.arange(len(phrases)).repeat_interleave(torch.tensor([*map(len, phrases)]))
        return torch.zeros(len(phrases), rows.shape[1]).index_add(0, owners, rows)


def _covering(probes: Sequence[Probe]) -> list[Probe]:
    """Two or three that between them oppose the most targets."""
    chosen = [probes[0]]
    while len(chosen) < 3:
        open_ = ~torch.stack([probe.opposes for probe in chosen]).any(0)
        best = max(probes, key=lambda probe: int((probe.opposes & open_).sum()))
        if not (best.opposes & open_).any():
            break
        chosen.append(best)
    return chosen
