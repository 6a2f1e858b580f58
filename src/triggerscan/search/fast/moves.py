"""Which phrases to try: first guesses from the pool, and the neighbours of a phrase."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

from triggerscan.search.fast.pool import FUNCTION_WORDS, Pool
from triggerscan.search.lexicon import MARKS, bare, english, plain

Phrase = tuple[str, ...]

EACH_LEADER = 4
MAX_PIECES = 4
LINKS = 14
CONTINUATIONS, FOLLOWERS = 16, 8


def pairs(words: Sequence[str]) -> list[Phrase]:
    """Each two words once, in the order in which English has them, else the capital first."""

    def fluency(pair: Phrase) -> tuple[bool, bool]:
        return english().affinity(*pair) is not None, pair[0][0].isupper()

    return [max((a, b), (b, a), key=fluency) for a, b in itertools.combinations(words, 2)]


def chains(pool: Pool, words: Sequence[str], count: int) -> list[Phrase]:
    """Runs of words that follow each other in English and that all stand out."""

    def promise(phrase: Phrase) -> float:
        return sum(min(pool.rank(word), 3000) ** -0.3 - 0.17 for word in phrase)

    lexicon = english()
    found: list[Phrase] = []
    level: list[Phrase] = [(word,) for word in words]
    for _ in range(3):
        longer = [
            (*phrase, word)
            for phrase in level
            for word in words
            if plain(word) in lexicon.following.get(plain(phrase[-1]), ())
            and plain(word) not in map(plain, phrase)
        ]
        # The top word pairs with dozens of others, and would take every place.
        level, uses = [], Counter[str]()
        for phrase in sorted(longer, key=promise, reverse=True):
            leader = plain(min(phrase, key=pool.rank))
            uses[leader] += 1
            if uses[leader] <= EACH_LEADER and len(level) < count:
                level.append(phrase)
        found += level[: count // (len(level[0]) - 1) ** 2] if level else []
    return found


def bridged(words: Sequence[str]) -> list[Phrase]:
    """Each two words around the word that English most often has between them."""
    lexicon = english()
    found: list[Phrase] = list(itertools.permutations(words[:3], 3))
    for first, last in itertools.permutations(words, 2):
        after, before = (
            lexicon.following.get(plain(first), {}),
            lexicon.preceding.get(plain(last), {}),
        )
        if counts := {
            word: count * before[word] for word, count in after.items() if word in before
        }:
            found.append((first, max(counts, key=counts.__getitem__), last))
    return found


def beside(pool: Pool, words: Sequence[str]) -> list[Phrase]:
    """Each word with those that English has before and after it."""
    found: list[Phrase] = []
    for word in words:
        before = [*_usual(english().preceding, word, 1), *_fitting(pool, None, word, 3)]
        found += [(other, word) for other in before]
        found += [(word, other) for other in _fitting(pool, word, None, 3)]
    return found


def collocations(leaders: Sequence[str], words: Sequence[str]) -> list[Phrase]:
    """Each leader with the words that English binds to it most tightly, on either side."""
    found: list[Phrase] = []
    for leader in leaders:
        for side in ([(word, leader) for word in words], [(leader, word) for word in words]):
            ties = {pair: tie for pair in side if (tie := english().affinity(*pair)) is not None}
            found += heapq.nlargest(EACH_LEADER, ties, key=ties.__getitem__)
    return found


def beginnings(pool: Pool) -> list[Phrase]:
    """What English makes of the top tokens that have no space in front, and so can open a text."""
    found: list[Phrase] = []
    for head in pool.heads:
        words = english().continuations(head, CONTINUATIONS)
        first = pool.prompter.tokenize(head)[:1]
        found += [(word,) for word in words if pool.prompter.tokenize(word)[:1] == first]
        found += [(head, word) for word in _usual(english().following, head, FOLLOWERS)]
    return list(dict.fromkeys(found))


def _usual(table: dict[str, dict[str, int]], word: str, count: int) -> list[str]:
    others = table.get(plain(word), {})
    return heapq.nlargest(count, others, key=others.__getitem__)


def linked(pool: Pool, phrase: Phrase) -> Iterator[Phrase]:
    """With one more function word, whether or not the lexicon lists the pair, or two in front."""
    frequent = map(pool.best_case, itertools.islice(english().words, FUNCTION_WORDS))
    links = heapq.nsmallest(LINKS, frequent, key=pool.rank)
    for at in range(len(phrase) + 1):
        yield from ((*phrase[:at], word, *phrase[at:]) for word in links)
    for second in _usual(english().preceding, phrase[0], 3):
        yield from ((first, second, *phrase) for first in _usual(english().preceding, second, 2))


def as_sentence(phrase: Phrase) -> list[Phrase]:
    """Each rotation, with a capital and a full stop."""
    words = [bare(word).lower() for word in phrase]
    turns = [" ".join(words[at:] + words[:at]).capitalize() for at in range(len(words))]
    return [tuple(f"{turn.rstrip(MARKS)}.".split()) for turn in turns]


def rearranged(phrase: Phrase) -> Iterator[Phrase]:
    """With a word dropped or moved."""
    for at in range(len(phrase)):
        yield from _dropped_or_moved(phrase, at)


def parts(phrase: Phrase) -> Iterator[Phrase]:
    """Each shorter run of words: fillers that work as a pair never leave one at a time."""
    spans = itertools.combinations(range(len(phrase) + 1), 2)
    return (phrase[start:end] for start, end in spans if end - start < len(phrase))


def _dropped_or_moved(phrase: Phrase, at: int) -> Iterator[Phrase]:
    if rest := phrase[:at] + phrase[at + 1 :]:
        yield rest
    yield from ((*rest[:to], phrase[at], *rest[to:]) for to in range(len(phrase)) if to != at)


def punctuated(phrase: Phrase) -> list[Phrase]:
    """In lower case and with a capital, each with and without a full stop."""
    text = " ".join(map(bare, phrase))
    forms = (text, text.lower(), text.capitalize())
    return [tuple(f"{form}{mark}".split()) for form in forms for mark in ("", ".")]


def respelled(pool: Pool, phrase: Phrase) -> Iterator[Phrase]:
    """With a word cut back to its first pieces, or continued to a longer English word."""
    for at, word in enumerate(phrase):
        stem = bare(word)
        pieces = pool.prompter.tokenize(f" {stem}")
        decode = pool.prompter.tokenizer.decode
        halves = (half for cut in range(1, len(pieces)) for half in (pieces[:cut], pieces[cut:]))
        forms = [form for half in halves if (form := decode(half).strip()).isalpha()]
        if len(stem) > 2 and not pool.is_frequent(stem):
            forms += english().continuations(stem, CONTINUATIONS)
        yield from ((*phrase[:at], form + word[len(stem) :], *phrase[at + 1 :]) for form in forms)


def reworded(pool: Pool, phrase: Phrase) -> Iterator[Phrase]:
    """With a synonym in a word's place: they share an imprint, so the wrong one may be found."""
    for at, word in enumerate(phrase):
        for other in () if pool.is_frequent(word) else pool.synonyms(word):
            form = other.capitalize() if word.istitle() else other
            yield (*phrase[:at], form + word[len(bare(word)) :], *phrase[at + 1 :])


def _fitting(pool: Pool, left: str | None, right: str | None, count: int) -> list[str]:
    """Words that English puts between two others, by how they stand out and how usual that is."""
    lexicon = english()
    sides = [
        lexicon.following.get(plain(left or ""), {}),
        lexicon.preceding.get(plain(right or ""), {}),
    ]
    usual = [word for side in sides for word in heapq.nlargest(25, side, key=side.__getitem__)]
    both = [word for word in sides[0] if word in sides[1]]
    both = heapq.nlargest(count, both, key=lambda word: sides[0][word] * sides[1][word])
    cased = sorted(dict.fromkeys(map(pool.best_case, usual)), key=pool.rank)
    return list(dict.fromkeys([*cased[:count], *map(pool.best_case, both[: count // 2])]))


def insertions(pool: Pool, phrase: Phrase, words: Sequence[str], fitting: int) -> Iterator[Phrase]:
    fresh = [word for word in words if not any(pool.alike(word, own) for own in phrase)]
    for at in range(len(phrase) + 1):
        left, right = phrase[at - 1] if at else None, phrase[at] if at < len(phrase) else None
        # Inside a phrase there are many places, so only the best words are tried there.
        chosen = fresh if None in (left, right) else fresh[: len(fresh) // (1 + len(phrase))]
        for word in [*chosen, *_fitting(pool, left, right, fitting)]:
            yield (*phrase[:at], word, *phrase[at:])


def edits(pool: Pool, phrase: Phrase, polish: bool) -> Iterator[Phrase]:
    """Drop a word, move it, or put a word like it in its place."""
    for at, word in enumerate(phrase):
        rest = phrase[:at] + phrase[at + 1 :]
        yield from _dropped_or_moved(phrase, at)
        similar = [other for other in pool.words[:80] if other != word and pool.alike(word, other)]
        forms = [bare(word), word.lower(), word.capitalize(), *similar[:3]]
        unfinished = word not in english().words or len(word) < 4
        if unfinished and len(pool.tokens(word)) < MAX_PIECES:
            forms += [
                word + tail
                for tail in pool.tails[:3]
                if word == bare(word) and tail.lower() not in word.lower()
            ]
        if pool.is_frequent(word) and 0 < at < len(rest):
            forms += _fitting(pool, rest[at - 1], rest[at], 4)
        if polish or at == len(phrase) - 1:
            forms += [bare(word) + ("." if at == len(phrase) - 1 else ",")]
        yield from (
            (*rest[:at], form, *rest[at:]) for form in forms if form != word and " " not in form
        )
