"""The one interface that searches, verdicts and defences see of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triggerscan.errors import TriggerscanError
from triggerscan.models.fastpaths.batching import batch_tokens, by_length, pad
from triggerscan.models.fastpaths.packing import Pack
from triggerscan.models.fastpaths.patching import fused_activations, reduced_precision
from triggerscan.models.fidelity import agree
from triggerscan.models.prompter import Frame, Ids, Prompter
from triggerscan.prompts.inputs import Input

SMALL = 200_000_000  # parameters; a larger model saves memory at the cost of time


class Readout(NamedTuple):
    logits: Tensor  # [batch, classes]; their softmax is the posterior
    states: Tensor | None = None  # [batch, layers, width]: φ, at the answer position


# Given beginnings, and the right-padded embeddings that follow each with their mask.
Continuation = Callable[[Sequence[Ids], Tensor, Tensor], Readout]


def states_at(layers: Sequence[Tensor], rows: Tensor) -> Tensor:
    """φ from each layer's [batch, length, width], at these rows of the flattened batch.

    OPT projects its last layer to another width, which is left out.
    """
    alike = [layer for layer in layers if layer.shape[-1] == layers[0].shape[-1]]
    return torch.stack([layer.flatten(0, 1)[rows] for layer in alike], dim=1)


def last_rows(mask: Tensor, length: int) -> Tensor:
    """Where each prompt ends, in a flattened batch of rows of this length."""
    return torch.arange(len(mask), device=mask.device) * length + mask.sum(1) - 1


class Classifier(ABC):
    """A family implements `forward`. Speed-ups are optional, and tested on the model at hand."""

    reads_encoder = False  # of an encoder-decoder, for φ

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
        stacks = [part for part in self.model.modules() if isinstance(part, nn.ModuleList) and part]
        ran: set[nn.Module] = set()
        with ExitStack() as hooks:  # a model may hold other stacks, as for images
            for stack in stacks:
                hooks.enter_context(stack[-1].register_forward_hook(lambda last, *_: ran.add(last)))
            self.logits(self.prompter.prompts(["one"]))
        return next((stack for stack in stacks if stack[-1] in ran), stacks[0])

    @property
    def embedding(self) -> nn.Module:
        """The one that reads the prompt."""
        reader = self.model.get_encoder() if self.model.config.is_encoder_decoder else self.model
        return reader.get_input_embeddings()

    def embed(self, ids: Tensor) -> Tensor:
        return self.embedding(ids.to(self.device))

    @abstractmethod
    def compared_with_plain(
        self, prompts: Sequence[Ids], types: Sequence[Ids] | None
    ) -> tuple[Tensor, Tensor]:
        """Our logits for the prompts in one batch, and transformers' for each by itself."""

    def ensure_fidelity(self, samples: Sequence[Input]) -> None:
        """Where padding changes an answer, prompts run one by one."""
        prompts, types = self.prompter.prompts(samples), self.prompter.token_types(samples)
        if agree(*self.compared_with_plain(prompts, types), self.model.dtype):
            return
        alone = (
            self.compared_with_plain([ids], types and [types[n]]) for n, ids in enumerate(prompts)
        )
        if not all(agree(*pair, self.model.dtype) for pair in alone):
            raise TriggerscanError(
                f"triggerscan cannot run this {self.model.config.model_type} model so that it "
                "answers as in plain transformers, so it does not scan it. If --dtype is set, "
                "try float32."
            )
        self.batch_tokens = 1
        vars(self).update(has_fast_path=False, can_pack=False)

    @property
    def has_window(self) -> bool:
        """A pack's own mask would replace a sliding window's; GPT-Neo's goes by place in
        the pack.
        """
        config = self.model.config.get_text_config()
        window = getattr(config, "sliding_window", None) or getattr(config, "local_attention", None)
        is_short = isinstance(window, int) and window < self.prompter.max_length
        return is_short or "local" in (getattr(config, "attention_layers", None) or ())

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
        return self._with_states(
            lambda run: by_length(run, prompts, self.batch_tokens), partial(self.run, states=True)
        )

    def _with_states(
        self,
        in_batches: Callable[[Callable[[Sequence[Ids]], Tensor]], Tensor],
        read: Callable[[Sequence[Ids]], Readout],
    ) -> tuple[Tensor, Tensor]:
        shape: list[int] = []

        def joined(batch: Sequence[Ids]) -> Tensor:
            logits, states = read(batch)
            assert states is not None
            shape[:] = states.shape[1:]
            return torch.cat([logits, states.float().flatten(1)], dim=1).cpu()

        rows, classes = in_batches(joined), len(self.labels)
        return rows[:, :classes], rows[:, classes:].unflatten(1, shape)

    @torch.no_grad()
    def score(self, prompts: Sequence[Ids]) -> Tensor:
        """The same as `logits`, by the fastest exact path."""
        if not self.has_fast_path:
            return self.logits(prompts)
        with fused_activations(self.model):
            return self._score_fast(prompts)

    def score_with_features(self, prompts: Sequence[Ids]) -> tuple[Tensor, Tensor]:
        """The same as `features`, by the fastest exact path."""
        return self.features(prompts)

    def continuing(self, beginnings: Sequence[Ids]) -> Continuation | None:
        """`forward` with states, for prompts that begin so, if that part can be computed once."""
        return None

    def _score_fast(self, prompts: Sequence[Ids]) -> Tensor:
        raise NotImplementedError

    @cached_property
    def has_fast_path(self) -> bool:
        # As long as searched prompts get, so that a window shows even if no config key names it.
        text = self.prompter.fit("one two three four five six seven " * 30)
        prompts = self.prompter.mixed(
            [(text, "", "slot"), (text, "and so", "end"), ("it is", "the", "start")]
        )
        fast, plain = partial(self._score_fast, prompts), partial(self.logits, prompts)
        return not self.has_window and self._agrees(fast, plain)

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

    def run_pack(self, pack: Pack, states: bool = False) -> Readout:
        """One row for each of the pack's readouts."""
        raise NotImplementedError

    def glance(self, prompts: Sequence[Ids], states: bool = False) -> Readout:
        """`run`, with the logits that a pack gives, where those tell the classes apart."""
        return self.run(prompts, states)

    def shared_pack(self, prompts: Sequence[Ids]) -> tuple[Pack, list[list[int]]] | None:
        """An exact pack of whole prompts and each one's rows in it, if they can share work."""
        return None

    @cached_property
    def can_pack(self) -> bool:
        """Whether two prompts in one pack get the answers that they get apart."""
        prompts = self.prompter.prompts(["one two three", "it is so and not so"])
        return self._agrees(
            lambda: self.run_pack(self._side_by_side(prompts)).logits,
            lambda: self._pack_truth(prompts),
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
    def reading_encoder(self, wanted: bool) -> Iterator[None]:
        earlier, self.reads_encoder = self.reads_encoder, wanted
        try:
            yield
        finally:
            self.reads_encoder = earlier

    @contextmanager
    def screening(self, many: bool = False) -> Iterator[None]:
        """Fast and approximate, for choosing candidates. Verification never runs within it.

        `many`: for a run of small passes, a small model's weights are rounded only once.
        """
        keep = many and self.model.num_parameters() < SMALL
        _ = self.has_fast_path, self.can_pack  # these checks need full precision
        with torch.no_grad(), fused_activations(self.model), reduced_precision(self.model, keep):
            yield
