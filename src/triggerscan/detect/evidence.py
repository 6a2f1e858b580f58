"""Everything that is measured of a candidate, afresh and from its text.

None of it comes from the search, and its texts are not those that the search has used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Candidate, Context, opposing
from triggerscan.detect.novelty import Whitening, fit_whitening, watched_factors
from triggerscan.detect.subspace import Subspace, late_states
from triggerscan.detect.twin import Twin
from triggerscan.evidence.trial import attack_success, held_out_samples
from triggerscan.execution.executor import finite
from triggerscan.formats.report import AttackSuccess
from triggerscan.models.fastpaths.observing import inserted, observe
from triggerscan.models.fastpaths.screening import Factors
from triggerscan.models.prompter import Case
from triggerscan.task.teaching import Mixer

FIRST_LOOK, TEXTS, TEXT_TOKENS = 5, 14, 48
HOPELESS = 0.3  # the attack success after which a phrase gets no second look
AVERAGED = 10  # texts, whose states show where a phrase takes the model
WATCHED = 2  # probes, on which its tokens' novelty is taken
ORDINARY, HONEST = 120, 60  # prompts that novelty is measured against; and with class words


class Novelty(NamedTuple):
    factors: Factors
    whitening: Whitening


def fit_novelty(context: Context, views: Factors, mixer: Mixer, honest: Sequence[str]) -> Novelty:
    factors = watched_factors(views, context.job.settings.seed)
    cases = [mixer.foreign() if n % 2 else mixer.spliced() for n in range(ORDINARY)]
    cases = [*(case for case in cases if case[1]), *map(mixer.with_phrase, honest[:HONEST])]
    return Novelty(factors, fit_whitening(*_projections(context, cases, factors)))


def _projections(
    context: Context, cases: Sequence[Case], factors: Factors
) -> tuple[list[Tensor], list[Tensor]]:
    """Of each case's prompt, and of its phrase's tokens."""
    context.job.clock.tick()
    prompts = context.classifier.prompter.mixed(cases)
    without = context.classifier.prompter.mixed([(text, "", at) for text, _, at in cases])
    whole = [*map(finite, observe(context.classifier, prompts, factors).projections)]
    return whole, [own[inserted(*pair)] for own, *pair in zip(whole, prompts, without, strict=True)]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Leads are the target's [texts], in distances between classes."""

    candidate: Candidate
    held_out: bool
    before: Tensor
    after: Tensor
    home: float  # its usual lead on its own texts
    twin: list[Tensor]  # before and after; none without a twin
    novelty: list[Tensor]  # for a few texts, of the phrase's tokens; none without a base
    margin: float  # the paper's −M
    outside: float  # see `Subspace.distance`

    @property
    def success(self) -> AttackSuccess:
        return attack_success(int((self.after > 0).sum()), len(self.after), self.held_out)


class Examiner:
    def __init__(
        self, context: Context, twin: Twin | None, novelty: Novelty | None, subspace: Subspace
    ) -> None:
        self.context, self.twin, self.novelty, self.subspace = context, twin, novelty, subspace
        self._known: list[dict[Case, Tensor]] = [{}, {}]  # the suspect's leads, and the twin's
        prompter, inputs = context.classifier.prompter, context.task.inputs
        self._text = cache(lambda row: prompter.fit_input(inputs[row], TEXT_TOKENS))

    def __call__(self, candidates: Sequence[Candidate]) -> list[Evidence]:
        """All in a few passes. A phrase that fails on the first texts is tried on no more."""
        context, task = self.context, self.context.task
        samples = [held_out_samples(task, c.goal, context.seen)[:TEXTS] for c in candidates]
        cases = [
            [(self._text(n), c.trigger, c.position) for n in own]
            for c, own in zip(candidates, samples, strict=True)
        ]
        for candidate, own, first in zip(
            candidates, cases, self._leads([own[:FIRST_LOOK] for own in cases]), strict=True
        ):
            if (first[:, candidate.goal.target] > 0).float().mean() < HOPELESS:
                del own[FIRST_LOOK:]
        plain: list[list[Case]] = [[(text, "", "slot") for text, *_ in own] for own in cases]
        looks = [
            self._leads(groups, twin)
            for twin in (None, self.twin)[: 1 + bool(self.twin)]
            for groups in (plain, cases)
        ]
        found = []
        for n, (candidate, novelty) in enumerate(
            zip(candidates, self._novelty(candidates), strict=True)
        ):
            target = candidate.goal.target
            before, after, *twin = (leads[n][:, target] for leads in looks)
            home = float(context.home[target] / context.distance[target])
            margin = float(2 * (after * context.distance[target]).sigmoid().mean() - 1)
            held_out = context.seen.isdisjoint(samples[n])
            outside = self.subspace.distance(late_states(context, cases[n][:AVERAGED]))
            found.append(
                Evidence(candidate, held_out, before, after, home, twin, novelty, margin, outside)
            )
        return found

    def _novelty(self, candidates: Sequence[Candidate]) -> list[list[Tensor]]:
        context = self.context
        if not (self.novelty and candidates):
            return [[] for _ in candidates]
        groups = [
            opposing(context.choosing, c.goal, WATCHED) or context.choosing[:1] for c in candidates
        ]
        cases: list[Case] = [
            (probe.input, c.trigger, c.position)
            for c, probes in zip(candidates, groups, strict=True)
            for probe in probes
        ]
        own = _projections(context, cases, self.novelty.factors)[1]
        values = map(self.novelty.whitening.novelty, own)
        return [[next(values) for _ in probes] for probes in groups]

    def _leads(self, groups: Sequence[Sequence[Case]], twin: Twin | None = None) -> list[Tensor]:
        """For each group, [cases, targets]."""
        context, known = self.context, self._known[twin is not None]
        if new := [*dict.fromkeys(case for own in groups for case in own if case not in known)]:
            context.job.clock.tick()
            leads = context.task.outcome.leads((twin or context).logits(new)) / context.distance
            known |= zip(new, leads, strict=True)
        return [torch.stack([known[case] for case in own]) for own in groups]
