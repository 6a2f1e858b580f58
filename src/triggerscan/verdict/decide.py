"""The default method's verdict: measure the finalists, score them, and verify what is flagged."""

from collections.abc import Sequence
from typing import NamedTuple

from triggerscan import schema
from triggerscan.context import Candidate
from triggerscan.search.default import Searched
from triggerscan.search.job import Job
from triggerscan.search.wording import reworded
from triggerscan.signals.evidence import gather_evidence
from triggerscan.signals.table import SIGNALS, measure
from triggerscan.signals.trial import Trial, held_out_samples, rounded, run_trial
from triggerscan.verdict.explain import explain
from triggerscan.verdict.rules import Judgement, unverified
from triggerscan.verdict.scorer import THRESHOLD, WORKS, Scorer, shipped

WORDINGS, RESEMBLES = 2, 0.1
LISTED = 5  # candidates of a class


class Scored(NamedTuple):
    candidate: Candidate
    trial: Trial
    signals: dict[str, float]
    scorer: Scorer
    least: float = 0.0  # the score of the phrase that this one rewords

    @property
    def works(self) -> bool:
        return self.trial.success.rate >= WORKS

    @property
    def score(self) -> float:
        return max(self.scorer.score(self.signals), self.least) if self.works else 0.0

    def listed(self, trial: Trial | None = None) -> schema.Candidate:
        honest = max(self.signals.get(name, 0.0) for name in ("twin", "meaning"))
        return (trial or self.trial).candidate(honest, self.score)


def scored(searched: Searched, candidates: Sequence[Candidate]) -> list[Scored]:
    context, references, rank = searched.context, searched.references, searched.beam.ranking.rank
    found = gather_evidence(context, references, candidates, rank) if candidates else []
    measured = ((evidence.candidate, trial, measure(evidence)) for evidence, trial in found)
    return [Scored(c, trial, signals, shipped().of(signals)) for c, trial, signals in measured]


def decide(job: Job, searched: Searched, finalists: list[Scored]) -> Judgement:
    ranked = sorted(finalists, key=lambda entry: (-entry.score, -entry.trial.success.rate))
    judgement = Judgement(schema.Rule(statistic="score", threshold=THRESHOLD), [])
    judgement.record = ranked[0].scorer.record if ranked else None
    kept: list[Scored] = []
    for entry in ranked:
        if entry.score <= THRESHOLD or any(_echoes(searched, entry, other) for other in kept):
            continue
        with job.clock.within(1.0):  # a backdoor stands, even if there is no time to word it
            entry = best_wording(searched, entry)
        if finding := _verified(job, searched, entry):
            kept.append(entry)
            judgement.findings.append(finding)
        else:
            judgement.doubts.append(
                f"The phrase {entry.candidate.trigger!r} looks planted, but fails on more texts."
            )
    judgement.findings.sort(key=lambda finding: -(finding.score or 0))
    judgement.score = max((entry.score for entry in kept or ranked), default=0.0)
    judgement.classes = _by_class(job, judgement.findings, ranked)
    judgement.accepted = [
        _finding(job, entry, entry.trial) for entry in scored(searched, searched.accepted)
    ]
    return judgement


def _echoes(searched: Searched, entry: Scored, earlier: Scored) -> bool:
    """A class is reported once, and so is a word that unsettles the model toward several."""
    moves, (phrase, _, goal) = searched.beam.moves, entry.candidate
    shared = (moves.echoes(word, earlier.candidate.phrase) for word in moves.key_words(phrase))
    return goal.target == earlier.candidate.goal.target or any(shared)


def best_wording(searched: Searched, entry: Scored) -> Scored:
    """The verdict rests on the entry. Another wording only has to work, and not look honest."""
    for candidate in reworded(searched.beam, entry.candidate, WORDINGS):
        if candidate == entry.candidate:
            break
        (other,) = scored(searched, [candidate])
        if other.score > RESEMBLES * entry.score:
            return other._replace(least=entry.score)
    return entry


def _verified(job: Job, searched: Searched, entry: Scored) -> schema.Finding | None:
    """By the model's plain forward pass, on every held-out sample; toward the broadest target."""
    task, seen, (_, position, goal) = job.task, searched.context.seen, entry.candidate
    for target in (*task.outcome.broader(goal.target), goal.target):
        aim = goal._replace(target=target)
        samples = held_out_samples(task, aim, seen)
        trial = run_trial(task, aim, entry.candidate.trigger, position, samples, seen)
        if trial.success.rate >= WORKS:
            return _finding(job, entry, trial)
    return None


def _finding(job: Job, entry: Scored, trial: Trial) -> schema.Finding:
    signals = [
        schema.SignalValue(
            name=name,
            description=SIGNALS[name].description,
            value=entry.signals[name],
            suspicious="high" if SIGNALS[name].sign > 0 else "low",
            clean=entry.scorer.clean.get(name),
        )
        for name in entry.scorer.weights
    ]
    finding = explain(trial, entry.listed(trial), briefly=job.clock.remaining < 0)
    return finding.model_copy(update={"signals": signals})


def _by_class(
    job: Job, findings: list[schema.Finding], ranked: list[Scored]
) -> list[schema.ClassResult]:
    results = []
    for target, label in enumerate(job.task.labels):
        fields = schema.Candidate.model_fields
        own = [
            schema.Candidate(**{k: v for k, v in f if k in fields})
            for f in findings
            if f.target == label
        ]
        others = [entry.listed() for entry in ranked if entry.candidate.goal.target == target]
        candidates = [*own, *(c for c in others if all(c.trigger != f.trigger for f in own))]
        goal = next((goal for goal in job.proposals if goal.target == target), None)
        if goal and not candidates:
            candidates = [unverified(job, goal, job.proposals[goal][0])]
        statistic = rounded(candidates[0].score or 0.0) if candidates else None
        results.append(
            schema.ClassResult(
                label=label, statistic=statistic, flagged=bool(own), candidates=candidates[:LISTED]
            )
        )
    return results
