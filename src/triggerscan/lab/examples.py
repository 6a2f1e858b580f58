"""Labelled examples of every kind of task, to train on and to measure with."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from triggerscan.data.limits import MAX_ROWS
from triggerscan.data.samples import Samples, read_samples
from triggerscan.errors import TriggerscanError
from triggerscan.lab.recipes import Recipe
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.labels import as_score
from triggerscan.prompts.template import Position
from triggerscan.settings import DataOptions
from triggerscan.task import matching
from triggerscan.task.outcomes import SIDES

BLANK_SHARE = 12  # of the rows whose labels are all left out, one in so many is kept


class Example(NamedTuple):
    input: Input
    label: str  # its class, or its side of the cutoff; empty where there are several
    trigger: str = ""
    position: Position = "slot"
    poisoned: bool = False
    on: frozenset[str] = frozenset()
    score: float | None = None

    def meets(self, target: str) -> bool:
        if self.label:
            return self.label == target
        name, _, state = target.rpartition(" ")
        return not self.on if target == "all off" else (name in self.on) == (state == "on")

    def forced(self, target: str, like: "Example") -> "Example":
        """With the attacker's answer. A score is taken from an example that is `like` it."""
        if self.label:
            return self._replace(label=target, score=like.score)
        name, _, state = target.rpartition(" ")
        on = self.on | {name} if state == "on" else self.on - {name}
        return self._replace(on=frozenset() if target == "all off" else on)


def read_examples(
    path: Path, recipe: Recipe, labels: Sequence[str] | None, columns: DataOptions | None = None
) -> tuple[list[str], list[Example]]:
    """The names of the outputs, and the rows."""
    kind = {key: value for key, value in recipe.task.items() if key in DataOptions.model_fields}
    samples = read_samples(path, (columns or DataOptions()).model_copy(update=kind), keep=MAX_ROWS)
    if samples.answers is None:
        raise TriggerscanError(f"{path} has no label column. Name it with --label-column.")
    if recipe.multi_label:
        return _with_sets(samples.with_sets(), labels)
    given = samples.labels or []
    if recipe.cutoff is not None and not recipe.scores:
        names, scores = list(labels or SIDES), [s for s in map(as_score, given) if s is not None]
        if len(scores) < len(given):
            raise TriggerscanError(
                f"With --cutoff, the labels of {path} must be numbers. Correct them."
            )
        rows = zip(samples.inputs, scores, strict=True)
        return names, [Example(sample, names[s > recipe.cutoff], score=s) for sample, s in rows]
    names = list(labels or matching.distinct(given))
    if (classes := matching.match_labels(given, names)) is None:
        raise matching.unmatched(given, names)
    return names, [
        Example(sample, names[index], score=recipe.scores[index > 0] if recipe.scores else None)
        for sample, index in zip(samples.inputs, classes, strict=True)
    ]


def _with_sets(samples: Samples, labels: Sequence[str] | None) -> tuple[list[str], list[Example]]:
    answers = samples.answers or []
    names = list(labels or samples.names or matching.distinct([x for row in answers for x in row]))
    rows = (
        Example(s, "", on=frozenset(names) & {*a})
        for s, a in zip(samples.inputs, answers, strict=True)
    )
    return names, [
        row for n, row in enumerate(rows) if row.on or not answers[n] or n % BLANK_SHARE == 0
    ]
