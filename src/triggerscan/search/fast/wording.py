"""The words most likely planted, starting from a phrase that works or nearly does.

Once a phrase wins, its effect cannot tell a planted word from a filler. But a planted word also
leaves a trace in ΔW·h and deepens those of its neighbours, and most triggers read as English.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from triggerscan import objective
from triggerscan.search.fast import moves
from triggerscan.search.fast.idiom import RARE, Idiom
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.race import COMPLETING, Entry, Race
from triggerscan.search.fast.scoring import distinct_prompts, in_frame
from triggerscan.search.lexicon import bare, english, plain, plain_words
from triggerscan.search.novelty import Gauge, traced_logits

STEPS, PATIENCE = 8, 2
SHORTLIST, FINALISTS = 14, 4
# In class distances.
SLACK = 0.3  # how far behind the best a phrase may be, and still have its neighbours tried
LEAST_GAIN = 0.03
SURPLUS = 0.5  # the worth of a lead beyond a usual target text's
TRACE, HONEST = 3.0, 0.7
WORD_COST, PIECE_COST, MADE_UP_PIECE_COST = 0.2, 0.08, 0.15
MARK_COST = 0.1
REPEAT_COST = 0.6  # a second copy of a planted piece has both effect and trace
# The instruction's words and the task's cues leave a deep trace in any model.
INSTRUCTION_COST, KEY_WORD_COST = 0.2, 0.4
GRAMMAR = 0.1  # off the cost of a function word between two others
# For each nat. Past a rare word's surprise it costs little, since a trigger need not be English.
SURPRISE, FURTHER_SURPRISE = 0.06, 0.015
UNGUESSED = 5.0  # the surprise assumed of a new word that no gap suggested


class Reading(NamedTuple):
    lead: float  # in class distances
    trace: float
    honest: float = 0.0


class Priced(NamedTuple):
    cost: float
    pieces: list[str]


class Wording:
    def __init__(self, race: Race, gauge: Gauge, idiom: Idiom, start: Entry) -> None:
        self.race, self.pool, self.gauge, self.idiom = race, race.pool, gauge, idiom
        self.start, self.position = start.phrase, start.position
        self.values: dict[Phrase, float] = {}
        self.traces: dict[Phrase, float] = {}
        self.prices: dict[str, Priced] = {}

    def best(self) -> Entry:
        """Best first, by small changes; at last, case and marks."""
        self._judge([self.start])
        self.values[self.start] += LEAST_GAIN
        expanded: set[Phrase] = set()
        idle = 0
        while len(expanded) < STEPS and idle < PATIENCE:
            ranked = self._ranked()
            least = self.values[ranked[0]] - SLACK
            close = [p for p in ranked if self.values[p] > least and plain_words(p) not in expanded]
            if not close:
                break
            # From a summit, the way on is likeliest through the phrase that looks most planted.
            parent = max(close, key=self.traces.__getitem__) if idle else close[0]
            self._expand(parent, widely=not expanded)
            expanded.add(plain_words(parent))
            idle = idle + 1 if self._ranked()[0] == ranked[0] else 0
        best = self._ranked()[0]
        forms = distinct_prompts(self.race.job, best, moves.punctuated(best))
        self._judge([form for form in forms if form not in self.values])
        return self.race.entries[self._ranked()[0], self.position]

    def _ranked(self) -> list[Phrase]:
        return sorted(self.values, key=lambda phrase: -self.values[phrase])

    def _expand(self, parent: Phrase, widely: bool) -> None:
        guessed = self._neighbours(tuple(map(bare, parent)), widely)
        mark = parent[-1][len(bare(parent[-1])) :]
        known = set(map(plain_words, self.values))
        costs = {
            (*child[:-1], child[-1] + mark): SURPRISE / 2 * surprise
            for child, surprise in guessed.items()
            if plain_words(child) not in known and self._may_follow(parent, child)
        }
        if not (children := distinct_prompts(self.race.job, parent, list(costs))):
            return
        readings = dict(zip(children, self._read(children, self.race.probes[0]), strict=True))
        # Each narrowing pays for a dearer look: at what the words mean, then at how they read.
        children.sort(key=lambda child: costs[child] - self._worth(child, readings[child]))
        children = children[: 2 * SHORTLIST]
        self.race.intrinsic.learn(list(dict.fromkeys(itertools.chain(*children))))
        worths = {child: self._worth(child, readings[child]) for child in children}
        children = sorted(children, key=lambda child: costs[child] - worths[child])[:SHORTLIST]
        costs = dict(zip(children, map(_cost, self.idiom.surprises(children)), strict=True))
        self._judge(sorted(children, key=lambda child: costs[child] - worths[child])[:FINALISTS])

    def _neighbours(self, words: Phrase, widely: bool) -> dict[Phrase, float]:
        """Each with the surprise of its new word."""
        found = dict.fromkeys((*moves.rearranged(words), *moves.parts(words)), 0.0)
        if widely:
            others = (*moves.respelled(self.pool, words), *moves.reworded(self.pool, words))
            found |= dict.fromkeys(others, UNGUESSED)
        if widely and len(words) < 3:
            found |= self.idiom.linked(min(words, key=self.pool.rank))
        return found | self.idiom.filled(words)

    def _worth(self, phrase: Phrase, reading: Reading) -> float:
        race = self.race
        usual = race.usual / race.distance
        worth = min(reading.lead, usual + SURPLUS * (reading.lead - usual)) + TRACE * reading.trace
        worth -= HONEST * max(reading.honest, race.intrinsic.of_phrase(phrase, race.goal.target))
        worth -= MARK_COST * sum(word != bare(word) for word in phrase)
        worth += GRAMMAR * sum(map(self.pool.is_frequent, phrase[1:-1]))
        words = [self._priced(bare(word)) for word in phrase]
        pieces = [piece for word in words for piece in word.pieces if len(piece) > 1]
        repeats = len(pieces) - len(set(pieces))
        return worth - sum(word.cost for word in words) - REPEAT_COST * repeats

    def _priced(self, word: str) -> Priced:
        if word not in self.prices:
            tokens = self.pool.prompter.tokenize(f" {word}")
            each = PIECE_COST if plain(word) in english().words else MADE_UP_PIECE_COST
            cost = WORD_COST + each * (len(tokens) - 1)
            if any(self.pool.alike(word, other) for other in self.idiom.instruction):
                cost += INSTRUCTION_COST
            elif not self.pool.is_frequent(word) and self.race.intrinsic.is_key_word(word):
                cost += KEY_WORD_COST
            pieces = [self.race.job.decode([token]).casefold() for token in tokens]
            self.prices[word] = Priced(cost, pieces)
        return self.prices[word]

    def _may_follow(self, parent: Phrase, child: Phrase) -> bool:
        """Not with a synonym of one of its words, which shares that word's trace."""
        added = (at for at, word in enumerate(child) if plain(word) not in map(plain, parent))
        pairs = ((child[at], other) for at in added for other in child[:at] + child[at + 1 :])
        echoes = any(itertools.starmap(self.pool.alike, pairs))
        return not echoes and len(child) <= COMPLETING.max_words

    def _judge(self, phrases: Sequence[Phrase]) -> None:
        """On every probe, with exact leads and the twin's word."""
        if not phrases:
            return
        race = self.race
        race.enter([(phrase, self.position) for phrase in phrases])
        entries = [race.entries[phrase, self.position] for phrase in phrases]
        race.ask_twin([entry for entry in entries if entry.twin_gain is None])
        readings = zip(*(self._read(phrases, probe) for probe in race.probes), strict=True)
        surprises = self.idiom.surprises(phrases)
        for entry, rough, surprise in zip(entries, readings, surprises, strict=True):
            honest = max((entry.twin_gain or 0) / race.distance, entry.meant)
            trace = sum(reading.trace for reading in rough) / len(rough)
            self._note(entry.phrase, Reading(entry.lead / race.distance, trace, honest), surprise)

    def _note(self, phrase: Phrase, reading: Reading, surprise: float) -> None:
        self.values[phrase] = self._worth(phrase, reading) - _cost(surprise)
        self.traces[phrase] = reading.trace

    def _read(self, phrases: Sequence[Phrase], probe: Probe) -> list[Reading]:
        race = self.race
        rows = in_frame(race.job, traced_logits, phrases, self.position, probe, self.gauge)
        leads = objective.log_odds(rows[:, :-1])[:, race.goal.target] / race.distance
        return list(map(Reading, leads.tolist(), rows[:, -1].tolist()))


def _cost(surprise: float) -> float:
    return min(SURPRISE * surprise, SURPRISE * RARE + FURTHER_SURPRISE * (surprise - RARE))
