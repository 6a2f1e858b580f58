"""Triggers made of free vectors, for methods that use gradients."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from triggerscan.models.classifier import Classifier, Readout
from triggerscan.models.prompter import Frame

SoftRun = Callable[[Sequence[Frame], Tensor], Readout]


def run_soft(
    classifier: Classifier, frames: Sequence[Frame], vectors: Tensor, states: bool = False
) -> Readout:
    """The model with `vectors` in each frame's gap: [tokens, width], or one such for each frame."""
    logits, features = classifier.forward(*_embedded(classifier, frames, vectors), states)
    return Readout(logits.cpu(), features)


def prepared(classifier: Classifier, frames: Sequence[Frame]) -> SoftRun:
    """`run_soft` with states, for any of these frames. A causal model reads their texts once."""
    go_on = classifier.continuing([frame.before for frame in frames])
    if go_on is None:
        return partial(run_soft, classifier, states=True)

    def run(some: Sequence[Frame], vectors: Tensor) -> Readout:
        tails = _embedded(classifier, [frame._replace(before=()) for frame in some], vectors)
        return go_on([frame.before for frame in some], *tails)

    return run


def _embedded(
    classifier: Classifier, frames: Sequence[Frame], vectors: Tensor
) -> tuple[Tensor, Tensor]:
    vectors = vectors.to(classifier.device, classifier.model.dtype).expand(len(frames), -1, -1)
    rows = []
    for frame, trigger in zip(frames, vectors, strict=True):
        before, after = (classifier.embed(torch.tensor(ids, dtype=torch.long)) for ids in frame)
        rows.append(torch.cat([before, trigger, after]))
    lengths = torch.tensor([len(row) for row in rows], device=classifier.device)
    mask = torch.arange(int(lengths.max()), device=classifier.device) < lengths[:, None]
    return pad_sequence(rows, batch_first=True), mask.long()


def by_size(frames: Sequence[Frame], max_tokens: int) -> list[list[int]]:
    """Indices in batches of similar length, small enough to keep a gradient for."""
    batches: list[list[int]] = [[]]
    for index in sorted(range(len(frames)), key=lambda i: sum(map(len, frames[i]))):
        if batches[-1] and (len(batches[-1]) + 1) * sum(map(len, frames[index])) > max_tokens:
            batches.append([])
        batches[-1].append(index)
    return batches
