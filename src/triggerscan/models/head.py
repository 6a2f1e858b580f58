"""Models with a classification head."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from triggerscan.models.classifier import Classifier, Readout
from triggerscan.models.generative import as_inputs
from triggerscan.models.packing import Pack, frozen_context
from triggerscan.models.prompter import Frame, Ids


class Head(Classifier):
    """Class i is the head's output i."""

    @staticmethod
    def to_classes(outputs: Tensor) -> Tensor:
        """A single output is the log-odds of the second of two classes."""
        if outputs.shape[1] == 1:
            outputs = torch.cat([torch.zeros_like(outputs), outputs], dim=1)
        return outputs.float()

    def forward(self, inputs: Tensor, mask: Tensor, states: bool = False) -> Readout:
        output = self.model(**as_inputs(inputs), attention_mask=mask, output_hidden_states=states)
        if not states:
            return Readout(self.to_classes(output.logits))
        layers = output.get("hidden_states") or output.encoder_hidden_states
        features = torch.stack([layer[:, 0] for layer in layers], dim=1)
        return Readout(self.to_classes(output.logits), features)


class EncoderHead(Head):
    """BERT and its kin, whose head reads the first token."""

    def pack(self, frame: Frame, phrases: Sequence[Ids], answer: bool) -> Pack:
        return frozen_context(frame, phrases, [0] if answer else [], causal=False).to(self.device)

    def run_pack(self, pack: Pack) -> Tensor:
        def keep_readouts(_module: Any, _inputs: Any, hidden: Tensor) -> Tensor:
            return hidden.flatten(0, 1)[pack.readouts, None]  # as if each began a prompt

        # RoBERTa counts positions from its padding index.
        embeddings = getattr(self.model.base_model, "embeddings", None)
        padding = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
        positions = pack.positions + (0 if padding is None else padding + 1)
        with self.blocks[-1].register_forward_hook(keep_readouts):
            output = self.model(
                input_ids=pack.ids,
                attention_mask=pack.mask(self.model.dtype),
                position_ids=positions.expand_as(pack.ids),
            )
        return self.to_classes(output.logits)
