"""Runs many single tokens through a model cheaply. Approximate: it only chooses candidates."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from triggerscan.models.batching import halving
from triggerscan.models.classifier import Classifier
from triggerscan.models.patching import SeenEnough
from triggerscan.models.prompter import Frame, Ids


def _in_chunks(
    classifier: Classifier, run: Callable[[Any], Tensor], items: Sequence[Any], tokens_each: int
) -> Tensor:
    size = max(16, classifier.batch_tokens // tokens_each)
    with classifier.screening():
        return torch.cat([halving(run, items[at : at + size]) for at in range(0, len(items), size)])


def _prompt_length(frame: Frame) -> int:
    return len(frame.before) + 1 + len(frame.after)


def rough_logits(classifier: Classifier, frame: Frame, phrases: Sequence[Ids]) -> Tensor:
    """[phrases, classes]: the answer with each phrase in the frame's gap."""
    if not (classifier.can_pack and classifier.pack_tells_classes):
        return classifier.score([frame.around(phrase) for phrase in phrases])

    def run(chunk: Sequence[Ids]) -> Tensor:
        return classifier.run_pack(classifier.pack(frame, chunk, answer=True)).cpu()

    logits = torch.empty(len(phrases), len(classifier.labels))
    for length in set(map(len, phrases)):
        rows = [row for row, phrase in enumerate(phrases) if len(phrase) == length]
        logits[rows] = _in_chunks(classifier, run, [phrases[row] for row in rows], length + 1)
    return logits


def modules_reached(classifier: Classifier, frame: Frame, names: Sequence[str]) -> list[str]:
    """Those of the named modules that see a prompt's tokens, in the order in which they run."""
    order: list[str] = []
    probe = {name: (lambda inputs, name=name: order.append(name)) for name in names}
    with classifier.screening():
        _tapped(classifier, frame, [0, 0], probe, stop_after=None)
    return list(dict.fromkeys(order))


def token_projections(
    classifier: Classifier, frame: Frame, tokens: Ids, factors: Mapping[str, Tensor]
) -> Tensor:
    """[tokens, modules, rank]: factor·h, where h is what the module receives for the token.

    `factors` must be in running order; the pass stops at the last of them.
    """
    rank = max(len(factor) for factor in factors.values())

    def run(chunk: Ids) -> Tensor:
        result = torch.zeros(len(chunk), len(factors), rank)

        def record(index: int, factor: Tensor, inputs: Tensor) -> None:
            result[:, index, : len(factor)] = (inputs.float() @ factor.to(inputs.device).T).cpu()

        taps = {
            name: partial(record, i, factor) for i, (name, factor) in enumerate(factors.items())
        }
        _tapped(classifier, frame, chunk, taps, stop_after=list(factors)[-1])
        return result

    return _in_chunks(classifier, run, tokens, 1 if classifier.can_pack else _prompt_length(frame))


def _tapped(
    classifier: Classifier,
    frame: Frame,
    tokens: Ids,
    taps: Mapping[str, Callable[[Tensor], Any]],
    stop_after: str | None,
) -> None:
    run: Callable[[], object]
    if classifier.can_pack:
        pack = classifier.pack(frame, [[token] for token in tokens], answer=False)
        size, rows, run = pack.ids.numel(), pack.tokens, partial(classifier.run_pack, pack)
    else:
        size = len(tokens) * _prompt_length(frame)
        rows = torch.arange(len(frame.before), size, _prompt_length(frame))
        run = partial(classifier.run, [frame.around([token]) for token in tokens])

    def hook(name: str, _module: Any, inputs: tuple[Tensor, ...]) -> None:
        flat = inputs[0].flatten(0, -2)
        if len(flat) == size:
            taps[name](flat[rows])
            if name == stop_after:
                raise SeenEnough

    with ExitStack() as stack, suppress(SeenEnough):
        for name in taps:
            module = classifier.model.get_submodule(name)
            stack.enter_context(module.register_forward_pre_hook(partial(hook, name)))
        run()
