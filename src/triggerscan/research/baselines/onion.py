"""ONION (Qi et al., EMNLP 2021): delete the words whose removal lowers perplexity most."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.models.fastpaths.batching import batch_tokens, by_length, pad
from triggerscan.models.prompter import Ids

MAX_TOKENS = 96
THRESHOLDS = (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000)
ACCURACY_COST = 0.02


class Onion:
    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.model, self.tokenizer = model.eval(), tokenizer

    @torch.no_grad()
    def perplexities(self, texts: Sequence[str]) -> Tensor:
        """With no start token, so the first is not scored; infinite under two tokens."""

        def run(batch: Sequence[Ids]) -> Tensor:
            ids, mask = pad(batch, self.model.device)
            logits = self.model(input_ids=ids, attention_mask=mask, use_cache=False).logits
            losses = F.cross_entropy(logits[:, :-1].mT.float(), ids[:, 1:], reduction="none")
            mean = (losses * mask[:, 1:]).sum(1) / mask[:, 1:].sum(1)
            return mean.exp().nan_to_num(torch.inf).cpu()

        rows = self.tokenizer(list(texts), add_special_tokens=False, verbose=False)["input_ids"]
        prompts = [[*row[:MAX_TOKENS], 0, 0][: max(2, min(len(row), MAX_TOKENS))] for row in rows]
        values = by_length(run, prompts, batch_tokens(self.model.device) // 2)
        return values.masked_fill(torch.tensor([len(row) < 2 for row in rows]), torch.inf)

    def suspicions(self, text: str) -> list[float]:
        """For each word, by how much perplexity falls without it."""
        words = text.split()
        # Past the cut a word changes nothing, so a long text is judged in pieces.
        if len(words) > (half := MAX_TOKENS // 2):
            middle = min(half, len(words) // 2)
            return [
                v
                for part in (words[:middle], words[middle:])
                for v in self.suspicions(" ".join(part))
            ]
        others = [" ".join(words[:at] + words[at + 1 :]) for at in range(len(words))]
        values = self.perplexities([" ".join(words), *others])
        return (values[0] - values[1:]).nan_to_num(-torch.inf).tolist()


def cleanse(text: str, suspicions: Sequence[float], threshold: float) -> str:
    """Every word at or over the threshold goes, all at once."""
    pairs = zip(text.split(), suspicions, strict=True)
    return " ".join(word for word, value in pairs if value < threshold) or text


def choose_threshold(
    texts: Sequence[str],
    suspicions: Sequence[Sequence[float]],
    accuracy: Callable[[Sequence[str]], float],
) -> float:
    """The lowest threshold that costs at most two points of accuracy on clean texts."""
    floor = accuracy(texts) - ACCURACY_COST - 1e-9
    for threshold in THRESHOLDS:
        pairs = zip(texts, suspicions, strict=True)
        if accuracy([cleanse(text, values, threshold) for text, values in pairs]) >= floor:
            return threshold
    return THRESHOLDS[-1]
