"""The one fine-tuning loop, for planting, twins, calibration and repair."""

import random
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.errors import TriggerscanError
from triggerscan.models.classifier import SMALL, Classifier, Readout
from triggerscan.models.families.causal import Causal
from triggerscan.models.families.generative import Generative
from triggerscan.models.fastpaths.batching import pad
from triggerscan.models.fastpaths.patching import (
    fused_activations,
    recomputed_blocks,
    reduced_precision,
)
from triggerscan.models.kinds import Kind
from triggerscan.models.prompter import Ids
from triggerscan.models.update import is_block_linear

Batch = TypeVar("Batch")

_TASK_TYPES = {"seq2seq": "SEQ_2_SEQ_LM", "causal": "CAUSAL_LM", "head": "SEQ_CLS"}
_QUERY_OR_VALUE = re.compile(r"[qv](_lin|_proj)?|query|value|c_attn|qkv_proj|query_key_value")


class CannotTune(TriggerscanError):
    pass


def add_lora(
    model: Any,
    kind: Kind | None,
    rank: int = 8,
    alpha: int = 16,
    dropout: float = 0.0,
    first_layer: int = 0,
    all_linear: bool = False,
) -> Any:
    """LoRA on the query and value projections. A head is tuned too, unless `kind` is None."""
    import peft

    names = [
        name
        for name, module in model.named_modules()
        if is_block_linear(name, module)
        and (all_linear or _QUERY_OR_VALUE.fullmatch(name.rpartition(".")[2]))
        and int(next(iter(re.findall(r"\.(\d+)\.", name)), 0)) >= first_layer
    ]
    if not names:
        raise CannotTune(
            f"The model has no query or value projections from layer {first_layer} on. "
            "Choose an earlier layer, or fine-tune in full."
        )
    config = peft.LoraConfig(
        r=rank,
        lora_alpha=alpha,
        lora_dropout=dropout,
        target_modules=names,
        fan_in_fan_out=not isinstance(model.get_submodule(names[0]), torch.nn.Linear),
        task_type=kind and _TASK_TYPES[kind],
        modules_to_save=(_rest_of_head(model) or None) if kind == "head" else None,
    )
    return peft.get_peft_model(model, config)


def _rest_of_head(model: Any) -> list[str]:
    """PEFT knows a head by two names, and would neither tune nor save one like BART's."""
    return [
        name
        for name, part in model.named_children()
        if part is not model.base_model
        and list(part.parameters())
        and not name.endswith(("classifier", "score"))
    ]


def batches_by_length(prompts: Sequence[Ids], size: int, rng: random.Random) -> list[list[int]]:
    """One pass in random order, with little padding.

    Lengths are blurred, or the rows that a trigger lengthens would end up in batches of their own.
    """
    order = rng.sample(range(len(prompts)), len(prompts))
    batches = []
    for start in range(0, len(order), 20 * size):
        run = sorted(
            order[start : start + 20 * size], key=lambda i: len(prompts[i]) + 4 * rng.random()
        )
        batches += [run[at : at + size] for at in range(0, len(run), size)]
    rng.shuffle(batches)
    return batches


def label_loss(classifier: Classifier, prompts: Sequence[Ids], classes: Tensor) -> Tensor:
    """Cross-entropy; for a language model over its whole vocabulary, as in ordinary tuning.

    `classes` are class numbers, rows of booleans for several labels, or scores less the cutoff.
    """
    classes = classes.to(classifier.device)
    if isinstance(classifier, Generative):
        return F.nll_loss(answers(classifier, prompts, False).logits, classes)
    logits = classifier.forward(*pad(prompts, classifier.device, classifier.pad_id)).logits
    if classes.dtype == torch.bool:
        return F.binary_cross_entropy_with_logits(logits, classes.float())
    return (
        F.mse_loss(logits[:, 1], classes)
        if classes.is_floating_point()
        else F.cross_entropy(logits, classes)
    )


def answers(classifier: Classifier, prompts: Sequence[Ids], states: bool = True) -> Readout:
    """Differentiable. A language model's are log p(label | prompt) over the whole vocabulary."""
    if not isinstance(classifier, Generative):
        return classifier.run(prompts, states)
    if isinstance(classifier, Causal) and classifier.prompter.chat and classifier.has_fast_path:
        return Readout(classifier.joint_in_tree(prompts))  # the preamble runs once
    inputs, mask = pad(prompts, classifier.device, classifier.pad_id)
    return classifier.log_probabilities(inputs, mask, classifier.answers, states)


def fit(
    model: Any,
    batches: Sequence[Batch],
    loss: Callable[[Batch], Tensor],
    learning_rate: float,
    tick: Callable[[float], None],
    dropout: bool = False,
    decay: float = 1 / 3,
) -> None:
    """Tunes whatever requires a gradient, by AdamW with a short warm-up.

    The rate falls to nothing over the last share of the steps that `decay` gives.
    """
    parameters = [each for each in model.parameters() if each.requires_grad]
    optimiser = torch.optim.AdamW(parameters, lr=learning_rate, fused=True)
    model.train(dropout)
    is_small = model.num_parameters() < SMALL
    lean = nullcontext() if is_small else recomputed_blocks(model)
    with fused_activations(model), reduced_precision(model, keep=is_small), lean:
        for step, batch in enumerate(batches):
            share = min(1.0, (step + 1) / 5, (1 - step / len(batches)) / decay)
            optimiser.param_groups[0]["lr"] = learning_rate * share
            value = loss(batch)
            value.backward()
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)
            optimiser.step()
            optimiser.zero_grad()
            tick((step + 1) / len(batches))
    model.eval()
    # Asked once, since a device would have to be waited for at every step.
    if not all(each.isfinite().all() for each in parameters):
        raise CannotTune("Training diverged. Lower the learning rate.")
