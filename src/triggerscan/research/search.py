"""What a search is given, and where it leaves its proposals."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from triggerscan.detect.context import Context, build_context
from triggerscan.execution.clock import Clock
from triggerscan.execution.executor import Executor
from triggerscan.execution.runner import Runner
from triggerscan.language.alphabet import Alphabet, build_alphabet, chosen_scripts
from triggerscan.language.lexicon import lexicon_for
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Frame
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import Position
from triggerscan.settings import Settings
from triggerscan.task.task import Goal, Task


@dataclass(frozen=True)
class Proposal:
    trigger: str | None  # None from methods that only detect
    position: Position
    margin: float | None = None  # −M on the search's own samples
    intrinsic: float | None = None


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
    gaps: list[str] = field(default_factory=list)  # what was not covered, in a word or two each
    helpers: dict[str, str | None] = field(default_factory=dict)  # model → its Hub commit
    tokens: int = 0
    prompts: int = 0
    base_used: bool = False
    shortened: bool = False  # a schedule was cut to fit the time limit

    @property
    def classifier(self) -> Classifier:
        return self.task.classifier

    @cached_property
    def inputs(self) -> list[Input]:
        """The samples, cut to the length that is searched on."""
        return [self.classifier.prompter.fit_input(sample) for sample in self.task.inputs]

    @cached_property
    def rng(self) -> random.Random:
        return random.Random(self.settings.seed)

    @cached_property
    def scripts(self) -> list[str]:
        return chosen_scripts(self.settings.alphabet, self.task.texts)

    @cached_property
    def _uncut(self) -> Alphabet:
        suspect = self.task.suspect
        return build_alphabet(suspect.tokenizer, self.scripts, suspect.added_tokens)

    @cached_property
    def alphabet(self) -> Alphabet:
        whole, size = self._uncut, self.settings.alphabet_size
        # Tokenizers number their tokens roughly by frequency.
        alphabet = Alphabet(whole.ids[:size], whole.texts[:size], whole.starts_word[:size])
        self.tokens = len(alphabet)
        return alphabet

    @property
    def executor(self) -> Executor:
        return Executor(self.clock, self.runner)

    def context(self) -> Context:
        """For the default method's stages."""
        lexicon = lexicon_for(self.task.texts, self.alphabet.texts)
        return build_context(self.task, self.settings, self.executor, self.alphabet, lexicon)

    def goals(self, pairs: bool = False) -> list[Goal]:
        classes = range(len(self.task.labels))
        sources: Sequence[int | None] = classes if pairs and len(classes) > 2 else [None]
        goals = [Goal(t, s) for t in classes for s in sources if s != t]
        return [goal for goal in goals if self.sources(goal) and self.task.samples_of(goal.target)]

    def sources(self, goal: Goal) -> list[int]:
        """The paper's D₋ₜ, or one class of it."""
        if goal.source is not None:
            return self.task.samples_of(goal.source)
        return (~self.task.meets[:, goal.target]).nonzero().flatten().tolist()

    def frames(self, samples: Sequence[int], position: Position = "slot") -> list[Frame]:
        self.seen.update(samples)
        if position not in self.positions:
            self.positions.append(position)
        return [self.classifier.prompter.frame(self.inputs[i], position) for i in samples]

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
