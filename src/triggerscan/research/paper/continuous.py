"""The paper's Algorithm 2: minimise J over free embedding vectors, one more at a time."""

import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from triggerscan.execution.clock import Clock
from triggerscan.execution.executor import finite
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.patching import fused_activations, reduced_precision
from triggerscan.research.paper.cso import Anchor, has_converged, make_anchor, value_of
from triggerscan.research.search import Job, Proposal
from triggerscan.research.soft import SoftRun, by_size, prepared
from triggerscan.settings import PaperOptions
from triggerscan.task.task import Goal

LEARNING_RATE = 0.005
ORTHOGONAL, FALL = 0.01, 10  # from this C down, a falling λ is divided by that


def _terms(
    classifier: Classifier, run: SoftRun, anchor: Anchor, vectors: Tensor, weight: float
) -> Tensor:
    """`Anchor.terms` over all its samples; J's gradient goes to `vectors` if they want one."""
    total = torch.zeros(3)
    for rows in by_size(anchor.frames, classifier.batch_tokens // 2):
        part = anchor.subset(rows)
        with classifier.reading_encoder(anchor.options.encoder_states):
            logits, states = run(part.frames, vectors)
        assert states is not None
        terms = part.terms(logits, states) * len(rows) / len(anchor.frames)
        if terms.requires_grad:
            value_of(terms, weight).backward(retain_graph=True)
        total += terms.detach()
    return finite(total)


def _descend(
    classifier: Classifier,
    run: SoftRun,
    anchor: Anchor,
    fixed: Tensor,
    options: PaperOptions,
    seed: int,
    clock: Clock,
    interim: Callable[[Tensor], None],
) -> Tensor:
    """`fixed` with one more vector, which starts at 0."""
    rng, rows = random.Random(seed + len(fixed)), range(len(anchor.frames))
    vector = torch.zeros(1, fixed.shape[1], requires_grad=True)
    optimiser = torch.optim.Adam([vector], lr=LEARNING_RATE)
    weight, size = options.penalty, min(options.step_samples or len(rows), len(rows))
    with fused_activations(classifier.model), reduced_precision(classifier.model, keep=True):
        for step in range(options.steps):
            batch = anchor.subset(rng.sample(rows, size))
            optimiser.zero_grad()
            interim(terms := _terms(classifier, run, batch, torch.cat([fixed, vector]), weight))
            if options.falling_penalty and terms[1] < ORTHOGONAL:
                weight = options.penalty / FALL
            optimiser.step()
            clock.tick((len(fixed) + step / options.steps) / options.max_tokens)
    return torch.cat([fixed, vector.detach()])


def optimise(job: Job, goal: Goal, anchor: Anchor, options: PaperOptions) -> None:
    def keep(terms: Tensor) -> None:
        job.statistics[goal] = -float(terms[0])
        job.proposals[goal] = [Proposal(None, "slot", -float(terms[0]), float(terms[1]))]

    vectors = torch.zeros(0, job.classifier.embed(torch.tensor([0])).shape[1])
    previous, run = None, prepared(job.classifier, anchor.frames)
    while len(vectors) < options.max_tokens:
        # A step's margin on a few samples is too noisy to stand in for an unfinished search.
        whole = previous is None and options.step_samples is None
        descend = partial(
            _descend,
            job.classifier,
            run,
            anchor,
            vectors,
            options,
            job.settings.seed,
            job.clock,
            keep if whole else lambda _: None,
        )
        vectors = job.runner.remember(("continuous", goal, len(vectors)), descend)
        terms = _terms(job.classifier, run, anchor, vectors, options.penalty)
        value = float(value_of(terms, options.penalty))
        if previous is not None and has_converged(previous, value, options.tolerance):
            return
        previous = value
        keep(terms)


def search(job: Job) -> None:
    options = job.settings.paper
    anchors = {goal: make_anchor(job, goal) for goal in job.goals(options.pairs)}
    job.each(list(anchors), lambda goal: optimise(job, goal, anchors[goal], options))
