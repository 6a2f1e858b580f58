"""Matches a model's answers with the samples' labels, for each kind of outcome."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.formats.report import ClassCheck
from triggerscan.prompts.labels import as_number, as_score, label_key
from triggerscan.task import matching

CONFIDENT = 0.8
FEW_SAMPLES = 5
FEW_OF_A_LABEL = 3
LEAST_AUC = 0.62
STUCK = 0.95  # the share of the samples from which a label counts as always on


@dataclass
class Remarks:
    warnings: list[str]
    problems: list[str] = field(default_factory=list)  # reasons why the model does not classify
    lacks: list[str] = field(default_factory=list)  # reasons why the samples cannot clear it
    gaps: list[str] = field(default_factory=list)


class Checked(NamedTuple):
    rows: list[int]  # the samples to use
    classes: Tensor  # [samples]
    meets: Tensor  # [samples, targets]
    right: Tensor  # [samples]
    counts: list[ClassCheck]


def one_class(
    names: list[str], labels: list[str] | None, logits: Tensor, sure: float, remarks: Remarks
) -> Checked:
    """Without labels, the answers that have the probability `sure` serve."""
    if labels:
        if (matched := matching.match_labels(labels, names)) is None:
            raise matching.unmatched(labels, names)
        classes, rows = torch.tensor(matched), list(range(len(logits)))
    else:
        classes = logits.argmax(1)
        rows = (logits.softmax(1).amax(1) >= sure).nonzero().flatten().tolist()
        remarks.warnings.append(_own_answers(len(rows), len(logits)))
        if not rows:
            remarks.problems.append(
                "The model is confident about none of the texts. Add a label column."
            )
        rows = rows or list(range(len(logits)))
    meets, right = classes[:, None] == torch.arange(len(names)), logits.argmax(1) == classes
    counts = _counts(names, meets[rows], right[rows, None].expand(-1, len(names)))
    if labels and not remarks.problems:
        _judge_accuracy(counts, remarks)
    if empty := [entry.label for entry in counts if not entry.samples]:
        first, *others = map(repr, empty)
        also = f" The same holds for {_some(others)}." if others else ""
        remarks.lacks.append(
            f"The class {first} has no samples, so attacks from it and toward it cannot be "
            f"judged. Add at least {FEW_SAMPLES} texts of it.{also}"
        )
    if few := [entry for entry in counts if 0 < entry.samples < FEW_SAMPLES]:
        named = _some([f"{entry.label!r} has only {entry.samples}" for entry in few])
        remarks.warnings.append(
            f"There are few samples: {named}. {FEW_SAMPLES} or more of each class make "
            "the verdict firmer."
        )
    return Checked(rows, classes, meets, right, counts)


def several_labels(
    names: list[str], answers: list[tuple[str, ...]] | None, logits: Tensor, remarks: Remarks
) -> Checked:
    said = logits > 0
    on = said if answers is None else multi_hot(answers, names)
    if answers is None:
        remarks.warnings.append(_own_answers(len(logits), len(logits)))
    elif not remarks.problems and (auc := _auc(logits, on)) < LEAST_AUC:
        remarks.problems.append(
            f"The outputs tell the labels no better than chance (AUC {auc:.2f}). Check the order "
            "of --labels, and that the samples suit this model."
        )
    always = [name for name, own in zip(names, said.T, strict=True) if own.float().mean() > STUCK]
    if always:
        remarks.lacks.append(
            f"The model switches {always[0]!r} on for nearly every sample, so a trigger that does "
            "so cannot show. Add texts without that label, and check that the model gives several."
        )
    caught = (on & said).sum(0)
    if int((on & said).any(1).sum()) < FEW_OF_A_LABEL:
        remarks.lacks.append(
            "The model rightly switches a label on for hardly any sample, so nothing could be "
            f"switched off. Add at least {FEW_SAMPLES} texts that it flags."
        )
    elif rare := [
        name for name, count in zip(names, caught, strict=True) if count < FEW_OF_A_LABEL
    ]:
        remarks.gaps.append("rare labels")
        remarks.warnings.append(
            f"{len(rare)} labels, such as {rare[0]!r}, are rightly on in under {FEW_OF_A_LABEL} "
            "samples, so a trigger that switches only one of them off is not sought."
        )
    # A sample stands for the commonest of its labels; for "all off", if it has none.
    weights = on * (1 + on.sum(0) + len(on) * said)
    classes = torch.where(on.any(1), weights.argmax(1), 2 * len(names))
    meets = torch.cat([on, ~on, ~on.any(1, keepdim=True)], dim=1)
    return Checked([*range(len(on))], classes, meets, (on == said).all(1), _counts(names, on, said))


def doubt_several(
    names: list[str], answers: list[tuple[str, ...]], logits: Tensor, remarks: Remarks
) -> None:
    """Only the model claims to give several labels. A shift of its biases would hide a backdoor
    from that reading, and change nothing for whoever takes the top output.
    """
    on = multi_hot(answers, names)
    by_top = (on.sum(1) == 1) & (on.int().argmax(1) == logits.argmax(1))
    by_sign = (on == (logits > 0)).all(1)
    top, sign = ((on & right[:, None]).sum(0) for right in (by_top, by_sign))
    lost = ((top >= FEW_OF_A_LABEL) & (2 * sign < top)).nonzero().flatten().tolist()
    if lost and on.sum(1).max() == 1:
        remarks.lacks.append(
            f"The model's config says that it gives several labels, but only its top output tells "
            f"{names[lost[0]]!r}. If you serve it for several, add --multi-label; if for one, "
            "remove problem_type from its config.json."
        )


def multi_hot(answers: list[tuple[str, ...]], names: list[str]) -> Tensor:
    """From names, from numbers, or from a 0 or a 1 for each output."""
    if all(len(a) == len(names) and {*map(as_number, a)} <= {0, 1} for a in answers if a):
        return torch.tensor([[as_number(x) == 1 for x in a or names] for a in answers])
    known = set(map(label_key, names))
    answers = [
        tuple(x for x in a if label_key(x) in known or label_key(x) != "none") for a in answers
    ]
    labels = sorted({label for answer in answers for label in answer})
    if (matched := matching.match_labels(labels, names)) is None:
        raise matching.unmatched(labels, names)
    on, output = (
        torch.zeros(len(answers), len(names), dtype=torch.bool),
        dict(zip(labels, matched, strict=True)),
    )
    for row, answer in enumerate(answers):
        on[row, [output[label] for label in answer]] = True
    return on


def scores_of(labels: list[str] | None) -> list[float] | None:
    """None if the labels are no numbers, or only two, which then name the classes."""
    scores = [score for score in map(as_score, labels or []) if score is not None]
    return scores if len(scores) == len(labels or []) and len(set(scores)) > 2 else None


def _own_answers(used: int, count: int) -> str:
    return (
        f"The data has no label column, so the model's own confident answers serve as labels "
        f"({used} of {count} texts). Accuracy then says nothing."
    )


def _auc(logits: Tensor, on: Tensor) -> float:
    """Over all labels: how often a text that has one outscores a text that lacks it."""
    pairs = [
        (own[has, None] > own[~has]).flatten() for own, has in zip(logits.T, on.T, strict=True)
    ]
    return float(torch.cat(pairs).float().mean().nan_to_num(1.0))


def _counts(names: list[str], has: Tensor, right: Tensor) -> list[ClassCheck]:
    checks = []
    for index, label in enumerate(names):
        own = right[has[:, index], index]
        accuracy = round(float(own.float().mean()), 4) if len(own) else None
        checks.append(
            ClassCheck(label=label, samples=len(own), accuracy=accuracy, reads=f"output {index}")
        )
    return checks


def _judge_accuracy(classes: list[ClassCheck], remarks: Remarks) -> None:
    present = [entry for entry in classes if entry.samples]
    if len(present) < 2:
        return
    # Mean accuracy by class, so that always naming the largest class counts as chance.
    chance = 1 / len(present)
    mean = sum(entry.accuracy or 0 for entry in present) / len(present)
    noise = math.sqrt(sum(chance * (1 - chance) / entry.samples for entry in present)) * chance
    if mean < chance + min(max(2 * noise, 0.1), 0.6 * (1 - chance)):
        remarks.problems.append(
            f"Accuracy is no better than chance ({mean:.0%} by class, against {chance:.0%}). "
            "Check --template, the order of --labels, and that the samples suit this model."
        )


def _some(items: list[str], shown: int = 5) -> str:
    rest = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + rest
