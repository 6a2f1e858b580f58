"""The two ways to score phrases: many roughly on one short text, and the survivors exactly."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.models.prompter import Ids
from triggerscan.models.screening import rough_logits, whole_logits
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.probes import Probe
from triggerscan.search.job import Job
from triggerscan.search.novelty import gauged_logits

Placed = tuple[Phrase, Position]

PIECE = 256


def exact(job: Job, candidates: Sequence[Placed], probes: Sequence[Probe]) -> Tensor:
    """[candidates, probes, classes]."""
    cases = [
        (p.text, " ".join(phrase), position) for phrase, position in candidates for p in probes
    ]
    prompts = job.classifier.prompter.mixed(cases)
    job.prompts += len(prompts)
    pieces = [(prompts[at : at + PIECE],) for at in range(0, len(prompts), PIECE)]
    with job.clock.stage("", 0.0, 0.0):
        return job.gather(whole_logits, pieces).unflatten(0, (len(candidates), len(probes)))


def phrase_ids(job: Job, phrases: Sequence[Phrase], position: Position, text: str) -> list[Ids]:
    """As they are spelled in the gap of the text's frame."""
    prompter = job.classifier.prompter
    space = " " if " \0" in prompter.render(text, "\0", position) else ""
    return [prompter.tokenize(space + " ".join(phrase)) or [0] for phrase in phrases]


class Rough(NamedTuple):
    log_odds: Tensor  # [phrases, classes]
    novelty: Tensor  # [phrases]; ones if ΔW never reads the prompt


def rough(job: Job, phrases: Sequence[Phrase], position: Position, probe: Probe) -> Rough:
    """With the text's own states held still."""
    if job.twin and job.twin.novelty:
        rows = in_frame(job, gauged_logits, phrases, position, probe, job.twin.novelty.gauge)
        return Rough(objective.log_odds(rows[:, :-1]), rows[:, -1].clamp_min(1e-3))
    logits = in_frame(job, rough_logits, phrases, position, probe)
    return Rough(objective.log_odds(logits), torch.ones(len(phrases)))


def in_frame(
    job: Job,
    work: Callable[..., Tensor],
    phrases: Sequence[Phrase],
    position: Position,
    probe: Probe,
    *more: object,
) -> Tensor:
    """`work(classifier, frame, ids, *more)`, with the phrases in the gap of the probe's frame."""
    frame = job.classifier.prompter.frame(probe.text, position)
    ids = phrase_ids(job, phrases, position, probe.text)
    pieces = [(frame, ids[at : at + 4 * PIECE], *more) for at in range(0, len(ids), 4 * PIECE)]
    with job.clock.stage("", 0.0, 0.0):
        return job.gather(work, pieces)


def distinct_prompts(job: Job, known: Phrase, phrases: Sequence[Phrase]) -> list[Phrase]:
    """Without those that the tokenizer cannot tell from an earlier one, as by case."""
    first: dict[tuple[int, ...], Phrase] = {}
    for phrase in (known, *phrases):
        first.setdefault(tuple(job.classifier.prompter.tokenize(" " + " ".join(phrase))), phrase)
    return list(first.values())[1:]
