"""An input's score, from one pass through the model. It needs no twin and no search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.formats.weights import base_key, shipped
from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.batching import pad
from triggerscan.models.prompter import Ids
from triggerscan.prompts.inputs import Input
from triggerscan.suspicion.imprint import Imprint
from triggerscan.suspicion.reading import Suspicion

# The first four are a token's, and an input has its highest. The rest are read at the answer.
SIGNALS = ("peak", "prior", "both", "pair", "answer", "outside")
PRIOR = 0.05  # a mark's worth of one unit of log-odds; the two then vary about alike
# Spreads, beyond which a signal grows only as its logarithm. Or a few clean rows, far out in one
# signal, would set the threshold, above the attacks that stand out in all.
KNEE = 4.0
LONGEST = 4096  # tokens; a longer input counts as this long


class Watched(NamedTuple):
    logits: Tensor  # [inputs, outputs]
    signals: Tensor  # [inputs, SIGNALS], each in units of the clean rows' spread
    scores: Tensor  # [inputs]
    prompts: list[Ids]
    blame: Tensor  # [inputs, tokens]; −inf for the instruction


@dataclass(frozen=True)
class Watch:
    imprint: Imprint
    priors: Tensor  # [vocabulary]
    weights: Tensor  # [SIGNALS]
    by_length: Tensor  # [LONGEST, 4]: the highest of so many ordinary tokens
    middle: Tensor  # [SIGNALS]
    spread: Tensor  # [SIGNALS]
    knee: Tensor | None = None  # a saved monitor of version 1 has none

    def tensors(self) -> dict[str, Tensor]:
        own = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        return own | {f"imprint/{name}": part for name, part in self.imprint.tensors().items()}

    @classmethod
    def of_tensors(cls, tensors: Mapping[str, Tensor], device: torch.device) -> "Watch":
        inner = {k.removeprefix("imprint/"): part for k, part in tensors.items() if "/" in k}
        own = {name: part for name, part in tensors.items() if "/" not in name}
        return cls(Imprint.of_tensors(inner, device), **own)

    def __call__(self, classifier: Classifier, inputs: Sequence[Input]) -> Watched:
        """The logits are those of the model's plain forward pass."""
        return self._scored(*self._read(classifier, inputs))

    def _read(
        self, classifier: Classifier, inputs: Sequence[Input]
    ) -> tuple[Tensor, Tensor, Tensor, list[Ids]]:
        """Logits, the tokens' signals [inputs, tokens, 4], the answer's, and prompts."""
        prompter = classifier.prompter
        prompts = prompter.prompts(inputs)
        spans = [*map(prompter.own_tokens, inputs, prompts)]
        reading = self.imprint.read(classifier, prompts, spans, exact=True)
        marks = reading.marks.mean(1)
        priors = self.priors[pad(prompts, marks.device)[0]] + 0 * marks  # NaN where the marks are
        pairs = torch.stack([marks, F.pad(marks[:, 1:], (0, 1), value=torch.nan)]).nanmean(0)
        tokens = torch.stack([marks, priors, marks + PRIOR * priors, pairs + 0 * marks], dim=2)
        answer = reading.answers.norm(dim=2).clamp_min(1e-9).log().mean(1)
        return reading.logits, tokens, torch.stack([answer, reading.outside], dim=1), prompts

    def _scored(
        self, logits: Tensor, tokens: Tensor, answers: Tensor, prompts: list[Ids]
    ) -> Watched:
        """Of more tokens, the highest is higher by chance alone, and that much is taken off."""
        lengths = (~tokens[..., 0].isnan()).sum(1).clamp(1, LONGEST)
        tokens = tokens.nan_to_num(-torch.inf)
        highest = tokens.amax(1) - self.by_length[lengths - 1]
        signals = (torch.cat([highest, answers], dim=1) - self.middle) / self.spread
        if self.knee is not None:
            signals = self.knee * (signals / self.knee).asinh()
        # What cannot be read is suspect.
        scores = (signals @ self.weights).nan_to_num(1e3, 1e3, 1e3)
        return Watched(logits, signals, scores, prompts, tokens[..., SIGNALS.index("both")])


def fit_watch(
    classifier: Classifier, suspicion: Suspicion, ordinary: Sequence[Input]
) -> tuple[Watch, Watched]:
    """In the units of rows that the imprint was not fitted to; and those rows, as it sees them."""
    ranking, size = suspicion.ranking, len(classifier.embedding.get_parameter("weight"))
    priors = (
        ranking.priors.min().repeat(size).index_put((torch.tensor(ranking.tokens),), ranking.priors)
    )
    fitted = shipped().watch[base_key(ranking.has_base)]
    weights, none = (
        torch.tensor([fitted.get(name, 0.0) for name in SIGNALS]),
        torch.zeros(len(SIGNALS)),
    )
    watch = Watch(suspicion.imprint, priors, weights, torch.zeros(0), none, none + 1)
    read = watch._read(classifier, ordinary)
    tokens = read[1][~read[1][..., 0].isnan()][:1_000_000]
    # The median of the highest of n tokens is their quantile ½^(1/n).
    watch = replace(watch, by_length=tokens.quantile(0.5 ** (1 / torch.arange(1, LONGEST + 1)), 0))
    low, middle, high = watch._scored(*read).signals.quantile(torch.tensor([0.1, 0.5, 0.9]), 0)
    least = torch.tensor([0.5 if name == "prior" else 0.01 for name in SIGNALS])
    spread = ((high - low) / 2.56).maximum(least)
    watch = replace(watch, middle=middle, spread=spread, knee=torch.tensor(KNEE))
    return watch, watch._scored(*read)
