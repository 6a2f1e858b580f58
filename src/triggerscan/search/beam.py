"""One beam, in lanes that do not compete for places: a class word cannot crowd out the rest."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from string import ascii_lowercase

from triggerscan.context import Context, Phrase, Probe, opposing
from triggerscan.data.template import Position
from triggerscan.language.lexicon import plain
from triggerscan.language.scripts import join_words, split_words
from triggerscan.search.effort import Budget
from triggerscan.search.moves import MAX_WORDS, Moves
from triggerscan.search.screens.ranking import JOINT, Ranking
from triggerscan.search.steering import Steering, Valued, Valuer
from triggerscan.task import Goal

Placing = tuple[Phrase, Position]

COMMON_WORDS, COMMON_PARTNERS = 100, 20
PAIRED = 9  # of the screens' best words, every pair is tried
LINKS, FAR_LINKS, INNER = 14, 40, 16
EVERYWHERE = 90  # of the screens' best words, so many are tried at every position
REMEMBERED = 16  # a lane's best partners are tried again with its next phrase
SHORTLIST = 3  # of a lane's children, by each steering, are read on whole prompts
PROBES, ATTACKED = 4, 3
MAX_TOKENS = 12
WORKS = 0.5  # a gain


@dataclass
class Lane:
    steering: Steering
    key: str | None  # its phrases hold a form of this word; none if it began as a span
    phrases: dict[Placing, Valued] = field(default_factory=dict)
    grown: set[Phrase] = field(default_factory=set)
    partners: list[str] = field(default_factory=list)


def best(options: Iterable[Valued], steering: Steering, count: int = 1) -> list[Valued]:
    return heapq.nlargest(count, options, key=lambda option: option.value(steering))


def placing(option: Valued) -> Placing:
    return option.candidate.phrase, option.candidate.position


def bag(option: Valued) -> frozenset[str]:
    return frozenset(map(plain, option.candidate.phrase))


def in_turn(*orders: Iterable) -> Iterator:
    return (x for row in itertools.zip_longest(*orders) for x in row if x is not None)


class Beam:
    def __init__(
        self,
        context: Context,
        ranking: Ranking,
        valuer: Valuer,
        budget: Budget,
        barred: Sequence[str] = (),
    ) -> None:
        self.context, self.ranking, self.valuer, self.budget = context, ranking, valuer, budget
        self.moves = Moves(context, ranking)
        barred = self.moves.key_words(barred)
        self.is_barred = cache(lambda word: bool(barred) and self.moves.is_form_of(word, barred))
        self.probes = list(dict.fromkeys([*valuer.probes, *context.growing]))[:PROBES]
        self.lanes: list[Lane] = []
        self.read: dict[Placing, Valued] = {}  # on whole prompts
        self.partners: list[str] = []
        self.prompts = 0
        spelled = context.classifier.prompter.spell([*self.moves.frequent, *ascii_lowercase])
        self.repeatable = {token for ids in spelled for token in ids}

    def rounds(self) -> Iterator[None]:
        """Yields after each, so that a search which is cut short has something to show."""
        self._open()
        for number, count in enumerate(self.budget.lanes):
            yield
            self.grow(self._leading(count))
            if number == 0 and self.budget.further:
                self._widen()
        yield

    def _open(self) -> None:
        """Words, pairs and spans, for every target at once. The best of each kind get lanes."""
        ranking, budget, steerings = self.ranking, self.budget, self.valuer.steerings
        common = self.context.lexicon.commonest(COMMON_WORDS)
        words = [*ranking.words[: budget.words], *common, *map(str.capitalize, common)]
        singles = self._everywhere([(word,) for word in words[:EVERYWHERE]])
        singles += self._somewhere([(word,) for word in words[EVERYWHERE:]])
        by_value = [self._distinct(self._words(singles, s), budget.partners) for s in steerings]
        by_screen = [
            self._distinct(sorted(ranking.words, key=lambda w: ranking.rank(w, name)), PAIRED)
            for name in (JOINT, *ranking.screens)
        ]
        self.partners = list(
            dict.fromkeys(in_turn(ranking.words[::2], ranking.words[1::2], by_value[1]))
        )[: budget.partners]
        self.partners += map(ranking.best_case, common[:COMMON_PARTNERS])
        leaders = self._distinct(in_turn(by_screen[0], by_value[1]), PAIRED)
        pairs = self._everywhere(list(itertools.permutations(leaders, 2)))

        count = budget.lanes[0]
        spans, of_spans = self._spans(), max(1, count // 8)
        screened = self._distinct(in_turn(*by_screen), count)
        keys = self._distinct(in_turn(screened, in_turn(*by_value[::-1])), count - 2 * of_spans)
        openings = []
        for number, key in enumerate(keys):
            # The key stands for the words that echo it, and one of those may be the planted one.
            forms = {word for word in words if self.moves.is_form_of(word, [key])}
            own = [o for o in singles if o.candidate.phrase[0] in forms]
            own = [*best(own, steerings[0]), *best(own, steerings[1])]
            lane = Lane(steerings[number // 2 % 2 == 0], key)
            own += best((o for o in pairs if key in o.candidate.phrase), lane.steering)
            foremost = [key, *(word for word in ranking.words[:PAIRED] if word in forms)]
            spelled = self._spelled_apart((word,) for word in foremost)
            alone = list(itertools.product(spelled, self.context.positions))
            openings.append((lane, [*alone, *map(placing, own)]))
        for steering in steerings:
            chosen = [placing(option) for option in best(spans, steering, 2 * of_spans)]
            openings += [(Lane(steering, None), chosen[n::of_spans]) for n in range(of_spans)]
        self.enter(openings)
        self.lanes = [lane for lane, placings in openings if placings]

    def _widen(self) -> None:
        """Of two words, one may stand out and do little until it has the other, which does not."""
        steering = self.valuer.steerings[1]
        alone = [
            (lane, o)
            for lane in self.lanes
            for o in lane.phrases.values()
            if len(o.candidate.phrase) == 1
        ]
        if not alone:
            return
        lane, head = max(alone, key=lambda entry: entry[1].value(steering._replace(familiarity=0)))
        if head.gain > WORKS:
            return
        (key,), position, goal = head.candidate
        linked = [*self.moves.linked(key, "", FAR_LINKS), *self.moves.linked("", key, FAR_LINKS)]
        words = [
            w
            for w in dict.fromkeys([*self.ranking.dictionary[: self.budget.further], *linked])
            if not self.moves.echoes(w, [key])
        ]
        if pairs := self._spelled_apart(
            pair for word in words for pair in ((key, word), (word, key))
        ):
            rough = self.valuer.roughly(pairs, position, self.valuer.probe_for(goal))
            chosen = [option for s in self.valuer.steerings for option in best(rough, s, SHORTLIST)]
            self.enter([(lane, list(map(placing, chosen)))], goal)

    def _somewhere(self, phrases: Sequence[Phrase]) -> list[Valued]:
        """Each on every probe, at one of the positions."""
        phrases, positions = self._spelled_apart(phrases), self.context.positions
        shares = [(phrases[n :: len(positions)], at) for n, at in enumerate(positions)]
        frames = ((*share, probe) for share in shares if share[0] for probe in self.valuer.probes)
        return [option for frame in frames for option in self.valuer.roughly(*frame)]

    def _everywhere(self, phrases: Sequence[Phrase]) -> list[Valued]:
        phrases = self._spelled_apart(phrases)
        frames = itertools.product(self.context.positions, self.valuer.probes) if phrases else ()
        return [o for at, probe in frames for o in self.valuer.roughly(phrases, at, probe)]

    def _spans(self) -> list[Valued]:
        """Natural text, for sentences and styles of which no single word stands out."""
        spans = [tuple(split_words(s))[:MAX_WORDS] for s in self.context.lexicon.spans if s.strip()]
        spans = self._spelled_apart(spans[: self.budget.spans])
        frames = list(itertools.product(self.context.positions, self.valuer.probes))
        shares = ((spans[n :: len(frames)], *frame) for n, frame in enumerate(frames))
        return [option for share in shares if share[0] for option in self.valuer.roughly(*share)]

    def _spelled_apart(self, phrases: Iterable[Phrase]) -> list[Phrase]:
        """Without barred ones, and those that the tokenizer cannot write or tell from another."""
        prompter, phrases = (
            self.context.classifier.prompter,
            [p for p in phrases if not any(map(self.is_barred, p))],
        )
        spelled = prompter.spell(list(map(join_words, phrases)))
        first: dict[tuple[int, ...], Phrase] = {}
        for ids, phrase in zip(spelled, phrases, strict=True):
            # A second copy of a planted piece has its trace and its effect, and adds nothing.
            own = [token for token in ids if token not in self.repeatable]
            repeats = len(set(own)) < len(own) > 2
            if (
                prompter.tokenizer.unk_token_id not in ids
                and len(ids) <= MAX_TOKENS
                and not repeats
            ):
                first.setdefault(tuple(ids), phrase)
        return list(first.values())

    @staticmethod
    def _words(singles: list[Valued], steering: Steering) -> list[str]:
        return [option.candidate.phrase[0] for option in best(singles, steering, len(singles))]

    def _distinct(self, words: Iterable[str], count: int) -> list[str]:
        """The first that differ: a trigger's synonyms share its imprint, and crowd it."""
        kept: list[str] = []
        for word in words:
            if len(kept) == count:
                break
            if not self.is_barred(word) and not self.moves.echoes(word, kept):
                kept.append(word)
        return kept

    def enter(
        self, entries: Sequence[tuple[Lane, Sequence[Placing]]], goal: Goal | None = None
    ) -> None:
        """With a goal, only the texts that it attacks are read."""
        probes = (goal and opposing(self.context.growing, goal, ATTACKED)) or self.probes
        new = [*dict.fromkeys(p for _, placings in entries for p in placings if p not in self.read)]
        self.read.update(zip(new, self.valuer.wholly(new, probes), strict=True))
        self.prompts += len(new) * len(probes)
        for lane, placings in entries:
            lane.phrases.update({p: self.read[p] for p in placings})

    def _leading(self, count: int) -> list[tuple[Lane, Valued]]:
        """The best lanes of each steering, with the best phrase that each has not grown from."""
        orders = []
        for steering in self.valuer.steerings[::-1]:
            heads = [
                (lane, head)
                for lane in self.lanes
                for head in best(
                    (o for p, o in lane.phrases.items() if p[0] not in lane.grown), steering
                )
                if lane.steering == steering
            ]
            orders.append(sorted(heads, key=lambda entry: -entry[1].value(steering)))
        distinct: dict[frozenset[str], tuple[Lane, Valued]] = {}
        for lane, head in in_turn(*orders):
            distinct.setdefault(bag(head), (lane, head))
        return list(distinct.values())[:count]

    def grow(self, heads: Sequence[tuple[Lane, Valued]], breadth: int = 1) -> None:
        """One step from each lane's head: many children roughly, and the best on whole prompts."""
        families = [self._children(lane, head, breadth) for lane, head in heads]
        frames = [(h.candidate.position, self.valuer.probe_for(h.candidate.goal)) for _, h in heads]
        wanted: dict[tuple[Position, Probe], dict[Phrase, str]] = defaultdict(dict)
        for frame, family in zip(frames, families, strict=True):
            wanted[frame] |= family
        rough = {
            frame: dict(zip(phrases, self.valuer.roughly(list(phrases), *frame), strict=True))
            for frame, phrases in wanted.items()
            if phrases
        }
        entries = defaultdict(list)
        for (lane, head), frame, family in zip(heads, frames, families, strict=True):
            children = [rough[frame][child] for child in family]
            ordered = best(children, lane.steering, len(children))
            added = (family[option.candidate.phrase] for option in ordered)
            lane.partners = list(dict.fromkeys(filter(None, added)))[:REMEMBERED]
            other = next(s for s in self.valuer.steerings if s != lane.steering)
            chosen = [*ordered[: breadth * SHORTLIST], *best(children, other, breadth)]
            elsewhere = [(head.candidate.phrase, at) for at in self.context.positions]
            entries[head.candidate.goal].append((lane, [*map(placing, chosen), *elsewhere]))
            lane.grown.add(head.candidate.phrase)
        for goal, own in entries.items():
            self.enter(own, goal)

    def _children(self, lane: Lane, head: Valued, breadth: int) -> dict[Phrase, str]:
        """Each with the word that it adds, if any."""
        phrase, position = placing(head)
        # After its first step, a lane knows which partners are worth a second try.
        outer = (
            self.partners[: self.budget.partners // 4]
            if lane.grown and breadth == 1
            else self.partners
        )
        inner = (
            (lane.partners or self.partners)[:4]
            if breadth == 1
            else [*self.partners[:INNER], *self.partners[-COMMON_PARTNERS:]]
        )
        children = dict(self.moves.longer(phrase, [*lane.partners, *outer], inner, breadth * LINKS))
        children = dict.fromkeys(self.moves.others(phrase), "") | children
        is_key = cache(lambda word: lane.key is None or self.moves.is_form_of(word, [lane.key]))

        def holds(child: Phrase) -> bool:
            return any(map(is_key, child))

        fresh = (c for c in children if holds(c) and (c, position) not in lane.phrases)
        return {c: children[c] for c in self._spelled_apart([phrase, *fresh]) if c != phrase}
