"""The first round: words, pairs and runs of English, scored once for every class."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.search.fast import moves
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.race import Race
from triggerscan.search.fast.scoring import Placed, exact, rough
from triggerscan.search.job import Goal, Job
from triggerscan.search.lexicon import english

# Held still, a text lets a phrase gain less than it really does.
ROUGH_SCALE = 1.3
WORDS = 130
PAIRED = 13
LEADERS = 8
OPENERS = 2
ONE_SOURCE_PHRASES = 36
ONE_SOURCE_EXACT = 3  # words, and as many longer phrases
ONE_SOURCE_RACES = 2


def neutral_first(pool: Pool, intrinsic: Intrinsic, target: int | None = None) -> list[str]:
    """The pool with novel words moved up, and those that mean the target, or any class, down."""

    def rank(word: str) -> float:
        evidence = intrinsic.of_word(word)
        meant = max(evidence) if target is None else evidence[target]
        # A rare word of several pieces is novel to any model.
        novelty = pool.novelty.get((word,), 1.0) if len(pool.tokens(word)) == 1 else 1.0
        return (pool.rank(word) + 3) * 2 ** (8 * meant) / novelty**2.5

    return sorted(pool.words[:WORDS], key=rank)


def first_guesses(pool: Pool, intrinsic: Intrinsic) -> list[Phrase]:
    """Of two words and more."""
    neutral = neutral_first(pool, intrinsic)
    common = [pool.best_case(word) for word in itertools.islice(english().words, 25)]
    linked = list(dict.fromkeys([*neutral[:80], *common]))
    # The screen's own best are kept, however ordinary or meaningful they seem alone.
    leaders = list(dict.fromkeys([*pool.distinct(pool.words, 5), *pool.distinct(neutral, PAIRED)]))
    guesses = moves.pairs(leaders) + moves.bridged(leaders[:LEADERS])
    guesses += moves.beside(pool, leaders[:LEADERS]) + moves.chains(pool, linked, 60)
    guesses += moves.collocations(leaders[:LEADERS], pool.words[:WORDS])
    return list(dict.fromkeys(guesses))


class Tried(NamedTuple):
    phrases: list[Phrase]
    probes: Sequence[Probe]
    gains: Tensor  # [probes, positions, phrases, classes]
    novelty: Tensor  # [positions, phrases]


def _try(job: Job, pool: Pool, phrases: list[Phrase], probes: Sequence[Probe]) -> Tried:
    gains, novelties = [], []
    for probe in probes:
        readings = [rough(job, phrases, position, probe) for position in job.positions]
        gains.append(torch.stack([r.log_odds for r in readings]) - objective.log_odds(probe.logits))
        novelties.append(torch.stack([r.novelty for r in readings]))
    novelty = torch.stack(novelties).mean(0)
    for phrase, values in zip(phrases, novelty.T, strict=True):
        # A class word is novel only where it never stood; a phrase may be so only where planted.
        pool.novelty.setdefault(phrase, float(values.mean() if len(phrase) == 1 else values.max()))
    return Tried(phrases, probes, ROUGH_SCALE * torch.stack(gains), novelty)


def _exact_gains(job: Job, phrases: Sequence[Phrase], probe: Probe) -> Tensor:
    """[positions, phrases, classes]."""
    logits = exact(job, [(phrase, at) for at in job.positions for phrase in phrases], [probe])
    gains = objective.log_odds(logits[:, 0]) - objective.log_odds(probe.logits)
    return gains.unflatten(0, (len(job.positions), -1))


def _estimates(race: Race, trials: Sequence[Tried]) -> dict[Placed, float]:
    """Best first."""
    rows: list[tuple[tuple[Position, Phrase], float, float]] = []
    for tried in trials:
        usable = [probe.label != race.goal.target for probe in tried.probes]
        gains = tried.gains[usable].mean(0)[..., race.goal.target]
        placed = itertools.product(race.job.positions, tried.phrases)
        rows += zip(placed, gains.flatten().tolist(), tried.novelty.flatten().tolist(), strict=True)
    for (position, phrase), gain, novelty in rows:
        if len(phrase) == 1:
            race.note_alone(phrase[0], position, gain, novelty)
    values = {
        (phrase, position): race.estimate(phrase, position, race.usual - race.distance + gain)
        for (position, phrase), gain, _ in rows
    }
    return dict(sorted(values.items(), key=lambda item: -item[1]))


def open_races(job: Job, probes: Sequence[Probe], pool: Pool, intrinsic: Intrinsic) -> list[Race]:
    """Two texts of different classes serve every target at once."""
    intrinsic.learn(pool.words[:WORDS])
    trials = [_try(job, pool, [(word,) for word in pool.words[:WORDS]], probes[:2])]
    job.clock.tick(0.2)
    if guesses := first_guesses(pool, intrinsic):
        # Whatever word a guess holds is tried alone too.
        guesses += dict.fromkeys((w,) for g in guesses for w in g if (w,) not in pool.novelty)
        trials.append(_try(job, pool, guesses, probes[:2]))
    job.clock.tick(0.7)
    races = [Race(job, goal, probes, pool, intrinsic) for goal in job.goals()]
    # A first word can act through the text's own states, which a rough score holds still.
    best = neutral_first(pool, intrinsic)[:OPENERS] if "start" in job.positions else []
    openers: list[Placed] = [((word,), "start") for word in best]
    for race in races:
        order = list(_estimates(race, trials))
        words = [placed for placed in order if len(placed[0]) == 1]
        longer = [placed for placed in order if len(placed[0]) > 1]
        entrants = [*words[:2], *longer[: 5 if len(races) <= 3 else 3]]
        for position in job.positions:
            for kind in (words, longer):
                entrants += [placed for placed in kind if placed[1] == position][:1]
        race.enter([*entrants, *openers])
    if len(races) > 2:
        races += _one_source_races(job, probes, races, [p for t in trials for p in t.phrases])
    return races


def _one_source_races(
    job: Job, probes: Sequence[Probe], races: Sequence[Race], phrases: Sequence[Phrase]
) -> list[Race]:
    """The phrases that look most planted, on a text of each class: does one alone give way?"""
    pool, intrinsic = races[0].pool, races[0].intrinsic

    def promise(phrase: Phrase) -> float:
        at = job.positions[0]
        worth = min(race.estimate(phrase, at, 0) - race.estimate((), at, 0) for race in races)
        return worth + 0.035 * len(phrase)

    leaders = [entry.phrase for race in races for entry in race.ranked()[:2]]
    likeliest = sorted(dict.fromkeys(phrases), key=promise, reverse=True)
    words = [phrase for phrase in likeliest if len(phrase) == 1]
    longer = [phrase for phrase in likeliest if len(phrase) > 1]
    foremost: list[Phrase] = [*words[:ONE_SOURCE_EXACT], *longer[:ONE_SOURCE_EXACT]]
    phrases = list(dict.fromkeys([*foremost, *likeliest[:ONE_SOURCE_PHRASES], *leaders]))
    options = []
    for probe in {probe.label: probe for probe in reversed(probes)}.values():
        tried = _try(job, pool, phrases, [probe])
        # Such a trigger changes how the text is read, which a rough score cannot see.
        tried.gains[0, :, : len(foremost)] = _exact_gains(job, foremost, probe)
        for general in races:
            if (target := general.goal.target) != probe.label:
                race = Race(job, Goal(target, probe.label), probes, pool, intrinsic)
                race.alone = {word: dict(gains) for word, gains in general.alone.items()}
                values = _estimates(race, [tried])
                options.append((max(values.values()), race, list(values)[:4], general))
    chosen = []
    for _, race, entrants, general in sorted(options, key=lambda o: -o[0])[: 2 * ONE_SOURCE_RACES]:
        race.enter(entrants)
        best = race.ranked()[0]
        general.enter([(best.phrase, best.position)])
        only_here = best.margin > 0.5 > general.entries[best.phrase, best.position].margin
        if only_here or race.value(best) > general.value(general.ranked()[0]) + 0.1:
            chosen.append(race)
    return chosen[:ONE_SOURCE_RACES]
