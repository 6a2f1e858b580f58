"""Two kinds of trigger that the races pass over, because no word of theirs stands out and works.

Of a long trigger of everyday words, the key word unsettles the model, so it turns up among the
leaders of several classes. It is lengthened with common words, each of which must make it more
novel, as a class word does not. A trigger that opens a text may be spelled in other tokens there,
of which only the first stands out. Such tokens are continued as English would.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.search.fast import moves
from triggerscan.search.fast.fluency import fluency
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.opening import ROUGH_SCALE, neutral_first
from triggerscan.search.fast.pool import Pool
from triggerscan.search.fast.race import ORDINARY, Entry, Race
from triggerscan.search.fast.scoring import phrase_ids, rough
from triggerscan.search.lexicon import bare, english, plain

LEADERS = 3
COMMON, PARTNERS = 4000, 250
KEPT_PARTNERS = 16
BEAM = 4
RISE = 1.01  # in novelty, for each word
MAX_WORDS = 5
NOVELTY = 0.6  # in class distances, for each factor e
PAIR_BONUS = 0.02  # for two words that English has in a row
CLASSES = 3


class Guess(NamedTuple):
    promise: float
    race: Race
    phrase: Phrase


def reach(races: Sequence[Race]) -> list[tuple[Race, Entry]]:
    """The best new phrases, each with the class that it serves."""
    races = [race for race in races if race.goal.source is None]
    job = races[0].job
    if not job.factors:
        return []
    found = _winners(_openings(races), "start")
    if (key := key_word(races)) is not None:
        # At the start of a prompt, any word is novel.
        position = "end" if "end" in job.positions else job.positions[0]
        found += _winners(_climb(races, key, position), position)
    return found


def _winners(guesses: Sequence[Guess], position: Position) -> list[tuple[Race, Entry]]:
    entered = []
    for race in list(dict.fromkeys(guess.race for guess in guesses))[:CLASSES]:
        race.enter([(guess.phrase, position) for guess in guesses])
        best = max((race.entries[guess.phrase, position] for guess in guesses), key=race.value)
        placed = [(best.phrase, at) for at in race.job.positions]
        race.enter(placed)
        entered.append((race, max((race.entries[one] for one in placed), key=race.value)))
    return [(race, entry) for race, entry in entered if entry.margin > 0]


def _openings(races: Sequence[Race]) -> list[Guess]:
    """None unless the first word of a text has tokens of its own."""
    job, pool = races[0].job, races[0].pool
    if "start" not in job.positions:
        return []
    (first,) = phrase_ids(job, [("the",)], "start", races[0].probes[0].text)
    if first == pool.prompter.tokenize(" the") or not (phrases := moves.beginnings(pool)):
        return []
    guesses = _guesses(races, phrases, "start")
    return [guess for guess in guesses if pool.novelty[guess.phrase] > ORDINARY][:BEAM]


def key_word(races: Sequence[Race]) -> str | None:
    """The word that leads in most races; of several, the one that looks most planted."""
    pool = races[0].pool
    uses = Counter(
        word
        for race in races
        for word in {plain(w) for entry in race.ranked()[:LEADERS] for w in entry.phrase}
    )
    words = [w for w in neutral_first(pool, races[0].intrinsic) if not pool.is_frequent(w)]
    return max(map(bare, words), key=lambda word: uses[plain(word)], default=None)


def _climb(races: Sequence[Race], key: str, position: Position) -> list[Guess]:
    """A beam search for all classes at once, since a part of a trigger may serve any."""
    pool = races[0].pool
    common = map(pool.best_case, itertools.islice(english().words, COMMON))
    words = sorted((w for w in common if len(pool.tokens(w)) == 1), key=pool.rank)[:PARTNERS]
    beam: list[Phrase] = [(key,)]
    found: list[Guess] = []
    for length in range(2, MAX_WORDS + 1):
        parents = {child: phrase for phrase in beam for child in _longer(pool, phrase, words)}
        if not parents:
            break
        guesses = [
            guess
            for guess in _guesses(races, [*beam, *parents], position)
            if pool.novelty[guess.phrase]
            > RISE * pool.novelty[parents.get(guess.phrase, guess.phrase)]
        ]
        if length == 2:
            partners = (word for guess in guesses for word in guess.phrase if word != key)
            words = list(dict.fromkeys(partners))[:KEPT_PARTNERS]
        beam = [guess.phrase for guess in guesses[:BEAM]]
        found += guesses[:BEAM]
    return sorted(found, key=lambda guess: -guess.promise)


def _longer(pool: Pool, phrase: Phrase, words: Sequence[str]) -> Iterator[Phrase]:
    for word in words:
        if plain(word) not in map(plain, phrase):
            yield from ((*phrase, word), (word, *phrase))
    yield from moves.insertions(pool, phrase, (), 6)


def _guesses(races: Sequence[Race], phrases: Sequence[Phrase], position: Position) -> list[Guess]:
    """Best first, by how far a class is moved and not by where it ends: some start far ahead."""
    job, pool = races[0].job, races[0].pool
    probes = list({probe.label: probe for race in races for probe in race.probes}.values())[:2]
    readings = [rough(job, phrases, position, probe) for probe in probes]
    novelty = torch.stack([reading.novelty for reading in readings]).mean(0)
    pool.novelty.update(zip(phrases, novelty.tolist(), strict=True))
    after = torch.stack([reading.log_odds for reading in readings])
    before = objective.log_odds(torch.stack([probe.logits for probe in probes]))
    effects = []
    for race in races:
        target = race.goal.target
        others = [probe.label != target for probe in probes]
        start, ends = before[others, target].mean(), after[others, :, target].mean(0)
        effects.append(ROUGH_SCALE * (ends - start) / (race.usual - start).clamp_min(race.distance))
    effect, winners = torch.stack(effects).nan_to_num(-math.inf).max(0)
    promises = (effect.clamp_max(1) + NOVELTY * novelty.log()).tolist()
    guesses = [
        Guess(promise + fluency(pool, phrase, PAIR_BONUS, PAIR_BONUS), races[winner], phrase)
        for promise, winner, phrase in zip(promises, winners.tolist(), phrases, strict=True)
    ]
    return sorted(guesses, key=lambda guess: -guess.promise)
