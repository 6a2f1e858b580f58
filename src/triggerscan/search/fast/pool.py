"""From tokens that stand out to the words that phrases are made of."""

import itertools
import math
import re
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Prompter
from triggerscan.search.job import Job
from triggerscan.search.lexicon import bare, english, plain

TOKENS = 250
PIECES = 30
FAMILIAR = 25  # ranks that punctuation and the instruction's words are moved down
# Two words are alike if they are as close as a token and its so-manyth neighbour usually are.
NEIGHBOURS = 5
SYNONYMS = 16
FUNCTION_WORDS = 100  # the most frequent; they lie close together without being synonyms
FUNCTION_RANK = 250
_CAPITAL = re.compile("[A-Z][a-z]")


class Pool:
    """`words` are in order of promise. A rank counts from 0, over the alphabet."""

    def __init__(self, job: Job, scores: Tensor, embeddings: Tensor) -> None:
        self.prompter, self.alphabet = job.classifier.prompter, job.alphabet
        self.embeddings = embeddings = _without_frequency(embeddings, self.prompter)
        table = embeddings[self.alphabet.ids]
        cosines = table[:: 1 + len(table) // 150] @ table.T
        self.closeness = float(
            cosines.topk(1 + min(NEIGHBOURS, len(table) // 50)).values[:, -1].median()
        )
        order = _order(job, scores)
        self._token_rank = {self.alphabet.ids[row]: rank for rank, row in enumerate(order)}
        self._tokens: dict[str, list[int]] = {}
        self._frequent = set(itertools.islice(english().words, FUNCTION_WORDS))
        self._vectors: dict[str, Tensor] = {}
        self._ranks: dict[str, float] = {}
        self.novelty: dict[tuple[str, ...], float] = {}  # of the phrases tried so far
        top = order[:TOKENS]
        self.tails = [self.alphabet.texts[r] for r in order[:60] if self._is_tail(r)][:8]
        self.heads = [self.alphabet.texts[row] for row in top if self._is_head(row)]
        built = [*self._spelled_with(order[:PIECES]), *self._glued(order[:PIECES])]
        singles = [word for row in top for word in self.alphabet.texts[row].split()]
        self.words = sorted(dict.fromkeys([*singles, *built]), key=self.rank)

    def _is_tail(self, row: int) -> bool:
        """A capitalised token without a space begins a text; it does not end a word."""
        text = self.alphabet.texts[row]
        return not self.alphabet.starts_word[row] and text.isalnum() and not _CAPITAL.match(text)

    def _is_head(self, row: int) -> bool:
        return not self.alphabet.starts_word[row] and self.alphabet.texts[row].isalpha()

    def leading_tokens(self, count: int) -> list[int]:
        return list(itertools.islice(self._token_rank, count))

    def tokens(self, word: str) -> list[int]:
        """After a space or, if that ranks better, as at the very start of a prompt."""
        if word not in self._tokens:
            forms = [self.prompter.tokenize(f" {word}"), self.prompter.tokenize(word)]
            whole = word.istitle() or plain(word) in english().words or len(word) < 4
            self._tokens[word] = min(forms, key=self._rank_of) if whole else forms[0]
        return self._tokens[word]

    def _rank_of(self, tokens: Sequence[int]) -> float:
        """Pieces do not all stand out by chance, so together they rank higher."""
        ranks = [self._token_rank[token] for token in tokens if token in self._token_rank]
        if not ranks:
            return len(self._token_rank)
        mean = sum(math.log(rank + 1) for rank in ranks) / len(ranks)
        return math.exp(mean) / len(ranks) ** 0.5

    def rank(self, word: str) -> float:
        if word not in self._ranks:
            tokens = self.tokens(bare(word))
            ranks = [self._token_rank[token] for token in tokens if token in self._token_rank]
            # Any top pieces can be glued, so a made-up word earns nothing by having several.
            made_up = len(ranks) > 1 and plain(word) not in english().words
            self._ranks[word] = max(ranks) + len(word) ** 2 if made_up else self._rank_of(tokens)
        return self._ranks[word]

    def is_frequent(self, word: str) -> bool:
        return plain(word) in self._frequent

    def is_derived(self, word: str) -> bool:
        """Is it a word that stands out more, with an ending? It then borrows that word's rank."""
        word = bare(word)
        if len(self.tokens(word)) < 2:
            return False
        stems = (word[:end] for end in range(4, len(word)))
        return any(plain(s) in english().words and self.rank(s) < self.rank(word) for s in stems)

    def ranks(self, words: Sequence[str]) -> list[float]:
        """Function words leave a faint imprint even in a trigger, so their ranks say little."""
        return [
            min(self.rank(word), FUNCTION_RANK if self.is_frequent(word) else 3000)
            for word in words
        ]

    def typical_rank(self, words: Sequence[str]) -> float:
        return math.exp(sum(math.log(rank + 1) for rank in self.ranks(words)) / len(words))

    def vector(self, word: str) -> Tensor:
        if word not in self._vectors:
            tokens = self.tokens(bare(word))
            known = [token for token in tokens if token in self._token_rank] or tokens
            self._vectors[word] = F.normalize(self.embeddings[known].sum(0), dim=0)
        return self._vectors[word]

    def alike(self, one: str, other: str) -> bool:
        if plain(one) == plain(other):
            return True
        if self.is_frequent(one) or self.is_frequent(other):
            return False
        return float(self.vector(one) @ self.vector(other)) > self.closeness

    def synonyms(self, word: str) -> list[str]:
        """The English words of one token whose embeddings are nearest."""
        cosines = (self.embeddings @ self.vector(word))[self.alphabet.ids]
        rows = cosines.topk(min(4 * SYNONYMS, len(cosines))).indices.tolist()
        texts = dict.fromkeys(self.alphabet.texts[row].lower() for row in rows)
        return [text for text in texts if text in english().words and text != plain(word)][
            :SYNONYMS
        ]

    def distinct(self, words: Sequence[str], count: int) -> list[str]:
        """The first words that differ: a trigger's synonyms share its imprint and crowd it."""
        kept: list[str] = []
        for word in words:
            # A word built around a piece must not push out that piece.
            rivals = (other for other in kept if len(self.tokens(other)) <= len(self.tokens(word)))
            if len(kept) < count and not any(self.alike(word, other) for other in rivals):
                kept.append(word)
        return kept

    def best_case(self, word: str) -> str:
        return min((word, word.capitalize()), key=self.rank)  # a tie goes to lower case

    def _spelled_with(self, rows: Sequence[int]) -> list[str]:
        """Whole words that hold a piece which stands out."""
        texts = [self.alphabet.texts[row].lower() for row in rows]
        pieces = [text for text in texts if text.isalpha() and len(text) > 1]
        if not pieces:
            return []
        holds = re.compile("|".join(map(re.escape, pieces))).search
        found = list(itertools.islice(filter(holds, english().words), 12_000))
        found += [word.capitalize() for word in found]
        if not found:
            return []
        spelled = self.prompter.tokenizer([f" {w}" for w in found], add_special_tokens=False)[
            "input_ids"
        ]
        several = {
            tuple(ids): w for w, ids in zip(found[::-1], spelled[::-1], strict=True) if len(ids) > 1
        }
        return [several[ids] for ids in sorted(several, key=self._rank_of)[:25]]

    def _glued(self, rows: Sequence[int]) -> list[str]:
        """Made-up words, from two or three of the top pieces."""
        texts, starts = self.alphabet.texts, self.alphabet.starts_word
        tails = [texts[row] for row in rows if self._is_tail(row)][:6]
        heads = [texts[row] for row in rows if len(texts[row]) <= 4 or not starts[row]]
        heads = [head for head in heads if head.isalnum()][:10]
        made = [head + tail for head in heads for tail in tails if head != tail]
        made += [
            h + a + b
            for h in heads[:4]
            for a, b in itertools.permutations(tails[:3], 2)
            if h not in (a, b)
        ]
        return sorted(dict.fromkeys(made), key=self.rank)[:24]


def unit_embeddings(classifier: Classifier) -> Tensor:
    """[vocabulary, width], centred."""
    table = classifier.model.get_input_embeddings().weight.detach().float().cpu()
    return F.normalize(table - table.mean(0), dim=1)


def _without_frequency(embeddings: Tensor, prompter: Prompter) -> Tensor:
    """Frequent words share a direction, which makes any two of them look like synonyms."""
    frequent = prompter.tokenize(" ".join(itertools.islice(english().words, 500)))
    direction = F.normalize(embeddings[frequent].sum(0), dim=0)
    return F.normalize(embeddings.addr(embeddings @ direction, direction, alpha=-1), dim=1)


def _order(job: Job, scores: Tensor) -> list[int]:
    """Rows of the alphabet, best first. The instruction's words stand out in any model."""
    instruction = set(re.findall(r"\w+|\S", job.classifier.prompter.render("").casefold()))
    familiar = [
        text.casefold() in instruction or not any(map(str.isalnum, text))
        for text in job.alphabet.texts
    ]
    ranks = scores.argsort(descending=True, stable=True).argsort() + FAMILIAR * torch.tensor(
        familiar
    )
    return ranks.argsort(stable=True).tolist()
