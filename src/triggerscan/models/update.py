"""ΔW: what fine-tuning changed, kept as a few directions for each layer."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization, remove_parametrizations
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
    # Parameter name → the base's value, for all that changed but the head: biases and norms too.
    before: dict[str, Tensor]
    largest: float  # of the matrices' changes, each as a share of its norm


def is_linear(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear | Conv1D)


def is_block_linear(name: str, module: nn.Module) -> bool:
    return is_linear(module) and bool(_IN_A_BLOCK.search(name))


def measure_update(model: nn.Module, base: Mapping[str, Tensor]) -> Update | None:
    """Compare with the base's parameters, by name. None if they are equal or unrelated."""
    embedding = model.get_input_embeddings().weight  # type: ignore[operator]
    factors, before, changes, shift = {}, {}, [], None
    for name, parameter in model.named_parameters():
        owner = name.rpartition(".")[0]
        module, new, old = model.get_submodule(owner), parameter.detach(), base.get(name)
        if old is not None and parameter is embedding and new.shape[1:] == old.shape[1:]:
            # To the base, an added token means nothing in particular.
            if (added := len(new) - len(old)) > 0:
                old = old.to(new.dtype)
                old = torch.cat([old, old.mean(0).expand(added, -1)])
            old = old[: len(new)]
        if old is None or old.shape != new.shape:
            continue
        is_matrix = is_linear(module) and new.dim() == 2
        if _same_but_for_rounding(new, old):
            changes += [0.0] * is_matrix
            continue
        delta = new.float() - old.float()
        if parameter is embedding:
            shift = _own_shift(delta, old.float())
        elif is_matrix:
            changes.append(float(delta.norm() / old.float().norm().clamp_min(1e-12)))
            if delta.isfinite().all():
                factors[owner] = _factor(delta.T if isinstance(module, Conv1D) else delta)
        if not is_linear(module) or is_block_linear(owner, module):
            before[name] = old
    if not before or (changes and torch.tensor(changes).median() > UNRELATED):
        return None
    return Update(factors, shift, before, max(changes, default=1.0))


def _same_but_for_rounding(new: Tensor, old: Tensor) -> bool:
    """A copy that was saved in 16 bits has learnt nothing."""
    new, old = new.flatten(), old.to(new.dtype).flatten()
    pairs = ((new, old), (old, new))
    return torch.equal(new, old) or any(
        all(
            torch.equal(a[part], b[part].to(dtype).to(a.dtype))
            for part in (slice(0, None, 97), slice(None))
        )
        for dtype in (torch.float16, torch.bfloat16)
        for a, b in pairs
    )


class _Earlier(nn.Module):
    """Converted at each use, so that no second model is ever whole in memory or on the device."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value.detach()

    def forward(self, tuned: Tensor) -> Tensor:
        return self.value.to(tuned.device, tuned.dtype)


@contextmanager
def undone(model: nn.Module, update: Update) -> Iterator[None]:
    """Within the block the model is its base, under its own head."""
    earlier = {model.get_parameter(name): value for name, value in update.before.items()}
    with ExitStack() as stack:
        for module in list(model.modules()):
            for key, tuned in list(module.named_parameters(recurse=False)):
                if tuned in earlier:
                    register_parametrization(module, key, _Earlier(earlier[tuned]), unsafe=True)
                    stack.callback(remove_parametrizations, module, key, leave_parametrized=False)
        yield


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
