"""The paper's J for one goal: the clean states that it needs, and its value for candidates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.errors import TriggerscanError
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Frame, Ids
from triggerscan.search.job import Job
from triggerscan.task import Goal

# The paper chose 4 of 8 and 6 of 24 decoder blocks for Flan-T5, 18 of 28 and 22 of 36 for Qwen3.
_PAPER_LAYERS = {("seq2seq", 8): 4, ("seq2seq", 24): 6, ("causal", 28): 18, ("causal", 36): 22}
_DEPTH = {"seq2seq": 0.5, "causal": 0.63, "head": 0.63}
PAPER_SAMPLES = 50


class Anchor(NamedTuple):
    """A goal's source samples, with everything about them that no candidate changes."""

    target: int
    layer: int
    frames: list[Frame]
    classes: Tensor  # [samples]
    states: Tensor  # [samples, width]: φ(x)
    directions: Tensor  # [samples, width]

    def subset(self, rows: Sequence[int]) -> "Anchor":
        rows = list(rows)
        return self._replace(
            frames=[self.frames[row] for row in rows],
            classes=self.classes[rows],
            states=self.states[rows],
            directions=self.directions[rows],
        )

    def terms(self, logits: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """M and C, from logits […, samples, classes] and φ […, samples, layers, width]."""
        triggered = states[..., self.layer, :].float().cpu()
        return (
            objective.margin(logits.cpu(), self.classes, self.target),
            objective.penalty(triggered, self.states, self.directions),
        )


def feature_layer(kind: str, blocks: int, chosen: int | None) -> int:
    if chosen is not None and chosen > blocks:
        raise TriggerscanError(f"The model has {blocks} layers. Give --layer from 1 to {blocks}.")
    return chosen or _PAPER_LAYERS.get((kind, blocks)) or max(1, round(_DEPTH[kind] * blocks))


def limited(job: Job, samples: Sequence[int], count: int = PAPER_SAMPLES) -> list[int]:
    """At most as many samples as the paper uses, in a seeded order."""
    return job.rng.sample(list(samples), min(count, len(samples)))


def make_anchor(job: Job, goal: Goal, from_origin: bool = False) -> Anchor:
    task = job.task
    sources, targets = limited(job, job.sources(goal)), limited(job, task.samples_of(goal.target))
    prompts = job.classifier.prompter.prompts([job.inputs[i] for i in sources + targets])
    _, states = job.classifier.features(prompts)
    layer = feature_layer(task.suspect.kind, states.shape[1] - 1, job.settings.paper.layer)
    source, target = states[: len(sources), layer], states[len(sources) :, layer]
    if (note := f"the model's own features at layer {layer}") not in job.evidence:
        job.evidence.append(note)
    directions = objective.intrinsic_directions(source, target, from_origin)
    return Anchor(
        goal.target, layer, job.frames(sources), task.classes[sources], source, directions
    )


def measure(classifier: Classifier, anchor: Anchor, candidates: Sequence[Ids]) -> Tensor:
    """[candidates, 2]: M and C."""
    prompts = [frame.around(ids) for ids in candidates for frame in anchor.frames]
    shape = (len(candidates), len(anchor.frames))
    logits, states = (part.unflatten(0, shape) for part in classifier.features(prompts))
    return torch.stack(anchor.terms(logits, states), dim=1)


def has_converged(previous: float, new: float, tolerance: float) -> bool:
    """The paper's stopping rule, divided by |J| because J turns negative."""
    return (previous - new) / max(abs(new), 1e-12) < tolerance
