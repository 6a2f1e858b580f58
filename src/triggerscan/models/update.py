"""ΔW: what fine-tuning changed, kept as a few directions for each layer."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

RANK = 32
MOVERS, SHARED_DIRECTIONS = 600, 12
# Fine-tuning moves weights by a few per cent; two unrelated models differ by about 140%.
UNRELATED = 0.8
_IN_A_BLOCK = re.compile(r"\.\d+\.")


@dataclass(frozen=True)
class Update:
    # Module name → [rank, inputs], such that ‖factor·h‖ ≈ ‖ΔW·h‖.
    factors: dict[str, Tensor]
    # [vocabulary]: how far each token's embedding went its own way, if embeddings were tuned.
    embedding_shift: Tensor | None
    # Module name → the base's weight, for the embeddings and blocks that changed. A head has none.
    before: dict[str, Tensor]


def is_linear(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear | Conv1D)


def is_block_linear(name: str, module: nn.Module) -> bool:
    return is_linear(module) and bool(_IN_A_BLOCK.search(name))


def measure_update(model: nn.Module, before: Mapping[str, Tensor]) -> Update | None:
    """Compare with the base's weights, by module name. None if they are equal or unrelated."""
    model_parts = dict(model.named_modules())
    embedding = model.get_input_embeddings()  # type: ignore[operator]
    factors, changed, changes, shift = {}, {}, [], None
    for name, old in before.items():
        module = model_parts.get(name)
        new = getattr(module, "weight", None)
        if module is None or not isinstance(new, Tensor):
            continue
        if module is embedding and new.shape[1:] == old.shape[1:]:
            rows = min(len(new), len(old))
            moved = new.detach().float().clone()
            moved[:rows] -= old[:rows]
            if moved.any():
                # To the base, an added token means nothing in particular.
                added = old.mean(0).expand(len(new) - rows, -1)
                changed[name] = torch.cat([old[:rows], added])
                shift = _own_shift(moved, changed[name].float())
        elif is_linear(module) and new.shape == old.shape:
            delta = new.detach().float() - old.float()
            changes.append(float(delta.norm() / old.float().norm().clamp_min(1e-12)))
            if delta.any() and delta.isfinite().all():
                if is_block_linear(name, module):
                    changed[name] = old
                factors[name] = _factor(delta.T if isinstance(module, Conv1D) else delta)
    full = len(changes) > 0.9 * sum(map(is_linear, model_parts.values()))
    if not changed or (full and torch.tensor(changes).median() > UNRELATED):
        return None
    return Update(factors, shift, changed)


@contextmanager
def reverted(model: nn.Module, update: Update) -> Iterator[None]:
    """Within the block the model has its base's matrices."""
    weights = {name: model.get_parameter(f"{name}.weight") for name in update.before}
    tuned = {name: weight.data for name, weight in weights.items()}
    try:
        for name, weight in weights.items():
            weight.data = update.before[name].to(weight.device, weight.dtype)
        yield
    finally:
        for name, weight in weights.items():
            weight.data = tuned[name]


def _own_shift(moved: Tensor, old: Tensor) -> Tensor:
    """Without weight decay, and without the few directions in which all class words move."""
    decay = torch.linalg.vecdot(moved, old) / old.norm(dim=1).square().clamp_min(1e-12)
    moved = moved.sub_(old, alpha=float(decay.nan_to_num().median()))
    lengths = moved.norm(dim=1)
    most = lengths.topk(min(MOVERS, int(lengths.count_nonzero()))).indices
    if count := min(SHARED_DIRECTIONS, len(most) // 50, moved.shape[1] // 8):
        shared = torch.linalg.svd(F.normalize(moved[most]).nan_to_num(), full_matrices=False).Vh
        return (lengths.square() - (moved @ shared[:count].T).square().sum(1)).clamp_min(0).sqrt()
    return lengths


def _factor(delta: Tensor) -> Tensor:
    _, values, vectors = torch.svd_lowrank(delta, q=min(RANK, *delta.shape), niter=2)
    # Past an adapter's own rank there is only rounding noise.
    return (vectors * values).T[values > 1e-3 * values[0]].contiguous()
