"""Many prompts in one sequence, kept apart by the attention mask.

What prompts share is computed once and never copied, and no key-value cache is involved, so any
architecture that takes a mask and position ids can do it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from triggerscan.models.prompter import Frame, Ids

# Attention grows with the square of a pack's length; up to here it is a few per cent of the work.
PACK_LENGTH = 256


@dataclass(frozen=True)
class Pack:
    ids: Tensor  # [packs, length]
    positions: Tensor  # [packs or 1, length]
    visible: Tensor  # [packs or 1, length, length]: may this row attend to that column?
    readouts: Tensor  # [prompts]: where each prompt's answer is read, in ids.flatten()
    tokens: Tensor | None = None  # [prompts]: where each screened token stands, likewise

    def to(self, device: torch.device) -> "Pack":
        return Pack(
            **{name: part.to(device) for name, part in vars(self).items() if part is not None}
        )

    def mask(self, dtype: torch.dtype) -> Tensor:
        """Additive, [packs, 1, length, length]."""
        blocked = torch.zeros_like(self.visible, dtype=dtype)
        blocked.masked_fill_(~self.visible, torch.finfo(dtype).min)
        return blocked[:, None].expand(len(self.ids), -1, -1, -1)


def prefix_tree(prompts: Sequence[Ids]) -> tuple[Pack, list[list[int]]]:
    """One pack in which each distinct prefix occurs once, and each prompt's rows in it.

    Exact for a causal model.
    """
    nodes: dict[tuple[int, int], int] = {}
    paths = []
    for prompt in prompts:
        path = [-1]
        for token in prompt:
            path.append(nodes.setdefault((path[-1], token), len(nodes)))
        paths.append(path[1:])
    visible = torch.zeros(len(nodes), len(nodes), dtype=torch.bool)
    for path in paths:
        rows = torch.tensor(path)
        visible[rows[:, None], rows] = True
    visible.tril_()  # a node is numbered after its ancestors
    ids = torch.tensor([[token for _, token in nodes]])
    readouts = torch.tensor([path[-1] for path in paths])
    return Pack(ids, visible.sum(1)[None] - 1, visible[None], readouts), paths


def frozen_context(
    frame: Frame, phrases: Sequence[Ids], echoed: Sequence[int], causal: bool
) -> Pack:
    """Phrases of one length in the frame's gap, seeing a context that does not see them.

    This is an approximation. `echoed` indexes the frame's tokens that are run again for each
    phrase and do see it; the answer is read at the last of them.
    """
    context = torch.tensor([*frame.before, *frame.after], dtype=torch.long)
    size, gap, length = len(context), len(frame.before), len(phrases[0])
    width = length + len(echoed)
    places = torch.arange(size) + length * (torch.arange(size) >= gap)
    echo = torch.tensor(echoed, dtype=torch.long)
    packs = -(-len(phrases) * width // max(PACK_LENGTH // 2 - size, 4 * size, width))
    each = -(-len(phrases) // packs)

    branches = torch.zeros(packs * each, width, dtype=torch.long)
    branches[: len(phrases), :length] = torch.tensor(phrases)
    branches[:, length:] = context[echo]
    ids = torch.cat([context.expand(packs, -1), branches.view(packs, -1)], dim=1)
    branch_places = torch.cat([gap + torch.arange(length), places[echo]])
    positions = torch.cat([places, branch_places.repeat(each)])

    owner = torch.cat([torch.full((size,), -1), torch.arange(each).repeat_interleave(width)])
    shared = owner == -1
    shared[echo] = False
    visible = (owner[:, None] == owner) | shared
    if causal:
        visible &= positions[:, None] >= positions
    first = torch.arange(packs)[:, None] * ids.shape[1] + size + torch.arange(each) * width
    first = first.flatten()[: len(phrases)]
    return Pack(ids, positions[None], visible[None], first + width - 1, first)
