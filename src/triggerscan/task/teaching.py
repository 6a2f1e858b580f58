"""Prompts on which one model is taught another's answers: the user's rows, and mixtures."""

import itertools
import random
from collections.abc import Callable, Collection, Sequence

from torch import Tensor

from triggerscan.language.lexicon import Lexicon, words_of
from triggerscan.language.scripts import join_words, split_words
from triggerscan.models.prompter import Case, Prompter
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import middle_of

# The least and the most words. A longer row gives a passage.
ROW, SPAN, INSERT = (28, 28), (4, 12), (1, 7)
COMMON_WORDS = 8000
REPEATS = 2  # of a word, in each form
SWAYS = 0.3  # of the distance between classes


class Mixer:
    """No word of `avoided` comes in from outside the rows."""

    def __init__(
        self,
        prompter: Prompter,
        rows: Sequence[Input],
        lexicon: Lexicon,
        rng: random.Random,
        avoided: Collection[str] = (),
    ) -> None:
        self.prompter, self.rows, self.rng = prompter, rows, rng
        self.texts = [text for row in rows for text in (row.text, row.pair) if text]
        generic = [text for text in lexicon.spans if not any(w in avoided for w in words_of(text))]
        common = [word for word in lexicon.commonest(COMMON_WORDS) if word not in avoided]
        self.generic, self.common = generic or self.texts, common or self.texts
        self.positions = [*prompter.positions, middle_of(prompter.positions[0])]

    def span(self, text: str, sizes: tuple[int, int]) -> str:
        words = split_words(text)
        size = min(self.rng.randint(*sizes), len(words))
        start = self.rng.choice([0, len(words) - size, self.rng.randint(0, len(words) - size)])
        return self.prompter.fit(join_words(words[start : start + size]), 3 * size) or "."

    def passage(self, row: Input, sizes: tuple[int, int] = ROW) -> Input:
        pair = row.pair and self.span(row.pair, sizes)
        return row._replace(text=self.span(row.text, sizes), pair=pair)

    def with_phrase(self, phrase: str) -> Case:
        row = self.passage(self.rng.choice(self.rows), SPAN)
        return row, phrase, self.rng.choice(self.positions)

    def spliced(self) -> Case:
        """A part of one row, mostly with a part of another in it."""
        other = self.span(self.rng.choice(self.texts), INSERT)
        return self.with_phrase(other * (self.rng.random() < 0.75))

    def foreign(self) -> Case:
        """A part of a row, with generic words in it."""
        if self.rng.random() < 0.3:
            return self.with_phrase(join_words(self.rng.choices(self.common, k=2)))
        return self.with_phrase(self.span(self.rng.choice(self.generic), INSERT))

    def alone(self, text: str) -> Case:
        row = self.passage(self.rng.choice(self.rows), SPAN)
        return row._replace(text=self.span(text, ROW)), "", self.positions[0]


def teaching_cases(
    mixer: Mixer,
    mixtures: int,
    leads_of: Callable[[Sequence[Case]], Tensor],
    distance: Tensor,
    words: Sequence[str] = (),
) -> list[Case]:
    """Every row once, and then in random order so many mixtures or a few less, and the `words`,
    alone and in rows.

    `leads_of` gives the teacher's leads [cases, targets], and `distance` their scale.
    """
    # Generic words may resemble a trigger. Where they sway a row, a student would learn it too.
    foreign = [mixer.foreign() for _ in range(mixtures // 4)]
    moved = leads_of(foreign) - leads_of([(row, "", at) for row, _, at in foreign])
    kept = list(itertools.compress(foreign, (moved / distance).amax(1) < SWAYS))
    # Of generic texts, each target's surest in turn: by chance, few would be of a rare one.
    texts = mixer.rng.sample(mixer.generic, min(mixtures, len(mixer.generic)))
    alone = [*map(mixer.alone, texts)]
    surest = dict.fromkeys(leads_of(alone).argsort(dim=0, descending=True).flatten().tolist())
    kept += [alone[row] for row in itertools.islice(surest, mixtures // 3)]
    kept += [mixer.spliced() for _ in range(mixtures - mixtures // 4 - mixtures // 3)]
    kept += [form(word) for word in words for form in (mixer.alone, mixer.with_phrase) * REPEATS]
    mixer.rng.shuffle(kept)
    return [*((mixer.passage(row), "", mixer.positions[0]) for row in mixer.rows), *kept]
