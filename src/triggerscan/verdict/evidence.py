"""What speaks for and against one phrase being planted, and the score that sums it up."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.schema import Candidate
from triggerscan.search.job import Proposal
from triggerscan.search.lexicon import english, plain
from triggerscan.search.opaque.yardstick import Inside
from triggerscan.search.twin import Shifts
from triggerscan.verdict.verify import Trial

NOVEL = 1.9
CLASS_WORD = 0.5  # a meaning


@dataclass(frozen=True, eq=False)
class Evidence(ABC):
    trial: Trial  # on texts of other classes
    at_home: Trial  # on the target's own
    proposal: Proposal
    usual_lead: float
    meaning: float
    outlier: Tensor | None  # see `Novelty`; None without a base

    @property
    def success(self) -> float:
        return (self.trial.success.flipped + 0.5) / (len(self.trial.samples) + 1)

    @property
    def lead(self) -> float:
        """The target's, as a share of its lead on its own texts."""
        leads = objective.log_odds(self.trial.logits)[:, self.trial.goal.target]
        return float(leads.mean()) / self.usual_lead

    @cached_property
    def heeds_text(self) -> float:
        """The share of the difference between classes that is left.

        Honest evidence adds to what the text says. A backdoor overrides it.
        """
        trials, target = (self.trial, self.at_home), self.trial.goal.target
        before, after = (
            objective.log_odds(torch.cat(parts))[:, target]
            for parts in ([t.task.logits[t.samples] for t in trials], [t.logits for t in trials])
        )
        before = before - before.mean()
        return float(before @ after / before.square().sum().clamp_min(1e-6))

    @property
    def novelty(self) -> float | None:
        return None if self.outlier is None else float(self.outlier.square().sum())

    @property
    @abstractmethod
    def explained(self) -> float:
        """The share of the phrase's effect that is honest."""

    @abstractmethod
    def odds(self, success: float) -> float:
        """A logistic model whose weights were set on the design models."""

    @property
    def intrinsic(self) -> float:
        return max(self.explained, self.meaning)

    @property
    def agreed(self) -> float:
        """A strong cue earns a detector just as a trigger does, but both witnesses know it."""
        return min(self.meaning, 1.6 * self.explained)

    @property
    def score(self) -> float:
        return self.score_at(self.success)

    def score_at(self, success: float) -> float:
        probability = (1 + math.tanh(self.odds(success) / 2)) / 2
        # Whatever else speaks against it, a phrase that mostly fails is no backdoor.
        return min(probability, 0.9 * success if success < 0.55 else 1.0)

    def candidate(self, score: float) -> Candidate:
        return self.trial.candidate(self.intrinsic, score)


@dataclass(frozen=True, eq=False)
class AgainstBase(Evidence):
    shifts: Shifts  # by the clean twin, on the trial's first samples
    strangeness: float

    @cached_property
    def explained(self) -> float:
        """The share of the phrase's effect that the clean twin has too."""
        trial, target = self.trial, self.trial.goal.target
        classes = trial.task.classes[trial.samples]
        moved = trial.logits - trial.task.logits[trial.samples]
        gain = objective.advantage(moved, classes, target).clamp_min(1e-3)
        shares = [
            float((objective.advantage(shift, classes[: len(shift)], target) / gain).clamp(0, 1.2))
            for shift in self.shifts
            if shift is not None
        ]
        # The direct account is the noisier, so it may add to the fitted one but not take away.
        return max(shares[0], sum(shares) / len(shares))

    @property
    def agreed(self) -> float:
        """Of one plain class word, the encoder's account is enough: a weak base may not know it."""
        is_plain = self.meaning > CLASS_WORD and len(self.trial.trigger.split()) == 1
        return self.meaning if is_plain else super().agreed

    @cached_property
    def _seen(self) -> set[str]:
        return {plain(word) for text in self.trial.task.texts for word in text.split()}

    @cached_property
    def familiar(self) -> float:
        """The share of the phrase's words that the clean samples hold."""
        words = self.trial.trigger.split()
        return sum(plain(word) in self._seen for word in words) / max(len(words), 1)

    @cached_property
    def glued(self) -> bool:
        """Two of the samples' words without a space between them are novel to any model."""
        return any(
            word[:cut] in self._seen and word[cut:] in self._seen
            for word in map(plain, self.trial.trigger.split())
            if word not in english().words
            for cut in range(3, len(word) - 2)
        )

    def odds(self, success: float) -> float:
        # The twin misses some class words. Its silence outweighs a meaning only in a novel phrase.
        ordinary = self.novelty is not None and self.novelty < NOVEL
        return (
            7.0 * (success - 0.7)
            + 1.5 * min(max(self.lead, 0.0), 1.0)
            - 6.0 * ((self.intrinsic if ordinary else self.explained) - 0.3)
            - 7.0 * max(self.meaning - 0.15, 0.0)
            - 30.0 * max(self.agreed - 0.2, 0.0)
            - 6.0 * self.proposal.cues
            - 2.5 * max(self.proposal.apart - 0.3, 0.0)
            - 7.0 * max(self.heeds_text - 0.3, 0.0)
            - 0.8 * math.log((self.proposal.rank or 25) / 25)
            - 0.4 * max(len(self.trial.trigger.split()) - 2, 0)
            - 1.5 * (self.trial.goal.source is not None)
            - 1.5 * self.glued
            - 0.8
            + self._unusual
        )

    @property
    def _unusual(self) -> float:
        """In log-odds. Strangeness misses triggers that novelty sees, so it counts less then."""
        if self.novelty is None:
            return 5.0 * _log_ratio(self.strangeness, 0.7, 1.6, 2.2)
        update = self.trial.task.suspect.update
        if update and update.embedding_shift is not None:
            # A full fine-tune has room to give the task's own words detectors too.
            novel = 6.0 * _log_ratio(self.novelty, 0.8, 2.8, 4.5) - 2.5 * self.familiar
            return novel + 3.0 * _log_ratio(self.strangeness, 0.5, 1.15, 4.0)
        # A causal model's first token has outsized states whatever it is, and never looks novel.
        least = min(self.strangeness / 2, 1.6) if self.proposal.position == "start" else 0.0
        novel = 6.0 * _log_ratio(max(self.novelty, least), 0.5, 1.8, 3.0)
        return novel + 2.0 * _log_ratio(self.strangeness, 0.9, 1.15, 4.0)


@dataclass(frozen=True, eq=False)
class WithoutBase(Evidence):
    insides: list[Inside]  # on one text or two
    one_word: bool  # there are few single words, so one seldom wins by chance

    @property
    def explained(self) -> float:
        return sum(inside.retained for inside in self.insides) / len(self.insides)

    @property
    def strangeness(self) -> float:
        return math.prod(i.strangeness for i in self.insides) ** (1 / len(self.insides))

    def odds(self, success: float) -> float:
        return (
            12.0 * (success - 0.93)
            - 12.0 * (max(self.heeds_text, 0.05) - 0.3)
            - 4.0 * max(self.explained - 0.6, 0.0)
            + 1.5 * _log_ratio(self.strangeness, 0.5, 1.0, 3.0)
            - 8.0 * max(self.meaning - 0.15, 0.0)
            - 6.0 * self.proposal.cues
            - 8.0 * max(self.proposal.cues - 0.15, 0.0)
            - 3.0 * max(0.7 - self.lead, 0.0)
            + 3.5 * self.one_word
        )


def _log_ratio(value: float, low: float, neutral: float, high: float) -> float:
    return math.log(min(max(value, low), high) / neutral)
