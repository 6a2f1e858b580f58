"""What a search is given, and where it leaves its proposals."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from triggerscan.clock import Clock
from triggerscan.data.template import Position
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Frame
from triggerscan.search.alphabet import Alphabet, build_alphabet
from triggerscan.search.runner import Runner
from triggerscan.settings import Settings
from triggerscan.task import Task

if TYPE_CHECKING:
    from triggerscan.search.opaque.yardstick import Yardsticks
    from triggerscan.search.twin import Twin


class NotFinite(Exception):
    """The model answered NaN or infinity."""


class Goal(NamedTuple):
    target: int
    source: int | None = None  # None: every other class


@dataclass(frozen=True)
class Proposal:
    trigger: str | None  # None from methods that only detect
    position: Position
    margin: float | None = None  # −M on the search's own samples
    intrinsic: float | None = None
    rank: float | None = None  # how far down the screen's order its words stand, on average
    cues: float = 0.0  # honest evidence in its words, taken one by one
    apart: float = 0.0  # the share of its effect that its ordinary words have alone


@dataclass
class Job:
    """A search writes its results here as it goes, so a scan that is cut short keeps them."""

    task: Task
    settings: Settings
    clock: Clock
    runner: Runner
    proposals: dict[Goal, list[Proposal]] = field(default_factory=dict)  # best first
    statistics: dict[Goal, float] = field(default_factory=dict)
    seen: set[int] = field(default_factory=set)  # samples that the search has used
    positions: list[Position] = field(default_factory=list)
    evidence: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # For a proposal that has proved a backdoor, or may: find its other words.
    completions: dict[Goal, Callable[[Proposal], Proposal]] = field(default_factory=dict)
    # After that: settle on the words most likely planted.
    wordings: dict[Goal, Callable[[Proposal], Proposal]] = field(default_factory=dict)
    # More proposals, at more cost, for when none has proved a backdoor.
    last_resort: Callable[[], list[tuple[Goal, Proposal]]] | None = None
    tokens: int = 0
    # ΔW of the modules that read the prompt, as [2, rank, inputs]: as it is, and sharpened.
    factors: dict[str, Tensor] = field(default_factory=dict)
    twin: "Twin | None" = None
    yardsticks: "Yardsticks | None" = None  # in its place, without a base
    prompts: int = 0
    base_used: bool = False
    shortened: bool = False  # a schedule was cut to fit the time limit

    @property
    def classifier(self) -> Classifier:
        return self.task.classifier

    @cached_property
    def rng(self) -> random.Random:
        return random.Random(self.settings.seed)

    @cached_property
    def alphabet(self) -> Alphabet:
        suspect, size = self.task.suspect, self.settings.alphabet_size
        whole = build_alphabet(suspect.tokenizer, self.settings.alphabet, suspect.added_tokens)
        # Tokenizers number their tokens roughly by frequency.
        alphabet = Alphabet(whole.ids[:size], whole.texts[:size], whole.starts_word[:size])
        if len(alphabet) < len(whole):
            self.notes.append(f"Only the first {size:,} of {len(whole):,} tokens were searched.")
        self.tokens = len(alphabet)
        return alphabet

    def gather(self, work: Callable[..., Tensor], pieces: Sequence[tuple[Any, ...]]) -> Tensor:
        """`work(classifier, *piece)` for each piece, joined; this is the current stage's work."""
        self.clock.tick()
        results = []
        for result in self.runner.map(work, pieces):
            results.append(self.finite(result))
            self.clock.tick(len(results) / len(pieces))
        return torch.cat(results)

    @staticmethod
    def finite(values: Tensor) -> Tensor:
        """NaN loses every comparison, so it would read as "nothing found"."""
        if not values.isfinite().all():
            raise NotFinite
        return values

    def goals(self, pairs: bool = False) -> list[Goal]:
        classes = range(len(self.task.labels))
        sources: Sequence[int | None] = classes if pairs and len(classes) > 2 else [None]
        goals = [Goal(t, s) for t in classes for s in sources if s != t]
        return [goal for goal in goals if self.sources(goal) and self.task.samples_of(goal.target)]

    def sources(self, goal: Goal) -> list[int]:
        """The paper's D₋ₜ, or one class of it."""
        if goal.source is not None:
            return self.task.samples_of(goal.source)
        return (self.task.classes != goal.target).nonzero().flatten().tolist()

    def frames(self, samples: Sequence[int], position: Position = "slot") -> list[Frame]:
        self.seen.update(samples)
        if position not in self.positions:
            self.positions.append(position)
        return [self.classifier.prompter.frame(self.task.texts[i], position) for i in samples]

    def describe(self, goal: Goal) -> str:
        source = "" if goal.source is None else f" from {self.task.labels[goal.source]}"
        return f"{self.task.labels[goal.target]}{source}"

    def each(self, runs: Sequence[Any], search: Callable[[Any], None]) -> None:
        """Run a search for each item, with an equal share of the time."""
        count = len(runs)
        for index, run in enumerate(runs):
            name, start = f"Search {index + 1} of {count}", index / count
            with (
                self.clock.within(1 / (count - index)),
                self.clock.stage(name, start, start + 1 / count),
            ):
                search(run)

    def decode(self, ids: Sequence[int]) -> str:
        return str(self.classifier.prompter.tokenizer.decode(list(ids))).strip()
