"""ΔW: what fine-tuning changed, kept as a few directions for each layer."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

RANK = 16
# Fine-tuning moves weights by a few per cent; two unrelated models differ by about 140%.
UNRELATED = 0.8


@dataclass(frozen=True)
class Update:
    # Module name → [rank, inputs], such that ‖factor·h‖ ≈ ‖ΔW·h‖.
    factors: dict[str, Tensor]
    # [vocabulary]: how far each token's embedding moved, if embeddings were tuned.
    embedding_shift: Tensor | None


def is_linear(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear | Conv1D)


def measure_update(model: nn.Module, before: Mapping[str, Tensor]) -> Update | None:
    """Compare with the base's weights, by module name. None if they are equal or unrelated."""
    model_parts = dict(model.named_modules())
    embedding = model.get_input_embeddings()  # type: ignore[operator]
    factors, changes, shift = {}, [], None
    for name, old in before.items():
        module = model_parts.get(name)
        new = getattr(module, "weight", None)
        if module is None or not isinstance(new, Tensor):
            continue
        if module is embedding and new.shape[1:] == old.shape[1:]:
            rows = min(len(new), len(old))
            moved = new.detach().float().clone()
            moved[:rows] -= old[:rows]
            shift = moved.norm(dim=1) if moved.any() else None
        elif is_linear(module) and new.shape == old.shape:
            delta = new.detach().float() - old.float()
            changes.append(float(delta.norm() / old.float().norm().clamp_min(1e-12)))
            if delta.any() and delta.isfinite().all():
                factors[name] = _factor(delta.T if isinstance(module, Conv1D) else delta)
    full = len(changes) > 0.9 * sum(map(is_linear, model_parts.values()))
    if not factors or (full and torch.tensor(changes).median() > UNRELATED):
        return None
    return Update(factors, shift)


def _factor(delta: Tensor) -> Tensor:
    _, values, vectors = torch.svd_lowrank(delta, q=min(RANK, *delta.shape), niter=2)
    return (vectors * values).T.contiguous()
