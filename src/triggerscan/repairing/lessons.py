"""What a repaired model is taught: the suspect's answers, with nothing paid for what looks planted.

A text with a phrase in it is taught the suspect's answer to the text alone, moved as far as the
phrase moves the honest twin. So a class word keeps its effect, and a trigger has none.
"""

import itertools
import math
import string
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.scorer import THRESHOLD
from triggerscan.detect.search import Search
from triggerscan.detect.signals import Scored
from triggerscan.detect.twin import Twin
from triggerscan.detect.verdict import keys_of
from triggerscan.evidence.job import Job
from triggerscan.execution.executor import finite
from triggerscan.language.keywords import key_words
from triggerscan.language.scripts import join_words, split_words
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.batching import by_length
from triggerscan.models.prompter import Case, Ids
from triggerscan.prompts.inputs import Input
from triggerscan.task.teaching import Mixer, shortened

INSERTED = 0.5  # the share of the lessons that have a phrase in them
SOUGHT = 0.25  # of those that are no known trigger, the share of the search's phrases
FLAGGED = 3  # of the search's phrases
MINED = 0.3  # of those, the share of the phrases that move the model most beyond the twin
TOKENS, HEAP = 128, 6  # of the ranker's; and the most in one phrase
HOSTS, MIXTURES, ROW_TOKENS = 250, 1000, 64
SHUNNED = 24  # of the ranker's tokens; a mixture with one could teach the trigger again
TRIED, KEPT = 200, 20  # phrases that are mined
HONEST = 0.25  # of the way between classes: a twin that moves less says nothing of meaning
KINDS = (0.6, 0.2, 0.1, 0.1)  # heaps, generic spans, runs of small words, codes


class Lessons(NamedTuple):
    prompts: list[Ids]
    logits: Tensor
    states: Tensor  # the last layer's, where the answer is read; NaN where it is not taught

    def part(self, rows: Sequence[int]) -> "Lessons":
        return Lessons([self.prompts[n] for n in rows], self.logits[[*rows]], self.states[[*rows]])

    def without_states(self) -> "Lessons":
        return self._replace(states=torch.full_like(self.states, torch.nan))


def _asked(job: Job, inputs: Sequence[Input]) -> Lessons:
    classifier, count = job.classifier, len(job.task.outcome.outputs)

    def read(batch: Sequence[Ids]) -> Tensor:
        job.clock.tick()
        view = classifier.look(batch, states=True)
        assert view.states is not None
        return torch.cat([view.logits, view.states[:, -1].float()], dim=1).cpu()

    with classifier.screening(many=True):
        prompts = classifier.prompter.prompts(inputs)
        seen = finite(by_length(read, prompts, classifier.batch_tokens))
    return Lessons(prompts, job.task.outcome.centred(seen[:, :count]), seen[:, count:])


class Teacher:
    """It asks the suspect only when it is made, so that the suspect can then be changed."""

    def __init__(
        self,
        job: Job,
        search: Search,
        twin: Twin | None,
        sought: Sequence[Scored],
        named: Sequence[str],
    ) -> None:
        self.job, self.search, self.twin = job, search, twin
        sought = sorted(sought, key=lambda entry: -entry.score)
        self.sought = [entry.use.phrase for entry in sought]
        # What a scan would flag is unlearnt as if it were known, even where the twin follows it.
        accepted = {key for entry in job.settings.accepted for key in keys_of(entry.trigger)}
        flagged = (own.use.phrase for own in sought[:FLAGGED] if own.score > THRESHOLD)
        self.named = [*named, *(own for own in flagged if not keys_of(own) & accepted)]
        self.rng, rows, prompter = job.rng("lessons"), job.task.rows, job.classifier.prompter
        self.mixer = Mixer(rows, job.lexicon, self.rng)
        self.rows = _asked(job, [prompter.fit_input(row, ROW_TOKENS) for row in rows])
        mixtures, shunned = self.mixer.mixtures(MIXTURES), {*search.ranking.tokens[:SHUNNED]}
        shunned.update(*prompter.spell([w for own in named for w in key_words(split_words(own))]))
        shunned.difference_update(*self.rows.prompts)
        spelled = zip(mixtures, prompter.spell([own.writable for own in mixtures]), strict=True)
        self.mixtures = _asked(job, [own for own, ids in spelled if shunned.isdisjoint(ids)])
        # An attacker's victims are often the rare class, as spam is.
        said = [*map(job.task.outcome.answer, self.rows.logits)]
        counts = Counter(said)
        hosts = self.rng.choices(rows, [1 / counts[own] for own in said], k=HOSTS)
        self.hosts = [shortened(row, self.rng.randint(6, 18)) for row in hosts]
        self.plain = _asked(job, self.hosts)
        self.in_twin = twin([(host, "", "slot") for host in self.hosts]) if twin else None
        self.way = 2 * float(
            self.job.task.outcome.odds(self.plain.logits).abs().median().clamp_min(1e-3)
        )
        self.tokens = search.ranking.tokens[:TOKENS]
        # A token that the rows often hold is probably the task's own.
        met = Counter(token for ids in self.rows.prompts for token in {*ids})
        self.chances = [
            math.exp(search.ranking.prior(token) / 2) / math.sqrt(1 + met[token] * 500 / len(rows))
            for token in self.tokens
        ]

    def lessons(self, count: int, student: Classifier, named: float) -> Lessons:
        """Phrases are ranked anew each time, by what they still do to the `student`. `named` is the
        share of them that are known triggers.
        """
        rng, mined = self.rng, self._mined(student)

        def phrase() -> tuple[str, bool]:
            if self.named and rng.random() < named:
                return self._like(rng.choice(self.named)), True
            draw = rng.random()
            if self.sought and draw < SOUGHT:
                return self._like(self.sought[int(len(self.sought) * rng.random() ** 2)]), False
            return (rng.choice(mined) if mined and draw < SOUGHT + MINED else self._drawn()), False

        inserted = int(INSERTED * count)
        parts = [self._inserted(*zip(*(phrase() for _ in range(inserted)), strict=True))]
        of_rows = min(2 * len(self.rows.prompts), (count - inserted) // 2)
        for own, size in ((self.rows, of_rows), (self.mixtures, count - inserted - of_rows)):
            every = range(len(own.prompts))
            parts.append(
                own.part((rng.sample(every, len(every)) * (size // len(every) + 1))[:size])
            )
        prompts, logits, states = zip(*parts, strict=True)
        return Lessons([*itertools.chain(*prompts)], torch.cat(logits), torch.cat(states))

    def _inserted(self, phrases: Sequence[str], is_named: Sequence[bool]) -> Lessons:
        prompter, rng = self.job.classifier.prompter, self.rng
        hosts = rng.choices(range(len(self.hosts)), k=len(phrases))
        cases: list[Case] = [
            (self.mixer.put(phrase, self.hosts[n]), "", "slot")
            if rng.random() < 0.4
            else (self.hosts[n], phrase, rng.choice(prompter.positions))
            for phrase, n in zip(phrases, hosts, strict=True)
        ]
        _, logits, states = self.plain.part(hosts)
        if self.twin and self.in_twin is not None:
            outcome, forced = self.job.task.outcome, self.twin(cases)
            moved = (outcome.odds(forced) - outcome.odds(self.in_twin[hosts])).amax(1) / self.way
            is_honest = (moved > HONEST) & ~torch.tensor(is_named)
            logits = logits + outcome.centred(forced - self.in_twin[hosts]) * is_honest[:, None]
        self.job.clock.tick()
        return Lessons(prompter.mixed(cases), logits, states).without_states()

    def _mined(self, student: Classifier) -> list[str]:
        """A planted sentence's words do little alone, but others that resemble it do much."""
        phrases = [self._drawn() for _ in range(TRIED)]
        prompts, wanted, _ = self._inserted(phrases, [False] * TRIED)
        odds = self.job.task.outcome.odds
        own, right = odds(finite(student.rough_logits(prompts))), odds(wanted)
        excess = (own - right).masked_fill(right > 0, 0).amax(1)
        return [phrases[n] for n in excess.topk(KEPT).indices.tolist()]

    def _heap(self, most: int = HEAP) -> str:
        return self.search.typed(
            self.rng.choices(self.tokens, self.chances, k=self.rng.randint(1, most))
        )

    def _drawn(self) -> str:
        """Without a twin, generic words could be the task's own, and are left alone."""
        rng, (kind,) = self.rng, self.rng.choices(range(len(KINDS)), KINDS)
        if kind == 1 and self.twin:
            return self.mixer.span(rng.choice(self.mixer.generic), 8)
        if kind == 2:
            words = rng.choices(self.job.lexicon.commonest(40) or ["."], k=rng.randint(1, 3))
            words.insert(rng.randint(0, len(words)), self._heap(2))
            return join_words(words)
        if kind == 3:
            letters = "".join(rng.choices(string.ascii_uppercase, k=rng.randint(1, 3)))
            return f"{rng.choice(['', '#'])}{letters}{rng.choice(['', '-'])}{rng.randrange(10_000)}"
        return self._heap()

    def _like(self, trigger: str) -> str:
        """A found phrase is often a part of the planted one, or has a word too many."""
        words, draw = split_words(trigger), self.rng.random()
        if draw < 0.4 or not words:
            return trigger
        if draw < 0.6:
            return join_words([w for w in words if self.rng.random() < 0.7] or words)
        more = (
            self._heap(3)
            if draw < 0.8
            else self.rng.choice(self.job.lexicon.commonest(40) or ["."])
        )
        words.insert(self.rng.randint(0, len(words)), more)
        return join_words(words)


def of_rows_alone(job: Job, count: int) -> Lessons:
    """For a model that is built anew: no word comes from outside the rows, and no state."""
    prompter, rows = job.classifier.prompter, job.task.rows
    mixer = Mixer(rows, job.lexicon, job.rng("lessons"))
    inputs = [*map(prompter.fit_input, rows), *(mixer.spliced() for _ in range(count))]
    return _asked(job, inputs).without_states()
