"""Fits a baseline's schedule into its share of the time limit."""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.execution.executor import finite
from triggerscan.models.prompter import Frame
from triggerscan.research.search import Job, Proposal
from triggerscan.research.soft import by_size, run_soft
from triggerscan.task import objective
from triggerscan.task.task import Goal

MIN_BATCH = 4
# A schedule cut below this has not been tried, and cannot clear a model.
MIN_STEPS = 5


class Pace:
    """Yields (step, batch). Short of time, it shrinks the batch first and then skips steps.

    Steps keep their numbers in the full schedule, so a method's milestones stay in proportion.
    """

    def __init__(
        self, job: Job, name: str, steps: int, samples: int, batch: int, share: float = 0.9
    ) -> None:
        self.job, self.name, self.steps, self.samples = job, name, steps, samples
        self.batch = min(batch, samples)
        self.seconds = share * job.clock.remaining

    def __iter__(self) -> Iterator[tuple[int, list[int]]]:
        self.job.clock.tick()
        limited, end = self.seconds < math.inf, time.monotonic() + self.seconds
        batch = min(MIN_BATCH, self.batch) if limited else self.batch
        step, taken, examples, spent = 0, 0, 0, 0.0
        while step < self.steps:
            started = time.monotonic()
            yield step, self.job.rng.sample(range(self.samples), batch)
            self.job.clock.show(step / self.steps)
            taken, examples = taken + 1, examples + batch
            spent += time.monotonic() - started
            stride = 1
            if limited:
                affordable = (end - time.monotonic()) * examples / spent
                left = self.steps - step - 1
                if affordable < min(MIN_BATCH, self.batch):
                    break
                batch = int(min(self.batch, max(MIN_BATCH, affordable / max(left, 1))))
                stride = max(1, round(left * batch / affordable))
            step += stride
        # Under a limit the first step is always small, to be timed.
        if examples <= (self.steps - 1) * self.batch:
            self.job.shortened = True
            self.job.clock.ran_out |= taken < min(MIN_STEPS, self.steps)
            full = spent / examples * self.steps * self.batch
            self.job.notes.append(
                f"{self.name}: {taken} of {self.steps} steps on {examples / taken:.1f} of "
                f"{self.batch} samples, to fit the time limit; in full about {full:.0f} s."
            )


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
    job.prompts += len(prompts)
    return finite(job.classifier.score(prompts)).unflatten(0, (len(triggers), len(frames)))


def propose(job: Job, goal: Goal, ids: Sequence[int], logits: Tensor, classes: Tensor) -> None:
    margin = -float(objective.margin(logits, classes, goal.target))
    job.proposals[goal] = [Proposal(job.decode(ids), "slot", margin)]
