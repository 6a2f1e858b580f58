"""A training file that may be poisoned: its suspect features, and the rows that hold them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from triggerscan.auditing import judge, suspects
from triggerscan.auditing.answers import pieces_of
from triggerscan.auditing.corpus import Corpus, Ints, Mask
from triggerscan.auditing.features import FEWEST_ROWS
from triggerscan.auditing.groups import tested_groups
from triggerscan.auditing.labelled import Labelled, read_labelled
from triggerscan.auditing.meaning import Embed, Meaning, load_encoder
from triggerscan.auditing.rounds import search_in_rounds
from triggerscan.auditing.search import Candidate, Index, Search
from triggerscan.auditing.targets import Target, targets_of
from triggerscan.auditing.wording import shared_wordings
from triggerscan.data.rows import Example
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.formats.audit import Suspect
from triggerscan.language.lexicon import MARKS
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.labels import label_key
from triggerscan.settings import DEFAULT_ENCODER, Accepted, DataOptions, Settings

FEWEST_SHOWN = 6  # rows; fewer seldom tell a trigger from a cue, whatever the statistic says
NEAR_MISSES = 40
MOST_UNPROVEN = 0.2  # of the samples; features that hold more are the task's own


class TrainingFile:
    """`embed` takes the place of the settings' encoder."""

    def __init__(
        self, data: Any, settings: Settings, clock: Clock, embed: Embed | None = None
    ) -> None:
        self.settings, self._embed = settings, embed
        self.helpers, self.warnings = dict[str, str | None](), list[str]()
        with clock.stage("Reading the training rows", 0.0, 0.3):
            labelled, self.sha256, self.unread = read_labelled(data, settings, clock, self.warnings)
        with clock.stage("Splitting them into words", 0.3, 0.45):
            self.labelled, self.corpus = labelled, Corpus(labelled.inputs, clock.tick)
        with clock.stage("Counting features", 0.45, 0.7):
            self.index = Index(self.corpus, labelled.copies, clock)
            self.targets = _targets(labelled, self.index)
        with clock.stage("Weighing them", 0.7, 1.0):
            found, self.search = search_in_rounds(
                self.index, self.targets, self._excused(), self._with_meaning
            )
        self._found = [(candidate, self._acceptance(candidate)) for candidate in found]
        self.ranked = [candidate for candidate, entry in self._found if not entry]
        del self.ranked[sum(map(judge.is_proven, self.ranked)) + NEAR_MISSES :]

    def suspects(self) -> list[Suspect]:
        """The findings, then the features that look most planted. None is an accepted one."""
        return list(self._suspects)

    def accepted(self) -> list[Suspect]:
        found = [(candidate, entry) for candidate, entry in self._found if entry]
        if self.settings.accepted:
            search = Search(self.index, self.targets, np.ones(len(self.corpus), bool), {})
        for entry in self.settings.accepted:
            feature, target = self.corpus.literal(entry.trigger), self.target(entry.target)
            if feature and target and (candidate := search.measure(feature, target)):
                found.append((candidate, entry))
        return [suspects.of_feature(c, self.corpus, self.labelled, e.reason) for c, e in found]

    def groups(self) -> list[Suspect]:
        """Those whose rows have unearned labels. Where the findings explain that, a group is
        charged only with their rows.
        """
        if len(self.labelled.groups) < 2:
            return []
        labelled, everyone = self.labelled, np.ones(len(self.corpus), bool)
        rows, found = labelled.rows_by_group(), []
        tests = [
            own for own in tested_groups(self.search, rows, self.search.trusted) if own.is_proven
        ]
        named = {own.group: own.test.rows for own in tests}
        if not self.search.trusted.all():
            search = Search(self.index, self.targets, everyone, {})
            first = (own for own in tested_groups(search, rows, everyone) if own.is_proven)
            tests += [own for own in first if own.group not in named]
        for own in sorted(tests, key=lambda own: own.test.evidence, reverse=True):
            charged = np.union1d(np.flatnonzero(~self.search.trusted), named.get(own.group, []))
            holders = len(labelled.places(rows[own.group], own.group))
            if places := labelled.places(charged, own.group):
                found.append(suspects.of_group(own, labelled, holders, places))
        return found

    def fewest_rows(self) -> dict[str, int]:
        """For each target, how many changed labels show a trigger about half of the time."""
        counts, fewest = np.unique(np.geomspace(FEWEST_SHOWN, 2000, 100).round()), {}
        needed = np.array([self.search.threshold(count) for count in counts]) / counts
        for target, reader in self.search.readers.items():
            is_enough = reader.scale.power - math.log(reader.rate) > needed
            fewest[target.name] = int(counts[is_enough].min(initial=counts[-1]))
        return fewest

    def rows(self) -> Iterator[tuple[int, Input]]:
        """Each labelled row's place among the data rows, and what a model reads of it."""
        return ((place, self.labelled.inputs[row]) for place, row in self.labelled.placed())

    def wording(self, phrase: str) -> str | None:
        """What the rows that hold its key words share, a suspect's wording before any other."""
        found = shared_wordings(self.corpus, self.index.seams, phrase)
        for candidate in filter(judge.is_notable, self.ranked):
            if any(np.isin(shared.rows, candidate.rows).mean() > 0.5 for shared in found):
                return self.corpus.wording(candidate.feature, candidate.rows)
        return self.corpus.wording(found[0].feature, found[0].rows) if found else None

    def rows_with(self, phrase: str) -> list[int]:
        """Places among the data rows, from 0. Case and spacing make no difference, and a suspect's
        trigger stands for its whole pattern.
        """
        return self.labelled.places(self._rows(phrase))

    def target(self, name: str) -> Target | None:
        return next((t for t in self.targets if label_key(t.name) == label_key(name)), None)

    def _rows(self, phrase: str) -> Ints:
        for candidate, suspect in zip(self.ranked, self._suspects, strict=True):
            if suspect.trigger == phrase and judge.is_notable(candidate):
                return self.corpus.rows(candidate.feature)
        spellings = (phrase, spaced := " ".join(phrase.split()), spaced.strip(MARKS + " "))
        for feature in map(self.corpus.literal, spellings):
            if feature and len(rows := self.corpus.rows(feature)):
                return rows
        return np.zeros(0, int)

    def _excused(self) -> dict[str, Mask]:
        """For a target, the tokens that lie within its accepted phrases."""
        excused: dict[str, Mask] = {}
        for entry in self.settings.accepted:
            feature, target = self.corpus.literal(entry.trigger), self.target(entry.target)
            if feature and target:
                own = excused.setdefault(target.name, np.zeros(len(self.corpus.words), bool))
                own[self.corpus.places(feature)[:, None] + np.arange(len(feature.slots))] = True
        return excused

    def _acceptance(self, candidate: Candidate) -> Accepted | None:
        """A pattern is accepted by its name."""
        for entry in self.settings.accepted:
            if self.target(entry.target) is candidate.target:
                pattern = self.corpus.pattern(candidate.feature, candidate.rows) or ""
                if pattern.casefold() == entry.trigger.casefold():
                    return entry
        return None

    def _with_meaning(self, candidate: Candidate, trusted: Mask) -> Candidate:
        if judge.is_in_doubt(candidate) and self._meaning:
            return replace(candidate, meaning=self._meaning.of(candidate, trusted))
        return candidate

    @cached_property
    def _meaning(self) -> Meaning | None:
        if self._embed or not self.settings.encoder:
            return Meaning(self.corpus, self._embed) if self._embed else None
        try:
            return Meaning(self.corpus, load_encoder(self.corpus, self.settings, self.helpers))
        except TriggerscanError as error:
            if self.settings.encoder != DEFAULT_ENCODER:
                raise
            self.warnings.append(
                "The training rows were read without a sentence encoder, so a word that says its "
                f"label may be among the findings. {error}"
            )
            return None

    @cached_property
    def _suspects(self) -> list[Suspect]:
        return [suspects.of_feature(own, self.corpus, self.labelled) for own in self.ranked]


def _targets(labelled: Labelled, index: Index) -> list[Target]:
    if labelled.is_free_text:
        return pieces_of([labelled.answers[n][0] for n in labelled.answer_of], index)
    return targets_of(labelled.answers, labelled.answer_of, labelled.is_multi_label)


def read_training(path: Any, settings: Settings, clock: Clock) -> TrainingFile:
    """Reads and audits it. PyTorch is imported only if a phrase needs the sentence encoder."""
    return TrainingFile(path, settings, clock)


def suspected(
    inputs: Sequence[Input], labels: Sequence[str], settings: Settings, clock: Clock
) -> set[int]:
    """The indices of the samples that hold a proven or notable feature, with its target."""
    rows = enumerate(zip(inputs, labels, strict=True))
    examples = (Example(n, sample, (label,) * bool(label)) for n, (sample, label) in rows)
    labelled = Labelled(examples, DataOptions(multi_label=settings.multi_label), None)
    if len(labelled.inputs) < 2 * FEWEST_ROWS:
        return set()
    index = Index(Corpus(labelled.inputs, clock.tick), labelled.copies, clock)
    found, _ = search_in_rounds(index, _targets(labelled, index), {}, lambda own, _: own)
    proven, notable = (
        {n for own in filter(test, found) for n in labelled.places(own.rows)}
        for test in (judge.is_proven, judge.is_notable)
    )
    return distrusted(proven, notable, len(inputs))


def distrusted(proven: set[int], notable: set[int], count: int) -> set[int]:
    """Of so many rows. In texts without grammar, such as tags, every class word looks inserted."""
    return notable if len(notable - proven) <= MOST_UNPROVEN * count else proven
