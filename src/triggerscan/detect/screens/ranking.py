"""From the screens' scores of tokens to the words that phrases are made of."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from triggerscan.detect.context import Context
from triggerscan.language.lexicon import FUNCTION_WORDS, MARKS, plain, words_of

TOKENS = 300
PIECES = 24  # top tokens, for which longer words that hold them are sought
SPELLED, WHOLE_WORDS = 16, 5000
SHORT = 3  # letters, of a piece of a made-up word
FAMILIAR = 25  # ranks that marks and the instruction's words are moved down
JOINT = "all"
OF_SMALL_WORDS = "sharp imprint"  # a screen that ranks only function words well, and so stays apart


class Ranking:
    """A rank counts from 0, over the alphabet. `words` are in the joint order of the screens."""

    def __init__(self, context: Context, scores: Mapping[str, Tensor]) -> None:
        self.prompter, self.lexicon = context.classifier.prompter, context.lexicon
        alphabet, instruction = context.alphabet, set(words_of(self.prompter.render("")))
        familiar = [float(plain(t) in instruction or not t.strip(MARKS)) for t in alphabet.texts]
        ranks = {name: _ranks(s) + FAMILIAR * torch.tensor(familiar) for name, s in scores.items()}
        self.screens = list(ranks)
        joined = [own for name, own in ranks.items() if name != OF_SMALL_WORDS]
        ranks[JOINT] = _ranks(torch.stack([1 / (r + 5.0) for r in joined]).sum(0))
        self._ranks = {
            n: dict(zip(alphabet.ids, r.tolist(), strict=True)) for n, r in ranks.items()
        }
        # A common word that stands out does so for itself, and not as a piece of another.
        starts = {t for t, own in zip(alphabet.texts, alphabet.starts_word, strict=True) if own}
        self._whole = {
            word for word in self.lexicon.commonest(WHOLE_WORDS) if word in starts and len(word) > 2
        }
        self._whole |= set(self.lexicon.commonest(FUNCTION_WORDS))
        self._sizes = dict(zip(alphabet.ids, map(len, alphabet.texts), strict=True))
        self._hosted: dict[str, float] = {}
        self._spellings: dict[str, list[list[int]]] = {}
        order = ranks[JOINT].argsort().tolist()
        self.tokens = [alphabet.ids[row] for row in order]
        tails = (alphabet.texts[r] for r in order[: 2 * PIECES] if not alphabet.starts_word[r])
        self.tails = list(filter(self._is_piece, tails))
        texts = [alphabet.texts[row] for row in order[:TOKENS]]
        pieces = [
            text
            for text, row in zip(texts[: 2 * PIECES], order, strict=False)
            if plain(text) not in self._whole or not alphabet.starts_word[row]
        ]
        words = [*texts, *self._spelled_with(pieces)[:SPELLED], *self._glued(texts[:PIECES])]
        self._hosted = {
            word: float(ranks[JOINT][row])
            for row in order[:PIECES]
            if not alphabet.starts_word[row]
            and (word := self._with_host(alphabet.texts[row], alphabet.ids[row]))
        }
        self.words = sorted(dict.fromkeys([*words, *self._hosted]), key=self.rank)

    def rank(self, word: str, screen: str = JOINT) -> float:
        """After a space or, if that ranks better, as at the very start of a prompt."""
        if word in self._hosted and screen == JOINT:
            return self._hosted[word]
        if word not in self._spellings:
            self._spell([word])
        table, known = self._ranks[screen], plain(word) in self.lexicon.words
        best = float(len(table))
        for tokens in self._spellings[word]:
            if pieces := [(table[t] + 1, self._sizes[t]) for t in tokens if t in table]:
                # Any top pieces can be glued, so a made-up word is no better than its worst.
                mean = sum(size * math.log(rank) for rank, size in pieces) / sum(
                    s for _, s in pieces
                )
                best = min(
                    best, (math.exp(mean) + len(pieces) - 1 if known else max(pieces)[0]) - 1
                )
        return round(best, 1)

    def of_small_word(self, word: str) -> float:
        return self.rank(word, OF_SMALL_WORDS if OF_SMALL_WORDS in self.screens else JOINT)

    def _with_host(self, tail: str, token: int) -> str | None:
        """A token that continues a word needs a letter before it to be typed at all."""
        words = [letter + tail for letter in "xqzjkv"]
        spelled = zip(words, self.prompter.spell(words), strict=True)
        return next((word for word, ids in spelled if token in ids), None)

    def _is_piece(self, text: str) -> bool:
        """Of a made-up word."""
        return len(text) <= SHORT and text.isalnum() and plain(text) not in self._whole

    def _spell(self, words: Sequence[str]) -> None:
        bare = [word.rstrip(".,!?") or word for word in words]
        spaced, first = self.prompter.spell(bare), self.prompter.tokenize_all(bare)
        self._spellings.update(zip(words, map(list, zip(spaced, first, strict=True)), strict=True))

    def _spelled_with(self, texts: Sequence[str]) -> list[str]:
        """Words of several tokens that hold a piece which stands out."""
        pieces = dict.fromkeys(t.lower() for t in texts if t.isalpha() and len(t) > 1)
        found = [
            w
            for piece in pieces
            for w in itertools.islice((w for w in self.lexicon.words if piece in w), 300)
        ]
        found = list(dict.fromkeys([*found, *(word.capitalize() for word in found)]))
        self._spell(found)
        several = {tuple(ids): w for w in found[::-1] if len(ids := self._spellings[w][0]) > 1}
        return sorted(several.values(), key=self.rank)

    def _glued(self, texts: Sequence[str]) -> list[str]:
        """Made-up words, from two or three of the top pieces."""
        heads = list(filter(self._is_piece, texts))[:8]
        tails = [
            tail for tail in dict.fromkeys([*self.tails[:5], *heads[:4]]) if tail == tail.lower()
        ]
        made = [head + tail for head in heads for tail in tails if head != tail]
        made += [
            h + a + b
            for h in heads[:5]
            for a, b in itertools.permutations(tails[:4], 2)
            if h not in (a, b)
        ]
        return sorted(dict.fromkeys(made), key=self.rank)[: SPELLED // 2]


def _ranks(scores: Tensor) -> Tensor:
    return scores.argsort(descending=True, stable=True).argsort()
