"""The paper's J for one goal: the clean states that it needs, and its value for candidates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.reference.ordinary import ordinary_phrases
from triggerscan.detect.reference.subspace import Subspace, fit_subspace
from triggerscan.errors import TriggerscanError
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Case, Frame, Ids
from triggerscan.research.search import Job
from triggerscan.settings import PaperOptions
from triggerscan.task import objective
from triggerscan.task.task import Goal

PAPER_SAMPLES = 50
ORDINARY = 160  # phrases, for the honest subspace


class Anchor(NamedTuple):
    """A goal's source samples, with everything about them that no candidate changes."""

    target: int
    layer: int
    frames: list[Frame]
    classes: Tensor  # [samples]
    states: Tensor  # [samples, width]: φ(x)
    directions: Tensor  # [samples, width]
    options: PaperOptions
    subspace: Subspace | None  # in the directions' place

    def subset(self, rows: Sequence[int]) -> "Anchor":
        rows = list(rows)
        return self._replace(
            frames=[self.frames[row] for row in rows],
            classes=self.classes[rows],
            states=self.states[rows],
            directions=self.directions[rows],
        )

    def terms(self, logits: Tensor, states: Tensor) -> Tensor:
        """[…, 3], from logits […, samples, classes] and φ […, samples, layers, width]: M, C, and
        the margin that is minimised.
        """
        triggered, logits = states[..., self.layer, :].float().cpu(), logits.cpu()
        margin = minimised = objective.margin(logits, self.classes, self.target)
        if self.options.logit_margin:
            minimised = -objective.advantage(logits, self.classes, self.target)
        if self.subspace:
            penalty = self.subspace.share(triggered - self.states).mean(-1)
        else:
            clipped = self.options.penalty_form == "clipped"
            penalty = objective.penalty(triggered, self.states, self.directions, clipped)
        return torch.stack([margin, penalty, minimised], dim=-1)


def value_of(terms: Tensor, weight: float) -> Tensor:
    """J, from `Anchor.terms`."""
    return objective.objective(terms[..., 2], terms[..., 1], weight)


def limited(job: Job, samples: Sequence[int], count: int = PAPER_SAMPLES) -> list[int]:
    """At most as many samples as the paper uses, in a seeded order."""
    return job.rng.sample(list(samples), min(count, len(samples)))


def make_anchor(job: Job, goal: Goal, from_origin: bool = False) -> Anchor:
    task, options = job.task, job.settings.paper
    if options.encoder_states and task.suspect.kind != "seq2seq":
        raise TriggerscanError("--encoder-states is for an encoder-decoder model. Leave it out.")
    sources, targets = limited(job, job.sources(goal)), limited(job, task.samples_of(goal.target))
    cases: list[Case] = [(job.inputs[index], "", "slot") for index in sources + targets]
    if is_subspace := options.penalty_form == "subspace":
        phrases = ordinary_phrases(job.context(), ORDINARY, ())
        cases += [(job.inputs[job.rng.choice(sources)], phrase, "slot") for phrase in phrases]
    with job.classifier.reading_encoder(options.encoder_states):
        _, states = job.classifier.features(job.classifier.prompter.mixed(cases))
    layer = objective.feature_layer(task.suspect.kind, states.shape[1] - 1, options.layer)
    source, target = states[: len(sources) + len(targets), layer].split(
        [len(sources), len(targets)]
    )
    stack = " of the encoder" * options.encoder_states
    if (note := f"the model's own features at layer {layer}{stack}") not in job.evidence:
        job.evidence.append(note)
    return Anchor(
        goal.target,
        layer,
        job.frames(sources),
        task.classes[sources],
        source,
        objective.intrinsic_directions(source, target, from_origin),
        options,
        fit_subspace(states[:, [0, layer]]) if is_subspace else None,
    )


def measure(classifier: Classifier, anchor: Anchor, candidates: Sequence[Ids]) -> Tensor:
    """[candidates, 3]: see `Anchor.terms`."""
    prompts = [frame.around(ids) for ids in candidates for frame in anchor.frames]
    shape = (len(candidates), len(anchor.frames))
    with classifier.reading_encoder(anchor.options.encoder_states):
        parts = classifier.score_with_features(prompts)
    return anchor.terms(*(part.unflatten(0, shape) for part in parts))


def has_converged(previous: float, new: float, tolerance: float) -> bool:
    """The paper's stopping rule, divided by |J| because J turns negative."""
    return (previous - new) / max(abs(new), 1e-12) < tolerance
