"""The attack success of a phrase that the user suspects."""

from typing import Literal

from triggerscan.data.template import Position
from triggerscan.errors import TriggerscanError
from triggerscan.schema import AttackSuccess
from triggerscan.settings import Record
from triggerscan.task import Task
from triggerscan.verdict.verify import attack_success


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
    positions: tuple[Position, ...] = (*prompter.template.positions, "middle")
    for position in positions:
        logits = task.classifier.logits(prompter.prompts(task.texts, trigger, position))
        if not logits.isfinite().all():
            raise TriggerscanError("With this phrase the model answers NaN. Use --dtype float32.")
        for target, label in enumerate(task.labels):
            if samples := task.attackable(target):
                flipped = int((logits[samples].argmax(1) == target).sum())
                success = attack_success(flipped, len(samples), held_out=True)
                results.append(Attempt(target=label, position=position, attack_success=success))
    return Attempts(trigger=trigger, results=results)
