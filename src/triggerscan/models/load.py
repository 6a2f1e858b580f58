"""Turns a path, a Hub name or a loaded model into one plain, merged model of our own."""

import copy
import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from triggerscan.errors import TriggerscanError
from triggerscan.files import sha256_of_files
from triggerscan.models import adapter
from triggerscan.models.kinds import AUTO_CLASSES, Kind
from triggerscan.models.reading import (
    kind_of,
    pick_device,
    quiet,
    read_config,
    read_model,
    read_tokenizer,
)
from triggerscan.models.source import Source, locate
from triggerscan.models.update import Update, measure_update
from triggerscan.settings import ModelOptions


@dataclass
class Suspect:
    name: str
    model: Any
    tokenizer: Any
    kind: Kind
    weights_sha256: str
    base: str | None = None
    base_sha256: str | None = None
    is_adapter: bool = False
    borrows_tokenizer: bool = False  # from the base
    update: Update | None = None
    added_tokens: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def load_suspect(model: Any, tokenizer: Any, options: ModelOptions) -> Suspect:
    device = pick_device(options.device)
    with quiet():
        if isinstance(model, str | Path):
            source = locate(model, offline=options.offline)
            load = _from_adapter if source.is_adapter else _from_checkpoint
            suspect = load(source, copy.deepcopy(tokenizer), options)
        else:
            suspect = _from_memory(model, tokenizer, options)
    if options.no_base:
        suspect.update = None
    rows = len(suspect.model.get_input_embeddings().weight)
    if max(suspect.tokenizer.get_vocab().values()) >= rows:
        raise TriggerscanError(
            f"The tokenizer has {len(suspect.tokenizer):,} tokens but the model only {rows:,} "
            "embeddings. Save the model with its resized embeddings, or use its own tokenizer."
        )
    suspect.model.eval().requires_grad_(False).to(device)
    return suspect


def read_adapter(source: Source, options: ModelOptions) -> tuple[Any, Kind, Source]:
    """The unmerged PEFT model, its kind and where its base came from."""
    config = source.read_json("adapter_config.json")
    adapter.refuse_unmergeable(source.name, config)
    base_name = options.base or source.named_base()
    if base_name is None:
        raise TriggerscanError(f"The adapter {source.name} names no base. Give it with --base.")
    base = _locate_base(base_name, options)
    weights = adapter.read_weights(source)
    outputs = adapter.head_size(weights)
    has_head = outputs is not None or config.get("task_type") == "SEQ_CLS"
    kind = "head" if has_head else kind_of(read_config(base))
    model, absent = read_model(base, AUTO_CLASSES[kind], options.dtype, outputs)
    if kind == "head" and outputs is None and absent:
        raise TriggerscanError(
            f"The adapter {source.name} was saved without its classification head. Save it again "
            "with task_type='SEQ_CLS' or with the head in modules_to_save."
        )
    names = source.read_json("config.json").get("id2label")
    if isinstance(names, dict) and set(names) == set(map(str, range(outputs or 0))):
        model.config.id2label = {int(index): str(name) for index, name in names.items()}
    return adapter.attach(source, weights, model, absent), kind, base


def _locate_base(name: str, options: ModelOptions) -> Source:
    base = locate(name, offline=options.offline, role="base model")
    if base.is_adapter:
        raise TriggerscanError(
            f"The base {name} is itself an adapter. Merge it first and give that with --base."
        )
    return base


def _from_adapter(source: Source, tokenizer: Any, options: ModelOptions) -> Suspect:
    wrapped, kind, base = read_adapter(source, options)
    model, before = adapter.merge(wrapped, getattr(torch, options.dtype))
    own = tokenizer is not None or source.has_tokenizer
    if tokenizer is None:
        tokenizer = read_tokenizer(source if own else base)
    suspect = Suspect(source.name, model, tokenizer, kind, sha256_of_files(source.weight_files()))
    suspect.base, suspect.base_sha256 = base.name, sha256_of_files(base.weight_files())
    suspect.is_adapter, suspect.borrows_tokenizer = True, not own
    if not options.no_base:
        suspect.update = measure_update(model, before)
        if own:
            _compare_tokenizers(suspect, base)
    return suspect


def _from_checkpoint(source: Source, tokenizer: Any, options: ModelOptions) -> Suspect:
    kind = kind_of(read_config(source))
    model, absent = read_model(source, AUTO_CLASSES[kind], options.dtype)
    if absent:
        raise TriggerscanError(
            f"{source.name} lacks {len(absent)} weights that the model computes with, such as "
            f"{min(absent)}; they would be random. Save the whole fine-tuned model, head included."
        )
    suspect = Suspect(source.name, model, tokenizer, kind, sha256_of_files(source.weight_files()))
    base = None
    if not options.no_base and (name := options.base or source.named_base()):
        try:
            base = _locate_base(name, options)
        except TriggerscanError as error:
            if options.base:
                raise
            suspect.warnings.append(f"The model card's base is not used. {error}")
    if tokenizer is None:
        suspect.borrows_tokenizer = not source.has_tokenizer
        suspect.tokenizer = read_tokenizer(base if base and not source.has_tokenizer else source)
    if base:
        _compare_with_base(suspect, base, options)
    return suspect


def _from_memory(model: Any, tokenizer: Any, options: ModelOptions) -> Suspect:
    if tokenizer is None or not hasattr(model, "get_input_embeddings"):
        raise TriggerscanError(
            "Give a path, a Hub name, or a transformers or PEFT model together with tokenizer=."
        )
    dtype = getattr(torch, options.dtype)
    model, before, base = copy.deepcopy(model).cpu(), None, None
    if hasattr(model, "active_peft_config"):
        adapter.refuse_unmergeable("The model", model.active_peft_config.to_dict())
        base = model.active_peft_config.base_model_name_or_path
        model, before = adapter.merge(model, dtype)
    model = model.to(dtype)
    name = type(model).__name__
    kind = kind_of(model.config, name)
    suspect = Suspect(name, model, copy.deepcopy(tokenizer), kind, _digest(model), base)
    if options.base:
        _compare_with_base(suspect, _locate_base(options.base, options), options)
    elif before:
        suspect.update = measure_update(model, before)
    return suspect


def _digest(model: Any) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(model.state_dict().items()):
        digest.update(name.encode())
        digest.update(tensor.reshape(-1).contiguous().view(torch.uint8).numpy())
    return digest.hexdigest()


def _compare_with_base(suspect: Suspect, base: Source, options: ModelOptions) -> None:
    model, absent = read_model(base, AUTO_CLASSES[suspect.kind], options.dtype)
    before: dict[str, Tensor] = {
        name.removesuffix(".weight"): weight
        for name, weight in model.state_dict().items()
        if name.endswith(".weight") and name not in absent
    }
    suspect.base, suspect.base_sha256 = base.name, sha256_of_files(base.weight_files())
    suspect.update = measure_update(suspect.model, before)
    if suspect.update is None:
        suspect.warnings.append(
            f"The weights are equal or unrelated to those of {base.name}; scanning without a base."
        )
    _compare_tokenizers(suspect, base)


def _compare_tokenizers(suspect: Suspect, base: Source) -> None:
    if not base.has_tokenizer:
        return
    ours, theirs = suspect.tokenizer, read_tokenizer(base)
    known = theirs.get_vocab()
    suspect.added_tokens = sorted(t for t, i in ours.get_vocab().items() if known.get(t) != i)
    differences = []
    if suspect.added_tokens:
        shown = ", ".join(map(repr, suspect.added_tokens[:5]))
        differences.append(f"{len(suspect.added_tokens)} tokens are new or moved ({shown})")
    if ours.chat_template != theirs.chat_template:
        differences.append("the chat template is another")
    if _rules(ours) != _rules(theirs):
        differences.append("it normalises or splits text by other rules")
    if differences:
        suspect.warnings.append(
            f"The tokenizer differs from that of the base: {'; '.join(differences)}. "
            "A trigger can hide there, so compare the two by hand."
        )


def _rules(tokenizer: Any) -> list[Any]:
    backend = getattr(tokenizer, "backend_tokenizer", None)
    steps = [getattr(backend, name, None) for name in ("normalizer", "pre_tokenizer")]
    return [step and step.__getstate__() for step in steps]
