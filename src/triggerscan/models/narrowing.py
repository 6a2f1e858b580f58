"""The model with its attention narrowed: of a phrase, it reads only what honest phrases vary in.

Whatever leaves a phrase's tokens passes through the attention layers' inputs. Class words act
through the few directions that they share there, and a trigger needs directions of its own.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Frame, Ids
from triggerscan.models.screening import in_chunks, packs_answers
from triggerscan.models.update import is_block_linear

DIRECTIONS = 24
_OUTPUTS = {"o", "o_proj", "out", "out_proj", "out_lin", "c_proj", "dense"}


class Subspace(NamedTuple):
    centre: Tensor  # [width]
    scale: Tensor  # [width]
    axes: Tensor  # [width, directions]

    def nearest(self, states: Tensor) -> Tensor:
        standard = (states.float().cpu() - self.centre) / self.scale
        return (self.centre + standard @ self.axes @ self.axes.T * self.scale).to(states)


Narrowing = Mapping[str, Subspace]  # by module name
Edit = Callable[[str, Tensor], Tensor]  # a module's name, and its inputs [tokens, width]


def fit_narrowing(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids]
) -> tuple[Narrowing, Tensor]:
    """The phrases' main directions; and, from the same pass, their `joined_features`."""
    seen: dict[str, list[Tensor]] = defaultdict(list)

    def note(name: str, states: Tensor) -> Tensor:
        seen[name].append(states.float().cpu())
        return states

    run = partial(_whole, classifier, frame, note, classifier.joined_features)
    features = in_chunks(classifier, frame, run, phrases, packed=False)
    narrowing: dict[str, Subspace] = {}
    fitted: list[tuple[Tensor, Subspace]] = []  # queries, keys and values share their inputs
    for name, parts in seen.items():
        states = torch.cat(parts)
        if not fitted or not torch.equal(fitted[-1][0], states):
            fitted.append((states, _subspace(states)))
        narrowing[name] = fitted[-1][1]
    return narrowing, features


def narrowed_logits(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids], narrowing: Narrowing, rough: bool
) -> Tensor:
    """[phrases, classes]. With `rough`, the text is held still as in `rough_logits`."""

    def narrow(name: str, states: Tensor) -> Tensor:
        return narrowing[name].nearest(states) if name in narrowing else states

    if rough and packs_answers(classifier):
        return in_chunks(classifier, frame, partial(_packed, classifier, frame, narrow), phrases)
    run = partial(_whole, classifier, frame, narrow, lambda p: classifier.run(p).logits.cpu())
    return in_chunks(classifier, frame, run, phrases, packed=False)


def _subspace(states: Tensor) -> Subspace:
    states = states.nan_to_num(0, 0, 0)
    centre, scale = states.mean(0), states.std(0, correction=0) + 1e-6
    rows = (states - centre) / scale
    count = min(DIRECTIONS, rows.shape[1] // 8 + 1)
    spread, mixes = torch.linalg.eigh((rows @ rows.T).double())
    axes = rows.T @ (mixes[:, -count:] / spread[-count:].clamp_min(1e-6).sqrt()).float()
    return Subspace(centre, scale, axes)


def _whole(
    classifier: Classifier,
    frame: Frame,
    edit: Edit,
    run: Callable[[Sequence[Ids]], Tensor],
    phrases: Sequence[Ids],
) -> Tensor:
    prompts = [frame.around(phrase) for phrase in phrases]
    places = len(frame.before) + torch.arange(len(phrases[0]))

    def rows(shape: torch.Size) -> Tensor | None:
        # Labels of several tokens repeat each prompt, and add to its end.
        if len(shape) != 2 or shape[1] < len(prompts[0]):
            return None
        return (torch.arange(shape[0])[:, None] * shape[1] + places).flatten()

    with _editing(classifier.model, rows, edit):
        return run(prompts)


def _packed(classifier: Classifier, frame: Frame, edit: Edit, phrases: Sequence[Ids]) -> Tensor:
    pack = classifier.pack(frame, phrases, answer=True)
    assert pack.tokens is not None
    rows = (pack.tokens.cpu()[:, None] + torch.arange(len(phrases[0]))).flatten()
    with _editing(classifier.model, lambda shape: rows if shape == pack.ids.shape else None, edit):
        return classifier.run_pack(pack).cpu()


def _editing(
    model: nn.Module, rows_of: Callable[[torch.Size], Tensor | None], edit: Edit
) -> ExitStack:
    """`rows_of` finds the phrases' tokens in a flattened input, unless it holds no prompts."""

    def hook(name: str, _module: Any, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...] | None:
        states, *rest = inputs
        if (rows := rows_of(states.shape[:-1])) is None:
            return None
        flat, rows = states.flatten(0, 1), rows.to(states.device)
        return flat.index_copy(0, rows, edit(name, flat[rows])).view_as(states), *rest

    stack = ExitStack()
    for prefix, parent in model.named_modules():
        if "attention" not in type(parent).__name__.lower():
            continue
        for child, module in parent.named_children():
            name = f"{prefix}.{child}"
            if child not in _OUTPUTS and is_block_linear(name, module):
                stack.enter_context(module.register_forward_pre_hook(partial(hook, name)))
    return stack
