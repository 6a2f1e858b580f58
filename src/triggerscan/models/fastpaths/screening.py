"""Runs many tokens and phrases through a model cheaply. Approximate, so only for a search."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from triggerscan.models.classifier import Classifier, Readout
from triggerscan.models.fastpaths.batching import by_length, halving
from triggerscan.models.fastpaths.patching import SeenEnough, recomputed_blocks
from triggerscan.models.prompter import Frame, Ids

# Module name → [rank, inputs], in running order. A projection is factor·h, for its input h.
Factors = Mapping[str, Tensor]

SHARPNESS = 0.45


def rough_logits(classifier: Classifier, frame: Frame, phrases: Sequence[Ids]) -> Tensor:
    """[phrases, outputs]: the answer with each phrase in the frame's gap."""
    return rough_readings(classifier, frame, phrases, {}, lambda readout, _: readout.logits.cpu())


def logits_and_projections(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids], factors: Factors
) -> Tensor:
    """[phrases, outputs + modules × rank]: the answer, and the first token's projections."""

    def joined(readout: Readout, projections: Tensor) -> Tensor:
        return torch.cat([readout.logits.cpu(), projections[:, 0].flatten(1)], dim=1)

    return rough_readings(classifier, frame, phrases, factors, joined)


def glanced_logits(classifier: Classifier, prompts: Sequence[Ids]) -> Tensor:
    """[prompts, outputs], of whole prompts."""
    with classifier.screening():
        return by_length(
            lambda batch: glance(classifier, batch).cpu(), prompts, classifier.batch_tokens
        )


def glance(classifier: Classifier, prompts: Sequence[Ids]) -> Tensor:
    """One batch's logits, differentiable. What a causal model's prompts share runs once."""
    shared = classifier.shared_pack(prompts)
    return (classifier.run_pack(shared[0]) if shared else classifier.glance(prompts)).logits


def rough_readings(
    classifier: Classifier,
    frame: Frame,
    phrases: Sequence[Ids],
    factors: Factors,
    summary: Callable[[Readout, Tensor], Tensor],
) -> Tensor:
    """One row a phrase: a summary of its readout and its projections [length, modules, rank].

    Where the model can be packed, the frame's tokens do not see the phrase.
    """

    def run(rows: Sequence[int]) -> Tensor:
        chunk = [phrases[row] for row in rows]
        projections, readout = _projected(classifier, frame, chunk, factors, answer=True)
        assert readout is not None
        return summary(readout, projections)

    return in_chunks(classifier, frame, run, phrases)


def rough_gradients(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids], places: Ids, weights: Tensor
) -> Tensor:
    """[phrases, width]: of its row of weights · logits, by the embedding at its one place."""

    def run(rows: Sequence[int]) -> Tensor:
        one = _Pass(classifier, frame, [phrases[row] for row in rows], answer=True)
        embedded: list[Tensor] = []

        def note(_module: Any, _inputs: Any, output: Tensor) -> Tensor:
            embedded.append(output.detach().requires_grad_())
            return embedded[-1].clone()  # a model may add to it in place

        with torch.enable_grad(), classifier.embedding.register_forward_hook(note):
            value = (one.run(states=False).logits.cpu() * weights[list(rows)]).sum()
            own = one.of_phrases(torch.autograd.grad(value, embedded[0])[0])
        assert own is not None
        own = own[range(len(rows)), [places[row] for row in rows]]
        return own.float().nan_to_num(0, 0, 0).cpu()  # in 16 bits, a gradient can overflow

    with recomputed_blocks(classifier.model):
        return in_chunks(classifier, frame, run, phrases)


def token_projections(
    classifier: Classifier, frame: Frame, tokens: Ids, factors: Factors
) -> Tensor:
    """[tokens, modules, rank]. The pass stops at the last of the modules."""

    def run(rows: Sequence[int]) -> Tensor:
        chunk = [[tokens[row]] for row in rows]
        return _projected(classifier, frame, chunk, factors, answer=False)[0][:, 0]

    return in_chunks(classifier, frame, run, [[token] for token in tokens])


def modules_reached(classifier: Classifier, frame: Frame, names: Sequence[str]) -> list[str]:
    """Those of the named modules that see a prompt's tokens, in the order in which they run."""
    order: list[str] = []
    with classifier.screening():
        _tapped(classifier, frame, [[0], [0]], names, lambda at, _: order.append(names[at]), True)
    return list(dict.fromkeys(order))


def sharpened(classifier: Classifier, frame: Frame, tokens: Ids, factors: Factors) -> Tensor:
    """[modules, rank, width]: factors of one width, times a power of their inputs' covariance.

    ΔW is a sum over the inputs it was trained on, so it answers to whatever resembles them. This
    undoes part of that blur.
    """
    matrices = list(factors.values())
    result = torch.zeros(len(matrices), max(map(len, matrices)), matrices[0].shape[1])

    def record(index: int, inputs: Tensor) -> None:
        covariance = inputs[:, 0].float().cpu().T.cov().nan_to_num(0, 0, 0)
        spread, axes = torch.linalg.eigh(covariance)
        floor = 0.3 * spread[-len(tokens) // 2 :].median().abs() + 1e-12
        weights = (spread.clamp_min(0) + floor) ** -SHARPNESS
        result[index, : len(matrices[index])] = (matrices[index].cpu() @ axes * weights) @ axes.T

    with classifier.screening():
        _tapped(classifier, frame, [[token] for token in tokens], list(factors), record, False)
    return result


def in_chunks(
    classifier: Classifier,
    frame: Frame,
    run: Callable[[Sequence[int]], Tensor],
    phrases: Sequence[Ids],
) -> Tensor:
    """`run` on the numbers of bounded batches of one length, with the results back in order."""
    context = 0 if classifier.can_pack else len(frame.before) + len(frame.after)
    order = sorted(range(len(phrases)), key=lambda row: len(phrases[row]))
    results = []
    with classifier.screening():
        for length in sorted(set(map(len, phrases))):
            alike = [row for row in order if len(phrases[row]) == length]
            size = max(16, classifier.batch_tokens // (context + length))
            results += [halving(run, alike[at : at + size]) for at in range(0, len(alike), size)]
    return torch.cat(results)[torch.tensor(order).argsort()]


def rank_of(factors: Factors) -> int:
    return max(map(len, factors.values()), default=0)


def project(states: Tensor, factor: Tensor) -> Tensor:
    return (states.float() @ factor.to(states.device).T).cpu()


def _projected(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids], factors: Factors, answer: bool
) -> tuple[Tensor, Readout | None]:
    """[phrases, length, modules, rank], and the readout if `answer`."""
    matrices = list(factors.values())
    result = torch.zeros(len(phrases), len(phrases[0]), len(matrices), rank_of(factors))

    def record(index: int, states: Tensor) -> None:
        result[:, :, index, : len(matrices[index])] = project(states, matrices[index])

    return result, _tapped(classifier, frame, phrases, list(factors), record, answer)


class _Pass:
    """Phrases of one length in a frame: in a pack if the model can take one."""

    def __init__(
        self, classifier: Classifier, frame: Frame, phrases: Sequence[Ids], answer: bool
    ) -> None:
        packs = classifier.can_pack and (classifier.pack_tells_classes or not answer)
        self.classifier, self.gap, self.length = classifier, len(frame.before), len(phrases[0])
        self.pack = classifier.pack(frame, phrases, answer) if packs else None
        self.prompts = [] if packs else [frame.around(phrase) for phrase in phrases]

    def run(self, states: bool) -> Readout:
        if self.pack:
            return self.classifier.run_pack(self.pack, states)
        return self.classifier.glance(self.prompts, states)

    def of_phrases(self, states: Tensor) -> Tensor | None:
        """[phrases, length, width], unless these are the states of a separate decoder."""
        pack, prompts = self.pack, self.prompts
        if pack and pack.tokens is not None and states.shape[:-1] == pack.ids.shape:
            rows = pack.tokens[:, None] + torch.arange(self.length, device=states.device)
            return states.flatten(0, 1)[rows]
        if not pack and states.dim() == 3 and states.shape[1] >= len(prompts[0]):
            return states[:: len(states) // len(prompts), self.gap : self.gap + self.length]
        return None


def _tapped(
    classifier: Classifier,
    frame: Frame,
    phrases: Sequence[Ids],
    names: Sequence[str],
    record: Callable[[int, Tensor], None],
    answer: bool,
) -> Readout | None:
    """One pass, in which `record` gets each module's inputs [phrases, length, width].

    Without `answer`, it stops at the last module.
    """
    one = _Pass(classifier, frame, phrases, answer)

    def hook(index: int, states: Tensor) -> None:
        if (own := one.of_phrases(states)) is not None:
            record(index, own)
            if not answer and index == len(names) - 1:
                raise SeenEnough

    with watching(classifier, names, hook), suppress(SeenEnough):
        return one.run(states=False)
    return None


@contextmanager
def watching(
    classifier: Classifier, names: Sequence[str], record: Callable[[int, Tensor], None]
) -> Iterator[None]:
    def hook(index: int, _module: Any, inputs: tuple[Tensor, ...]) -> None:
        record(index, inputs[0])

    with ExitStack() as stack:
        for index, name in enumerate(names):
            module = classifier.model.get_submodule(name)
            stack.enter_context(module.register_forward_pre_hook(partial(hook, index)))
        yield
