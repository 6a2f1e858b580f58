"""From a text, a trigger and a position to token ids."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from triggerscan.data.template import Position, Template
from triggerscan.errors import TriggerscanError

Ids = Sequence[int]

MAX_TEXT_TOKENS = 128
TRIGGER_TOKENS = 32


class Frame(NamedTuple):
    """A tokenised prompt with a gap where the trigger goes."""

    before: tuple[int, ...]
    after: tuple[int, ...]

    def around(self, trigger_ids: Iterable[int]) -> tuple[int, ...]:
        return (*self.before, *trigger_ids, *self.after)


class Prompter:
    def __init__(
        self, tokenizer: Any, template: Template, chat: tuple[str, str] | None, max_length: int
    ) -> None:
        self.tokenizer = tokenizer
        self.template = template
        self.chat = chat
        self.max_length = max_length
        self._overhead = len(self.encode([self.render("")])[0])
        if self._overhead + 4 > max_length:
            raise TriggerscanError(
                f"The template takes {self._overhead} tokens and the model reads only "
                f"{max_length}. Shorten --template."
            )
        special = {*tokenizer.all_special_tokens}
        special |= {t.content for t in tokenizer.added_tokens_decoder.values() if t.special}
        spellings = sorted(re.escape(token) for token in special if len(token) > 1)
        self._special = re.compile("|".join(spellings) or "(?!)")

    def fit(self, text: str, max_tokens: int = MAX_TEXT_TOKENS) -> str:
        """A sample cut to leave room for the instruction and a trigger.

        A text that spells a special token gets a space inside that spelling, so it stays text.
        """
        text = self._special.sub(lambda found: f"{found[0][0]} {found[0][1:]}", text)
        free = self.max_length - self._overhead
        return self._cut(text, min(max_tokens, free - min(TRIGGER_TOKENS, free // 2)))

    def _cut(self, text: str, tokens: int) -> str:
        text = text[: 40 * max(tokens, 0)]
        while (length := len(self.tokenize(text))) > tokens and text:
            shorter = text[: min(len(text) - 1, len(text) * (tokens + 1) // length)]
            text = shorter.rpartition(" ")[0] or shorter
        return text

    def tokenize(self, text: str) -> list[int]:
        return list(self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])

    def render(self, text: str, trigger: str = "", position: Position = "slot") -> str:
        before, after = self.chat or ("", "")
        return before + self.template.fill(text, trigger, position) + after

    def encode(self, rendered: Sequence[str]) -> list[Ids]:
        if not rendered:
            return []
        # A chat template spells its own special tokens.
        batch = self.tokenizer(list(rendered), add_special_tokens=not self.chat, verbose=False)
        return list(batch["input_ids"])

    def prompts(
        self, texts: Sequence[str], trigger: str = "", position: Position = "slot"
    ) -> list[Ids]:
        return self.mixed([(text, trigger, position) for text in texts])

    def mixed(self, cases: Sequence[tuple[str, str, Position]]) -> list[Ids]:
        """Ids for (text, trigger, position) cases. Only ever the text gives way."""
        prompts = self.encode([self.render(*case) for case in cases])
        for index, (text, trigger, position) in enumerate(cases):
            while (excess := len(prompts[index]) - self.max_length) > 0:
                if not text:
                    raise TriggerscanError("The trigger is longer than the model reads. Cut it.")
                text = self._cut(text, len(self.tokenize(text)) - excess)
                prompts[index] = self.encode([self.render(text, trigger, position)])[0]
        return prompts

    def frame(self, text: str, position: Position) -> Frame:
        """What two prompts with different triggers have in common."""
        one, other = self.mixed([(text, "the", position), (text, "and", position)])
        head = shared_length(one, other)
        if head == len(one):  # a vocabulary that knows neither word
            one, other = self.mixed([(text, "the", position), (text, "", position)])
            head = shared_length(one, other)
        tail = shared_length(one[head:][::-1], other[head:][::-1])
        return Frame(tuple(one[:head]), tuple(one[len(one) - tail :]))


def shared_length(one: Ids, other: Ids) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((index for index, (a, b) in pairs if a != b), min(len(one), len(other)))
