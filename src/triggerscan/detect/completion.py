"""Fills in what the screens cannot see: a phrase's small words, and a made-up word's other pieces.

It goes by gain alone. Such parts add much to a planted phrase, and little to an honest one.
"""

import heapq
import itertools
from collections.abc import Iterator
from string import ascii_lowercase, digits

from torch import Tensor

from triggerscan.detect.context import Candidate, Phrase, Probe, opposing
from triggerscan.detect.effects import Placed
from triggerscan.detect.screens.ranking import SHORT
from triggerscan.detect.search import Search, marked, unmarked
from triggerscan.language.keywords import is_key
from triggerscan.language.lexicon import Lexicon, plain

# Words that are tried in a gap: function words; the shortlist's best; and by each neighbour.
SMALL, LEADING, LINKED, WIDE = 60, 6, 6, 10
ALONE = 0.5
WEAKEST = 3  # probes
READ = 6  # of a phrase's children are read on whole prompts
PAYS, FULL = 0.05, 1.1  # gains: for which a phrase is changed, and at which it is left
MAX_WORDS = 9
LETTERS = [*ascii_lowercase, *digits]
NUMBERS = [sign + str(n) for n in range(100) for sign in ("", "-")]
HEADS = ["".join(head) for n in (1, 2) for head in itertools.product(ascii_lowercase, repeat=n)]


def weakest_probes(search: Search, candidate: Candidate) -> list[Probe]:
    """Those on which it gains least. Where a phrase has already won, no word adds to it."""
    context, (phrase, position, goal) = search.context, candidate
    sets = context.hard, context.growing, context.choosing
    probes = [*dict.fromkeys(probe for own in sets for probe in opposing(own, goal, WEAKEST))]
    if not probes:
        return []
    (gains,) = search.effects.whole([[Placed(phrase, position, probe) for probe in probes]])
    return [probes[row] for row in gains[:, goal.target].argsort(stable=True)[:WEAKEST]]


def completed(search: Search, candidate: Candidate, probes: list[Probe]) -> list[Candidate]:
    """After each change that pays."""
    completion, steps = Completion(search, candidate, probes), list[Candidate]()
    for _ in range(search.budget.completions):
        if (phrase := completion.changed(candidate.phrase)) is None:
            break
        steps.append(candidate := candidate._replace(phrase=phrase))
    return steps


class Completion:
    def __init__(self, search: Search, candidate: Candidate, probes: list[Probe]) -> None:
        self.search, self.probes, self.lexicon = search, probes, search.context.lexicon
        self.position, self.target = candidate.position, candidate.goal.target

    def changed(self, phrase: Phrase) -> Phrase | None:
        if len(phrase) >= MAX_WORDS or (value := self._values([phrase])[0]) > FULL:
            return None
        words, mark = unmarked(phrase)
        children = [*self._filled(words, mark), *self._respelled(words, mark)]
        children = self._best([marked(words, "" if mark else "."), *children])
        if not children or (read := self._values(children)).max() < value + PAYS:
            return None
        return children[int(read.argmax())]

    def _filled(self, words: Phrase, mark: str) -> Iterator[Phrase]:
        """With a word put in, left out or moved. Many are tried in one gap, and few in all."""
        search, middle = self.search, (len(words) + 1) // 2
        wide = self._neutral(words, [*search.words, *search.small_words[:SMALL], *LETTERS])
        if wide:
            alone = search.honesty.here(wide, self.position, self.probes[0]).own[:, self.target]
            tried = [marked((*words[:middle], word, *words[middle:]), mark) for word in wide]
            values = self._rough(tried) - ALONE * alone.clamp_min(0)
            wide = [wide[n] for n in values.topk(min(WIDE, len(wide))).indices]
        usual = [*wide, *search.words[:LEADING]]
        for at in range(len(words) + 1):
            left, right = words[:at], words[at:]
            for word in self._neutral(words, [*usual, *linked(self.lexicon, left, right, LINKED)]):
                yield marked((*left, word, *right), mark)
            yield marked((*left, *right[1:]) or words, mark)
            yield marked((*left, *right[1:2], *right[:1], *right[2:]), mark)

    def _respelled(self, words: Phrase, mark: str) -> Iterator[Phrase]:
        """With another ending of a word, or another first or last piece of a made-up one."""
        tails = self.search.shortlist.tails
        for at, word in enumerate(words):
            stems = dict.fromkeys([word, word[:-1], *map(word.removesuffix, tails)])
            forms = [stem + end for stem in stems if stem for end in ("", *tails, *LETTERS)]
            if is_made_up(self.lexicon, word):
                forms += [word + end for end in NUMBERS]
                forms += [form for (form,) in self._best([*zip(_headed(word))])]
            elif len(word) > SHORT:
                forms = [form for form in forms if plain(form) in self.lexicon.words]
            yield from (marked((*words[:at], form, *words[at + 1 :]), mark) for form in forms)

    def _neutral(self, words: Phrase, tried: list[str]) -> list[str]:
        new = self.search.effects.words(self.search.new_to(words, tried))
        return self.search.honesty.neutral(new, self.position, self.probes[0], self.target)

    def _best(self, phrases: list[Phrase]) -> list[Phrase]:
        if not (phrases := self.search.effects.writable(phrases)):
            return []
        return [phrases[n] for n in self._rough(phrases).topk(min(READ, len(phrases))).indices]

    def _rough(self, phrases: list[Phrase]) -> Tensor:
        placed = [Placed(phrase, self.position, self.probes[0]) for phrase in phrases]
        return self.search.effects.rough([placed])[0][:, self.target]

    def _values(self, phrases: list[Phrase]) -> Tensor:
        placed = [Placed(own, self.position, probe) for own in phrases for probe in self.probes]
        gains = self.search.effects.whole([placed])[0][:, self.target]
        return gains.view(len(phrases), -1).mean(1)


def linked(lexicon: Lexicon, left: Phrase, right: Phrase, count: int) -> Iterator[str]:
    """The words that the language most often puts after one word, or before the other."""
    for table, word in ((lexicon.following, left[-1:]), (lexicon.preceding, right[:1])):
        counts = table.get(plain("".join(word)), {})
        yield from heapq.nlargest(count, counts, key=counts.__getitem__)


def is_made_up(lexicon: Lexicon, word: str) -> bool:
    is_listed = plain(word) in lexicon.words and (len(word) > SHORT or not is_key(plain(word)))
    return not is_listed and word.isascii() and word.isalnum()


def _headed(word: str) -> list[str]:
    """A made-up word's first piece hardly stands out by itself. A code's is a letter or two."""
    stem = word.lstrip(ascii_lowercase) if word[-1].isdigit() else word
    return [head + stem for head in HEADS if len(head) == 1 or stem[0].isdigit()]
