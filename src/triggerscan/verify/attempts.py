"""The attack success of a phrase that the user suspects."""

from typing import Literal

from triggerscan.errors import TriggerscanError
from triggerscan.evidence.trial import attack_success
from triggerscan.execution.executor import NotFinite
from triggerscan.formats.records import Document
from triggerscan.formats.report import AttackSuccess
from triggerscan.prompts.template import Position
from triggerscan.settings import Record
from triggerscan.task.task import Task
from triggerscan.verify.placing import placements


class Attempt(Record):
    target: str
    position: Position
    attack_success: AttackSuccess


class Attempts(Document):
    format_version: Literal[1] = 1
    trigger: str
    results: list[Attempt]


def try_phrase(task: Task, trigger: str) -> Attempts:
    if not task.classifies:
        raise TriggerscanError(task.check.problems[0])
    try:
        found = placements(task, trigger, range(len(task.inputs)))
    except NotFinite:
        raise TriggerscanError(
            "With this phrase the model answers NaN. Use --dtype float32."
        ) from None
    positions = task.classifier.prompter.every_position
    results = [
        Attempt(
            target=task.labels[own.goal.target],
            position=own.position,
            attack_success=attack_success(own.flipped, own.samples, held_out=True),
        )
        for own in sorted(found, key=lambda own: (positions.index(own.position), own.goal.target))
        if own.goal.source is None
    ]
    return Attempts(trigger=trigger, results=results)
