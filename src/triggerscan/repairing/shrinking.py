"""Takes back the parts of an update in which a backdoor lies, and the task least.

A trigger must be recognised in the earlier layers, where the base does well enough for the task. In
the later ones, it is read along directions in which ordinary states hardly vary.
"""

import re
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from triggerscan.models.anatomy import watching
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Ids
from triggerscan.models.update import Update, is_block_linear
from triggerscan.suspicion.whitening import leading

DIRECTIONS, OF_WIDTH = 64, 0.25  # of ordinary states, that a matrix keeps; and the most, as a share
TOKENS = 64  # of a prompt: its first, and its last ones
# The factor of each kind of adapter that its update is in proportion to; and LoRA's other one.
_SCALES = re.compile(r"\.(lora_B|lora_embedding_B|hada_w1_b|lokr_w1|lokr_w1_b)\.")
_READS = re.compile(r"base_model\.model\.(.*)\.lora_A\.")


class Strength(NamedTuple):
    early: float  # the share that is kept of the embeddings and the earlier half of the layers
    late: float = 1.0
    narrows: bool = False  # whether the later matrices keep only the directions of ordinary states

    @property
    def share(self) -> float:
        """Of the layers' update, before any narrowing."""
        return (self.early + self.late) / 2


STRENGTHS = (Strength(0.0, narrows=True), Strength(0.4), Strength(1.0))
# An adapter has too few weights to unlearn much beside its task, and few enough to learn them anew.
AFRESH = Strength(0.0, 0.0)


class Shrinker:
    """It is made from the suspect, and ordinary prompts."""

    def __init__(
        self, classifier: Classifier, update: Update | None, prompts: Sequence[Ids]
    ) -> None:
        self.classifier, self.update, self.prompts = classifier, update, prompts
        modules = dict(classifier.model.named_modules())
        stack = next(name for name, own in modules.items() if own is classifier.blocks)
        self._layer = re.compile(rf"{re.escape(stack)}\.(\d+)\.").search
        owners = {name.rpartition(".")[0] for name in update.before} if update else modules
        self.tuned = [name for name in modules if name in owners]
        layers = sorted({int(found[1]) for found in map(self._layer, self.tuned) if found})
        self.first_late = layers[len(layers) // 2] if layers else 0
        self.embeddings = [name for name, own in modules.items() if isinstance(own, nn.Embedding)]

    @cached_property
    def _bases(self) -> dict[str, Tensor]:
        """By matrix. The suspect must still be as it came."""
        model = self.classifier.model
        first = {name: site.readers[0] for site in self.classifier.sites for name in site.readers}
        read_at = {
            name: first.get(name, name)
            for name in self.tuned
            if is_block_linear(name, model.get_submodule(name)) and not self._is_early(name)
        }
        seen: dict[str, list[Tensor]] = {name: [] for name in read_at.values()}
        with watching(model, {name: partial(_keep, own) for name, own in seen.items()}):
            self.classifier.logits(self.prompts)
        bases = {name: _basis(seen.pop(name)) for name in [*seen] if seen[name]}
        return {name: bases[own] for name, own in read_at.items() if own in bases}

    def _is_early(self, name: str) -> bool:
        if found := self._layer(name):
            return int(found[1]) < self.first_late
        return any(f"{own}." in name for own in self.embeddings)

    def checkpoint(self, model: Any, strength: Strength) -> None:
        """In place."""
        bases = self._bases if strength.narrows else {}
        for name, old in self.update.before.items() if self.update else ():
            weight, owner = model.get_parameter(name).data, name.removesuffix(".weight")
            if self._is_early(name):
                weight.lerp_(old.to(weight), 1 - strength.early)
            elif (basis := bases.get(owner)) is not None:
                change = weight.float() - old.to(basis)
                is_flipped = isinstance(model.get_submodule(owner), Conv1D)
                kept = basis @ (basis.T @ change) if is_flipped else change @ basis @ basis.T
                weight.copy_(old.to(basis) + kept)

    def adapter(self, wrapped: Any, strength: Strength) -> None:
        """The same for a PEFT model. Of its kinds, only LoRA's can be narrowed."""
        bases = self._bases if strength.narrows else {}
        for name, parameter in wrapped.named_parameters():
            share = strength.early if self._is_early(name) else strength.late
            reads = _READS.match(name)
            if _SCALES.search(name):
                parameter.data *= share
            elif ".ia3_l." in name:
                parameter.data.lerp_(torch.ones_like(parameter), 1 - share)
            elif reads and not share:  # or matching states would find the old update again
                nn.init.kaiming_uniform_(parameter.data, a=5**0.5)
            elif reads and (basis := bases.get(reads[1])) is not None:
                parameter.data.copy_(parameter.data.float() @ basis @ basis.T)


def _keep(states: list[Tensor], state: Tensor) -> None:
    """A long preamble would fill the memory, and is the same in every prompt."""
    is_long = state.dim() == 3 and state.shape[1] > TOKENS
    states.append(torch.cat([state[:, :1], state[:, 1 - TOKENS :]], dim=1) if is_long else state)


def _basis(states: Sequence[Tensor]) -> Tensor:
    rows = torch.cat([own.flatten(0, -2) for own in states]).float()
    return leading(rows, min(DIRECTIONS, max(1, int(OF_WIDTH * rows.shape[1]))))
