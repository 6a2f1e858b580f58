"""The paper's ablations MM and ALT: Algorithm 1, over the default search's shortlist of tokens."""

from collections.abc import Callable, Iterator, Sequence

from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Covered
from triggerscan.research.paper import exhaustive
from triggerscan.research.paper.exhaustive import Ranking, Tokens
from triggerscan.research.paper.terms import Sources, features_read, prepare_sources
from triggerscan.research.search import Step, in_turn

SCREENED = 200
ALPHABET = 12  # of those, for each goal


def search(
    job: Job,
    shortlist: Callable[[Job], list[int]],
    weight: float | None = None,
    from_origin: bool = False,
) -> Iterator[Step]:
    options = job.settings.paper
    if options.full_search:
        yield from exhaustive.search(job, weight, from_origin)
        return
    weight = options.penalty if weight is None else weight
    with job.clock.stage("Screening the vocabulary", 0.0, 0.15):
        screened = shortlist(job)[:SCREENED]
    prepared = prepare_sources(job, from_origin)
    yield Covered(
        evidence=[features_read(prepared[0])],
        notes=[f"Phrases were made of the best {ALPHABET} of {len(screened)} screened tokens."],
        tokens=len(job.alphabet),
        base_used=job.task.suspect.update is not None,
    )

    def run(sources: Sources) -> Iterator[Step]:
        frames = sources.frames
        shortest = sorted(range(len(frames)), key=lambda row: sum(map(len, frames[row])))

        def heat(candidates: Sequence[Tokens], samples: int, count: int) -> Ranking:
            """A first round, on the few shortest samples."""
            few = sources.subset(shortest[:samples])
            return exhaustive.best(job, few, weight, candidates, count)

        def rank(candidates: Sequence[Tokens], shown: bool) -> Ranking:
            for samples, count in ((1, 2 * options.beam), (4, options.beam)):
                kept = yield from heat(candidates, samples, count)
                candidates = [entry.tokens for entry in kept]
            ranking = exhaustive.best(job, sources, weight, candidates, options.beam, shown)
            return (yield from ranking)

        singles = yield from heat([(token,) for token in screened], 2, ALPHABET)
        yield from exhaustive.grow(job, sources, [entry.tokens[0] for entry in singles], rank)

    with job.clock.stage("", 0.15, 1.0):
        yield from in_turn(job, prepared, run)
