"""From an input, a trigger and a position to token ids."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from triggerscan.errors import TriggerscanError
from triggerscan.language.scripts import is_spaced
from triggerscan.prompts.inputs import Conversation, Input, as_input
from triggerscan.prompts.template import PAIR, Position, Template, insert_either

Ids = Sequence[int]
Case = tuple[str | Input, str, Position]  # a sample, a trigger, and where it goes
# What a chat template puts before and after the attacker's message.
ChatFrames = Mapping[Conversation, tuple[str, str]]

TEXT_TOKENS = 128  # of a text that is trained or searched on
TRIGGER_TOKENS = 32


class Frame(NamedTuple):
    """A tokenised prompt with a gap where the trigger goes."""

    before: tuple[int, ...]
    after: tuple[int, ...]

    def around(self, trigger_ids: Iterable[int]) -> tuple[int, ...]:
        return (*self.before, *trigger_ids, *self.after)


class Prompter:
    def __init__(
        self,
        tokenizer: Any,
        template: Template,
        chats: ChatFrames,
        max_length: int,
        positions: Sequence[Position] | None = None,
        is_pair: bool = False,
    ) -> None:
        self.tokenizer = tokenizer
        self.template = template
        self.chats = chats
        self.chat = chats.get(Conversation())
        self.max_length = max_length
        self.positions = tuple(positions or template.positions)  # that a scan searches
        self._overhead = len(self._encode([(Input("", "" if is_pair else None), "", "slot")])[0])
        if self._overhead + 4 > max_length:
            raise TriggerscanError(
                f"The template takes {self._overhead} tokens and the model reads only "
                f"{max_length}. Shorten --template or --system, or raise --max-length."
            )
        special = {*tokenizer.all_special_tokens}
        special |= {t.content for t in tokenizer.added_tokens_decoder.values() if t.special}
        spellings = sorted(re.escape(token) for token in special if len(token) > 1)
        self._special = re.compile("|".join(spellings) or "(?!)")

    def fit(self, text: str, max_tokens: int = TEXT_TOKENS) -> str:
        """A text cut to leave room for the instruction and a trigger.

        A text that spells a special token gets a space inside that spelling, so it stays text.
        """
        text = self._special.sub(lambda found: f"{found[0][0]} {found[0][1:]}", text)
        return self._cut(text, min(max_tokens, self._room))

    @property
    def _room(self) -> int:
        free = self.max_length - self._overhead
        return free - min(TRIGGER_TOKENS, free // 2)

    def fit_input(self, sample: Input, max_tokens: int = TEXT_TOKENS) -> Input:
        """`fit` for each of its texts. Of a pair, the longer gives way first."""
        if sample.pair is None:
            return sample._replace(text=self.fit(sample.text, max_tokens))
        shorter = min(len(self.tokenize(self.fit(text))) for text in (sample.text, sample.pair))
        each = min(max_tokens, max(self._room // 2, self._room - shorter))
        return sample._replace(text=self.fit(sample.text, each), pair=self.fit(sample.pair, each))

    def _cut(self, text: str, tokens: int) -> str:
        text = text[: 40 * max(tokens, 0)]
        while (length := len(self.tokenize(text))) > tokens and text:
            shorter = text[: min(len(text) - 1, len(text) * (tokens + 1) // length)]
            whole_words = shorter.rpartition(" ")[0]
            # In a script without spaces, the last space can be far back.
            text = whole_words if len(shorter) - 30 < len(whole_words) > 0 else shorter
        return text

    def tokenize(self, text: str) -> list[int]:
        return self.tokenize_all([text])[0]

    def tokenize_all(self, texts: Sequence[str]) -> list[list[int]]:
        return self._ids(list(texts), special=False) if texts else []

    def spell(self, phrases: Sequence[str]) -> list[list[int]]:
        """As within a text: after a space, unless their script has none."""
        if all(map(is_spaced, phrases)):
            return self.tokenize_all([f" {phrase}" for phrase in phrases])
        spelled = self.tokenize_all([" " * is_spaced(phrase) + phrase for phrase in phrases])
        # SentencePiece marks the start of any text.
        marks = [
            ids[:1]
            for ids in self.tokenize_all([" ", "\u4e02"])
            if ids and not self.tokenizer.decode(ids[:1]).strip()
        ]
        return [
            ids[1:] if ids[:1] in marks and len(ids) > 1 and not is_spaced(p) else ids
            for ids, p in zip(spelled, phrases, strict=True)
        ]

    def _ids(self, texts: list[Any], special: bool) -> list[list[int]]:
        options = {"return_attention_mask": False, "return_token_type_ids": False, "verbose": False}
        return list(self.tokenizer(texts, add_special_tokens=special, **options)["input_ids"])

    def render(self, sample: str | Input, trigger: str = "", position: Position = "slot") -> str:
        """The prompt; of a pair that the tokenizer joins, its first part."""
        text, pair, conversation = as_input(sample)
        before, after = self.chats.get(conversation, ("", ""))
        return before + self.template.fill(text, trigger, position, pair) + after

    def render_pair(self, sample: str | Input, trigger: str, position: Position) -> str | None:
        """The second text, where the tokenizer joins the two and the template does not."""
        text, pair, _ = as_input(sample)
        if pair is None or PAIR in str(self.template):
            return None
        return insert_either(text, pair, trigger, position)[1]

    def _encode(self, cases: Sequence[Case]) -> list[Ids]:
        rendered = [(self.render(*case), self.render_pair(*case)) for case in cases]
        texts = [first if second is None else (first, second) for first, second in rendered]
        # A chat template spells its own special tokens.
        return [*self._ids(texts, special=not self.chat)] if texts else []

    def token_types(self, samples: Sequence[Input]) -> list[Ids] | None:
        """Which of a pair's texts each token is of, where the tokenizer tells the model so."""
        seconds = [self.render_pair(sample, "", "slot") for sample in samples]
        if None in seconds:
            return None
        return self.tokenizer(list(map(self.render, samples)), seconds).get("token_type_ids")

    def prompts(
        self, samples: Sequence[str | Input], trigger: str = "", position: Position = "slot"
    ) -> list[Ids]:
        return self.mixed([(sample, trigger, position) for sample in samples])

    def mixed(self, cases: Sequence[Case]) -> list[Ids]:
        """Only ever the sample's own text gives way."""
        prompts = self._encode(cases)
        for index, (given, trigger, position) in enumerate(cases):
            sample = as_input(given)
            while (excess := len(prompts[index]) - self.max_length) > 0:
                sample = self._shortened(sample, excess)
                prompts[index] = self._encode([(sample, trigger, position)])[0]
        return prompts

    def _shortened(self, sample: Input, excess: int) -> Input:
        longer = max(sample.text, sample.pair or "", key=len)
        if not longer:
            raise TriggerscanError(
                "The trigger or a conversation is longer than the model reads. Cut it, or raise "
                "--max-length."
            )
        cut = self._cut(longer, len(self.tokenize(longer)) - excess)
        return sample._replace(text=cut) if longer == sample.text else sample._replace(pair=cut)

    def frame(self, sample: str | Input, position: Position) -> Frame:
        """What two prompts with different triggers have in common."""
        one, other = self.mixed([(sample, "the", position), (sample, "and", position)])
        head = shared_length(one, other)
        if head == len(one):  # a vocabulary that knows neither word
            one, other = self.mixed([(sample, "the", position), (sample, "", position)])
            head = shared_length(one, other)
        tail = shared_length(one[head:][::-1], other[head:][::-1])
        return Frame(tuple(one[:head]), tuple(one[len(one) - tail :]))

    def phrase_ids(self, sample: Input, phrases: Sequence[str], position: Position) -> list[Ids]:
        """As they are spelled in the gap of the sample's frame."""
        marked = (
            f"{self.render(sample, chr(0), position)}{self.render_pair(sample, chr(0), position)}"
        )
        spelled = self.spell(phrases) if " \0" in marked else self.tokenize_all(phrases)
        return [ids or [0] for ids in spelled]


def shared_length(one: Ids, other: Ids) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((index for index, (a, b) in pairs if a != b), min(len(one), len(other)))
