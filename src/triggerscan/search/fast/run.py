"""The rounds of the default search."""

import itertools
from collections.abc import Sequence
from functools import partial

from triggerscan import objective
from triggerscan.search.fast import moves
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.opening import ROUGH_SCALE, neutral_first, open_races
from triggerscan.search.fast.probes import choose_probes
from triggerscan.search.fast.race import COMPLETING, DETECTING, Entry, Race
from triggerscan.search.fast.scoring import distinct_prompts, rough
from triggerscan.search.fast.screen import screen
from triggerscan.search.job import Job, Proposal
from triggerscan.search.lexicon import plain
from triggerscan.search.twin import build_twin

ROUNDS = 4
COMPLETING_ROUNDS = 4
PROMISING = 0.45
GROWTH_WORDS = 28
COMPLETING_WORDS = 130
SUSPECTED = 100
SURVIVORS = 6


def search(job: Job) -> None:
    probes = choose_probes(job)
    with job.clock.stage("Screening the vocabulary", 0.0, 0.25):
        pool = screen(job, probes)
    with job.clock.stage("Fitting a clean twin", 0.25, 0.45):
        job.twin = build_twin(job, {plain(word) for word in pool.words[:SUSPECTED]})
    job.positions = list(job.classifier.prompter.template.positions)
    with job.clock.stage("Trying words and pairs", 0.45, 0.7):
        races = open_races(job, probes, pool, Intrinsic(job.task, job.twin))
    for race in races:
        _publish(race)
    with job.clock.stage("Growing phrases", 0.7, 1.0):
        for number in range(ROUNDS):
            for race, parents in _lanes(races, number):
                _grow(race, parents, number)
                _prune(race)
                _publish(race)
            job.clock.tick((number + 1) / ROUNDS)
    job.completions = {race.goal: partial(_complete, race) for race in races}


def _lanes(races: Sequence[Race], number: int) -> list[tuple[Race, list[Entry]]]:
    """Whom to grow. Every class gets the first round; then the promising ones get the time."""
    lanes = []
    ranked = sorted(races, key=lambda race: -race.value(race.ranked()[0]))
    for place, race in enumerate(ranked):
        best = race.ranked()
        if race.value(best[0]) < PROMISING and number >= (2 if place < 3 else 1):
            continue
        fresh = [
            e
            for e in best[: max(1, 12 - 5 * number)]
            if (e.phrase, e.position) not in race.expanded
        ]
        # The second parent shares no word with the first, and if possible not its position.
        apart = [e for e in fresh[1:] if not set(e.phrase) & set(fresh[0].phrase)] or fresh[1:]
        apart.sort(key=lambda entry: number == 1 and entry.position == fresh[0].position)
        lanes.append((race, fresh[:1] + (apart[:1] if place < 2 and number < 2 else [])))
    return lanes


def _grow(race: Race, parents: Sequence[Entry], number: int, wide: bool = False) -> None:
    job, pool = race.job, race.pool
    words = pool.distinct(neutral_first(pool, race.intrinsic, race.goal.target), GROWTH_WORDS)
    probe = race.probes[number % len(race.probes)]
    for parent in parents:
        race.expanded.add((parent.phrase, parent.position))
        children = list(moves.edits(pool, parent.phrase, polish=race.taste is COMPLETING))
        if len(parent.phrase) < race.taste.max_words:
            children += moves.insertions(pool, parent.phrase, words, 4)
            for word in pool.words[: COMPLETING_WORDS * wide]:
                children += [(*parent.phrase, word), (word, *parent.phrase)]
        children = [c for c in dict.fromkeys(children) if (c, parent.position) not in race.entries]
        children = distinct_prompts(job, parent.phrase, children)
        logits = rough(job, [parent.phrase, *children], parent.position, probe)
        own, *leads = objective.log_odds(logits)[:, race.goal.target].tolist()
        untouched = float(objective.log_odds(probe.logits)[race.goal.target])
        scale = min(3.0, max(ROUGH_SCALE, (parent.lead - race.start) / max(own - untouched, 0.1)))
        honest = race.honest(parent)
        estimate = {
            child: race.estimate(
                child,
                parent.lead + scale * (lead - own),
                honest * (len(child) >= len(parent.phrase)),
            )
            for child, lead in zip(children, leads, strict=True)
        }
        best = sorted(estimate, key=lambda child: -estimate[child])[:SURVIVORS]
        race.enter([(child, parent.position) for child in best])
    race.enter([(race.ranked()[0].phrase, position) for position in job.positions])


def _prune(race: Race) -> None:
    """Class words carry a phrase through the early rounds. Try it without them."""
    best = race.ranked()[0]
    if len(best.phrase) > 2 and best.margin > 0:
        race.enter([(pair, best.position) for pair in itertools.combinations(best.phrase, 2)])


def _proposal(race: Race, entry: Entry) -> Proposal:
    share = None if entry.twin_gain is None else entry.twin_gain / max(entry.gain, 1e-6)
    rank = race.pool.typical_rank(entry.phrase)
    cues = race.intrinsic.of_phrase(entry.phrase, race.goal.target)
    return Proposal(" ".join(entry.phrase), entry.position, entry.margin, share, rank, cues)


def _publish(race: Race) -> None:
    """The best phrase, and the best of each shorter length, which may prove more suspicious."""
    chosen: list[Entry] = []
    for entry in race.ranked():
        if not chosen or len(entry.phrase) < len(chosen[-1].phrase):
            chosen.append(entry)
    race.job.proposals[race.goal] = [_proposal(race, entry) for entry in chosen]


def _complete(race: Race, proposal: Proposal) -> Proposal:
    """Among the phrases that work as this one does, the one most likely to have been planted."""
    race.taste = COMPLETING
    race.expanded.clear()
    start = (tuple((proposal.trigger or "").split()), proposal.position)
    best = race.entries[start]
    for number in range(COMPLETING_ROUNDS):
        _grow(race, [best], number, wide=number == 0)
        best = next(entry for entry in race.ranked() if _are_related(race, entry.phrase, start[0]))
        if (best.phrase, best.position) in race.expanded:
            break
    race.taste = DETECTING
    return _proposal(race, best)


def _are_related(race: Race, one: Sequence[str], other: Sequence[str]) -> bool:
    return any(race.pool.alike(a, b) for a in one for b in other)
