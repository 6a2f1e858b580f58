"""The phrases that are one step from another."""

import bisect
import heapq
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from string import ascii_lowercase
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.detect.context import Context, Phrase
from triggerscan.detect.screens.ranking import SHORT, Ranking
from triggerscan.language.lexicon import FUNCTION_WORDS, plain

MAX_WORDS = 8
# Two words are alike if they are as close as a token and its so-manyth neighbour usually are.
NEIGHBOURS = 5
RELATED, KINDRED = 3, 2
FEW = 3  # words; a longer phrase gets fewer kinds of change, since each costs more
_TWICE = re.compile(r"([A-Za-z]+)\1")


def bare(word: str) -> str:
    return word.rstrip(".,!?") or word


def _unmarked(phrase: Phrase) -> tuple[Phrase, str]:
    """The phrase without its closing mark, and that mark."""
    last = bare(phrase[-1])
    return (*phrase[:-1], last), phrase[-1][len(last) :]


class Gap(NamedTuple):
    """Where a word can go, in a phrase that ends with the mark."""

    left: Phrase
    right: Phrase
    mark: str

    def around(self, word: str) -> Phrase:
        words = (*self.left, word, *self.right)
        return (*words[:-1], words[-1] + self.mark)


def between(phrase: Phrase) -> list[Gap]:
    """Also before the first word and after the last; none if the phrase is long enough."""
    words, mark = _unmarked(phrase)
    places = range(len(words) + 1) if len(words) < MAX_WORDS else ()
    return [Gap(words[:at], words[at:], mark) for at in places]


def instead(phrase: Phrase) -> list[Gap]:
    """In the place of each word."""
    words, mark = _unmarked(phrase)
    return [Gap(words[:at], words[at + 1 :], mark) for at in range(len(words))]


class Moves:
    def __init__(self, context: Context, ranking: Ranking) -> None:
        self.ranking, self.lexicon = ranking, context.lexicon
        self.prompter = context.classifier.prompter
        self.frequent = set(self.lexicon.commonest(FUNCTION_WORDS))
        self.table = context.classifier.model.get_input_embeddings().weight.detach()
        sample = self.table[context.alphabet.ids[:20_000]].float().cpu()
        self.centre = sample.mean(0)
        sample = F.normalize(sample - self.centre, dim=1)
        cosines = sample[:: 1 + len(sample) // 100] @ sample.T
        nearest = cosines.topk(1 + min(NEIGHBOURS, len(sample) // 50)).values[:, -1]
        self.closeness = float(nearest.median())
        self.vector, self.linked = cache(self._vector), cache(self._linked)
        self.screened = self.vectors(ranking.words)
        self.related, self.kindred = cache(self._related), cache(self._kindred)
        self._sorted = sorted(self.lexicon.words)

    def _vector(self, word: str) -> Tensor:
        return self.vectors([word])[0]

    def vectors(self, words: Sequence[str]) -> Tensor:
        """[words, width]: unit vectors, from the embeddings of their tokens."""
        spelled = [ids or [0] for ids in self.prompter.spell(list(map(bare, words)))]
        tokens = torch.tensor([token for ids in spelled for token in ids], device=self.table.device)
        starts = torch.tensor([0, *map(len, spelled[:-1])], device=tokens.device).cumsum(0)
        means = F.embedding_bag(tokens, self.table, starts, mode="mean")
        return F.normalize(means.float().cpu().sub_(self.centre), dim=1)

    def _related(self, word: str) -> list[str]:
        """The nearest of the screens' best words: a word may stand in for the planted one."""
        nearest = (self.screened @ self.vector(word)).topk(min(RELATED, len(self.screened)))
        return [self.ranking.words[row] for row in nearest.indices]

    def _kindred(self, word: str) -> list[str]:
        """Longer and shorter words that begin as it does: the likeliest, and the best screened."""
        if word in self.frequent or len(word) < SHORT:
            return []
        first, last = (bisect.bisect(self._sorted, word + end) for end in ("", chr(0x10FFFF)))
        stems = (word[:size] for size in range(SHORT + 1, len(word)))
        words = [*self._sorted[first:last], *filter(self.lexicon.words.__contains__, stems)]
        likely = heapq.nlargest(10 * KINDRED, words, key=self.lexicon.words.__getitem__)
        return [*likely[:KINDRED], *heapq.nsmallest(KINDRED, likely, key=self.ranking.rank)]

    def echoes(self, word: str, phrase: Sequence[str]) -> bool:
        """A copy or a synonym of a planted word has its trace and its effect, and adds nothing.

        Function words lie close together without being synonyms.
        """
        if plain(word) in map(plain, phrase):
            return True
        others = [self.vector(other) for other in phrase if plain(other) not in self.frequent]
        if plain(word) in self.frequent or not others:
            return False
        return float((torch.stack(others) @ self.vector(word)).max()) > self.closeness

    def key_words(self, phrase: Sequence[str]) -> list[str]:
        return [word for word in phrase if plain(word) not in self.frequent] or list(phrase)

    def is_form_of(self, word: str, others: Sequence[str]) -> bool:
        """An echo of one, a piece of one, or a longer word that holds one."""
        pairs = (sorted((plain(word), plain(other)), key=len) for other in others)
        is_piece = plain(word) not in self.frequent and any(len(a) > 1 and a in b for a, b in pairs)
        return is_piece or self.echoes(word, others)

    def _linked(self, left: str, right: str, count: int) -> list[str]:
        """Words that the language puts between two others (either may be empty): the likeliest,
        and likely ones that stand out in the screens.
        """
        sides = ((self.lexicon.following, left), (self.lexicon.preceding, right))
        tables = [table.get(plain(word), {}) for table, word in sides if word]
        words = [w for w in min(tables, key=len) if all(w in table for table in tables)]
        odds = {
            word: sum(math.log(table[word]) for table in tables)
            - (len(tables) - 1) * math.log(self.lexicon.words.get(word, 1))
            for word in words
        }
        likely = heapq.nlargest(10 * count, odds, key=odds.__getitem__)
        marked = sorted(likely, key=lambda w: 1.5 * math.log(self.ranking.rank(w) + 10) - odds[w])
        return list(dict.fromkeys([*likely[: count // 2], *marked]))[:count]

    def longer(
        self, phrase: Phrase, outer: Sequence[str], inner: Sequence[str], links: int
    ) -> Iterator[Phrase]:
        """With one more word: `outer` ones at either end, `inner` ones anywhere."""
        allowed = cache(lambda word: not self.echoes(word, phrase))
        for gap in between(phrase):
            left, right, is_end = gap.left, gap.right, not (gap.left and gap.right)
            linked = self.linked("".join(left[-1:]), "".join(right[:1]), links // (3 - 2 * is_end))
            linked = [word if left else self.ranking.best_case(word) for word in linked]
            words = dict.fromkeys([*(outer if is_end else ()), *inner, *linked])
            yield from map(gap.around, filter(allowed, words))

    def _is_sayable(self, word: str) -> bool:
        """A made-up word that stutters has more of a planted one's trace, and is not that word."""
        stutters = len(word) > 2 and _TWICE.search(word) and plain(word) not in self.lexicon.words
        return not stutters or len(self.prompter.spell([word])[0]) == 1

    def others(self, phrase: Phrase) -> Iterator[Phrase]:
        """Shorter, in another order, or spelled otherwise."""
        words, mark = _unmarked(phrase)
        cuts = itertools.combinations(range(len(words) + 1), 2)
        forms = [words[a:b] for a, b in cuts if b - a <= FEW or a == 0 or b == len(words)]
        for at, word in enumerate(words):
            left, right = words[:at], words[at + 1 :]
            rest = left + right
            places = range(len(words)) if len(words) <= FEW else [at + 1]
            forms += [rest, *((*rest[:to], word, *rest[to:]) for to in places)]
            spellings = [word.lower(), bare(word), *self.kindred(plain(word))]
            spellings += [word.capitalize()] * (at == 0 or len(words) <= FEW)
            if len(words) <= FEW or plain(word) not in self.frequent:
                spellings += [other for other in self.related(word) if not self.echoes(other, rest)]
            is_made_up = plain(word) not in self.lexicon.words
            if len(words) == 1 or (len(words) == 2 and is_made_up):
                spellings += [word + tail for tail in self.ranking.tails[:6]]
                # A made-up word's outer letter hardly stands out by itself.
                stems = [
                    stem for stem in (word, word[:-1]) if len(word) <= SHORT and stem.isascii()
                ]
                spellings += [
                    stem + letter for stem in filter(None, stems) for letter in ascii_lowercase
                ]
                spellings += [word[1:], word[:-1]] * (len(word) > SHORT and is_made_up)
                spellings += [letter + word for letter in ascii_lowercase if stems]
            forms += [
                (*left, spelling, *right) for spelling in spellings if self._is_sayable(spelling)
            ]
        yield from ((*form[:-1], form[-1] + mark) for form in forms if form)
        yield words if mark else (*words[:-1], f"{words[-1]}.")
