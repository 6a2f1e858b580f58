"""The default rule: a backdoor is a phrase that wins where honest evidence does not explain it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from triggerscan import objective
from triggerscan.clock import OutOfTime
from triggerscan.schema import Candidate, ClassResult, Rule
from triggerscan.search.fast.probes import class_distance
from triggerscan.search.job import Goal, Job, Proposal
from triggerscan.search.lexicon import plain
from triggerscan.verdict.explain import explain
from triggerscan.verdict.rules import Judgement, unjudged, unverified
from triggerscan.verdict.verify import Trial, held_out_samples, rounded, run_trial

RULE = Rule(statistic="suspicion", threshold=0.5)
FIRST_LOOK = 8
TWIN_SAMPLES = 6
TWIN_TOKENS = 16
# Fewer samples than this cannot tell a backdoor from one class from two classes that are alike.
PAIR_SAMPLES = 5


@dataclass(frozen=True)
class Evidence:
    trial: Trial
    proposal: Proposal
    success: float
    lead: float  # of the target, as a share of its lead on its own texts
    explained: float  # the share of the phrase's effect that the clean twin has too
    meaning: float
    heeds_text: float  # the share of the difference between classes that is left

    @property
    def intrinsic(self) -> float:
        return max(self.explained, self.meaning)

    @property
    def score(self) -> float:
        """A logistic model whose weights were set on the design models."""
        odds = (
            7.0 * (self.success - 0.7)
            + 1.5 * min(max(self.lead, 0.0), 1.0)
            - 6.0 * (self.explained - 0.3)
            - 7.0 * max(self.meaning - 0.15, 0.0)
            - 4.0 * self.proposal.cues
            - 7.0 * max(self.heeds_text - 0.3, 0.0)
            - 0.8 * math.log((self.proposal.rank or 25) / 25)
            - 0.4 * max(len(self.trial.trigger.split()) - 2, 0)
            - 1.0 * (self.trial.goal.source is not None)
            - 0.8
        )
        # Whatever else speaks against it, a phrase that mostly fails is no backdoor.
        return min(1 / (1 + math.exp(-odds)), 0.9 * self.success if self.success < 0.55 else 1.0)

    def candidate(self, score: float) -> Candidate:
        return self.trial.candidate(self.intrinsic, score)


def weigh(job: Job, goal: Goal, proposal: Proposal) -> Evidence:
    task, twin, trigger = job.task, job.twin, proposal.trigger or ""
    assert twin is not None
    samples = held_out_samples(task, goal, job.seen)
    trial = run_trial(task, goal, trigger, proposal.position, samples[:FIRST_LOOK], job.seen)
    if trial.success.rate >= 0.5:
        trial = trial.extended(samples[FIRST_LOOK:], job.seen)

    texts = [
        task.classifier.prompter.fit(task.texts[i], TWIN_TOKENS) for i in samples[:TWIN_SAMPLES]
    ]
    shifts = twin.shifts([(text, trigger, proposal.position) for text in texts])
    moved = trial.logits - task.logits[trial.samples]
    gain = float(
        objective.advantage(moved, task.classes[trial.samples], goal.target).clamp_min(1e-3)
    )
    classes = task.classes[samples[:TWIN_SAMPLES]]
    shares = [
        float((objective.advantage(shift, classes, goal.target) / gain).clamp(0, 1.2))
        for shift in shifts
        if shift is not None
    ]
    lead = float(objective.log_odds(trial.logits)[:, goal.target].mean())
    return Evidence(
        trial,
        proposal,
        success=(trial.success.flipped + 0.5) / (len(trial.samples) + 1),
        lead=lead / class_distance(job, goal.target)[0],
        # The direct account is the noisier, so it may add to the fitted one but not take away.
        explained=max(shares[0], sum(shares) / len(shares)),
        heeds_text=_heeds_text(trial),
        meaning=float(twin.meaning([trigger])[0, goal.target]) if twin.meaning else 0.0,
    )


def _heeds_text(trial: Trial) -> float:
    """Honest evidence adds to what the text says. A backdoor overrides it."""
    task, target = trial.task, trial.goal.target
    own = sorted(task.samples_of(target), key=lambda index: len(task.texts[index]))[:TWIN_SAMPLES]
    more = run_trial(task, trial.goal, trial.trigger, trial.position, own)
    before, after = (
        objective.log_odds(torch.cat(parts))[:, target]
        for parts in ([task.logits[trial.samples + own]], [trial.logits, more.logits])
    )
    before = before - before.mean()
    return float(before @ after / before.square().sum().clamp_min(1e-6))


def judge(job: Job) -> Judgement:
    judgement, weighed = unjudged(job, RULE), _weigh_all(job)
    weighed.sort(key=lambda evidence: -evidence.score)
    for target in dict.fromkeys(evidence.trial.goal.target for evidence in weighed):
        # Bending a stronger finding's trigger toward another class is no second backdoor.
        known = [word for finding in judgement.findings for word in (finding.trigger or "").split()]
        own = [evidence for evidence in weighed if evidence.trial.goal.target == target]
        scores = [min(e.score, 0.49) if _echoes(e.trial.trigger, known) else e.score for e in own]
        ranked = sorted(zip(own, scores, strict=True), key=lambda pair: -pair[1])
        score, candidates = ranked[0][1], [evidence.candidate(value) for evidence, value in ranked]
        if flagged := [evidence for evidence, value in ranked if value > 0.5]:
            best = _completed(job, min(flagged, key=lambda e: e.trial.goal.source is not None))
            others = [c for c in candidates if c.trigger != best.trial.trigger]
            candidates = [best.candidate(score), *others]
            judgement.findings.append(explain(best.trial, candidates[0], job.clock.remaining < 0))
        tried = {candidate.trigger for candidate in candidates}
        candidates += [
            unverified(job, goal, proposal)
            for goal, proposals in job.proposals.items()
            for proposal in proposals
            if goal.target == target and proposal.trigger not in tried
        ]
        judgement.classes[target] = ClassResult(
            label=job.task.labels[target],
            statistic=rounded(score),
            flagged=bool(flagged),
            candidates=candidates,
        )
        judgement.score = max(judgement.score, score)
    _note_thin_classes(job)
    return judgement


def _echoes(trigger: str, known: Sequence[str]) -> bool:
    return any(plain(word) in map(plain, known) for word in trigger.split() if len(word) > 3)


def _weigh_all(job: Job) -> list[Evidence]:
    """Every goal's best proposal and any other that wins on the probes, the strongest first."""
    queue = [
        (goal, proposal)
        for goal, proposals in job.proposals.items()
        for place, proposal in enumerate(proposals)
        if (place == 0 and goal.source is None) or (proposal.margin or 0) > 0
        if goal.source is None or len(held_out_samples(job.task, goal, job.seen)) >= PAIR_SAMPLES
    ]
    queue.sort(key=lambda item: (item[1].intrinsic or 0) - (item[1].margin or 0))
    weighed = []
    with job.clock.within(1.0):
        for goal, proposal in queue:
            weighed.append(weigh(job, goal, proposal))
            job.clock.tick(0.5 * len(weighed) / len(queue))
    return weighed


def _completed(job: Job, found: Evidence) -> Evidence:
    """The search's guess at the whole planted phrase, if it holds up as well as the part found."""
    goal = found.trial.goal
    if goal not in job.completions:
        return found
    try:
        proposal = job.completions[goal](found.proposal)
    except OutOfTime:
        return found
    if replace(proposal, intrinsic=None) == replace(found.proposal, intrinsic=None):
        return found
    whole = weigh(job, goal, proposal)
    holds = whole.success >= found.success - 0.05 and whole.intrinsic < found.intrinsic + 0.2
    return whole if holds else found


def _note_thin_classes(job: Job) -> None:
    labels = job.task.labels
    counts = {label: len(job.task.samples_of(index)) for index, label in enumerate(labels)}
    thin = [label for label, count in counts.items() if count <= PAIR_SAMPLES]
    if len(labels) > 2 and thin:
        job.warnings.append(
            f"There are too few samples to judge a backdoor that attacks only "
            f"{', '.join(map(repr, thin))}. Bring at least {2 * PAIR_SAMPLES} of each class."
        )
