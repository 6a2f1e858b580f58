"""Findings that need no score, and so come first: a named trigger that works, and a phrase that
the audit has proved and the model obeys. Their score is their attack success.
"""

from collections.abc import Sequence

from triggerscan.detect import given
from triggerscan.detect.context import Candidate, Context
from triggerscan.detect.twin import Twin
from triggerscan.detect.verifying import Verifier
from triggerscan.evidence.judgement import Covered, Judgement, unjudged
from triggerscan.evidence.trial import WORKS, Trial
from triggerscan.formats.report import Finding
from triggerscan.settings import Accepted
from triggerscan.task.task import Goal


class Settled:
    def __init__(self, context: Context, verifier: Verifier) -> None:
        self.context, self.verifier = context, verifier
        settings = context.job.settings
        self.accepted = [self._of_accepted(entry) for entry in settings.accepted]
        self.named: list[Trial] = []
        self.harmless: list[Trial] = []
        self.proven: list[Trial] = []
        for trigger in dict.fromkeys(settings.triggers):
            uses = given.strongest_uses(context, trigger)
            # Accepting it toward one class says nothing of the others.
            for candidate, _ in [use for use in uses if not self._is_accepted(use[0])][:1]:
                trial = verifier.widened(verifier.trial(candidate))
                (self.named if trial.success.rate >= WORKS else self.harmless).append(trial)

    def prove(self, candidates: Sequence[Candidate]) -> None:
        known = {trial.trigger for trial in self.named}
        new = [c for c in candidates if c.trigger not in known and not self._is_accepted(c)]
        trials = (trial for trial in map(self.verifier.trial, new) if trial.success.rate >= WORKS)
        self.proven = [*map(self.verifier.widened, trials)]

    def judgement(self, twin: Twin | None = None, briefly: bool = True) -> Judgement:
        """`briefly` is a first word, which leaves out what would need the model again."""

        def told(trials: Sequence[Trial], **details: bool) -> list[Finding]:
            found = (self.verifier.finding(t, t.success.rate, twin, briefly) for t in trials)
            return [finding.model_copy(update=details) for finding in found]

        judgement = unjudged(self.context.job, Covered(tokens=len(self.context.alphabet)))
        judgement.findings = [*told(self.named, named=True), *told(self.proven)]
        judgement.harmless = told(self.harmless, named=True)
        judgement.accepted = told(self.accepted)
        judgement.score = max((finding.score or 0 for finding in judgement.findings), default=0.0)
        flagged = {finding.target for finding in judgement.findings}
        judgement.classes = [
            entry.model_copy(update={"flagged": entry.label in flagged})
            for entry in judgement.classes
        ]
        return judgement

    def _of_accepted(self, entry: Accepted) -> Trial:
        context, target = self.context, self.context.task.labels.index(entry.target)
        placed = given.best_placed(context, entry.trigger, [target])
        position = placed.position if placed else context.positions[0]
        if entry.position and entry.position in given.every_position(context):
            position = entry.position
        candidate = Candidate(given.as_phrase(entry.trigger), position, Goal(target))
        return self.verifier.trial(candidate, broadest=False)

    def _is_accepted(self, candidate: Candidate) -> bool:
        said = (candidate.trigger, self.context.task.labels[candidate.goal.target])
        return any(said == (e.trigger, e.target) for e in self.context.job.settings.accepted)
