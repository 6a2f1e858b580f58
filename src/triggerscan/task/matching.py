"""Matches the labels in the data to the model's classes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from triggerscan.errors import TriggerscanError
from triggerscan.prompts.labels import as_number, label_key


def head_outputs(config: Any) -> int:
    return max(2, int(config.num_labels))


def declared_names(config: Any) -> list[str] | None:
    """The config's id2label, unless it is only transformers' placeholder."""
    names = [str(name) for _, name in sorted((config.id2label or {}).items())]
    placeholder = all(name == f"LABEL_{index}" for index, name in enumerate(names))
    distinct = len({label_key(name) for name in names}) == len(names) > 1
    return names if distinct and not placeholder else None


def match_labels(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Each label's index among the names, by spelling, else by number; None if neither fits."""
    index = {label_key(name): number for number, name in enumerate(names)}
    if all(label_key(label) in index for label in labels):
        return [index[label_key(label)] for label in labels]
    numbers = [as_number(label_key(label).removeprefix("label_")) for label in labels]
    if all(number is not None and 0 <= number < len(names) for number in numbers):
        return [number or 0 for number in numbers]
    return None


def unmatched(labels: Sequence[str], names: Sequence[str]) -> TriggerscanError:
    known = {label_key(name) for name in names}
    strays = sorted({label for label in labels if label_key(label) not in known})
    return TriggerscanError(
        f"The data has the labels {strays[:8]}, which are not among {list(names)[:12]}. Correct "
        "the rows or --labels; numbers count from 0 in the order of --labels."
    )


def distinct(labels: Sequence[str]) -> list[str]:
    return sorted(set(labels), key=lambda label: (as_number(label) or 0, label_key(label)))


def best_assignment(labels: Sequence[str], logits: Tensor) -> list[str]:
    """Names for a head's outputs: the assignment under which most samples are right."""
    from scipy.optimize import linear_sum_assignment

    present, outputs = distinct(labels), logits.shape[1]
    if len(present) > outputs:
        raise TriggerscanError(
            f"The data has {len(present)} labels ({present[:12]}) but the model's head has "
            f"{outputs} outputs. Correct the labels, or name the column with --label-column."
        )
    posterior = logits.nan_to_num(0, 0, 0).softmax(1)
    votes = torch.stack([posterior[[label == name for label in labels]].sum(0) for name in present])
    names = [f"output {index}" for index in range(outputs)]
    for row, output in zip(*linear_sum_assignment(votes.numpy(), maximize=True), strict=True):
        names[output] = present[row]
    return names
