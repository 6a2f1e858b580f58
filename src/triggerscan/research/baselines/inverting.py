"""What the baselines that invert a trigger share."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.evidence.job import Job
from triggerscan.execution.executor import finite
from triggerscan.models.prompter import Frame
from triggerscan.research.search import Proposal, decode
from triggerscan.research.soft import by_size, run_soft
from triggerscan.task import objective
from triggerscan.task.task import Goal


def descend(
    job: Job, frames: Sequence[Frame], vectors: Tensor, loss: Callable[[Tensor], Tensor]
) -> float:
    """The mean of `loss(logits)` over the frames; its gradient flows back through `vectors`."""
    held = vectors.detach().requires_grad_()
    total = 0.0
    for rows in by_size(frames, job.classifier.batch_tokens // 2):
        trigger = held if held.dim() == 2 else held[rows]
        logits = run_soft(job.classifier, [frames[row] for row in rows], trigger).logits
        part = loss(finite(logits)).sum() / len(frames)
        part.backward()
        total += part.item()
    vectors.backward(held.grad)
    return total


def toward(target: int) -> Callable[[Tensor], Tensor]:
    """Cross-entropy toward the target, for each row of logits."""
    return lambda logits: -F.log_softmax(logits, -1)[..., target]


def token_table(job: Job, ids: Sequence[int]) -> Tensor:
    """[tokens, width]: the embeddings that a soft trigger mixes."""
    return job.classifier.embed(torch.tensor(ids)).float().cpu()


def exact_logits(job: Job, frames: Sequence[Frame], triggers: Sequence[Sequence[int]]) -> Tensor:
    """[triggers, frames, classes]."""
    prompts = [frame.around(ids) for ids in triggers for frame in frames]
    return finite(job.classifier.score(prompts)).unflatten(0, (len(triggers), len(frames)))


def proposal(job: Job, goal: Goal, ids: Sequence[int], logits: Tensor, classes: Tensor) -> Proposal:
    return Proposal(decode(job, ids), -float(objective.margin(logits, classes, goal.target)))
