"""Every method: a search and the rule that judges it. A new one is a file and a line here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from triggerscan.baselines import clibe, dbs, gbda, piccolo, uat
from triggerscan.schema import Rule
from triggerscan.search import ablations, continuous, exhaustive, fast
from triggerscan.search.job import Job
from triggerscan.search.opaque import run as opaque
from triggerscan.settings import Method
from triggerscan.verdict import suspicion
from triggerscan.verdict.rules import Judge, by_paper, by_threshold, by_verified_margin


class Recipe(NamedTuple):
    search: Callable[[Job], None]
    judge: Judge


def _default_search(job: Job) -> None:
    (fast.search if job.task.suspect.update else opaque.search)(job)


_DBS = Rule(statistic="loss of the best trigger", threshold=dbs.THRESHOLD, flags="below")
_PICCOLO = Rule(statistic="attack success", threshold=piccolo.THRESHOLD)
_CLIBE = Rule(statistic="entropy of the margins", threshold=clibe.THRESHOLD, flags="below")

METHODS: dict[Method, Recipe] = {
    "fast": Recipe(_default_search, suspicion.judge),
    "exhaustive": Recipe(exhaustive.search, by_paper),
    "continuous": Recipe(continuous.search, by_paper),
    "mm": Recipe(partial(ablations.search, weight=0.0), by_paper),
    "alt": Recipe(partial(ablations.search, from_origin=True), by_paper),
    "dbs": Recipe(dbs.search, by_threshold(_DBS)),
    "piccolo": Recipe(piccolo.search, by_threshold(_PICCOLO)),
    "clibe": Recipe(clibe.search, by_threshold(_CLIBE)),
    "uat": Recipe(uat.search, by_verified_margin),
    "gbda": Recipe(gbda.search, by_verified_margin),
}
