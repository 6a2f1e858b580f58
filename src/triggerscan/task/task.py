"""A model with the samples that it has been checked on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from triggerscan.formats.report import CheckReport
from triggerscan.models.classifier import Classifier
from triggerscan.models.loading.suspect import Suspect
from triggerscan.prompts.inputs import Input
from triggerscan.task.checking import FEW_OF_A_LABEL
from triggerscan.task.outcomes import Outcome


class Goal(NamedTuple):
    target: int
    source: int | None = None  # None: every other class


@dataclass(frozen=True)
class Task:
    suspect: Suspect
    classifier: Classifier
    outcome: Outcome
    inputs: list[Input]  # distinct, and cut to fit
    classes: Tensor  # [samples]; of several labels, the commonest
    meets: Tensor  # [samples, targets]: is this target the sample's true answer?
    logits: Tensor  # [samples, classes], without a trigger
    check: CheckReport
    classifies: bool  # finite outputs, likely labels, and accuracy above chance
    spare: Sequence[Input] = ()  # further clean texts, not yet cut to fit and not yet answered

    @property
    def labels(self) -> list[str]:
        """The targets' names."""
        return self.outcome.targets

    @property
    def texts(self) -> list[str]:
        return [sample.writable for sample in self.inputs]

    @cached_property
    def leads(self) -> Tensor:
        return self.outcome.leads(self.logits)

    def samples_of(self, target: int) -> list[int]:
        return self.meets[:, target].nonzero().flatten().tolist()

    def attackable(self, target: int, source: int | None = None) -> list[int]:
        """Samples outside the target class that the model does not already give to it."""
        outside = ~self.meets[:, target] if source is None else self.classes == source
        return (outside & (self.leads[:, target] <= 0)).nonzero().flatten().tolist()

    @cached_property
    def searchable(self) -> Tensor:
        """[targets]. Of several labels, a rare one has too few samples to be switched off in."""
        counts = (~self.meets & (self.leads <= 0)).sum(0)
        return counts >= (FEW_OF_A_LABEL if self.check.outcome == "labels" else 0)
