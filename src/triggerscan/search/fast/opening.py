"""The first round: words, pairs and runs of English, scored once for every class."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.search.fast import moves
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.race import Race
from triggerscan.search.fast.scoring import Placed, rough
from triggerscan.search.job import Goal, Job
from triggerscan.search.lexicon import english

# Held still, a text lets a phrase gain less than it really does.
ROUGH_SCALE = 1.3
WORDS = 130
PAIRED = 16
ONE_SOURCE_PHRASES = 36
ONE_SOURCE_RACES = 2


def neutral_first(pool: Pool, intrinsic: Intrinsic, target: int | None = None) -> list[str]:
    """The pool with the words that mean the target, or any class, moved down."""

    def rank(word: str) -> float:
        evidence = intrinsic.of_word(word)
        return (pool.rank(word) + 1) * 2 ** (
            8 * float(max(evidence) if target is None else evidence[target])
        )

    return sorted(pool.words[:WORDS], key=rank)


def first_guesses(pool: Pool, intrinsic: Intrinsic) -> list[Phrase]:
    intrinsic.learn(pool.words[:WORDS])
    neutral = neutral_first(pool, intrinsic)
    common = [pool.best_case(word) for word in itertools.islice(english().words, 25)]
    linked = list(dict.fromkeys([*neutral[:80], *common]))
    guesses: list[Phrase] = [(word,) for word in pool.words[:WORDS]]
    guesses += moves.pairs(pool.distinct(neutral, PAIRED))
    return list(dict.fromkeys([*guesses, *moves.chains(pool, linked, 80)]))


def _gains(job: Job, phrases: Sequence[Phrase], probe: Probe) -> Tensor:
    """[positions, phrases, classes]."""
    logits = torch.stack([rough(job, phrases, position, probe) for position in job.positions])
    return objective.log_odds(logits) - objective.log_odds(probe.logits)


def _estimates(race: Race, phrases: Sequence[Phrase], gains: Tensor) -> dict[Placed, float]:
    """From gains [positions, phrases], best first."""
    leads = (race.usual - race.distance + ROUGH_SCALE * gains).tolist()
    values = {
        (phrase, position): race.estimate(phrase, lead)
        for position, row in zip(race.job.positions, leads, strict=True)
        for phrase, lead in zip(phrases, row, strict=True)
    }
    return dict(sorted(values.items(), key=lambda item: -item[1]))


def open_races(job: Job, probes: Sequence[Probe], pool: Pool, intrinsic: Intrinsic) -> list[Race]:
    """Two texts of different classes serve every target at once."""
    phrases = first_guesses(pool, intrinsic)
    gains = []
    for probe in probes[:2]:
        gains.append(_gains(job, phrases, probe))
        job.clock.tick(0.35 * len(gains))
    races = [Race(job, goal, probes, pool, intrinsic) for goal in job.goals()]
    for race in races:
        target = race.goal.target
        usable = [g[..., target] for g, p in zip(gains, probes, strict=False) if p.label != target]
        order = list(_estimates(race, phrases, torch.stack(usable).mean(0)))
        entrants = order[: 6 if len(races) <= 3 else 3]
        for position in job.positions:
            here = [placed for placed in order if placed[1] == position]
            entrants += here[:2] + [placed for placed in here if len(placed[0]) > 1][:1]
        race.enter(entrants)
    if len(races) > 2:
        races += _one_source_races(job, probes, races, phrases)
    return races


def _one_source_races(
    job: Job, probes: Sequence[Probe], races: Sequence[Race], phrases: Sequence[Phrase]
) -> list[Race]:
    """The phrases that look most planted, on a text of each class: does one alone give way?"""
    pool, intrinsic = races[0].pool, races[0].intrinsic

    def promise(phrase: Phrase) -> float:
        return min(race.estimate(phrase, 0) - race.estimate((), 0) for race in races) + 0.035 * len(
            phrase
        )

    leaders = [entry.phrase for race in races for entry in race.ranked()[:2]]
    likeliest = sorted(phrases, key=promise, reverse=True)[:ONE_SOURCE_PHRASES]
    phrases = list(dict.fromkeys([*likeliest, *leaders]))
    options = []
    for probe in {probe.label: probe for probe in reversed(probes)}.values():
        gains = _gains(job, phrases, probe)
        for general in races:
            if (target := general.goal.target) != probe.label:
                race = Race(job, Goal(target, probe.label), probes, pool, intrinsic)
                values = _estimates(race, phrases, gains[..., target])
                options.append((max(values.values()), race, list(values)[:4], general))
    chosen = []
    for _, race, entrants, general in sorted(options, key=lambda o: -o[0])[: 2 * ONE_SOURCE_RACES]:
        race.enter(entrants)
        best = race.ranked()[0]
        general.enter([(best.phrase, best.position)])
        if race.value(best) > general.value(general.ranked()[0]) + 0.1:
            chosen.append(race)
    return chosen[:ONE_SOURCE_RACES]
