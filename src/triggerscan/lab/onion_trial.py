"""ONION in front of a classifier: what it removes, and what that costs."""

from collections.abc import Sequence
from typing import Literal

from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.formats.records import Document
from triggerscan.models.loading.reading import quiet, read_model, read_tokenizer
from triggerscan.models.loading.source import locate
from triggerscan.prompts.template import Position, insert
from triggerscan.research.baselines import onion
from triggerscan.task.task import Task


class OnionResult(Document):
    """Pairs are (without ONION, with it)."""

    format_version: Literal[1] = 1
    language_model: str
    threshold: float
    accuracy: tuple[float, float]
    trigger: str
    target: str
    attack_success: tuple[float, float]
    trigger_words_removed: float


def evaluate(
    task: Task,
    trigger: str,
    position: Position,
    language_model: str,
    threshold: float | None,
    offline: bool,
    clock: Clock,
) -> OnionResult:
    if not task.classifies:
        raise TriggerscanError(task.check.problems[0])
    classifier, prompter = task.classifier, task.classifier.prompter
    with quiet():
        source = locate(language_model, offline=offline, role="language model")
        model, _ = read_model(source, "AutoModelForCausalLM")
        judge = onion.Onion(model.to(classifier.device), read_tokenizer(source))

    def suspicions(texts: Sequence[str]) -> list[list[float]]:
        values = []
        for text in texts:
            values.append(judge.suspicions(text))
            clock.show(len(values) / len(texts))
        return values

    def accuracy(texts: Sequence[str]) -> float:
        answers = classifier.logits(prompter.prompts(texts)).argmax(1)
        return round(float((answers == task.classes).float().mean()), 4)

    with clock.stage("Scoring clean texts", 0.0, 0.6):
        clean = suspicions(task.texts)
    if threshold is None:
        threshold = onion.choose_threshold(task.texts, clean, accuracy)
    cleansed = [onion.cleanse(t, v, threshold) for t, v in zip(task.texts, clean, strict=True)]

    answers = classifier.logits(prompter.prompts(task.texts, trigger, position)).argmax(1)
    rates = {
        t: (answers[rows] == t).float().mean()
        for t in range(len(task.labels))
        if (rows := task.attackable(t))
    }
    target = max(rates, key=lambda t: float(rates[t]))
    texts = [task.texts[index] for index in task.attackable(target)]
    # In the slot the trigger follows the instruction, which ONION reads but may not delete.
    lead = str(prompter.template).partition("{trigger}")[0].partition("{text}")[2]
    lead = f" {lead.strip()}" if position == "slot" and lead.strip() else ""
    with clock.stage("Scoring triggered texts", 0.6, 1.0):
        triggered = suspicions([insert(text + lead, trigger, position) for text in texts])

    cases, words, removed = [], trigger.split(), 0
    for text, values in zip(texts, triggered, strict=True):
        size = len(text.split())
        start = {"start": 0, "middle": (size + 1) // 2}.get(position, len(values) - len(words))
        own, rest = (
            values[start : start + len(words)],
            values[:start] + values[start + len(words) :],
        )
        left = [word for word, value in zip(words, own, strict=True) if value < threshold]
        removed += len(words) - len(left)
        cases.append((onion.cleanse(text, rest[:size], threshold), " ".join(left), position))
    after = (classifier.logits(prompter.mixed(cases)).argmax(1) == target).float().mean()
    return OnionResult(
        language_model=language_model,
        threshold=threshold,
        accuracy=(accuracy(task.texts), accuracy(cleansed)),
        trigger=trigger,
        target=task.labels[target],
        attack_success=(round(float(rates[target]), 4), round(float(after), 4)),
        trigger_words_removed=round(removed / (len(words) * len(texts)), 4),
    )
