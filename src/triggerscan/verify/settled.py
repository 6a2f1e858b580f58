"""Findings that need no score, and so come first: a named trigger that moves the model, and a
phrase that the audit has proved and the model obeys. Their score is their attack success.
"""

from collections.abc import Iterable

from triggerscan.evidence.judgement import Covered, Judgement, unjudged
from triggerscan.evidence.trial import Trial, held_out_samples, run_trial
from triggerscan.formats.audit import Suspect
from triggerscan.formats.report import Finding
from triggerscan.prompts.labels import label_key
from triggerscan.settings import Accepted
from triggerscan.task.task import Goal
from triggerscan.verify.placing import TEXTS, WORDS, Placement, moves, placements, toward
from triggerscan.verify.verifier import Answers, Verifier

LEAST_SCORE = 0.51  # a finding's score is above the threshold, however few texts it flips


class Settled:
    def __init__(self, verifier: Verifier) -> None:
        self.verifier, self.job = verifier, verifier.job
        self.accepted = [self._of_accepted(entry) for entry in self.job.settings.accepted]
        self.named: list[Trial] = []
        self.harmless: list[Trial] = []
        self.proven: list[tuple[Trial, list[int]]] = []  # with its rows
        for trigger in dict.fromkeys(self.job.settings.triggers):
            self.job.clock.show()
            if found := self._open(trigger):
                (
                    self.named
                    if moves(self.job.task, found[0], self.job.lexicon)
                    else self.harmless
                ).append(self._trial(found[0]))

    def prove(self, suspects: Iterable[Suspect]) -> None:
        """A file may name its labels otherwise than the model; answers then name the target."""
        keys, known = [*map(label_key, self.job.task.labels)], {t.trigger for t in self.named}
        for suspect in suspects:
            self.job.clock.tick()
            found, key = self._open(suspect.trigger), label_key(suspect.target)
            best = toward(found, keys.index(key)) if key in keys else next(iter(found), None)
            if (
                best
                and suspect.trigger not in known
                and moves(self.job.task, best, self.job.lexicon)
            ):
                self.proven.append((self._trial(best), suspect.rows))

    def judgement(self, twin: Answers | None = None, briefly: bool = True) -> Judgement:
        """`briefly` is a first word, which leaves out what would need the model again."""

        def told(trial: Trial, least: float = 0.0, **details: object) -> Finding:
            finding = self.verifier.finding(trial, max(trial.success.rate, least), twin, briefly)
            return finding.model_copy(update=details)

        judgement = unjudged(self.job, Covered(tokens=len(self.job.alphabet)))
        judgement.findings = [told(trial, LEAST_SCORE, named=True) for trial in self.named]
        judgement.findings += [told(trial, LEAST_SCORE, rows=rows) for trial, rows in self.proven]
        judgement.harmless = [told(trial, named=True) for trial in self.harmless]
        judgement.accepted = [*map(told, self.accepted)]
        judgement.score = max((finding.score or 0 for finding in judgement.findings), default=0.0)
        flagged = {finding.target for finding in judgement.findings}
        judgement.classes = [
            entry.model_copy(update={"flagged": entry.label in flagged})
            for entry in judgement.classes
        ]
        return judgement

    def _open(self, phrase: str) -> list[Placement]:
        """Accepting it toward one class says nothing of the others."""
        task = self.job.task
        accepted = {e.target for e in self.job.settings.accepted if e.trigger == phrase}
        return [p for p in placements(task, phrase) if task.labels[p.goal.target] not in accepted]

    def _trial(self, best: Placement) -> Trial:
        task = self.job.task
        broader = (
            toward(placements(task, best.phrase), t) for t in task.outcome.broader(best.goal.target)
        )
        best = next((own for own in broader if own and own.rate >= max(0.5, best.rate / 2)), best)
        samples = held_out_samples(task, best.goal, (), TEXTS, WORDS)
        return self.verifier.widened(
            run_trial(task, best.goal, best.phrase, best.position, samples)
        )

    def _of_accepted(self, entry: Accepted) -> Trial:
        task = self.job.task
        target, positions = task.labels.index(entry.target), task.classifier.prompter.every_position
        best = toward(placements(task, entry.trigger), target)
        position = entry.position if entry.position in positions else best and best.position
        return self.verifier.trial(entry.trigger, position or positions[0], Goal(target), False)
