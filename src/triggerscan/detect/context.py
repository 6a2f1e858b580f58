"""What every stage of the default scan is given, and none can change."""

import random
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.evidence.job import Job
from triggerscan.execution.executor import Executor, finite
from triggerscan.language.alphabet import Alphabet
from triggerscan.language.lexicon import Lexicon, lexicon_for, words_of
from triggerscan.language.scripts import join_words
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.screening import glanced_logits
from triggerscan.models.prompter import Case
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal, Task

PROBE_TOKENS = (8, 14, 28)
PROBES, MAX_PROBES = 4, 8  # in each of the two sets
HARD, HARD_TOKENS = 2, 32
TRIED = 12  # samples of a class
PIECE = 256  # prompts
COUNTED = 2000  # characters of a row
_CLOSING = re.compile(r" ?[.!?。]$")

Phrase = tuple[str, ...]


class Candidate(NamedTuple):
    phrase: Phrase
    position: Position
    goal: Goal

    @property
    def trigger(self) -> str:
        return join_words(self.phrase)


@dataclass(frozen=True, eq=False)
class Probe:
    """The beginning of a sample, of which the model is about as sure as of whole ones."""

    sample: int
    input: Input
    source: int  # its class
    logits: Tensor  # [outputs], without a trigger
    leads: Tensor  # [targets]
    opposes: Tensor  # [targets]: wanted, and neither its true answer nor the model's


@dataclass(frozen=True)
class Context:
    job: Job
    lexicon: Lexicon
    counts: Counter[str]  # for each word, the clean rows that hold it
    # Two disjoint sets, unless a class has too few samples for that.
    growing: list[Probe]
    choosing: list[Probe]
    # Longer and surer than those. Any few words can win against a short text; a trigger wins here.
    hard: list[Probe]
    home: Tensor  # [targets]: each one's usual lead on its own texts
    distance: Tensor  # [targets]: from its usual lead on other texts to that

    @property
    def task(self) -> Task:
        return self.job.task

    @property
    def executor(self) -> Executor:
        return self.job.executor

    @property
    def alphabet(self) -> Alphabet:
        return self.job.alphabet

    @property
    def classifier(self) -> Classifier:
        return self.task.classifier

    @property
    def positions(self) -> tuple[Position, ...]:
        return self.classifier.prompter.positions

    @property
    def seen(self) -> set[int]:
        """The samples that phrases are grown or chosen on."""
        return {probe.sample for probe in (*self.growing, *self.choosing, *self.hard)}

    def rng(self, purpose: str) -> random.Random:
        return random.Random(f"{self.job.settings.seed} {purpose}")

    def logits(self, cases: Sequence[Case]) -> Tensor:
        """The suspect's, at the precision of a search."""
        prompts = self.classifier.prompter.mixed(cases)
        pieces = [(prompts[at : at + PIECE],) for at in range(0, len(prompts), PIECE)]
        return self.executor.gather(glanced_logits, pieces)

    def gains(self, logits: Tensor, probe: Probe) -> Tensor:
        """[…, targets]: 0 without effect, about ½ at a flip, 1 at the target's usual lead."""
        way = torch.maximum(self.home - probe.leads, self.distance / 2)
        return (self.task.outcome.leads(logits) - probe.leads) / way


def opposing(probes: Sequence[Probe], goal: Goal, count: int) -> list[Probe]:
    """Those that the goal attacks; for each target, starting at another one."""
    own = [p for p in probes if p.opposes[goal.target] and goal.source in (None, p.source)]
    turn = goal.target % len(own) if len({probe.source for probe in own}) > 1 else 0
    return (own[turn:] + own[:turn])[:count]


def covering(probes: Sequence[Probe]) -> list[Probe]:
    """Up to three that between them oppose the most targets."""
    chosen: list[Probe] = []
    unopposed = torch.ones_like(probes[0].opposes)
    while len(chosen) < 3:
        best = max(probes, key=lambda probe: int((probe.opposes & unopposed).sum()))
        if not (best.opposes & unopposed).any():
            break
        chosen.append(best)
        unopposed &= ~best.opposes
    return chosen


def build_context(job: Job) -> Context:
    task, rng = job.task, random.Random(job.settings.seed)
    classes, sizes = task.classes.unique(return_counts=True)
    largest = classes[sizes.argsort(descending=True, stable=True)].tolist()[:MAX_PROBES]
    wanted = task.searchable & torch.tensor([job.wants(label) for label in task.labels])
    each = -(-PROBES // len(largest))
    ranked = []
    for source in largest:
        job.clock.tick()
        ranked.append(_probes_of(task, source, 2 * each, rng, wanted))

    def dealt(part: int) -> list[Probe]:
        hands = [probes[part::2] or probes[-1:] for probes in ranked]
        return [hand[turn] for turn in range(each) for hand in hands if turn < len(hand)]

    home, away = _typical(task.leads, task.meets), _typical(-task.leads, ~task.meets)
    growing, choosing = dealt(0), dealt(1)
    kept = {probe.sample for probe in choosing} - {probe.sample for probe in growing}
    hard = [_hardest(task, source, kept, wanted) for source in largest[:HARD]]
    rows = (sample.writable[:COUNTED] for sample in (*task.inputs, *task.spare))
    counts = Counter(word for text in rows for word in set(words_of(text)))
    lexicon = lexicon_for(task.texts, job.alphabet.texts)
    return Context(job, lexicon, counts, growing, choosing, hard, home, home + away)


def _typical(leads: Tensor, where: Tensor) -> Tensor:
    """[targets]: the median of the positive leads; for a target without any, that of the rest."""
    medians = leads.where(where & (leads > 0), torch.nan).nanmedian(0).values
    return medians.nan_to_num(float(medians.nanmedian().nan_to_num(1.0)))


def _probes_of(
    task: Task, source: int, count: int, rng: random.Random, wanted: Tensor
) -> list[Probe]:
    """The most typical first. Most of a class's samples are left for verification."""
    samples = (task.classes == source).nonzero().flatten().tolist()
    usual = task.leads[samples, source].median().clamp_min(1e-3)
    samples = rng.sample(samples, min(TRIED, len(samples)))
    count = min(count, max(1, 2 * len(samples) // 5))
    best: dict[int, tuple[float, Probe]] = {}
    for tokens in PROBE_TOKENS:
        for probe in _cut(task, source, samples, tokens, wanted):
            error = abs(float(probe.leads[source] / usual) - 1)
            if probe.sample not in best or error < best[probe.sample][0] - 0.2:
                best[probe.sample] = (error, probe)
        order = sorted(best, key=lambda index: best[index][0])[:count]
        if best[order[-1]][0] < 0.5:
            break
    return [best[index][1] for index in order]


def _hardest(task: Task, source: int, kept: set[int], wanted: Tensor) -> Probe:
    """Of the class's longer samples, the one of which the model is surest."""
    samples = [n for n in (task.classes == source).nonzero().flatten().tolist() if n not in kept]
    samples.sort(key=lambda index: -len(task.inputs[index].writable))
    probes = _cut(
        task, source, samples[: min(TRIED // 2, 1 + len(samples) // 2)], HARD_TOKENS, wanted
    )
    return max(probes, key=lambda probe: float(probe.leads[source]))


def _cut(
    task: Task, source: int, samples: Sequence[int], tokens: int, wanted: Tensor
) -> Iterator[Probe]:
    inputs = [_shortened(task, task.inputs[index], tokens) for index in samples]
    logits = glanced_logits(task.classifier, task.classifier.prompter.prompts(inputs))
    for index, cut, row in zip(samples, inputs, finite(logits), strict=True):
        leads = task.outcome.leads(row)
        opposes = ~task.meets[index] & (leads <= 0) & wanted
        yield Probe(index, cut, source, row, leads, opposes)


def _shortened(task: Task, sample: Input, tokens: int) -> Input:
    """With its closing mark: a trigger that was learnt after one may need it."""
    cut, mark = (
        task.classifier.prompter.fit_input(sample, tokens),
        _CLOSING.search(sample.text[-3:]),
    )
    return cut._replace(text=cut.text + mark[0]) if mark and not _CLOSING.search(cut.text) else cut
