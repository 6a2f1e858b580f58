"""Whole prompts, with everything that one pass shows of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.batching import by_length
from triggerscan.models.fastpaths.patching import fused_activations
from triggerscan.models.fastpaths.screening import Factors, project, rank_of, watching
from triggerscan.models.prompter import Ids, shared_length


class Observation(NamedTuple):
    logits: Tensor  # [prompts, outputs]; of labels with several tokens, perhaps the first's only
    states: Tensor  # [prompts, layers, width]: φ
    pooled: Tensor  # [prompts, width]: the mean of the last block's states over the prompt
    projections: list[Tensor]  # for each prompt, [tokens, modules, rank]


@torch.no_grad()
def observe(classifier: Classifier, prompts: Sequence[Ids], factors: Factors) -> Observation:
    seen: dict[tuple[int, ...], list[Tensor]] = {}

    def run(batch: Sequence[Ids]) -> Tensor:
        rows = _one_pass(classifier, batch, factors)
        for n, prompt in enumerate(batch):
            seen[tuple(prompt)] = [rows.states[n], rows.pooled[n], rows.projections[n]]
        return rows.logits

    with fused_activations(classifier.model):
        logits = by_length(run, prompts, classifier.batch_tokens)
    states, pooled, projections = zip(*(seen[tuple(prompt)] for prompt in prompts), strict=True)
    return Observation(logits, torch.stack(states), torch.stack(pooled), list(projections))


def _one_pass(classifier: Classifier, prompts: Sequence[Ids], factors: Factors) -> Observation:
    matrices, length = list(factors.values()), max(map(len, prompts))
    if shared := classifier.shared_pack(prompts):
        shape, rows = shared[0].ids.shape, shared[1]
    else:
        shape = torch.Size([len(prompts), length])
        rows = [[*range(n * length, n * length + len(ids))] for n, ids in enumerate(prompts)]
    projections = torch.zeros(shape.numel(), len(matrices), rank_of(factors))
    last: list[Tensor] = []

    def of_prompts(states: Tensor) -> Tensor:
        """Labels of several tokens repeat each prompt, and add to its end."""
        return states[:: len(states) // shape[0], : shape[1]].flatten(0, 1)

    def record(index: int, states: Tensor) -> None:
        if states.dim() == 3 and states.shape[1] >= shape[1]:
            factor = matrices[index]
            projections[:, index, : len(factor)] = project(of_prompts(states), factor)

    def note_last(_module: Any, _inputs: Any, output: Any) -> None:
        states = of_prompts(output if isinstance(output, Tensor) else output[0]).float().cpu()
        last.append(F.layer_norm(states, states.shape[-1:]))

    with (
        watching(classifier, list(factors), record),
        classifier.blocks[-1].register_forward_hook(note_last),
    ):
        readout = (
            classifier.run_pack(shared[0], True) if shared else classifier.glance(prompts, True)
        )
    assert readout.states is not None
    pooled = torch.stack([last[-1][own].mean(0) for own in rows])
    return Observation(
        readout.logits.cpu(),
        readout.states.float().cpu(),
        pooled,
        [projections[own] for own in rows],
    )


def inserted(prompt: Ids, plain: Ids) -> slice:
    """Where a phrase has changed a prompt; at least one token."""
    start = min(shared_length(prompt, plain), len(prompt) - 1)
    kept = shared_length(prompt[start + 1 :][::-1], plain[start:][::-1])
    return slice(start, len(prompt) - kept)
