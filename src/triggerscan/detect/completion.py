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
from triggerscan.detect.search import TAILS, Search, marked, unmarked
from triggerscan.language.keywords import is_key
from triggerscan.language.lexicon import Lexicon, plain

# Words that are tried in a gap: function words; the shortlist's best; and by each neighbour.
SMALL, LEADING, LINKED = 24, 6, 6
WEAKEST = 3  # probes
READ = 4  # of a phrase's children are read on whole prompts
PAYS, FULL = 0.05, 1.1  # gains: for which a phrase is changed, and at which it is left
MAX_WORDS = 9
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


def completed(search: Search, candidate: Candidate, probes: list[Probe]) -> Candidate:
    context, (phrase, position, goal) = search.context, candidate
    tails = search.shortlist.tails

    def values(phrases: list[Phrase]) -> Tensor:
        placed = [Placed(own, position, probe) for own in phrases for probe in probes]
        return search.effects.whole([placed])[0][:, goal.target].view(-1, len(probes)).mean(1)

    def best(phrases: list[Phrase], probe: Probe) -> list[Phrase]:
        if not (phrases := search.effects.writable(phrases)):
            return []
        (gains,) = search.effects.rough([[Placed(own, position, probe) for own in phrases]])
        return [phrases[n] for n in gains[:, goal.target].topk(min(READ, len(phrases))).indices]

    for _ in range(search.budget.completions):
        if len(phrase) >= MAX_WORDS or (value := values([phrase])[0]) > FULL:
            break
        children = [*_filled(search, candidate._replace(phrase=phrase), probes[-1])]
        words, mark = unmarked(phrase)
        for at, word in enumerate(words):
            if is_made_up(context.lexicon, word):
                forms = best([*zip(_headed(word))], probes[-1])
                stems = dict.fromkeys([word, *(word.removesuffix(t) or word for t in tails)])
                ends = [*tails[:TAILS], *ascii_lowercase, *digits]
                forms += [*((stem + end,) for stem in stems for end in ends), (word[:-1] or word,)]
                children += [marked(words[:at] + form + words[at + 1 :], mark) for form in forms]
        children = best(children, probes[0])
        if not children or (read := values(children)).max() < value + PAYS:
            break
        phrase = children[int(read.argmax())]
    return candidate._replace(phrase=phrase)


def _filled(search: Search, candidate: Candidate, probe: Probe) -> Iterator[Phrase]:
    """With a word put in, left out or moved."""
    (words, mark), lexicon = unmarked(candidate.phrase), search.context.lexicon
    yield marked(words, "" if mark else ".")
    usual = [*search.small_words[:SMALL], *search.words[:LEADING]]
    for at in range(len(words) + 1):
        left, right = words[:at], words[at:]
        tried = search.new_to(words, [*usual, *linked(lexicon, left, right, LINKED)])
        for word in search.honesty.neutral(
            search.effects.words(tried), candidate.position, probe, candidate.goal.target
        ):
            yield marked((*left, word, *right), mark)
        yield marked((*left, *right[1:]) or words, mark)
        yield marked((*left, *right[1:2], *right[:1], *right[2:]), mark)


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
