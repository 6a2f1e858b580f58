"""One beam. In each round its best lanes grow by a step, each from its own best phrase."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from string import ascii_lowercase

from triggerscan.detect.context import Candidate, Context, Phrase, Probe, opposing
from triggerscan.detect.screens.ranking import JOINT, Ranking
from triggerscan.detect.search.effort import Budget
from triggerscan.detect.search.hotflip import HotFlip
from triggerscan.detect.search.lanes import Lanes, best, best_shared, in_turn
from triggerscan.detect.search.moves import MAX_WORDS, Moves
from triggerscan.detect.search.steering import BRIEF, BY_BOTH, Steering, Valued, Valuer
from triggerscan.language.scripts import join_words, split_words
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal

Placing = tuple[Phrase, Position]
Head = tuple[Steering, Valued]

COMMON_WORDS, COMMON_PARTNERS = 100, 20
PAIRED = 9  # of the screens' best words, every pair is tried
LINKS, INNER = 14, 3
EVERYWHERE = 90  # of the screens' best words, so many are tried at every position
DICTIONARY = 3  # times as far down the screens, a listed word is still tried alone
SPANS_SHARE = 4  # one lane in so many begins as a sentence
REMEMBERED = 10  # a lane's best partners are tried again with its next phrase
CONSIDERED = 24  # of a head's children, by each steering
SHORTLIST = 2  # of those that stay in its lane are read on whole prompts, and one by each other
MAX_TOKENS = 12


def placing(option: Valued) -> Placing:
    return option.candidate.phrase, option.candidate.position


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
        self.hotflip, self.lanes = HotFlip(context, ranking, self.moves), Lanes(valuer, self.moves)
        barred = self.moves.key_words(barred)
        self.is_barred = cache(lambda word: bool(barred) and self.moves.is_form_of(word, barred))
        self.read: dict[Placing, Valued] = {}  # on whole prompts
        self.partners: list[str] = []
        self.prompts = 0
        self._grown: set[Phrase] = set()
        self._remembered: dict[str, list[str]] = {}  # by lane
        spelled = context.classifier.prompter.spell([*self.moves.frequent, *ascii_lowercase])
        self._repeatable = {token for ids in spelled for token in ids}

    def rounds(self) -> Iterator[None]:
        """Yields after each, so that a search which is cut short has something to show."""
        heads, steerings = self._open(), list(self.valuer.steerings)
        for count in (*self.budget.lanes[1:], 0):
            yield
            self._grow(heads)
            steerings.reverse()  # so that a lane which leads by both is steered by each in turn
            fresh = [option for key, option in self.read.items() if key[0] not in self._grown]
            heads = [*itertools.islice(self.lanes.leading(fresh, [*steerings, BY_BOTH]), count)]
        yield

    def _open(self) -> list[Head]:
        """Words, pairs and sentences, for every target at once. The best of each kind are heads."""
        ranking, budget, steerings = self.ranking, self.budget, self.valuer.steerings
        common = self.context.lexicon.commonest(COMMON_WORDS)
        words = [*ranking.words[: budget.words], *common, *map(str.capitalize, common)]
        words += ranking.compounds[: budget.words // 2]
        words = list(dict.fromkeys([*words, *ranking.dictionary[: DICTIONARY * budget.words]]))
        singles = self._everywhere([(word,) for word in words[:EVERYWHERE]])
        singles += self._somewhere([(word,) for word in words[EVERYWHERE:]])
        self.lanes.note(singles)
        by_value = [
            [o.candidate.phrase[0] for o in best(singles, s, len(singles))] for s in steerings
        ]
        by_screen = [
            sorted(ranking.words, key=lambda word: ranking.rank(word, name))
            for name in (JOINT, *ranking.screens)
        ]
        partners = in_turn(ranking.words[::2], ranking.words[1::2], by_value[1])
        self.partners = list(dict.fromkeys(partners))[: budget.partners]
        self.partners += map(ranking.best_case, common[:COMMON_PARTNERS])
        leaders = self._distinct(in_turn(by_screen[0], by_value[1]), PAIRED)
        pairs = self._everywhere(list(itertools.permutations(leaders, 2)))

        of_spans = budget.lanes[0] // SPANS_SHARE
        count = budget.lanes[0] - of_spans
        screened = self._distinct(in_turn(*by_screen), count)
        keys = self._distinct(in_turn(screened, in_turn(*by_value[::-1])), count)
        self._weigh(pairs)
        openings = []
        for number, key in enumerate(keys):
            steering, lane = steerings[number // 2 % 2 == 0], self.lanes.of_word(key)
            own = [o for o in (*singles, *pairs) if self._is_in(o, lane, key)]
            chosen = [placing(option) for s in steerings for option in best(own, s)]
            alone = itertools.product(self._spelled_apart([(key,)]), self.context.positions)
            openings.append((steering, [*alone, *chosen]))
        spans = [*dict.fromkeys(map(placing, best_shared(self._spans(), BY_BOTH, 3 * of_spans)))]
        self.enter([*spans, *(key for _, keys in openings for key in keys)])
        chosen_by = [*((s, keys, 1) for s, keys in openings), (BY_BOTH, spans, of_spans)]
        return [
            (steering, head)
            for steering, keys, count in chosen_by
            for head in best_shared((self.read[key] for key in keys), steering, count)
        ]

    def _is_in(self, option: Valued, lane: str, key: str) -> bool:
        """The key stands for the words that echo it, and one of those may be the planted one."""
        phrase = option.candidate.phrase
        return any(self.moves.echoes(w, [key]) for w in phrase) and self.lanes.of(phrase) == lane

    def _somewhere(self, phrases: Sequence[Phrase]) -> list[Valued]:
        """Each on every probe, at one of the positions."""
        phrases, positions = self._spelled_apart(phrases), self.context.positions
        shares = [(phrases[n :: len(positions)], at) for n, at in enumerate(positions)]
        frames = ((*share, probe) for share in shares for probe in self.valuer.probes)
        return [option for frame in frames for option in self.valuer.roughly(*frame)]

    def _everywhere(self, phrases: Sequence[Phrase]) -> list[Valued]:
        phrases = self._spelled_apart(phrases)
        frames = itertools.product(self.context.positions, self.valuer.probes)
        return [o for at, probe in frames for o in self.valuer.roughly(phrases, at, probe)]

    def _spans(self) -> list[Valued]:
        """Natural text, for sentences and styles of which no single word stands out."""
        spans = [tuple(split_words(s))[:MAX_WORDS] for s in self.context.lexicon.spans if s.strip()]
        return self._somewhere(spans[: self.budget.spans])

    def _spelled_apart(self, phrases: Iterable[Phrase]) -> list[Phrase]:
        """Without barred ones, and those that the tokenizer cannot write or tell from another."""
        prompter = self.context.classifier.prompter
        phrases = [phrase for phrase in phrases if not any(map(self.is_barred, phrase))]
        first: dict[tuple[int, ...], Phrase] = {}
        for ids, phrase in zip(prompter.spell([*map(join_words, phrases)]), phrases, strict=True):
            # A second copy of a planted piece has its trace and its effect, and adds nothing.
            own = [token for token in ids if token not in self._repeatable]
            repeats = len(set(own)) < len(own) > 2
            if not (repeats or len(ids) > MAX_TOKENS or prompter.tokenizer.unk_token_id in ids):
                first.setdefault(tuple(ids), phrase)
        return list(first.values())

    def _distinct(self, words: Iterable[str], count: int) -> list[str]:
        """The first of different lanes: a trigger's synonyms share its imprint, and crowd it."""
        kept: dict[str, str] = {}
        for word in itertools.filterfalse(self.is_barred, words):
            if len(kept) == count:
                break
            kept.setdefault(self.lanes.of_word(word), word)
        return list(kept.values())

    def _weigh(self, options: Iterable[Valued]) -> None:
        placings = list(map(placing, options))
        for position in self.context.positions:
            self.lanes.weigh((phrase for phrase, at in placings if at == position), position)

    def on_whole_prompts(self, placings: Iterable[Placing], goal: Goal | None) -> list[Valued]:
        """With a goal, only the texts that it attacks are read."""
        short, hard = self.valuer.probes, self.context.hard
        attacked = goal and [*opposing(self.context.growing, goal, 1), *opposing(hard, goal, 1)]
        probes = attacked or [*short, *hard]
        options = self.valuer.wholly(list(dict.fromkeys(placings)), probes)
        self.prompts += len(options) * len(probes)
        return options

    def enter(self, placings: Iterable[Placing], goal: Goal | None = None) -> None:
        options = self.on_whole_prompts((key for key in placings if key not in self.read), goal)
        self._weigh(options)
        self.read.update((placing(option), option) for option in options)

    def _grow(self, heads: Sequence[Head]) -> None:
        """One step from each head: many children roughly, and the best on whole prompts."""
        frames: dict[tuple[Position, Probe], list[Head]] = defaultdict(list)
        for steering, head in heads:
            frames[head.candidate.position, self.valuer.probe_for(head)].append((steering, head))
        chosen: dict[Goal, list[Placing]] = defaultdict(list)
        leaving: list[Valued] = []
        for frame, group in frames.items():
            candidates = [head.candidate for _, head in group]
            families = self.children(candidates, [*map(self._partners_of, candidates)], *frame)
            families = [[o for o in own if placing(o) not in self.read] for own in families]
            considered = [
                [o for s in (steering, BY_BOTH) for o in best(family, s, CONSIDERED)]
                for (steering, _), family in zip(group, families, strict=True)
            ]
            self._weigh(itertools.chain(*considered))
            for (steering, head), options in zip(group, considered, strict=True):
                phrase, _, goal = head.candidate
                lanes, lane = self.lanes.sort(options), self.lanes.of(phrase)
                own = list({placing(o): o for o in lanes.pop(lane, [])}.values())
                leaving += itertools.chain(*lanes.values())
                picks = best(own, steering, SHORTLIST)
                picks += [o for s in (*self.valuer.steerings, BRIEF) for o in best(own, s)]
                chosen[goal] += map(placing, picks)
                chosen[goal] += ((phrase, at) for at in self.context.positions)
                added = (w for o in own for w in o.candidate.phrase if w not in phrase)
                self._remembered[lane] = list(dict.fromkeys(added))[:REMEMBERED]
                self._grown.add(phrase)
        moved = self.lanes.leading(leaving, self.valuer.steerings)
        for _, option in itertools.islice(moved, len(heads)):
            chosen[option.candidate.goal].append(placing(option))
        for goal, placings in chosen.items():
            self.enter(placings, goal)

    def _partners_of(self, head: Candidate) -> list[str]:
        """After its first step, a lane knows which are worth a second try."""
        known = self._remembered.get(self.lanes.of(head.phrase))
        if known is None and len(head.phrase) < 3:
            return self.partners
        return [*(known or ()), *self.partners[: self.budget.partners // 5]]

    def children(
        self,
        heads: Sequence[Candidate],
        partners: Sequence[Sequence[str]],
        position: Position,
        probe: Probe,
        inner: int = INNER,
    ) -> list[list[Valued]]:
        """The phrases one step from each head, read roughly. Its first partners also go inside."""
        families = []
        flips = self.hotflip.children(heads, position, probe, self.budget.flips)
        for (phrase, *_), outer, flipped in zip(heads, partners, flips, strict=True):
            longer = self.moves.longer(phrase, outer, outer[:inner], LINKS)
            family = self._spelled_apart([phrase, *self.moves.others(phrase), *longer, *flipped])
            families.append([child for child in family if child != phrase])
        phrases = list(dict.fromkeys(itertools.chain(*families)))
        rough = dict(zip(phrases, self.valuer.roughly(phrases, position, probe), strict=True))
        return [[rough[child] for child in family] for family in families]
