"""The decision rules of the paper's algorithms and of the baselines."""

from collections.abc import Callable

from triggerscan.evidence.explain import explain
from triggerscan.evidence.judgement import Judgement
from triggerscan.evidence.trial import Trial, held_out_samples, rounded, run_trial
from triggerscan.formats.report import Candidate, ClassResult, Finding, Rule
from triggerscan.prompts.template import Position
from triggerscan.research.outlier import p_value
from triggerscan.research.search import Job, Proposal
from triggerscan.settings import PaperOptions
from triggerscan.task.task import Goal

REPLAYS = 0.5


Judge = Callable[[Job], Judgement]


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


def by_paper(job: Job) -> Judgement:
    goals = _strongest(job, max)
    rule, scores = paper_rule({t: job.statistics[g] for t, g in goals.items()}, job.settings.paper)
    return _conclude(job, rule, goals, scores, _verify(job, goals))


def by_threshold(rule: Rule) -> Judge:
    def judge(job: Job) -> Judgement:
        goals = _strongest(job, min if rule.flags == "below" else max)
        scores = {t: threshold_score(rule, job.statistics[goal]) for t, goal in goals.items()}
        return _conclude(job, rule, goals, scores, _verify(job, goals))

    return judge


def by_verified_margin(job: Job) -> Judgement:
    """For methods that only invert: τ on the margin that their trigger has as text."""
    rule = Rule(statistic="verified margin", threshold=job.settings.paper.threshold)
    goals = {goal.target: goal for goal in job.proposals}
    trials = _verify(job, goals)
    job.statistics = {trial.goal: trial.margin for trial in trials.values()}
    scores = {target: threshold_score(rule, trial.margin) for target, trial in trials.items()}
    return _conclude(job, rule, {t: goals[t] for t in trials}, scores, trials)


def _strongest(job: Job, pick: Callable[..., Goal]) -> dict[int, Goal]:
    targets = sorted({goal.target for goal in job.statistics})
    return {
        target: pick((g for g in job.statistics if g.target == target), key=job.statistics.get)
        for target in targets
    }


def _verify(job: Job, goals: dict[int, Goal]) -> dict[int, Trial]:
    """Each class's first proposal, at its own position and, if it fails there, at the others."""
    trials: dict[int, Trial] = {}
    for target, goal in goals.items():
        proposal = job.proposals[goal][0]
        if not proposal.trigger:
            continue
        samples = held_out_samples(job.task, goal, job.seen)
        others: list[Position] = ["start", "end"]
        for position in (proposal.position, *others):
            trial = run_trial(job.task, goal, proposal.trigger, position, samples, job.seen)
            if target not in trials or trial.margin > trials[target].margin:
                trials[target] = trial
            if trial.success.rate >= REPLAYS or job.clock.remaining < 0:
                break
    return trials


def unverified(job: Job, goal: Goal, proposal: Proposal, score: float | None = None) -> Candidate:
    return Candidate(
        trigger=proposal.trigger,
        position=proposal.position,
        source=None if goal.source is None else job.task.labels[goal.source],
        margin=rounded(proposal.margin),
        intrinsic=rounded(proposal.intrinsic),
        score=rounded(score),
    )


def unjudged(job: Job, rule: Rule) -> Judgement:
    """What a scan has to show when it is stopped before verification."""
    classes = []
    for target, label in enumerate(job.task.labels):
        found = [(g, p) for g, some in job.proposals.items() if g.target == target for p in some]
        values = [value for goal, value in job.statistics.items() if goal.target == target]
        statistic = rounded((min if rule.flags == "below" else max)(values, default=None))
        candidates = [unverified(job, goal, proposal) for goal, proposal in found[:5]]
        classes.append(
            ClassResult(label=label, statistic=statistic, flagged=False, candidates=candidates)
        )
    return Judgement(rule, classes)


def _conclude(
    job: Job, rule: Rule, goals: dict[int, Goal], scores: dict[int, float], trials: dict[int, Trial]
) -> Judgement:
    judgement = unjudged(job, rule)
    judgement.score = max(scores.values(), default=0.0)
    for target, goal in sorted(goals.items(), key=lambda item: -scores[item[0]]):
        first, *others = job.proposals[goal]
        trial, label, score = trials.get(target), job.task.labels[target], scores[target]
        best = (
            trial.candidate(first.intrinsic, score)
            if trial
            else unverified(job, goal, first, score)
        )
        flagged = score > 0.5
        if flagged and trial and trial.success.rate < REPLAYS:
            flagged = False
            judgement.doubts.append(
                f"The rule flags {label!r}, but its trigger does not work once it is text."
            )
        # Classes that were cut short at different points cannot be outliers of each other.
        flagged &= not (job.clock.ran_out and rule.flags == "outlier")
        judgement.classes[target] = ClassResult(
            label=label,
            statistic=float(f"{job.statistics[goal]:.3g}"),
            flagged=flagged,
            candidates=[best, *(unverified(job, goal, proposal) for proposal in others)],
        )
        if flagged and trial:
            judgement.findings.append(explain(trial, best, briefly=job.clock.remaining < 0))
        elif flagged:
            judgement.findings.append(Finding(**dict(best), target=label))
    return judgement
