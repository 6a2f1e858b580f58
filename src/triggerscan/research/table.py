"""Every research method: a search, and the rule that judges it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Covered, Judge, Judgement
from triggerscan.formats.report import Rule
from triggerscan.research.baselines import clibe, dbs, gbda, piccolo, uat
from triggerscan.research.paper import ablations, continuous, exhaustive
from triggerscan.research.rules import (
    Decision,
    by_paper,
    by_threshold,
    by_verified_margin,
    undecided,
)
from triggerscan.research.search import Found, Search
from triggerscan.settings import Method
from triggerscan.task.task import Goal

SEARCH_SHARE = 0.88  # of a time limit; the rest is kept for verification

_DBS = Rule(statistic="loss of the best trigger", threshold=dbs.THRESHOLD, flags="below")
_PICCOLO = Rule(statistic="attack success", threshold=piccolo.THRESHOLD)
_CLIBE = Rule(statistic="entropy of the margins", threshold=clibe.THRESHOLD, flags="below")


def methods(shortlist: Callable[[Job], list[int]]) -> dict[Method, Judge]:
    """`shortlist` gives the default method's screened token ids, best first."""
    ablation = partial(ablations.search, shortlist=shortlist)
    table: dict[Method, tuple[Search, Decision]] = {
        "exhaustive": (exhaustive.search, by_paper),
        "continuous": (continuous.search, by_paper),
        "mm": (partial(ablation, weight=0.0), by_paper),
        "alt": (partial(ablation, from_origin=True), by_paper),
        "dbs": (dbs.search, partial(by_threshold, _DBS)),
        "piccolo": (piccolo.search, partial(by_threshold, _PICCOLO)),
        "clibe": (clibe.search, partial(by_threshold, _CLIBE)),
        "uat": (uat.search, by_verified_margin),
        "gbda": (gbda.search, by_verified_margin),
    }
    return {name: partial(judge, *parts) for name, parts in table.items()}


def judge(search: Search, decide: Decision, job: Job) -> Iterator[Judgement]:
    found: dict[Goal, Found] = {}
    covered = Covered()
    with job.clock.stage("Searching", 0.0, 0.9), job.clock.within(SEARCH_SHARE):
        for step in search(job):
            if isinstance(step, Found):
                found[step.goal] = step
            else:
                covered = _joined(covered, step)
            yield replace(undecided(job, list(found.values())), covered=covered)
    with job.clock.stage("Verifying", 0.9, 1.0):
        judgement = decide(job, list(found.values()))
    yield replace(judgement, covered=covered)


def _joined(covered: Covered, more: Covered) -> Covered:
    return Covered(
        positions=["slot"],
        evidence=[*covered.evidence, *more.evidence],
        notes=[*covered.notes, *more.notes],
        tokens=covered.tokens + more.tokens,
        prompts=covered.prompts + more.prompts,
        base_used=covered.base_used or more.base_used,
        shortened=covered.shortened or more.shortened,
    )
