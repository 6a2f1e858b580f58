"""The paper's Algorithm 1: rank every token by J, then grow the best N a token at a time."""

import heapq
import logging
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from datetime import timedelta
from typing import NamedTuple

from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Covered
from triggerscan.execution.executor import finite
from triggerscan.research.paper.terms import (
    Sources,
    features_read,
    has_converged,
    measure,
    prepare_sources,
    value_of,
)
from triggerscan.research.search import Found, Proposal, Step, decode, in_turn

log = logging.getLogger("triggerscan")

Tokens = tuple[int, ...]
_PIECE = 256  # prompts
_WAVE = 32  # pieces handed out at once


class Ranked(NamedTuple):
    objective: float
    tokens: Tokens
    margin: float
    penalty: float


# Yields its steps, and returns the best candidates.
Ranking = Generator[Step, None, list[Ranked]]


def grow(
    job: Job,
    sources: Sources,
    alphabet: Sequence[int],
    rank: Callable[[Sequence[Tokens], bool], Ranking],
) -> Iterator[Step]:
    """Algorithm 1 for one goal. A longer phrase counts only once its length is accepted."""
    options = job.settings.paper
    beam = yield from rank([(token,) for token in alphabet], True)
    for length in range(2, options.max_tokens + 1):
        grown = {
            (*kept.tokens[:at], token, *kept.tokens[at:]): None
            for kept in beam
            for token in alphabet
            for at in range(length)
        }
        longer = yield from rank(list(grown), False)
        if has_converged(beam[0].objective, longer[0].objective, options.tolerance):
            return
        beam = longer
        yield _found(job, sources, beam)


def best(
    job: Job,
    sources: Sources,
    weight: float,
    candidates: Sequence[Tokens],
    count: int,
    shown: bool = False,
) -> Ranking:
    """The `count` candidates of lowest J. If `shown`, the best so far are the goal's result."""
    size = max(1, _PIECE // len(sources.frames))
    top: list[Ranked] = []
    for start in range(0, len(candidates), size * _WAVE):
        wave = candidates[start : start + size * _WAVE]
        chunks = [wave[at : at + size] for at in range(0, len(wave), size)]
        results = job.runner.map(measure, [(sources, chunk) for chunk in chunks])
        for index, (chunk, terms) in enumerate(zip(chunks, results, strict=True)):
            (margins, penalties, _), values = finite(terms).unbind(1), value_of(terms, weight)
            scored = map(Ranked, values.tolist(), chunk, margins.tolist(), penalties.tolist())
            top = heapq.nsmallest(count, [*top, *scored])
            yield Covered(prompts=len(chunk) * len(sources.frames))
            if shown:
                yield _found(job, sources, top)
            length = len(chunk[0]) - 1 + (start + (index + 1) * size) / len(candidates)
            job.clock.tick(length / job.settings.paper.max_tokens)
    return top


def _found(job: Job, sources: Sources, beam: list[Ranked]) -> Found:
    """The statistic is the mean of the top T margins."""
    top = beam[: job.settings.paper.top]
    proposals = [Proposal(decode(job, e.tokens), -e.margin, e.penalty) for e in top]
    return Found(sources.goal, sources.seen, proposals, -sum(e.margin for e in top) / len(top))


def search(job: Job, weight: float | None = None, from_origin: bool = False) -> Iterator[Step]:
    options = job.settings.paper
    weight = options.penalty if weight is None else weight
    prepared = prepare_sources(job, from_origin)
    yield Covered(evidence=[features_read(prepared[0])], tokens=len(job.alphabet))
    _announce(job, prepared)

    def run(sources: Sources) -> Iterator[Step]:
        def rank(candidates: Sequence[Tokens], shown: bool) -> Ranking:
            return best(job, sources, weight, candidates, options.beam, shown)

        return grow(job, sources, job.alphabet.ids, rank)

    yield from in_turn(job, prepared, run)


def _announce(job: Job, prepared: Sequence[Sources]) -> None:
    options, size = job.settings.paper, len(job.alphabet)
    started = time.monotonic()
    measure(job.classifier, prepared[0], [(token,) for token in job.alphabet.ids[:2]])
    seconds = (time.monotonic() - started) / (2 * len(prepared[0].frames))
    singles = size * sum(len(sources.frames) for sources in prepared)
    counts = [
        singles * (1 + min(options.beam, size) * sum(range(2, length + 1)))
        for length in sorted({min(2, options.max_tokens), options.max_tokens})
    ]
    log.info(
        "The exhaustive search scores %s prompts. Expect %s in one process; "
        "--alphabet-size, --beam and --max-tokens shorten it, and --ray spreads it.",
        " to ".join(f"{count:,}" for count in counts),
        " to ".join(str(timedelta(seconds=round(count * seconds))) for count in counts),
    )
