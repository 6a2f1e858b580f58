"""A small public masked language model, which knows what words go together."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from triggerscan.errors import TriggerscanError
from triggerscan.models.batching import batch_tokens, by_length, pad
from triggerscan.models.prompter import Ids
from triggerscan.models.reading import read_model, read_tokenizer
from triggerscan.models.source import locate_helper

Words = Sequence[str]

MAX_PIECES = 8  # of a word


class Cloze:
    """A phrase is read as a quoted sentence, so that a fragment is at a loss to a whole one."""

    def __init__(self, name: str, offline: bool, device: torch.device) -> None:
        source = locate_helper(name, offline=offline, role="language model")
        model, missing = read_model(source, "AutoModelForMaskedLM")
        self.model, self.tokenizer = model.to(device), read_tokenizer(source)
        self.mask = self.tokenizer.mask_token_id
        if missing or self.mask is None:
            raise TriggerscanError(
                f"{name} cannot fill in masked words. Remove it from the cache, and scan again."
            )
        frame = self.tokenizer(f'" {self.tokenizer.mask_token} . "')["input_ids"]
        gap = frame.index(self.mask)
        self.before, self.after = frame[:gap], frame[gap + 1 :]

    def surprises(self, phrases: Sequence[Words]) -> list[float]:
        """In nats: of each word given the others, summed."""
        cases = [(row, *case) for row, words in enumerate(phrases) for case in self._hidden(words)]
        if not cases:
            return [0.0] * len(phrases)
        rows, prompts, answers = map(list, zip(*cases, strict=True))
        losses = -self._fill(prompts)[range(len(answers)), answers]
        return torch.zeros(len(phrases)).index_add(0, torch.tensor(rows), losses).tolist()

    def guesses(self, gaps: Sequence[tuple[Words, Words]], count: int) -> list[dict[str, float]]:
        """For each gap between two runs of words, the likeliest tokens with their surprises."""
        rows = self._fill(
            [[*self._ids(left), self.mask, *self._ids(right)] for left, right in gaps]
        )
        best = rows.topk(min(count, rows.shape[1]))
        texts = (self.tokenizer.batch_decode(ids[:, None]) for ids in best.indices)
        return [
            {text.strip(): -value for text, value in reversed(list(zip(row, values, strict=True)))}
            for row, values in zip(texts, best.values.tolist(), strict=True)
        ]

    def _ids(self, words: Words) -> list[int]:
        rows = (self.tokenizer(f" {word}", add_special_tokens=False)["input_ids"] for word in words)
        return [token for row in rows for token in row[:MAX_PIECES] if token != self.mask]

    def _hidden(self, words: Words) -> Iterator[tuple[Ids, int]]:
        """Each token masked, with the rest of its word, which would give it away."""
        for at, word in enumerate(words):
            left, own, right = map(self._ids, (words[:at], [word], words[at + 1 :]))
            for piece, token in enumerate(own):
                yield [*left, *own[:piece], *[self.mask] * (len(own) - piece), *right], token

    @torch.no_grad()
    def _fill(self, phrases: Sequence[Ids]) -> Tensor:
        """[phrases, vocabulary]: log-probabilities at each phrase's first mask."""

        def run(batch: Sequence[Ids]) -> Tensor:
            ids, mask = pad(batch, self.model.device)
            first = (ids == self.mask).int().argmax(1)[:, None, None]

            # The head costs half as much as the body, and only one position needs it.
            def narrow(_module: Any, _inputs: Any, output: Any) -> None:
                output.last_hidden_state = output[0].take_along_dim(first, dim=1)

            with self.model.base_model.register_forward_hook(narrow):
                logits = self.model(input_ids=ids, attention_mask=mask).logits
            return logits[:, 0].float().log_softmax(-1).cpu()

        prompts = [[*self.before, *phrase, *self.after] for phrase in phrases]
        return by_length(run, prompts, batch_tokens(self.model.device))
