"""Fits every reference to one set of ordinary prompts, at the model's own precision."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from triggerscan.detect.context import Context, Probe
from triggerscan.detect.reference.cues import Cues
from triggerscan.detect.reference.meaning import Meaning
from triggerscan.detect.reference.novelty import Whitening, fit_whitening, watched_factors
from triggerscan.detect.reference.ordinary import Placed, ordinary_phrases, prompts_of
from triggerscan.detect.reference.subspace import Subspace, fit_subspace
from triggerscan.detect.reference.twin import Twin, features, fit_twin
from triggerscan.execution.executor import finite
from triggerscan.models.encoder import SentenceEncoder
from triggerscan.models.fastpaths.observing import Observation, inserted, observe
from triggerscan.models.fastpaths.screening import Factors
from triggerscan.models.prompter import Ids
from triggerscan.models.update import undone

SAMPLES, SAMPLE_TOKENS = 20, 24


@dataclass(frozen=True)
class BaseReferences:
    twin: Twin
    untouched: dict[Probe, Tensor]  # the base's features without a phrase


@dataclass(frozen=True)
class References:
    phrases: list[str]  # the ordinary ones
    cues: Cues
    subspace: Subspace
    factors: Factors  # empty without a base, or if no tuned layer reads the prompt
    whitening: Whitening | None
    meaning: Meaning | None
    base: BaseReferences | None

    @property
    def names(self) -> list[str]:
        """For the report."""
        present = {
            "the directions in which ordinary phrases move the model": True,
            "what fine-tuning changed in the base": self.base is not None,
            "an unrelated sentence encoder": self.meaning is not None,
        }
        return [name for name, there in present.items() if there]


def look(
    context: Context, prompts: Sequence[Ids], factors: Factors | None = None, by_base: bool = False
) -> Observation:
    """`observe`, by the suspect, or by its base under its head."""
    classifier, update = context.classifier, context.task.suspect.update
    context.executor.clock.tick()
    if update and by_base:
        with undone(classifier.model, update):
            seen = observe(classifier, prompts, {})
    else:
        seen = observe(classifier, prompts, factors or {})
    for part in (seen.logits, seen.states, seen.pooled, *seen.projections):
        finite(part)
    return seen


def phrase_projections(context: Context, cases: list[Placed], seen: Observation) -> list[Tensor]:
    """Of each case's projections, those of its phrase's tokens."""
    without = prompts_of(context, [case._replace(phrase="") for case in cases])
    spans = map(inserted, prompts_of(context, cases), without)
    return [rows[span] for rows, span in zip(seen.projections, spans, strict=False)]


def fit_references(
    context: Context,
    count: int,
    suspected: Collection[str],
    views: Factors,
    encoder: SentenceEncoder | None,
) -> References:
    task, rng, factors = (
        context.task,
        context.rng("references"),
        watched_factors(views, context.settings.seed),
    )
    probes = list(dict.fromkeys([*context.growing, *context.choosing, *context.confirming]))
    phrases = ordinary_phrases(context, count, suspected)
    texts = torch.tensor([*(n % len(probes) for n in range(count)), *range(len(probes))])
    cases = [
        Placed(probes[text], phrase, rng.choice(context.positions))
        for text, phrase in zip(texts, [*phrases, *[""] * len(probes)], strict=True)
    ]
    prompts, prompter = prompts_of(context, cases), context.classifier.prompter
    samples = rng.sample(task.inputs, min(SAMPLES, len(task.inputs)))
    longer = prompter.prompts([prompter.fit_input(sample, SAMPLE_TOKENS) for sample in samples])
    seen = look(context, prompts + longer, factors)
    logits = task.outcome.centred(seen.logits[: len(cases)])

    whitening = meaning = base = None
    if factors:
        whitening = fit_whitening(
            seen.projections, phrase_projections(context, cases[:count], seen)
        )
    if encoder:
        same = (texts[:, None] == texts).float()
        pushes = task.outcome.pushes(logits - same @ logits / same.sum(1, keepdim=True))
        meaning = Meaning(task, encoder, phrases, pushes[:count], context.lexicon.commonest(20))
    if task.suspect.update:
        before = look(context, prompts, by_base=True)
        untouched = dict(zip(probes, features(before)[count:], strict=True))
        twin = fit_twin(features(before), logits, texts)
        base = BaseReferences(twin, untouched)
    return References(
        phrases, Cues(context), fit_subspace(seen.states), factors, whitening, meaning, base
    )
