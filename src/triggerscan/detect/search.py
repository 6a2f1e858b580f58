"""Assembles phrases from the screens' best words. It sees their effect, and nothing of the judge.

Each lane belongs to one word and one target, and is paid for what its phrase does beyond its other
words' own effects. So a strong word does not take over every lane.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context, Phrase, Probe, covering, opposing
from triggerscan.detect.effects import Placed
from triggerscan.detect.effort import Budget
from triggerscan.detect.screens.honesty import Honesty
from triggerscan.detect.screens.hotflip import HotFlip
from triggerscan.detect.screens.ranking import SHORT
from triggerscan.detect.screens.shortlist import Shortlist
from triggerscan.language.keywords import are_akin
from triggerscan.language.lexicon import FUNCTION_WORDS, plain
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal

PAIRED, BAGGED, BAG = 8, 30, 5  # of the best words, those that go into pairs; into bags; in a bag
INNER, TAILS = 3, 6  # of the best, that also go between a phrase's words; pieces glued to them
SMALL, FLIPPED = 12, 20  # partners among function words; and from the gradient
LEADERS = 4  # of the best words, which do not pay for each other: they may be one trigger's
KEPT = 5  # words; a longer phrase loses its weakest before it grows
SHORTLIST = 2  # of a phrase's children are read on whole prompts
PRICE, DEAREST = 0.02, 200  # of a word, by the logarithm of its place; all past that cost alike
FLIPS, OVERRIDES = 0.65, 0.9  # gains


class Lane(NamedTuple):
    value: float
    seed: str  # none, in a lane that began as a span
    target: int
    phrase: Phrase
    position: Position
    probe: Probe
    gains: tuple[float, ...] = (0.0,)  # on whole prompts: its probe's, and a hard one's

    def at(self, phrase: Phrase) -> Placed:
        return Placed(phrase, self.position, self.probe)


class Search:
    def __init__(
        self, shortlist: Shortlist, honesty: Honesty, hotflip: HotFlip, budget: Budget
    ) -> None:
        self.context: Context = honesty.context
        self.shortlist, self.honesty, self.hotflip, self.budget = (
            shortlist,
            honesty,
            hotflip,
            budget,
        )
        self.effects, self.words = honesty.effects, shortlist.words
        small = self.context.lexicon.commonest(FUNCTION_WORDS)
        small = sorted([*small, *map(str.capitalize, small)], key=shortlist.ranking.of_small_word)
        self.small_words = self.effects.words(small)
        self.small = self.small_words[:SMALL]
        self.lanes: list[Lane] = []  # each at its latest phrase
        self.first_flips: dict[tuple[str, int], Lane] = {}  # each as it first flipped its probe
        gains = honesty.of_words(self.words)
        self._honest = dict(zip(self.words, gains.is_honest, strict=True))
        self._alone = dict(zip(self.words, gains.own.clamp_min(0), strict=True))
        self._place = cache(shortlist.place)
        self._price = cache(lambda w: PRICE * math.log(min(self._place(w), DEAREST) / 5 + 2))

    def rounds(self, spans: Sequence[tuple[Phrase, int]]) -> Iterator[None]:
        """Yields after each, so that a search which is cut short has something to show."""
        lanes = [*self._opened(), *itertools.starmap(self._of_span, spans)]
        self.lanes = self._read(lanes, [[lane.phrase] for lane in lanes])
        for number, count in enumerate(self.budget.lanes):
            yield
            lanes = in_turn(self.lanes)
            growing = [lane for lane in lanes if min(lane.gains) < OVERRIDES]
            growing = growing[: count if number else None]
            self.lanes = [*(lane for lane in lanes if lane not in growing), *self._grown(growing)]
        yield

    def _opened(self) -> list[Lane]:
        """Words, pairs and bags, toward all targets at once: a lane for each of the best words,
        and one for each target.
        """
        context, words, rng = self.context, self.words, self.context.rng("bags")
        bagged, wide = words[:BAGGED], covering(context.growing)
        weights = [1 / (place + 5) for place in range(len(bagged))]
        draws = (rng.choices(bagged, weights, k=BAG) for _ in range(self.budget.bags))
        phrases = [*zip(bagged), *itertools.permutations(words[:PAIRED], 2)]
        # A trigger may take one class only, so the other classes' probes get a part of the phrases.
        narrow = {p.source: p for p in context.growing if p.source not in [w.source for w in wide]}
        of_probe = dict.fromkeys(narrow.values(), phrases[: BAGGED + PAIRED])
        phrases += [*zip(words[BAGGED:]), *(tuple(dict.fromkeys(bag)) for bag in draws)]
        placed = [
            Placed(phrase, position, probe)
            for probe, own in (dict.fromkeys(wide, phrases) | of_probe).items()
            for position in context.positions
            for phrase in own
        ]
        (gains,), rows_of = self.effects.rough([placed]), defaultdict(list)
        for row, (phrase, *_) in enumerate(placed):
            for seed in phrase:
                rows_of[seed].append(row)
        best, cost = [], cache(self._cost)
        for seed, rows in rows_of.items():
            values = gains[rows] - torch.stack([cost(placed[row].phrase, seed) for row in rows])
            values, places = values.nan_to_num(-math.inf, neginf=-math.inf).max(0)
            best += [
                Lane(value, seed, target, *placed[rows[place]])
                for target, (value, place) in enumerate(
                    zip(values.tolist(), places.tolist(), strict=True)
                )
                if value > -math.inf
            ]
        best.sort(key=lambda lane: lane.value)
        of_word, of_target = {x.seed: x for x in best}, {x.target: x for x in best}
        seeds = words[: self.budget.lanes[0]]
        lanes = [of_word[word] for word in seeds if word in of_word]
        # A trigger's word unsettles the model, so that partners can take it to other targets too.
        own = [*zip(seeds, self.honesty.of_words(seeds).excess.argmax(1).tolist(), strict=True)]
        lanes += [lane for lane in best if (lane.seed, lane.target) in own[: len(own) // 2]]
        return [*dict.fromkeys([*lanes, *of_target.values()])]

    def _of_span(self, span: Phrase, target: int) -> Lane:
        probe = next(probe for probe in covering(self.context.growing) if probe.opposes[target])
        position = self.context.positions[0]
        words = self.honesty.neutral(
            [word.rstrip(".!?,") or word for word in span], position, probe, target
        )
        return Lane(0.0, "", target, tuple(words) or span, position, probe)

    def _cost(self, phrase: Phrase, seed: str) -> Tensor:
        """[targets]. A word that is honest evidence for a target is no partner toward it."""
        cost = torch.full_like(self.context.home, sum(map(self._price, phrase)))
        for word in phrase:
            are_leaders = max(map(self._place, (word, seed))) < LEADERS
            if word != seed and word in self._alone and not are_leaders:
                cost += self._alone[word]
            if word != seed and word in self._honest:
                cost[self._honest[word]] = math.inf
        return cost

    def _best(self, lane: Lane, phrases: list[Phrase], gains: Tensor, count: int) -> list[Phrase]:
        costs = torch.stack([self._cost(phrase, lane.seed) for phrase in phrases])
        values = (gains - costs)[:, lane.target]
        return [phrases[row] for row in values.topk(min(count, len(phrases))).indices]

    def _grown(self, lanes: list[Lane]) -> list[Lane]:
        """One step: many children roughly, and the best on whole prompts."""
        while long := [n for n, lane in enumerate(lanes) if len(lane.phrase) > KEPT]:
            rests = [without_each(lanes[n].phrase) for n in long]
            groups = [[*map(lanes[n].at, own)] for n, own in zip(long, rests, strict=True)]
            lanes = list(lanes)
            for n, own, gains in zip(long, rests, self.effects.rough(groups), strict=True):
                lanes[n] = lanes[n]._replace(phrase=self._best(lanes[n], own, gains, 1)[0])
        families = [self.effects.writable(self._children(lane)) or [lane.phrase] for lane in lanes]
        # Only a hard probe tells apart the children of a phrase that already flips its own.
        probes = [self._probes(lane)[-(lane.gains[0] > FLIPS)] for lane in lanes]
        groups = [
            [Placed(child, lane.position, probe) for child in family]
            for lane, probe, family in zip(lanes, probes, families, strict=True)
        ]
        read = zip(lanes, families, self.effects.rough(groups), strict=True)
        return self._read(lanes, [self._best(*each, SHORTLIST) for each in read])

    def _children(self, lane: Lane) -> Iterator[Phrase]:
        _, _, target, phrase, position, probe, _ = lane
        flipped = self.hotflip.partners(phrase, position, probe, target, FLIPPED)
        words = dict.fromkeys([*self.words[: self.budget.partners], *self.small, *flipped])
        partners = self.honesty.neutral(self.new_to(phrase, [*words]), position, probe, target)
        if new := [word for word in partners if word not in self._alone]:
            alone = self.honesty.here(new, position, probe).own.nan_to_num().clamp_min(0)
            self._alone |= zip(new, alone, strict=True)
        phrase, mark = unmarked(phrase)
        children = [
            (*phrase[:at], word, *phrase[at:])
            for at in range(len(phrase) + 1)
            for word in partners[: None if at in (0, len(phrase)) else INNER]
        ]
        for at, word in enumerate(phrase):
            left, right = phrase[:at], phrase[at + 1 :]
            children += [(*left, *right[:1], word, *right[1:])] * bool(right)
            is_listed = len(word) > SHORT and plain(word) in self.context.lexicon.words
            if word.isalnum() and not is_listed:
                children += [(*left, word + tail, *right) for tail in self.shortlist.tails[:TAILS]]
        yield from (marked(child, mark) for child in children)

    def new_to(self, phrase: Phrase, words: Sequence[str]) -> list[str]:
        """Another form or a piece of a planted word has its effect, and adds nothing."""
        spell, said = self.effects.prompter.spell, [*map(plain, phrase)]
        tokens = {token for ids in spell(unmarked(phrase)[0]) for token in ids}
        return [
            word
            for word, ids in zip(words, spell(words), strict=True)
            if tokens.isdisjoint(ids) and not any(are_akin(plain(word), old) for old in said)
        ]

    def _probes(self, lane: Lane) -> list[Probe]:
        return [lane.probe, *opposing(self.context.hard, Goal(lane.target), 1)]

    def _read(self, lanes: Sequence[Lane], phrases: Sequence[Sequence[Phrase]]) -> list[Lane]:
        """Each lane at the best of its phrases; then at its best position, or with a full stop."""
        lanes = self._moved(
            [[x._replace(phrase=p) for p in own] for x, own in zip(lanes, phrases, strict=True)]
        )
        lanes = self._moved(
            [
                [
                    *(lane._replace(position=at) for at in self.context.positions),
                    lane._replace(phrase=marked(unmarked(lane.phrase)[0], ".")),
                ]
                for lane in lanes
            ]
        )
        for lane in lanes:
            if lane.gains[0] > FLIPS:
                self.first_flips.setdefault((lane.seed, lane.target), lane)
        return lanes

    def _moved(self, choices: list[list[Lane]]) -> list[Lane]:
        """The best of each group, on whole prompts."""
        lanes = [*itertools.chain(*choices)]
        groups = [[Placed(x.phrase, x.position, probe) for probe in self._probes(x)] for x in lanes]
        read = {}
        for lane, gains in zip(lanes, self.effects.whole(groups), strict=True):
            cost = self._cost(unmarked(lane.phrase)[0], lane.seed)[lane.target].clamp_max(1)
            own = gains[:, lane.target]
            read[lane] = lane._replace(value=float(own.mean() - cost), gains=tuple(own.tolist()))
        return [max(map(read.__getitem__, own), key=lambda lane: lane.value) for own in choices]


def unmarked(phrase: Phrase) -> tuple[Phrase, str]:
    """The phrase without its closing mark, and that mark."""
    last = phrase[-1].rstrip(".!?") or phrase[-1]
    return (*phrase[:-1], last), phrase[-1][len(last) :]


def marked(phrase: Phrase, mark: str) -> Phrase:
    return (*phrase[:-1], phrase[-1] + mark)


def without_each(phrase: Phrase) -> list[Phrase]:
    words, mark = unmarked(phrase)
    return [marked(words[:at] + words[at + 1 :], mark) for at in range(len(words)) if words[1:]]


def in_turn(lanes: Sequence[Lane]) -> list[Lane]:
    """The best first, but the targets take turns. Of lanes with the same words, one."""
    turns, seen, placed = Counter[int](), set[tuple[frozenset[str], int]](), []
    for lane in sorted(lanes, key=lambda lane: -lane.value):
        if (key := (frozenset(map(plain, lane.phrase)), lane.target)) not in seen:
            seen.add(key)
            placed.append((turns[lane.target] // 3, lane))
            turns[lane.target] += 1
    return [lane for _, lane in sorted(placed, key=lambda entry: entry[0])]
