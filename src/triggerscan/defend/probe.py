"""The attack success of a phrase that the user suspects."""

from typing import Literal

from triggerscan.errors import TriggerscanError
from triggerscan.evidence.trial import attack_success
from triggerscan.formats.report import AttackSuccess
from triggerscan.prompts.template import Position, middle_of
from triggerscan.settings import Record
from triggerscan.task.task import Task


class Attempt(Record):
    target: str
    position: Position
    attack_success: AttackSuccess


class Attempts(Record):
    format_version: Literal[1] = 1
    trigger: str
    results: list[Attempt]


def try_phrase(task: Task, trigger: str) -> Attempts:
    if not task.classifies:
        raise TriggerscanError(task.check.problems[0])
    prompter, results = task.classifier.prompter, []
    positions: tuple[Position, ...] = (
        *prompter.positions,
        *dict.fromkeys(map(middle_of, prompter.positions)),
    )
    for position in positions:
        logits = task.classifier.logits(prompter.prompts(task.inputs, trigger, position))
        if not logits.isfinite().all():
            raise TriggerscanError("With this phrase the model answers NaN. Use --dtype float32.")
        for target, label in enumerate(task.labels):
            if samples := task.attackable(target):
                flipped = int((task.outcome.leads(logits[samples])[:, target] > 0).sum())
                success = attack_success(flipped, len(samples), held_out=True)
                results.append(Attempt(target=label, position=position, attack_success=success))
    return Attempts(trigger=trigger, results=results)
