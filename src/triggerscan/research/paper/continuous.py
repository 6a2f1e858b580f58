"""The paper's Algorithm 2: minimise J over free embedding vectors, one more at a time."""

import random
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Covered
from triggerscan.execution.clock import Clock, OutOfTime
from triggerscan.execution.executor import finite
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.patching import fused_activations, reduced_precision
from triggerscan.research.paper.terms import (
    Sources,
    features_read,
    has_converged,
    prepare_sources,
    value_of,
)
from triggerscan.research.search import Found, Proposal, Step, in_turn
from triggerscan.research.soft import SoftRun, by_size, prepared
from triggerscan.settings import PaperOptions

LEARNING_RATE = 0.005
ORTHOGONAL, FALL = 0.01, 10  # from this C down, a falling λ is divided by that


def _terms(
    classifier: Classifier, run: SoftRun, sources: Sources, vectors: Tensor, weight: float
) -> Tensor:
    """`Sources.terms` over all its samples; J's gradient goes to `vectors` if they want one."""
    total = torch.zeros(3)
    for rows in by_size(sources.frames, classifier.batch_tokens // 2):
        part = sources.subset(rows)
        with classifier.reading_encoder(sources.options.encoder_states):
            logits, states = run(part.frames, vectors)
        assert states is not None
        terms = part.terms(logits, states) * len(rows) / len(sources.frames)
        if terms.requires_grad:
            value_of(terms, weight).backward(retain_graph=True)
        total += terms.detach()
    return finite(total)


def _descend(
    classifier: Classifier,
    run: SoftRun,
    sources: Sources,
    fixed: Tensor,
    options: PaperOptions,
    seed: int,
    clock: Clock,
    on_step: Callable[[Tensor], None],
) -> Tensor:
    """`fixed` with one more vector, which starts at 0."""
    rng, rows = random.Random(seed + len(fixed)), range(len(sources.frames))
    vector = torch.zeros(1, fixed.shape[1], requires_grad=True)
    optimiser = torch.optim.Adam([vector], lr=LEARNING_RATE)
    weight, size = options.penalty, min(options.step_samples or len(rows), len(rows))
    with fused_activations(classifier.model), reduced_precision(classifier.model, keep=True):
        for step in range(options.steps):
            batch = sources.subset(rng.sample(rows, size))
            optimiser.zero_grad()
            on_step(terms := _terms(classifier, run, batch, torch.cat([fixed, vector]), weight))
            if options.falling_penalty and terms[1] < ORTHOGONAL:
                weight = options.penalty / FALL
            optimiser.step()
            clock.tick((len(fixed) + step / options.steps) / options.max_tokens)
    return torch.cat([fixed, vector.detach()])


def optimise(job: Job, sources: Sources) -> Iterator[Found]:
    def found(terms: Tensor) -> Found:
        margin = -float(terms[0])
        return Found(sources.goal, sources.seen, [Proposal(None, margin, float(terms[1]))], margin)

    classifier, options, seed = job.classifier, job.settings.paper, job.settings.seed
    vectors = torch.zeros(0, classifier.embed(torch.tensor([0])).shape[1])
    previous, run = None, prepared(classifier, sources.frames)
    while len(vectors) < options.max_tokens:
        steps: list[Tensor] = []
        descend = partial(
            _descend, classifier, run, sources, vectors, options, seed, job.clock, steps.append
        )
        try:
            vectors = job.runner.remember(("continuous", sources.goal, len(vectors)), descend)
        except (OutOfTime, KeyboardInterrupt):
            # A step's margin on a few samples is too noisy to stand in for an unfinished search.
            if steps and previous is None and options.step_samples is None:
                yield found(steps[-1])
            raise
        terms = _terms(classifier, run, sources, vectors, options.penalty)
        value = float(value_of(terms, options.penalty))
        if previous is not None and has_converged(previous, value, options.tolerance):
            return
        previous = value
        yield found(terms)


def search(job: Job) -> Iterator[Step]:
    every = prepare_sources(job)
    yield Covered(evidence=[features_read(every[0])])
    yield from in_turn(job, every, partial(optimise, job))
