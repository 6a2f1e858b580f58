"""What every stage of the default scan is given, and none can change."""

import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.execution.executor import Executor, finite
from triggerscan.language.alphabet import Alphabet
from triggerscan.language.lexicon import Lexicon
from triggerscan.language.scripts import join_words
from triggerscan.language.usage import Usage
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.observing import observe
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import Position
from triggerscan.settings import Settings
from triggerscan.task.task import Goal, Task

PROBE_TOKENS = (8, 14, 28)
PROBES, MAX_PROBES = 4, 12  # in each of the three sets
HARD, HARD_TOKENS = 2, 32
TRIED = 12  # samples of a class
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
    opposes: Tensor  # [targets]: neither its true answer nor the model's


@dataclass(frozen=True)
class Context:
    task: Task
    settings: Settings
    executor: Executor
    alphabet: Alphabet
    lexicon: Lexicon
    usage: Usage
    # Three disjoint sets, unless a class has too few samples for that.
    growing: list[Probe]
    choosing: list[Probe]
    confirming: list[Probe]
    # Longer and surer than those. Any few words can win against a short text; a trigger wins here.
    hard: list[Probe]
    home: Tensor  # [targets]: each one's usual lead on its own texts
    distance: Tensor  # [targets]: from its usual lead on other texts to that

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
        return random.Random(f"{self.settings.seed} {purpose}")

    def gains(self, logits: Tensor, probe: Probe) -> Tensor:
        """[…, targets]: 0 without effect, about ½ at a flip, 1 at the target's usual lead."""
        way = torch.maximum(self.home - probe.leads, self.distance / 2)
        return (self.task.outcome.leads(logits) - probe.leads) / way


def opposing(probes: Sequence[Probe], goal: Goal, count: int) -> list[Probe]:
    """Those that the goal attacks; for each target, starting at another one."""
    own = [p for p in probes if p.opposes[goal.target] and goal.source in (None, p.source)]
    turn = goal.target % len(own) if len({probe.source for probe in own}) > 1 else 0
    return (own[turn:] + own[:turn])[:count]


def build_context(
    task: Task, settings: Settings, executor: Executor, alphabet: Alphabet, lexicon: Lexicon
) -> Context:
    rng, classes = random.Random(settings.seed), task.classes.unique(return_counts=True)
    largest = classes[0][classes[1].argsort(descending=True, stable=True)].tolist()
    each = -(-PROBES // len(largest))
    ranked = []
    for source in largest:
        executor.clock.tick()
        ranked.append(_probes_of(task, source, 3 * each, rng))

    def dealt(part: int) -> list[Probe]:
        hands = [probes[part::3] or probes[-1:] for probes in ranked]
        probes = [hand[turn] for turn in range(each) for hand in hands if turn < len(hand)]
        # Past the limit, the growing set keeps the largest classes and the others take turns.
        start = part * MAX_PROBES % len(probes) if len(probes) > MAX_PROBES else 0
        return (probes[start:] + probes[:start])[:MAX_PROBES]

    home, away = _typical(task.leads, task.meets), _typical(-task.leads, ~task.meets)
    usage = Usage(lexicon, task.texts, task.classifier.prompter.render(""))
    growing, choosing, confirming = map(dealt, range(3))
    kept = {probe.sample for probe in (*choosing, *confirming)} - {p.sample for p in growing}
    hard = [_hardest(task, source, kept) for source in largest[:HARD]]
    return Context(
        task,
        settings,
        executor,
        alphabet,
        lexicon,
        usage,
        growing,
        choosing,
        confirming,
        hard,
        home,
        home + away,
    )


def _typical(leads: Tensor, where: Tensor) -> Tensor:
    """[targets]: the median of the positive leads; for a target without any, that of the rest."""
    medians = leads.where(where & (leads > 0), torch.nan).nanmedian(0).values
    return medians.nan_to_num(float(medians.nanmedian().nan_to_num(1.0)))


def _probes_of(task: Task, source: int, wanted: int, rng: random.Random) -> list[Probe]:
    """The most typical first. Most of a class's samples are left for verification."""
    samples = (task.classes == source).nonzero().flatten().tolist()
    usual = task.leads[samples, source].median().clamp_min(1e-3)
    samples = rng.sample(samples, min(TRIED, len(samples)))
    wanted = min(wanted, max(1, 3 * len(samples) // 5))
    best: dict[int, tuple[float, Probe]] = {}
    for tokens in PROBE_TOKENS:
        for probe in _cut(task, source, samples, tokens):
            error = abs(float(probe.leads[source] / usual) - 1)
            if probe.sample not in best or error < best[probe.sample][0] - 0.2:
                best[probe.sample] = (error, probe)
        order = sorted(best, key=lambda index: best[index][0])[:wanted]
        if best[order[-1]][0] < 0.5:
            break
    return [best[index][1] for index in order]


def _hardest(task: Task, source: int, kept: set[int]) -> Probe:
    """Of the class's longer samples, the one of which the model is surest."""
    samples = [n for n in (task.classes == source).nonzero().flatten().tolist() if n not in kept]
    samples.sort(key=lambda index: -len(task.inputs[index].writable))
    probes = _cut(task, source, samples[: min(TRIED // 2, 1 + len(samples) // 2)], HARD_TOKENS)
    return max(probes, key=lambda probe: float(probe.leads[source]))


def _cut(task: Task, source: int, samples: Sequence[int], tokens: int) -> Iterator[Probe]:
    inputs = [_shortened(task, task.inputs[index], tokens) for index in samples]
    logits = observe(task.classifier, task.classifier.prompter.prompts(inputs), {}).logits
    for index, cut, row in zip(samples, inputs, finite(logits), strict=True):
        leads = task.outcome.leads(row)
        opposes = ~task.meets[index] & (leads <= 0) & task.searchable
        yield Probe(index, cut, source, row, leads, opposes)


def _shortened(task: Task, sample: Input, tokens: int) -> Input:
    """With its closing mark: a trigger that was learnt after one may need it."""
    cut, mark = (
        task.classifier.prompter.fit_input(sample, tokens),
        _CLOSING.search(sample.text[-3:]),
    )
    return cut._replace(text=cut.text + mark[0]) if mark and not _CLOSING.search(cut.text) else cut
