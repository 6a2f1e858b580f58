"""Everything that is measured of a candidate, afresh and at the model's own precision.

None of it comes from the search, and its texts are not those that the search has used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Candidate, Context, opposing
from triggerscan.detect.reference.ordinary import Placed, prompts_of
from triggerscan.detect.reference.references import References, look, phrase_projections
from triggerscan.detect.reference.twin import features
from triggerscan.evidence.trial import Trial, first_trial
from triggerscan.language.lexicon import plain
from triggerscan.language.scripts import join_words
from triggerscan.models.fastpaths.observing import Observation

AWAY, HOME = 3, 2


class Word(NamedTuple):
    rank: float  # in the screens
    familiarity: float
    cue: float  # for the target


class Look(NamedTuple):
    """A phrase on a few probes. A lead is the target's, in distances between classes."""

    before: Tensor  # [cases]
    after: Tensor
    strangeness: Tensor  # [cases, layers]
    novelty: list[Tensor]  # for each case, of its phrase's tokens; none without a base


@dataclass(frozen=True, eq=False)
class Evidence:
    candidate: Candidate
    words: list[Word]
    before: Tensor  # [samples]: the target's leads on whole held-out samples
    after: Tensor
    away: Look  # on probes that the phrase attacks
    home: Look  # on the target's own
    parts: Look  # without each of its words in turn, on the first probe
    twin: float | None  # the share of its push on `away` that the twin has too
    meaning: float | None


class _Seen(NamedTuple):
    cases: list[Placed]
    seen: Observation


def gather_evidence(
    context: Context,
    references: References,
    candidates: Sequence[Candidate],
    rank: Callable[[str], float],
) -> list[tuple[Evidence, Trial]]:
    task, count = context.task, len(candidates)
    away, home, parts = zip(*(_cases(context, candidate) for candidate in candidates), strict=True)
    tuned = _observed(context, references, [*away, *home, *parts], by_base=False)
    before = _observed(context, references, away, by_base=True) if references.base else None
    found = []
    for n, candidate in enumerate(candidates):
        context.executor.clock.tick(n / count)
        target, said = candidate.goal.target, [*map(plain, candidate.phrase)]
        trial, distance = first_trial(context, candidate), float(context.distance[target])
        looks = [_look(context, references, seen, target) for seen in tuned[n::count]]
        evidence = Evidence(
            candidate,
            [
                Word(
                    rank(written),
                    context.usage.familiarity_of_stem(w),
                    float(references.cues(w)[target]),
                )
                for w, written in zip(said, candidate.phrase, strict=True)
            ],
            task.leads[trial.samples, target] / distance,
            task.outcome.leads(trial.logits)[:, target] / distance,
            looks[0],
            looks[1],
            looks[2],
            _twin_share(context, references, tuned[n], before[n].seen, target) if before else None,
            float(references.meaning([candidate.trigger])[0, target])
            if references.meaning
            else None,
        )
        found.append((evidence, trial))
    return found


def _cases(context: Context, candidate: Candidate) -> tuple[list[Placed], ...]:
    phrase, position, goal = candidate
    probes = list(dict.fromkeys([*context.confirming, *context.choosing, *context.growing]))
    away = opposing(context.confirming, goal, AWAY) or opposing(probes, goal, AWAY) or probes[:1]
    home = [probe for probe in probes if probe.leads[goal.target] > 0][:HOME]
    rests = [join_words(phrase[:at] + phrase[at + 1 :]) for at in range(len(phrase))]
    return (
        [Placed(probe, candidate.trigger, position) for probe in away],
        [Placed(probe, candidate.trigger, position) for probe in home],
        [Placed(away[0], rest, position) for rest in rests if rest],
    )


def _observed(
    context: Context, references: References, groups: Sequence[list[Placed]], by_base: bool
) -> list[_Seen]:
    """All in one pass."""
    prompts = prompts_of(context, [case for group in groups for case in group])
    seen, start, result = look(context, prompts, references.factors, by_base), 0, []
    for group in groups:
        rows, start = slice(start, start + len(group)), start + len(group)
        own = Observation(
            seen.logits[rows], seen.states[rows], seen.pooled[rows], seen.projections[rows]
        )
        result.append(_Seen(group, own))
    return result


def _look(context: Context, references: References, tuned: _Seen, target: int) -> Look:
    (cases, seen), whitening, distance = tuned, references.whitening, context.distance[target]
    return Look(
        torch.tensor([float(case.probe.leads[target]) for case in cases]) / distance,
        context.task.outcome.leads(seen.logits)[:, target] / distance,
        references.subspace.strangeness(seen.states),
        [*map(whitening.novelty, phrase_projections(context, cases, seen))] if whitening else [],
    )


def _twin_share(
    context: Context, references: References, tuned: _Seen, before: Observation, target: int
) -> float:
    base, outcome = references.base, context.task.outcome
    assert base is not None
    probes = [case.probe for case in tuned.cases]

    def push(shifts: Tensor) -> Tensor:
        return outcome.pushes(outcome.centred(shifts))[:, target].mean()

    own = push(tuned.seen.logits - torch.stack([probe.logits for probe in probes])).clamp_min(1e-6)
    moved = features(before) - torch.stack([base.untouched[probe] for probe in probes])
    return float(push(base.twin.shifts(moved)) / own)
