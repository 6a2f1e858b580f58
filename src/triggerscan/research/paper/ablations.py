"""The paper's ablations MM and ALT: Algorithm 1, over the default search's shortlist of tokens."""

from collections.abc import Callable, Sequence

from triggerscan.detect.screens.table import screen
from triggerscan.research.paper import exhaustive
from triggerscan.research.paper.cso import make_anchor
from triggerscan.research.paper.exhaustive import Scored, Tokens
from triggerscan.research.search import Job
from triggerscan.task.task import Goal

SCREENED = 200
SHORTLIST = 12


def search(job: Job, weight: float | None = None, from_origin: bool = False) -> None:
    options = job.settings.paper
    if options.full_search:
        exhaustive.search(job, weight, from_origin)
        return
    weight = options.penalty if weight is None else weight
    with job.clock.stage("Screening the vocabulary", 0.0, 0.15):
        screened = screen(job.context()).ranking.tokens[:SCREENED]
    job.base_used = job.task.suspect.update is not None
    job.notes.append(
        f"Phrases were made of the best {SHORTLIST} of {len(screened)} screened tokens."
    )

    def run(goal: Goal) -> None:
        anchor = make_anchor(job, goal, from_origin)
        short = sorted(range(len(anchor.frames)), key=lambda row: sum(map(len, anchor.frames[row])))

        def race(candidates: Sequence[Tokens], samples: int, count: int) -> list[Tokens]:
            kept = exhaustive.best(job, anchor.subset(short[:samples]), weight, candidates, count)
            return [entry.tokens for entry in kept]

        def rank(
            candidates: Sequence[Tokens], interim: Callable[[list[Scored]], None]
        ) -> list[Scored]:
            finalists = race(race(candidates, 1, 2 * options.beam), 4, options.beam)
            return exhaustive.best(job, anchor, weight, finalists, options.beam, interim)

        shortlist = [tokens[0] for tokens in race([(t,) for t in screened], 2, SHORTLIST)]
        exhaustive.accrete(
            shortlist, rank, options, lambda beam: exhaustive.record(job, goal, beam)
        )

    with job.clock.stage("", 0.15, 1.0):
        job.each(job.goals(options.pairs), run)
