"""The one interface that searches, verdicts and defences see of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from triggerscan.models.batching import batch_tokens, by_length, pad
from triggerscan.models.packing import Pack
from triggerscan.models.patching import fused_activations, reduced_precision
from triggerscan.models.prompter import Frame, Ids, Prompter


class Readout(NamedTuple):
    logits: Tensor  # [batch, classes]; their softmax is the posterior
    states: Tensor | None = None  # [batch, layers, width]: φ, at the answer position


class Classifier(ABC):
    """A family implements `forward`. Speed-ups are optional, and tested on the model at hand."""

    def __init__(self, model: Any, prompter: Prompter, labels: Sequence[str]) -> None:
        self.model = model
        self.prompter = prompter
        self.labels = list(labels)
        self.device: torch.device = model.device
        self.batch_tokens = batch_tokens(self.device)
        self.pad_id: int = prompter.tokenizer.pad_token_id or 0

    @abstractmethod
    def forward(self, inputs: Tensor, mask: Tensor, states: bool = False) -> Readout:
        """The model's own forward pass, differentiable, on right-padded ids or embeddings."""

    @cached_property
    def blocks(self) -> nn.ModuleList:
        """The stack of layers that reads the prompt."""
        stacks = [part for part in self.model.modules() if isinstance(part, nn.ModuleList)]
        return stacks[0]

    def embed(self, ids: Tensor) -> Tensor:
        return self.model.get_input_embeddings()(ids.to(self.device))

    def run(self, prompts: Sequence[Ids], states: bool = False) -> Readout:
        """`forward` on one batch of prompts."""
        return self.forward(*pad(prompts, self.device, self.pad_id), states)

    @torch.no_grad()
    def logits(self, prompts: Sequence[Ids]) -> Tensor:
        """[prompts, classes] by the plain path, which is the only one that verification uses."""
        return by_length(lambda batch: self.run(batch).logits.cpu(), prompts, self.batch_tokens)

    @torch.no_grad()
    def features(self, prompts: Sequence[Ids]) -> tuple[Tensor, Tensor]:
        """Logits, and φ as [prompts, layers, width]; layer 0 is the input of the first block."""
        classes, width = len(self.labels), self.model.config.hidden_size
        rows = by_length(self.joined_features, prompts, self.batch_tokens)
        return rows[:, :classes], rows[:, classes:].unflatten(1, (-1, width))

    def joined_features(self, batch: Sequence[Ids]) -> Tensor:
        """`features` of one batch, as one row a prompt."""
        logits, states = self.run(batch, states=True)
        assert states is not None
        return torch.cat([logits, states.float().flatten(1)], dim=1).cpu()

    @torch.no_grad()
    def summaries(self, prompts: Sequence[Ids]) -> Tensor:
        """[prompts, classes + 2 × width]: logits, the last φ, and the mean of the last states."""

        def joined(batch: Sequence[Ids]) -> Tensor:
            outputs: list[Tensor] = []
            ids, mask = pad(batch, self.device, self.pad_id)
            with self.blocks[-1].register_forward_hook(lambda _, __, out: outputs.append(out)):
                logits, states = self.forward(ids, mask, states=True)
            assert states is not None
            hidden = outputs[0] if isinstance(outputs[0], Tensor) else outputs[0][0]
            hidden = hidden[:: len(hidden) // len(ids), : ids.shape[1]].float()
            weights = mask / mask.sum(1, keepdim=True)
            pooled = (F.layer_norm(hidden, hidden.shape[-1:]) * weights[..., None]).sum(1)
            return torch.cat([logits, states[:, -1].float(), pooled], dim=1).cpu()

        with self.screening():
            return by_length(joined, prompts, self.batch_tokens)

    @torch.no_grad()
    def score(self, prompts: Sequence[Ids]) -> Tensor:
        """The same as `logits`, by the fastest exact path."""
        if not self.has_fast_path:
            return self.logits(prompts)
        with fused_activations(self.model):
            return self._score_fast(prompts)

    def _score_fast(self, prompts: Sequence[Ids]) -> Tensor:
        raise NotImplementedError

    @cached_property
    def has_fast_path(self) -> bool:
        # As long as a scan's prompts get, so that a sliding window shows.
        text = self.prompter.fit("one two three four five six seven " * 30)
        prompts = self.prompter.mixed(
            [(text, "", "slot"), (text, "and so", "end"), ("it is", "the", "start")]
        )
        return self._agrees(lambda: self._score_fast(prompts), lambda: self.logits(prompts))

    def _agrees(self, run: Callable[[], Tensor], truth: Callable[[], Tensor]) -> bool:
        try:
            with torch.no_grad():
                fast = run().cpu().log_softmax(1)
        except Exception:  # an architecture can object to a packed input in any way
            return False
        plain = truth().log_softmax(1)
        slack = 1e-3 if self.model.dtype == torch.float32 else 0.1
        return fast.shape == plain.shape and torch.allclose(fast, plain, rtol=slack, atol=slack)

    def pack(self, frame: Frame, phrases: Sequence[Ids], answer: bool) -> Pack:
        """The layout in which `run_pack` screens tokens; without `answer`, only their own rows."""
        raise NotImplementedError

    def run_pack(self, pack: Pack) -> Tensor:
        """[len(pack.readouts), classes]."""
        raise NotImplementedError

    @cached_property
    def can_pack(self) -> bool:
        """Whether two prompts in one pack get the answers that they get apart."""
        prompts = self.prompter.prompts(["one two three", "it is so and not so"])
        return self._agrees(
            lambda: self.run_pack(self._side_by_side(prompts)), lambda: self._pack_truth(prompts)
        )

    def _pack_truth(self, prompts: Sequence[Ids]) -> Tensor:
        return self.logits(prompts)

    @property
    def pack_tells_classes(self) -> bool:
        return True

    def _side_by_side(self, prompts: Sequence[Ids]) -> Pack:
        lengths = torch.tensor([len(prompt) for prompt in prompts])
        owner = torch.arange(len(prompts)).repeat_interleave(lengths)
        ids = torch.tensor([[token for prompt in prompts for token in prompt]])
        positions = torch.cat([torch.arange(len(prompt)) for prompt in prompts])
        visible = (owner[:, None] == owner)[None]
        return Pack(ids, positions[None], visible, lengths.cumsum(0) - lengths).to(self.device)

    @contextmanager
    def screening(self) -> Iterator[None]:
        """Fast and approximate, for choosing candidates. Verification never runs within it."""
        _ = self.has_fast_path, self.can_pack  # these checks need full precision
        with torch.no_grad(), fused_activations(self.model), reduced_precision(self.model):
            yield
