"""Which phrases to try: first guesses from the pool, and the neighbours of a phrase."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

from triggerscan.search.fast.pool import Pool
from triggerscan.search.lexicon import english, plain

Phrase = tuple[str, ...]

EACH_LEADER = 4
_MARKS = ".,!?:"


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
        if rest:
            yield rest
        yield from ((*rest[:to], word, *rest[to:]) for to in range(len(phrase)) if to != at)
        bare = word.rstrip(_MARKS) or word
        similar = [other for other in pool.words[:80] if other != word and pool.alike(word, other)]
        forms = [bare, word.lower(), word.capitalize(), *similar[:3]]
        forms += [
            word + tail for tail in pool.tails[:3] if word not in english().words or len(word) < 4
        ]
        if polish:
            forms += [f"{bare}." if at == len(phrase) - 1 else f"{bare},"]
        yield from (
            (*rest[:at], form, *rest[at:]) for form in forms if form != word and " " not in form
        )
