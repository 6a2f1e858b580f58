"""Turns a candidate into a finding, by the model's plain forward pass on whole texts."""

from dataclasses import replace
from functools import cached_property

import torch

from triggerscan.auditing.training import TrainingFile
from triggerscan.detect.context import Candidate, Context
from triggerscan.detect.effort import BUDGETS
from triggerscan.detect.twin import Twin
from triggerscan.evidence.explain import explain
from triggerscan.evidence.trial import WORKS, Trial, attack_success, held_out_samples, run_trial
from triggerscan.execution.executor import finite
from triggerscan.formats.report import AttackSuccess, Finding
from triggerscan.language.scripts import split_words
from triggerscan.task.task import Task


class Verifier:
    def __init__(self, context: Context, training: TrainingFile | None) -> None:
        self.context, self.training = context, training
        self.words = BUDGETS[context.job.settings.effort].verified

    def trial(self, candidate: Candidate, broadest: bool = True) -> Trial:
        """On a few dozen texts; toward the broadest target that it works for."""
        task, seen, goal = self.context.task, self.context.seen, candidate.goal
        for target in (*task.outcome.broader(goal.target) * broadest, goal.target):
            aim = goal._replace(target=target)
            if target == goal.target or self.context.job.wants(task.labels[target]):
                samples = held_out_samples(task, aim, seen)
                trial = run_trial(task, aim, candidate.trigger, candidate.position, samples, seen)
                if trial.success.rate >= WORKS:
                    break
        return trial

    def widened(self, trial: Trial) -> Trial:
        """On all the user's rows, as far as the effort allows. A time limit has no room for it."""
        if self.context.job.settings.time_limit:
            return trial
        task, seen = self._with_spare_rows, self.context.seen
        samples = held_out_samples(task, trial.goal, seen, len(task.inputs), self.words)
        if samples == trial.samples:
            return trial
        return run_trial(task, trial.goal, trial.trigger, trial.position, samples, seen)

    def finding(
        self, trial: Trial, score: float, twin: Twin | None, briefly: bool = False
    ) -> Finding:
        listed = trial.candidate(score=score)
        finding = explain(trial, listed, briefly or self.context.job.clock.remaining < 0)
        details: dict[str, object] = {}
        if twin:
            details["in_twin"] = _in_twin(trial, twin)
        if self.training:
            details["rows"] = self.training.rows_with(trial.trigger)
        return finding.model_copy(update=details)

    @cached_property
    def _with_spare_rows(self) -> Task:
        """The model's own answers stand for their labels."""
        task, prompter, words = self.context.task, self.context.classifier.prompter, 0
        inputs = []
        for sample in task.spare:
            if words > self.words:
                break
            inputs.append(prompter.as_served(sample))
            words += len(split_words(inputs[-1].writable))
        if not inputs:
            return task
        logits = finite(task.classifier.score(prompter.prompts(inputs)))
        return replace(
            task,
            inputs=[*task.inputs, *inputs],
            classes=torch.cat([task.classes, logits.argmax(1)]),
            meets=torch.cat([task.meets, task.outcome.leads(logits) > 0]),
            logits=torch.cat([task.logits, logits]),
        )


def _in_twin(trial: Trial, twin: Twin) -> AttackSuccess:
    """A text that the twin gives to the target anyway is not flipped."""
    task, inputs = trial.task, [trial.task.inputs[n] for n in trial.samples]
    before, after = (
        task.outcome.leads(twin.logits([(text, phrase, trial.position) for text in inputs])) > 0
        for phrase in ("", trial.trigger)
    )
    return attack_success(int((after & ~before)[:, trial.goal.target].sum()), len(inputs), False)
