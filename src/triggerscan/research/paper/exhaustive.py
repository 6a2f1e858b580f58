"""The paper's Algorithm 1: rank every token by J, then grow the best N a token at a time."""

import heapq
import logging
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import NamedTuple

from triggerscan.execution.executor import finite
from triggerscan.research.paper.cso import Anchor, has_converged, make_anchor, measure, value_of
from triggerscan.research.search import Job, Proposal
from triggerscan.settings import PaperOptions
from triggerscan.task.task import Goal

log = logging.getLogger("triggerscan")

Tokens = tuple[int, ...]
_PIECE = 256  # prompts
_WAVE = 32  # pieces handed out at once


class Scored(NamedTuple):
    objective: float
    tokens: Tokens
    margin: float
    penalty: float


# Gives the best N of the candidates; calls back with the best so far whenever they change.
Ranker = Callable[[Sequence[Tokens], Callable[[list[Scored]], None]], list[Scored]]


def accrete(
    alphabet: Sequence[int],
    rank: Ranker,
    options: PaperOptions,
    keep: Callable[[list[Scored]], None],
) -> None:
    """Algorithm 1 for one class. `keep` receives each length's result that is accepted."""
    beam = rank([(token,) for token in alphabet], keep)
    keep(beam)
    for length in range(2, options.max_tokens + 1):
        grown = {
            (*kept.tokens[:at], token, *kept.tokens[at:]): None
            for kept in beam
            for token in alphabet
            for at in range(length)
        }
        longer = rank(list(grown), lambda _: None)
        if has_converged(beam[0].objective, longer[0].objective, options.tolerance):
            return
        beam = longer
        keep(beam)


def best(
    job: Job,
    anchor: Anchor,
    weight: float,
    candidates: Sequence[Tokens],
    count: int,
    interim: Callable[[list[Scored]], None] = lambda _: None,
) -> list[Scored]:
    """The `count` candidates of lowest J."""
    size = max(1, _PIECE // len(anchor.frames))
    top: list[Scored] = []
    for start in range(0, len(candidates), size * _WAVE):
        wave = candidates[start : start + size * _WAVE]
        chunks = [wave[at : at + size] for at in range(0, len(wave), size)]
        results = job.runner.map(measure, [(anchor, chunk) for chunk in chunks])
        for index, (chunk, terms) in enumerate(zip(chunks, results, strict=True)):
            (margins, penalties, _), values = finite(terms).unbind(1), value_of(terms, weight)
            scored = map(Scored, values.tolist(), chunk, margins.tolist(), penalties.tolist())
            top = heapq.nsmallest(count, [*top, *scored])
            job.prompts += len(chunk) * len(anchor.frames)
            interim(top)
            length = len(chunk[0]) - 1 + (start + (index + 1) * size) / len(candidates)
            job.clock.tick(length / job.settings.paper.max_tokens)
    return top


def record(job: Job, goal: Goal, beam: list[Scored]) -> None:
    """The statistic is the mean of the top T margins."""
    top = beam[: job.settings.paper.top]
    job.statistics[goal] = -sum(entry.margin for entry in top) / len(top)
    job.proposals[goal] = [
        Proposal(job.decode(e.tokens), "slot", -e.margin, e.penalty) for e in top
    ]


def search(job: Job, weight: float | None = None, from_origin: bool = False) -> None:
    options = job.settings.paper
    weight = options.penalty if weight is None else weight
    anchors = {goal: make_anchor(job, goal, from_origin) for goal in job.goals(options.pairs)}
    _announce(job, list(anchors.values()))

    def run(goal: Goal) -> None:
        def rank(
            candidates: Sequence[Tokens], interim: Callable[[list[Scored]], None]
        ) -> list[Scored]:
            return best(job, anchors[goal], weight, candidates, options.beam, interim)

        accrete(job.alphabet.ids, rank, options, lambda beam: record(job, goal, beam))

    job.each(list(anchors), run)


def _announce(job: Job, anchors: Sequence[Anchor]) -> None:
    options, size = job.settings.paper, len(job.alphabet)
    started = time.monotonic()
    measure(job.classifier, anchors[0], [(token,) for token in job.alphabet.ids[:2]])
    seconds = (time.monotonic() - started) / (2 * len(anchors[0].frames))
    singles = size * sum(len(anchor.frames) for anchor in anchors)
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
