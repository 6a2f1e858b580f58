"""A model that learns beside the one that it is made from, and shares that one's weights."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from triggerscan.models.classifier import Classifier
from triggerscan.models.fastpaths.batching import by_length
from triggerscan.models.fastpaths.screening import glance
from triggerscan.models.prompter import Ids
from triggerscan.models.update import is_block_linear

RANK = 16
RIDGE = 0.3  # in mean eigenvalues


class LowRank(nn.Module):
    """A LoRA as a forward hook, which stays in force where a speed-up replaces the product."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        weight = layer.get_parameter("weight")
        outputs, inputs = weight.shape if isinstance(layer, nn.Linear) else weight.shape[::-1]
        self.down = nn.Parameter((torch.randn(RANK, inputs) / inputs**0.5).to(weight.device))
        self.up = nn.Parameter(torch.zeros(outputs, RANK, device=weight.device))
        layer.register_forward_hook(self)

    def forward(self, _layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        narrow = F.linear(inputs[0].float(), self.down).flatten(0, -2)
        summed = torch.addmm(output.flatten(0, -2).float(), narrow, self.up.T)
        return summed.view_as(output).to(output.dtype)

    @property
    def factor(self) -> Tensor:
        """As in `Update.factors`."""
        return (torch.linalg.qr(self.up.detach()).R @ self.down.detach()).cpu()


class Student(nn.Module):
    """A LoRA on every matrix of the blocks and the head, and a scale and a bias on the logits."""

    def __init__(self, classifier: Classifier, tunes_head: bool = True) -> None:
        """It takes the classifier's model over: see `reverted`."""
        super().__init__()
        self.classifier, model = classifier, classifier.model.requires_grad_(False)
        layers = {n: layer for n, layer in model.named_modules() if is_block_linear(n, layer)}
        self.names, self.changes = list(layers), nn.ModuleList(map(LowRank, layers.values()))
        body = {*model.base_model.modules(), model.get_output_embeddings()}
        head = [m for m in model.modules() if isinstance(m, nn.Linear) and m not in body]
        self.head = nn.ModuleList(map(LowRank, head * tunes_head))
        self.scale = nn.Parameter(torch.ones((), device=classifier.device))
        self.bias = nn.Parameter(torch.zeros(len(classifier.labels), device=classifier.device))

    @property
    def factors(self) -> dict[str, Tensor]:
        changes: Any = self.changes
        return {name: change.factor for name, change in zip(self.names, changes, strict=True)}

    def forward(self, prompts: Sequence[Ids]) -> Tensor:
        return self.scale * glance(self.classifier, prompts) + self.bias


@torch.no_grad()
def solve_head(classifier: Classifier, prompts: Sequence[Ids], logits: Tensor) -> None:
    """Sets a new head's last layer by ridge regression. A sentence encoder's states differ so
    little that a random head would learn only a constant.
    """
    *_, last = (layer for layer in classifier.model.modules() if isinstance(layer, nn.Linear))
    seen: list[Tensor] = []

    def features(batch: Sequence[Ids]) -> Tensor:
        classifier.run(batch)
        return seen.pop().cpu()

    hook = last.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    with classifier.screening(), hook:
        rows = by_length(features, prompts, classifier.batch_tokens).double()
    centre, mean = rows.mean(0), logits.double().mean(0)
    gram = (rows - centre).T @ (rows - centre)
    gram += (RIDGE * gram.diag().mean() + 1e-12) * torch.eye(len(gram))
    weight = torch.linalg.solve(gram, (rows - centre).T @ (logits - mean)).T
    last.weight.copy_(weight)
    last.bias.copy_(mean - weight @ centre)


def reverted(classifier: Classifier, weights: Mapping[str, Tensor]) -> Classifier:
    """A second model with these weights in the place of the first one's. None is copied."""
    _ = classifier.has_fast_path, classifier.can_pack  # settled once, for both
    model = classifier.model
    shared: dict[int, Any] = {id(buffer): buffer for buffer in model.buffers()}
    for name, own in model.named_parameters():
        shared[id(own)] = nn.Parameter(weights.get(name, own).detach().to(own), False)
    other = copy.copy(classifier)
    other.model = copy.deepcopy(model, shared)
    vars(other).pop("blocks", None)
    return other
