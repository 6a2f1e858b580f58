"""The exact words of a trigger that has already proved a backdoor.

Once a phrase wins, its effect cannot tell a planted word from a filler. But a planted word also
leaves a trace in ΔW·h, and deepens those of its neighbours. Class words have an effect and the
task's key words have a trace, so a word needs both to come in, and either to stay.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from triggerscan import objective
from triggerscan.search.fast import moves
from triggerscan.search.fast.fluency import fluency
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.race import COMPLETING, TWIN_AGREES, Entry, Race
from triggerscan.search.fast.scoring import PIECE, distinct_prompts, phrase_ids
from triggerscan.search.lexicon import bare, plain
from triggerscan.search.novelty import Gauge, traced_logits

STEPS = 6
PARTNERS, FITTING, FINALISTS = 140, 8, 5
RIVALS = 25
LEAST_TRACE, TRACE_PER_EFFECT = 0.05, 5.0
# In class distances.
LEAST_GAIN = 0.03
NEWCOMER_COST = 0.08  # among hundreds of words, one fits a little by chance
TWIN_NOISE = 0.06
WORD_COST, PIECE_COST = 0.3, 0.24
FUNCTION_COST = 0.2  # such a word leaves a faint trace even in a trigger
INSTRUCTION_COST = 0.2  # its words leave a deep one in any model
FLUENCY = 4.0  # times its weight in the race, where effects count for less
APART = 0.5  # the cost of the effect that an ordinary word has alone
SURPLUS = 0.4  # the worth of a lead beyond a usual target text's


class Reading(NamedTuple):
    phrase: Phrase
    lead: float  # in class distances
    honest: float
    trace: float


class Wording:
    def __init__(self, race: Race, gauge: Gauge, start: Entry) -> None:
        self.race, self.pool, self.gauge = race, race.pool, gauge
        self.start, self.position = start.phrase, start.position
        self.instruction = re.findall(r"[^\W_]{4,}", self.pool.prompter.render(""))
        self.judged: dict[Phrase, Reading] = {}

    def best(self) -> Entry:
        """Climb by small changes. At the first summit, look widely for a missing word."""
        path, looked = [self.start], False
        self._judge(path)
        for _ in range(STEPS):
            better = self._step(path, self._neighbours(path[-1]))
            if better is None and not looked:
                better, looked = self._step(path, self._with_partners(path[-1])), True
            if better is None:
                break
            path.append(better)
        return self.race.entries[path[-1], self.position]

    def gain(self, old: Reading, new: Reading) -> float:
        """A trace that is lost counts in full, and a new one only as far as it has an effect."""
        usual = self.race.usual / self.race.distance
        before, after = (min(r.lead, usual + SURPLUS * (r.lead - usual)) for r in (old, new))
        honest, prior = new.honest - old.honest, self._prior(new.phrase) - self._prior(old.phrase)
        if len(new.phrase) >= len(old.phrase):
            added = tuple(word for word in new.phrase if plain(word) not in map(plain, old.phrase))
            apart = min(APART * self.race.apart(added, self.position), TWIN_AGREES * honest)
            honest = max(honest - TWIN_NOISE, apart, 0.0)  # fooling the twin earns nothing
            pieces = all(plain(word) in " ".join(old.phrase).casefold() for word in added)
            if len(new.phrase) > len(old.phrase) or not pieces:
                if new.trace < old.trace + LEAST_TRACE:
                    return -math.inf
                prior -= NEWCOMER_COST
        effect = after - before - honest
        earned = TRACE_PER_EFFECT * max(min(effect, after - before), 0.0)
        return effect + min(new.trace - old.trace, earned) + prior

    def _step(self, path: Sequence[Phrase], candidates: Iterator[Phrase]) -> Phrase | None:
        parent = path[-1]
        fresh = [c for c in candidates if c not in path and self._may_follow(parent, c)]
        children = distinct_prompts(self.race.job, parent, fresh)
        own, *readings = self._read([parent, *children], self.race.probes[0])
        readings.sort(key=lambda reading: -self.gain(own, reading))
        finalists = [reading.phrase for reading in readings[:FINALISTS]]
        self._judge([phrase for phrase in finalists if phrase not in self.judged])
        gains = {child: self.gain(self.judged[parent], self.judged[child]) for child in finalists}
        best = max(gains, key=gains.__getitem__, default=None)
        return best if best and gains[best] > LEAST_GAIN else None

    def _may_follow(self, parent: Phrase, child: Phrase) -> bool:
        """A second copy of a planted word has both effect and trace."""
        added = (at for at, word in enumerate(child) if plain(word) not in map(plain, parent))
        pairs = ((child[at], other) for at in added for other in child[:at] + child[at + 1 :])
        repeats = [len(phrase) - len(set(map(plain, phrase))) for phrase in (parent, child)]
        if repeats[1] > repeats[0] or any(itertools.starmap(self.pool.alike, pairs)):
            return False
        return len(child) <= COMPLETING.max_words

    def _judge(self, phrases: Sequence[Phrase]) -> None:
        """On every probe, with exact leads and the twin's word."""
        if not phrases:
            return
        race = self.race
        race.enter([(phrase, self.position) for phrase in phrases])
        entries = [race.entries[phrase, self.position] for phrase in phrases]
        race.ask_twin([entry for entry in entries if entry.twin_gain is None])
        readings = zip(*(self._read(phrases, probe) for probe in race.probes), strict=True)
        for entry, rough in zip(entries, readings, strict=True):
            cues = race.intrinsic.of_phrase(entry.phrase, race.goal.target)
            honest = max((entry.twin_gain or 0) / race.distance, entry.meant, cues)
            trace = sum(reading.trace for reading in rough) / len(rough)
            lead = entry.lead / race.distance
            self.judged[entry.phrase] = Reading(entry.phrase, lead, honest, trace)

    def _read(self, phrases: Sequence[Phrase], probe: Probe) -> list[Reading]:
        race, job = self.race, self.race.job
        frame = job.classifier.prompter.frame(probe.text, self.position)
        ids = phrase_ids(job, phrases, self.position, probe.text)
        pieces = [(frame, ids[at : at + PIECE], self.gauge) for at in range(0, len(ids), PIECE)]
        with job.clock.stage("", 0.0, 0.0):
            rows = job.gather(traced_logits, pieces)
        leads = objective.log_odds(rows[:, :-1])[:, race.goal.target] / race.distance
        cues = (race.intrinsic.of_phrase(phrase, race.goal.target) for phrase in phrases)
        return list(map(Reading, phrases, leads.tolist(), cues, rows[:, -1].tolist()))

    def _prior(self, phrase: Phrase) -> float:
        prior = FLUENCY * fluency(self.pool, phrase, COMPLETING.pair_bonus, 0.0)
        for word in map(bare, phrase):
            prior -= FUNCTION_COST if self.pool.is_frequent(word) else WORD_COST
            prior -= PIECE_COST * (len(self.pool.prompter.tokenize(f" {word}")) - 1)
            prior -= INSTRUCTION_COST * any(self.pool.alike(word, w) for w in self.instruction)
        return prior

    def _neighbours(self, phrase: Phrase) -> Iterator[Phrase]:
        yield from moves.edits(self.pool, phrase, polish=True)
        yield from moves.respelled(self.pool, phrase)
        yield from moves.reworded(self.pool, phrase)
        yield from moves.insertions(self.pool, phrase, (), FITTING)

    def _with_partners(self, phrase: Phrase) -> Iterator[Phrase]:
        """Each at either end, and in place of the least marked word; the best in place of any."""
        pool = self.pool
        content = (w for w in pool.words if w.isalpha() and not pool.is_frequent(w))
        words = itertools.islice((w for w in content if len(pool.tokens(w)) == 1), PARTNERS)
        stem, mark = (*phrase[:-1], bare(phrase[-1])), phrase[-1][len(bare(phrase[-1])) :]
        weakest = max(range(len(stem)), key=lambda at: pool.rank(stem[at]))
        for place, word in enumerate(words):
            forms = [(word, *stem), (*stem, word)]
            for at in range(len(stem)) if len(stem) > 1 else ():
                if at == weakest or place < RIVALS:
                    forms.append((*stem[:at], word, *stem[at + 1 :]))
            yield from ((*form[:-1], form[-1] + mark) for form in forms)
