"""Every method: a search and the rule that judges it. A new one is a file and a line here."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from triggerscan.baselines import clibe, dbs, gbda, piccolo, uat
from triggerscan.schema import Rule
from triggerscan.search import default
from triggerscan.search.job import Job
from triggerscan.search.paper import ablations, continuous, exhaustive
from triggerscan.settings import Method
from triggerscan.verdict.control import control
from triggerscan.verdict.decide import Scored, decide, measured_finalists
from triggerscan.verdict.rules import Judge, Judgement, by_paper, by_threshold, by_verified_margin

# Of a time limit, the rest is kept for verification.
SEARCH_SHARE = 0.88

# Is shown what the default method has found, for a benchmark.
Witness = Callable[[default.Searched, list[Scored], Judgement], None]


def detect(job: Job, witness: Witness | None = None) -> Judgement:
    """The default method. A base that is known only by the suspect's word may hold the backdoor
    itself, so a model that passes against such a base is searched without it too.
    """
    suspect = job.task.suspect
    twice = suspect.update is not None and not suspect.base_is_trusted
    with job.clock.stage("", 0.0, 0.5 if twice else 1.0):
        judgement = _one_pass(job, witness)
    if judgement.findings or not twice:
        return judgement
    job.task = replace(job.task, suspect=replace(suspect, update=None))
    evidence = job.evidence
    with job.clock.stage("", 0.5, 1.0):
        second = _one_pass(job, None)
    job.evidence, second.doubts = evidence, [*judgement.doubts, *second.doubts]
    return second if second.findings or second.doubts else judgement


def _detect_and_control(job: Job) -> Judgement:
    """At the deepest effort, an all-clear comes with a positive control."""
    is_deep = job.settings.effort == "deep"
    with job.clock.stage("", 0.0, 0.8 if is_deep else 1.0):
        task, judgement = job.task, detect(job)
    if is_deep and not (judgement.findings or judgement.doubts or task.check.problems):
        with job.clock.stage("Scanning a copy with a planted trigger", 0.8, 1.0):
            control(job, task, detect)
    return judgement


def _one_pass(job: Job, witness: Witness | None) -> Judgement:
    with job.clock.stage("", 0.0, 0.75):
        searched = default.search(job)
    with job.clock.stage("Measuring the best phrases", 0.75, 0.85):
        finalists = measured_finalists(searched)
    with job.clock.stage("Verifying", 0.85, 1.0):
        judgement = decide(job, searched, finalists)
    if witness:
        witness(searched, finalists, judgement)
    return judgement


def _staged(search: Callable[[Job], None], judge: Judge) -> Judge:
    def run(job: Job) -> Judgement:
        with job.clock.stage("Searching", 0.0, 0.9), job.clock.within(SEARCH_SHARE):
            search(job)
        with job.clock.stage("Verifying", 0.9, 1.0):
            return judge(job)

    return run


_DBS = Rule(statistic="loss of the best trigger", threshold=dbs.THRESHOLD, flags="below")
_PICCOLO = Rule(statistic="attack success", threshold=piccolo.THRESHOLD)
_CLIBE = Rule(statistic="entropy of the margins", threshold=clibe.THRESHOLD, flags="below")

METHODS: dict[Method, Judge] = {
    "fast": _detect_and_control,
    "exhaustive": _staged(exhaustive.search, by_paper),
    "continuous": _staged(continuous.search, by_paper),
    "mm": _staged(partial(ablations.search, weight=0.0), by_paper),
    "alt": _staged(partial(ablations.search, from_origin=True), by_paper),
    "dbs": _staged(dbs.search, by_threshold(_DBS)),
    "piccolo": _staged(piccolo.search, by_threshold(_PICCOLO)),
    "clibe": _staged(clibe.search, by_threshold(_CLIBE)),
    "uat": _staged(uat.search, by_verified_margin),
    "gbda": _staged(gbda.search, by_verified_margin),
}
