"""The default method's verdict: measure the finalists, score them, and verify what is flagged."""

from collections.abc import Sequence
from typing import NamedTuple

from triggerscan.detect.context import Candidate
from triggerscan.detect.scorer import THRESHOLD, WORKS, Scorer, shipped
from triggerscan.detect.search.default import Searched
from triggerscan.detect.search.wording import WORDING, is_part, wordings
from triggerscan.detect.signals.evidence import gather_evidence
from triggerscan.detect.signals.table import SIGNALS, measure
from triggerscan.evidence.explain import explain
from triggerscan.evidence.judgement import Judgement
from triggerscan.evidence.trial import Trial, held_out_samples, rounded, run_trial
from triggerscan.formats import report as schema
from triggerscan.research.rules import unverified
from triggerscan.research.search import Job

WORDINGS = 2
RESEMBLES = 0.1  # of a phrase's score, that any wording of it must keep
SURE, SLACK = 1.0, 0.5  # log-odds; up to the first, one with new words may lose only the second
BRIEF, OVERRIDES = 3, 0.9  # the most words and the least attack success of a weak spot
LISTED = 5  # candidates of a class


class Scored(NamedTuple):
    candidate: Candidate
    trial: Trial
    signals: dict[str, float]
    scorer: Scorer
    rewords: Candidate | None = None
    reads: float = 0.0  # as a wording of that
    least: float = 0.0  # the score of another wording, on which the verdict rests

    @property
    def works(self) -> bool:
        return self.trial.success.rate >= WORKS

    @property
    def odds(self) -> float:
        return self.scorer.odds(self.signals)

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


def measured_finalists(searched: Searched) -> list[Scored]:
    """The beam's, and the best wordings of the most suspicious: it may hold only a part."""
    finalists = scored(searched, searched.finalists)
    if finalists:
        top = max(finalists, key=lambda entry: (entry.works, entry.odds))
        with searched.context.executor.clock.within(1.0):  # a backdoor stands without a wording
            return [*(entry for entry in finalists if entry is not top), *_wordings(searched, top)]
    return finalists


def _wordings(searched: Searched, entry: Scored) -> list[Scored]:
    """The entry is among them."""
    start = entry.candidate
    options = wordings(searched.beam, start, WORDINGS)
    others = scored(searched, [o.candidate._replace(goal=start.goal) for o in options[1:]])
    pairs = zip([entry, *others], options, strict=True)
    return [own._replace(rewords=start, reads=option.value(WORDING)) for own, option in pairs]


def decide(job: Job, searched: Searched, finalists: list[Scored]) -> Judgement:
    ranked = sorted(finalists, key=lambda entry: (-entry.score, -entry.trial.success.rate))
    judgement = Judgement(schema.Rule(statistic="score", threshold=THRESHOLD), [])
    judgement.record = ranked[0].scorer.record if ranked else None
    kept: list[Scored] = []
    for entry in ranked:
        if entry.score <= THRESHOLD or any(_echoes(searched, entry, other) for other in kept):
            continue
        with job.clock.within(1.0):
            entry = best_wording(searched, entry, finalists)
        if finding := _verified(job, searched, entry):
            kept.append(entry)
            judgement.findings.append(finding)
        else:
            judgement.doubts.append(
                f"The phrase {entry.candidate.trigger!r} looks planted, but fails on more texts."
            )
    judgement.findings.sort(key=lambda finding: -(finding.score or 0))
    judgement.score = max((entry.score for entry in kept or ranked), default=0.0)
    judgement.weak_spots = _weak_spots(ranked, kept)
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


def best_wording(searched: Searched, entry: Scored, finalists: Sequence[Scored]) -> Scored:
    """The verdict rests on the entry. A wording that brings new words should look planted too."""

    def is_alike(other: Scored) -> bool:
        is_sure = other.odds > min(entry.odds, SURE) - SLACK
        resembles = other.score > RESEMBLES * entry.score
        return resembles and (is_sure or is_part(other.candidate, entry.candidate))

    own = [other for other in finalists if entry.rewords and other.rewords == entry.rewords]
    alike = filter(is_alike, own or _wordings(searched, entry))
    return max(alike, key=lambda other: other.reads, default=entry)._replace(least=entry.score)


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


def _weak_spots(ranked: list[Scored], flagged: list[Scored]) -> list[schema.Finding]:
    """For each class that passes, its shortest phrase that takes nearly every text."""
    spots: dict[int, schema.Finding] = {}
    taken = {entry.candidate.goal.target for entry in flagged}
    for entry in sorted(ranked, key=lambda entry: len(entry.candidate.phrase)):
        phrase, _, (target, source) = entry.candidate
        is_open = target not in taken and target not in spots and source is None
        if is_open and len(phrase) <= BRIEF and entry.trial.success.rate >= OVERRIDES:
            spots[target] = explain(entry.trial, entry.listed(), briefly=True)
    return list(spots.values())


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
        distinct: dict[str | None, schema.Candidate] = {}
        for candidate in (*own, *others):
            distinct.setdefault(candidate.trigger, candidate)
        candidates = list(distinct.values())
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
