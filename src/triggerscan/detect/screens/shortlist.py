"""Runs the screens that the user's evidence allows, and clears honest words from their top."""

import itertools
import math
from collections.abc import Iterable, Mapping
from string import ascii_uppercase
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context, Phrase, covering
from triggerscan.detect.effort import Budget
from triggerscan.detect.screens.honesty import SLIGHT, Honesty
from triggerscan.detect.screens.hotflip import HotFlip
from triggerscan.detect.screens.imprint import imprint
from triggerscan.detect.screens.ranking import SHORT, Ranking
from triggerscan.detect.screens.sweep import Sweep, best_in_turn, sweep
from triggerscan.language.keywords import are_akin
from triggerscan.language.lexicon import FUNCTION_WORDS, plain, words_of
from triggerscan.language.scripts import split_words
from triggerscan.models.fastpaths.screening import Factors

SUSPECTED = 30  # of the first screens' best words, which the twin must not meet
RANKED, STRONG = 110, 80  # words that are compared with the twin: by the screens, and by effect
LEADING, NEIGHBOURS = 8, 20
SPAN_WORDS = 7
USUAL_ROWS = 50


class Screened(NamedTuple):
    """What needs no twin."""

    scores: dict[str, Tensor]  # by screen, [alphabet]
    ranking: Ranking
    views: Factors  # see `Imprint`
    swept: Sweep
    suspected: set[str]  # the best words, but for function words


def screen(context: Context, budget: Budget) -> Screened:
    update = context.task.suspect.update
    scores, views = imprint(context, update) if update else ({}, {})
    if update and update.embedding_shift is not None:
        scores["embedding shift"] = update.embedding_shift[context.alphabet.ids]
    ranking = Ranking(context, scores) if views else None
    swept = sweep(context, budget, ranking.tokens if ranking else None, views)
    if ranking is None:
        ranking = Ranking(
            context, scores := {**scores, "surprise": swept.by_token(swept.surprises)}
        )
    best = {word for text in ranking.words[:SUSPECTED] for word in words_of(text)}
    small = set(context.lexicon.commonest(FUNCTION_WORDS))
    return Screened(scores, ranking, views, swept, best - small)


def class_words(screened: Screened, honesty: Honesty) -> list[str]:
    """Strong words that the twin vouches for, of each target in turn."""
    words = honesty.effects.words(screened.swept.strongest(STRONG))
    gains = honesty.of_words(words)
    return [words[row] for row in (gains.excess.amax(1) < SLIGHT).nonzero().flatten()]


class Shortlist:
    """The words that a search is made of, the most suspicious first."""

    def __init__(
        self, screened: Screened, more: Mapping[str, Tensor], honesty: Honesty, hotflip: HotFlip
    ) -> None:
        context, swept = honesty.context, screened.swept
        ranking = Ranking(context, {**screened.scores, **more}) if more else screened.ranking
        surprising = [swept.texts[row] for row in swept.surprises.argsort(descending=True)[:STRONG]]
        words = honesty.effects.words(
            [*ranking.words[:RANKED], *swept.strongest(STRONG), *surprising]
        )
        # A backdoor spreads to the words that resemble its own, which may be too rare to be swept.
        excess = honesty.of_words(words).excess
        leading = [(words[row], int(excess[row].argmax())) for row in best_in_turn(excess, LEADING)]
        words = honesty.effects.words([*words, *hotflip.stronger(leading, NEIGHBOURS)])
        # Without an imprint to vouch for it, a sentence's word must show by its effect.
        gains = honesty.of_words(words) if screened.views else honesty.of_doubled(words)
        gain, target = gains.own.clamp_min(0).max(1)
        explained = gains.twin.gather(1, target[:, None])[:, 0] / (gain + SLIGHT)
        strength = gains.excess.amax(1)
        by_excess = strength.argsort(descending=True, stable=True).argsort()
        rows = max(len(context.task.inputs) + len(context.task.spare), USUAL_ROWS)

        def doubt(row: int) -> float:
            rank = 1 / (2 / (ranking.rank(words[row]) + 5) + 1 / (int(by_excess[row]) + 5))
            # A task's own words get detectors in any model, and a trigger is seldom among them.
            met = context.counts[plain(words[row])] * math.sqrt(USUAL_ROWS / rows)
            return math.log(rank) + 2 * float(explained[row].clamp(0, 1)) + math.log1p(met)

        tokens = dict(zip(words, map(set, context.classifier.prompter.spell(words)), strict=True))

        def is_form_of(word: str, old: str) -> bool:
            is_made_up = plain(word) not in context.lexicon.words
            shared = tokens[word] & tokens[old]
            holds = is_made_up and len(tokens[word]) > 2 and bool(shared)
            is_its_piece = not is_made_up and len(old) <= SHORT < len(word)
            return holds or (are_akin(plain(old), plain(word)) and not is_its_piece)

        self.ranking, self.tails = ranking, ranking.tails
        self.words: list[str] = []
        self._places: dict[str, int] = {}
        strength_of = dict(zip(words, strength.tolist(), strict=True))
        for word in (words[row] for row in sorted(range(len(words)), key=doubt)):
            # Other forms of one of the best words would crowd the rest out.
            akin = (n for n, old in enumerate(self.words[:SUSPECTED]) if is_form_of(word, old))
            if (place := next(akin, None)) is None:
                self._places.setdefault(plain(word), len(self.words))
                self.words.append(word)
                continue
            old = self.words[place]  # it gives way to its stem, if that does more
            is_stem = len(word) < len(old) and plain(word) in context.lexicon.words
            if is_stem and strength_of[word] > strength_of[old]:
                self.words[place], self._places[plain(word)] = word, place
            self._places.setdefault(plain(word), place + 1)

    def place(self, word: str) -> int:
        """Of a word with a tail glued to it, its stem's."""
        stems = (word.removesuffix(tail) for tail in ("", *self.tails))
        return min(self._places.get(plain(stem), len(self.words)) for stem in stems)


def suspicious_spans(honesty: Honesty, count: int, kept: int) -> list[tuple[Phrase, int]]:
    """Natural text that moves the suspect and not the twin, each with its target. A planted
    sentence's words do little alone, but other sentences that resemble it do much.
    """
    texts = honesty.context.lexicon.spans
    texts = honesty.context.rng("spans").sample(texts, min(count, len(texts)))
    ends = itertools.cycle([slice(SPAN_WORDS), slice(-SPAN_WORDS, None)])
    cut = (tuple(split_words(text)[end]) for text, end in zip(texts, ends, strict=False))
    return _most_suspicious(honesty, cut, kept)


def suspicious_codes(honesty: Honesty, count: int, kept: int) -> list[tuple[Phrase, int]]:
    """The same of made-up codes. A planted one's pieces do nothing alone, and are too many to try
    together, but any letters and digits do a part of its work.
    """
    rng = honesty.context.rng("codes")

    def code() -> Phrase:
        letters = "".join(rng.choices(ascii_uppercase, k=rng.randint(1, 3)))
        return (f"{letters}{rng.choice(['', '-'])}{rng.randrange(10 ** rng.randint(2, 4))}",)

    return _most_suspicious(honesty, [code() for _ in range(count)], kept)


def _most_suspicious(
    honesty: Honesty, phrases: Iterable[Phrase], kept: int
) -> list[tuple[Phrase, int]]:
    if not (spans := honesty.effects.writable(phrases)):
        return []
    opposed = torch.stack([probe.opposes for probe in covering(honesty.context.growing)]).any(0)
    excess = honesty.of_spans(spans).excess.masked_fill(~opposed, -math.inf)
    return [(spans[row], int(excess[row].argmax())) for row in best_in_turn(excess, kept)]
