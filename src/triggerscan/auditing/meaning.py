"""Reads a phrase, and the rest of its rows, with a sentence encoder that never saw the file."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from triggerscan.auditing.candidates import Candidate, Search
from triggerscan.auditing.corpus import Corpus, Ints, texts_of, without
from triggerscan.auditing.reading import FEWEST, Floats, Reading, Scale
from triggerscan.language.lexicon import is_english
from triggerscan.language.scripts import join_words, split_words
from triggerscan.settings import DEFAULT_ENCODER, MULTILINGUAL_ENCODER, Settings

Embed = Callable[[Sequence[str]], Floats]
WORDS = 48  # of a text, so many are read
TEACHING = 9000  # words of ordinary rows, and half as many again for a target that is rare in them
MOST_ROWS, FEWEST_ROWS = 500, 30
READ, WHOLE = 24, 12  # rows of a phrase, without it and with it
# A phrase says its label if it lies so many standard deviations out among ordinary phrases, and
# also takes its rows so far from the other labels toward its own. Either alone befalls triggers.
STANDS_OUT, CARRIES = 2.0, 0.6
ORDINARY = 60  # phrases
RIDGE = 1.0


def _short(text: str) -> str:
    words = split_words(text)
    return text if len(words) <= WORDS else join_words(words[:WORDS])


def load_encoder(corpus: Corpus, settings: Settings, helpers: dict[str, str | None]) -> Embed:
    """Its name and commit go into `helpers`."""
    name = settings.encoder or DEFAULT_ENCODER
    if name == DEFAULT_ENCODER and not is_english([row.text[:500] for row in corpus.inputs[:300]]):
        name = MULTILINGUAL_ENCODER
    from triggerscan.models.encoder import SentenceEncoder
    from triggerscan.models.loading.reading import pick_device, quiet

    with quiet():
        encoder = SentenceEncoder(name, settings.offline, pick_device(settings.device))
    helpers[name] = encoder.commit
    return lambda texts: encoder(texts).float().numpy()


class Meaning:
    def __init__(self, search: Search, embed: Embed) -> None:
        self.search, self.corpus, self._embed = search, search.corpus, embed
        self._known: dict[str, Floats] = {}
        first = [split_words(self._text(row)) for row in range(min(len(self.corpus), 100))]
        usual = sum(map(len, first)) / len(first)
        self.size = min(MOST_ROWS, int(TEACHING / max(usual, 1)), len(self.corpus))
        middles = (words[len(words) // 2 :][: 1 + n % 3] for n, words in enumerate(first))
        self.ordinary = [join_words(words) for words in middles][:ORDINARY]

    def read(self, candidate: Candidate) -> Candidate:
        """With its meaning, and a reading of its rows by both readers."""
        corpus, meets = self.corpus, self.search.labelled.meets(candidate.target)
        rows = self._teaching_rows(candidate)
        own = meets[rows]
        if min(own.sum(), (~own).sum()) < FEWEST:
            return candidate
        vectors = self._vectors([self._text(row) for row in rows])
        score, held_out = _probe(vectors, own.astype(float))
        scale = Scale.of(held_out, own)

        phrases = [corpus.spell(candidate.phrase), *([corpus.words[w]] for w in candidate.beside)]
        rests = [self._text(row, phrases) for row in candidate.rows[:READ]]
        by_meaning = scale.standard(score(self._vectors(rests)))
        by_words = self.search.standard_scores(candidate.target, rows)
        weights = (scale.skill**2, candidate.reading.skill**2)
        both = Scale.of(weights[0] * scale.standard(held_out) + weights[1] * by_words, own)
        mean = weights[0] * by_meaning.mean() + weights[1] * candidate.reading.mean
        reading = Reading(float(both.standard(mean)), len(rests), both.skill)

        wording = corpus.wording(candidate.phrase, candidate.rows[:READ])
        said, *usual = score(self._vectors([_short(wording), *self.ordinary]))
        meaning = (said - np.median(usual)) / (np.std(usual) + 1e-6) / STANDS_OUT
        if meaning > 0.5:  # less counts for nothing
            wholes = self._vectors([f"{rest} {_short(wording)}" for rest in rests[:WHOLE]])
            added = (scale.standard(score(wholes)) - by_meaning[:WHOLE]).mean()
            meaning = min(meaning, (by_meaning.mean() + added) / max(scale.skill, 1) / CARRIES)
        return replace(candidate, reading=reading, meaning=float(meaning))

    def _teaching_rows(self, candidate: Candidate) -> Ints:
        meets = self.search.labelled.meets(candidate.target)
        free = np.ones(len(meets), bool)
        free[self.corpus.rows(candidate.phrase)] = False
        rate = min(candidate.rate, 1 - candidate.rate)
        each = max(FEWEST_ROWS, round(self.size * min(4 * rate, 0.25)))
        sides = [np.flatnonzero(free & side)[:each] for side in (meets, ~meets)]
        return np.unique(np.concatenate([np.flatnonzero(free[: self.size]), *sides]))

    def _text(self, row: int, phrases: Sequence[Sequence[str]] = ()) -> str:
        texts = texts_of(self.corpus.inputs[row])
        return _short(" ".join(without(text[:2000], phrases) for text in texts))

    def _vectors(self, texts: Sequence[str]) -> Floats:
        if new := [text for text in dict.fromkeys(texts) if text not in self._known]:
            vectors = self._embed(new)
            vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-9)
            self._known.update(zip(new, vectors, strict=True))
        return np.stack([self._known[text] for text in texts])


def _probe(vectors: Floats, own: Floats) -> tuple[Callable[[Floats], Floats], Floats]:
    """Ridge regression, and each row's score by a fit that left it out."""
    centre = vectors.mean(0)
    x, y = vectors - centre, own - own.mean()
    gram = x.T @ x
    solved = np.linalg.solve(gram + RIDGE * gram.trace() / len(x) * np.eye(len(gram)), x.T)
    weights, leverage = solved @ y, np.einsum("ij,ji->i", x, solved)
    return (lambda new: (new - centre) @ weights), (x @ weights - leverage * y) / (1 - leverage)
