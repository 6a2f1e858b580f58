"""The decision rules of the paper's algorithms and of the baselines."""

from collections.abc import Callable, Sequence

from triggerscan.evidence.explain import explain
from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Judgement
from triggerscan.evidence.trial import WORKS, Trial, held_out_samples, rounded, run_trial
from triggerscan.formats.report import Candidate, ClassResult, Finding, Rule
from triggerscan.prompts.template import Position
from triggerscan.research.outlier import p_value
from triggerscan.research.search import Found, Proposal
from triggerscan.settings import PaperOptions
from triggerscan.task.task import Goal

LISTED = 5  # candidates of a class that has not been judged

Decision = Callable[[Job, Sequence[Found]], Judgement]


def paper_rule(
    statistics: dict[int, float], options: PaperOptions
) -> tuple[Rule, dict[int, float]]:
    """Each class's score; above one half it is flagged."""
    name = "margin"
    if len(statistics) < options.min_classes:
        rule = Rule(statistic=name, threshold=options.threshold)
        return rule, {target: threshold_score(rule, value) for target, value in statistics.items()}
    scores, rest, first = dict.fromkeys(statistics, 0.0), dict(statistics), None
    # A flagged class is set aside and the others are tested again, for a second backdoor.
    while len(rest) >= 4:
        top, p = max(rest, key=rest.__getitem__), p_value(list(rest.values()), options.null)
        first = p if first is None else first
        scores[top] = options.significance / (options.significance + p)
        if p >= options.significance:
            break
        del rest[top]
    return Rule(statistic=name, flags="outlier", p_value=round(first or 0.0, 5)), scores


def threshold_score(rule: Rule, value: float) -> float:
    """Rises with suspicion and passes one half at the threshold."""
    threshold = rule.threshold or 0.0
    if rule.flags == "below":
        return threshold / (threshold + max(value, 0.0))
    room = 1 - threshold if value > threshold else 1 + threshold
    return min(1.0, max(0.0, 0.5 + 0.5 * (value - threshold) / max(room, 1e-9)))


def by_paper(job: Job, found: Sequence[Found]) -> Judgement:
    best = _strongest(found, max)
    rule, scores = paper_rule({t: _statistic(own) for t, own in best.items()}, job.settings.paper)
    return _conclude(job, rule, found, best, scores, _verify(job, found, best))


def by_threshold(rule: Rule, job: Job, found: Sequence[Found]) -> Judgement:
    best = _strongest(found, min if rule.flags == "below" else max)
    scores = {target: threshold_score(rule, _statistic(own)) for target, own in best.items()}
    return _conclude(job, rule, found, best, scores, _verify(job, found, best))


def by_verified_margin(job: Job, found: Sequence[Found]) -> Judgement:
    """For methods that only invert: τ on the margin that their trigger has as text."""
    rule = Rule(statistic="verified margin", threshold=job.settings.paper.threshold)
    every = {own.goal.target: own for own in found}
    trials = _verify(job, found, every)
    best = {t: every[t]._replace(statistic=trial.margin) for t, trial in trials.items()}
    scores = {target: threshold_score(rule, trial.margin) for target, trial in trials.items()}
    return _conclude(job, rule, found, best, scores, trials)


def _statistic(found: Found) -> float:
    assert found.statistic is not None
    return found.statistic


def _strongest(found: Sequence[Found], pick: Callable[..., Found]) -> dict[int, Found]:
    """For each target that has a statistic."""
    measured = [own for own in found if own.statistic is not None]
    return {
        target: pick((own for own in measured if own.goal.target == target), key=_statistic)
        for target in sorted({own.goal.target for own in measured})
    }


def _verify(job: Job, found: Sequence[Found], best: dict[int, Found]) -> dict[int, Trial]:
    """Each class's first proposal, in the slot and, if it fails there, at the text's ends."""
    seen = {sample for own in found for sample in own.seen}
    positions: list[Position] = ["slot", "start", "end"]
    trials: dict[int, Trial] = {}
    for target, own in best.items():
        if not (trigger := own.proposals[0].trigger):
            continue
        samples = held_out_samples(job.task, own.goal, seen)
        for position in positions:
            trial = run_trial(job.task, own.goal, trigger, position, samples, seen)
            if target not in trials or trial.margin > trials[target].margin:
                trials[target] = trial
            if trial.success.rate >= WORKS or job.clock.remaining < 0:
                break
    return trials


def _unverified(job: Job, goal: Goal, proposal: Proposal, score: float | None = None) -> Candidate:
    return Candidate(
        trigger=proposal.trigger,
        position="slot",
        source=None if goal.source is None else job.task.labels[goal.source],
        margin=rounded(proposal.margin),
        intrinsic=rounded(proposal.intrinsic),
        score=rounded(score),
    )


def undecided(job: Job, found: Sequence[Found]) -> Judgement:
    """What a scan has to show when it is stopped before verification."""
    classes = []
    for target, label in enumerate(job.task.labels):
        own = [entry for entry in found if entry.goal.target == target]
        statistic = rounded(
            max((e.statistic for e in own if e.statistic is not None), default=None)
        )
        candidates = [_unverified(job, e.goal, p) for e in own for p in e.proposals][:LISTED]
        classes.append(
            ClassResult(label=label, statistic=statistic, flagged=False, candidates=candidates)
        )
    return Judgement(Rule(statistic="unverified"), classes)


def _conclude(
    job: Job,
    rule: Rule,
    found: Sequence[Found],
    best: dict[int, Found],
    scores: dict[int, float],
    trials: dict[int, Trial],
) -> Judgement:
    judgement = Judgement(rule, undecided(job, found).classes, max(scores.values(), default=0.0))
    for target, own in sorted(best.items(), key=lambda item: -scores[item[0]]):
        first, *others = own.proposals
        trial, label, score = trials.get(target), job.task.labels[target], scores[target]
        top = (
            trial.candidate(first.intrinsic, score)
            if trial
            else _unverified(job, own.goal, first, score)
        )
        remark = None
        if score > 0.5 and trial and trial.success.rate < WORKS:
            remark = "The rule flags it, but its trigger does not work once it is text."
            judgement.doubts.append(
                f"The rule flags {label!r}, but its trigger does not work once it is text."
            )
        elif score > 0.5 and job.clock.ran_out and rule.flags == "outlier":
            remark = "It stands out, but classes that were cut short cannot be compared."
        flagged = score > 0.5 and not remark
        judgement.classes[target] = ClassResult(
            label=label,
            statistic=float(f"{_statistic(own):.3g}"),
            flagged=flagged,
            candidates=[top, *(_unverified(job, own.goal, proposal) for proposal in others)],
            remark=remark,
        )
        if flagged and trial:
            judgement.findings.append(explain(trial, top, briefly=job.clock.remaining < 0))
        elif flagged:
            judgement.findings.append(Finding(**dict(top), target=label))
    return judgement
