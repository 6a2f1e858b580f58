"""Every method: a search and the rule that judges it. A new one is a file and a line here."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial

from triggerscan.detect.decide import Scored, decide, measured_finalists
from triggerscan.detect.search import default
from triggerscan.evidence import job, judgement
from triggerscan.evidence.judgement import Covered
from triggerscan.formats.report import Rule
from triggerscan.research.baselines import clibe, dbs, gbda, piccolo, uat
from triggerscan.research.paper import ablations, continuous, exhaustive
from triggerscan.research.rules import (
    Judge,
    Judgement,
    by_paper,
    by_threshold,
    by_verified_margin,
    unjudged,
)
from triggerscan.research.search import Job
from triggerscan.settings import Method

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


def as_method(judge: Judge) -> judgement.Judge:
    def run(given: job.Job) -> Iterator[Judgement]:
        own = Job(given.task, given.settings, given.clock, given.runner)

        def covered(found: Judgement) -> Judgement:
            names = [field.name for field in fields(Covered) if hasattr(own, field.name)]
            return replace(found, covered=Covered(**{name: getattr(own, name) for name in names}))

        try:
            found = judge(own)
        except BaseException:
            yield covered(unjudged(own, Rule(statistic="unverified")))
            raise
        yield covered(found)

    return run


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

_JUDGES: dict[Method, Judge] = {
    "fast": detect,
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
METHODS = {name: as_method(judge) for name, judge in _JUDGES.items()}
