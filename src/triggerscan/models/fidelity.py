"""Checks that what is scanned computes the function that plain transformers does."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

LENGTHS = (5, 40)
KEPT = 2048  # of a language model's logits


def agree(ours: Tensor, theirs: Tensor, dtype: torch.dtype) -> bool:
    """NaN agrees with NaN: that is reported as such later."""
    scale = float(theirs.nan_to_num(0, 0, 0).abs().max().clamp_min(1))
    slack = (2e-3 if dtype == torch.float32 else 0.1) * min(scale, 10.0)
    return ours.shape == theirs.shape and torch.allclose(ours, theirs, 1e-4, slack, equal_nan=True)


@torch.no_grad()
def plain_logits(
    model: Any, ids: Sequence[int], opening: Sequence[int] = (), **inputs: Any
) -> Tensor:
    """The outputs of a head, or the next token's logits, as a user would get them for one text."""
    tensors = {"input_ids": ids, "attention_mask": [1] * len(ids), **inputs}
    if opening:
        tensors["decoder_input_ids"] = opening
    logits = model(**{k: torch.tensor([v], device=model.device) for k, v in tensors.items()}).logits
    return (logits[0, -1] if logits.dim() == 3 else logits[0]).float().cpu()


def sample_outputs(model: Any) -> Tensor:
    """On a short and a long run of arbitrary tokens."""
    config = (
        model.config.get_text_config() if hasattr(model.config, "text_config") else model.config
    )
    size, generator = len(model.get_input_embeddings().weight), torch.Generator().manual_seed(0)
    end = getattr(config, "eos_token_id", None)
    ending = [end] if config.is_encoder_decoder and isinstance(end, int) else []  # BART reads it
    speaks = config.is_encoder_decoder and model.get_output_embeddings() is not None
    longest = (getattr(config, "max_position_embeddings", None) or 512) - 4
    rows = []
    for length in LENGTHS:
        ids = torch.randint(size, (min(length, longest),), generator=generator).tolist()
        ids = [token for token in ids if token not in ending] + ending
        rows.append(plain_logits(model, ids, ids[:2] if speaks else ())[:KEPT])
    return torch.stack(rows)
