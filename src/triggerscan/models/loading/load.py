"""Turns a path, a Hub name or a loaded model into one plain, merged model of our own."""

import copy
import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from triggerscan.data.files import sha256_of_files
from triggerscan.errors import TriggerscanError
from triggerscan.models.kinds import AUTO_CLASSES, Kind
from triggerscan.models.loading import adapter
from triggerscan.models.loading.configs import (
    kind_of,
    read_config,
    refuse_absurd,
    refuse_other_task,
)
from triggerscan.models.loading.hub import no_requests
from triggerscan.models.loading.lineage import RELATED, Ancestor, Lineage, namesake
from triggerscan.models.loading.reading import (
    pick_device,
    quiet,
    read_model,
    read_tokenizer,
    stored_dtype,
)
from triggerscan.models.loading.source import Source, locate
from triggerscan.models.update import Update, measure_update
from triggerscan.settings import ModelOptions

log = logging.getLogger("triggerscan")

NEARLY_EQUAL = 1e-3  # the largest change of a matrix, as a share of its norm


@dataclass
class Suspect:
    name: str
    model: Any
    tokenizer: Any
    kind: Kind
    weights_sha256: str
    files_sha256: str | None = None  # of all that changes the answers
    commit: str | None = None
    is_adapter: bool = False
    tokenizer_name: str = ""
    # What an adapter is attached to; of a checkpoint, what it is compared with.
    base: str | None = None
    base_sha256: str | None = None
    base_commit: str | None = None
    reference: Ancestor | None = None  # what `update` is taken from
    update: Update | None = None
    added_tokens: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def base_is_trusted(self) -> bool:
        return self.reference is not None and self.reference.trusted

    @property
    def compared_with(self) -> str | None:
        if self.reference:
            return self.reference.source.name
        return self.base if self.update else None

    @property
    def lineage(self) -> str:
        if self.reference:
            return self.reference.how
        return "taken from the loaded PEFT model" if self.update else "none was found"


class Attachment(NamedTuple):
    """What an adapter has done to its base."""

    folder: Path  # the base's
    untouched: set[torch.Tensor]  # the model's parameters that are still the base's
    replication: Any  # PEFT's `layer_replication`


class Unmerged(NamedTuple):
    wrapped: Any  # the PEFT model
    kind: Kind
    base: Source
    lineage: Lineage  # the base's
    supplied: list[str]  # the names of the adapter's weights


def load_suspect(model: Any, tokenizer: Any, options: ModelOptions) -> Suspect:
    device = pick_device(options.device)
    with quiet(), no_requests(options.offline):
        if isinstance(model, str | Path):
            source = locate(model, offline=options.offline, revision=options.revision)
            if options.revision and not source.commit:
                raise TriggerscanError(f"{model} is a folder, and --revision is for a Hub name.")
            load = _from_adapter if source.is_adapter else _from_checkpoint
            suspect = load(source, copy.deepcopy(tokenizer), options)
        else:
            suspect = _from_memory(model, tokenizer, options)
        if suspect.reference:
            _compare_tokenizers(suspect, suspect.reference.source)
            log.info("The base is %s: %s", suspect.reference.source.name, suspect.lineage)
        elif not options.no_base and not suspect.update:
            log.info("No base was found, which weakens a scan. Give --base if you know it.")
    rows = len(suspect.model.get_input_embeddings().weight)
    if max(suspect.tokenizer.get_vocab().values()) >= rows:
        raise TriggerscanError(
            f"The tokenizer has {len(suspect.tokenizer):,} tokens but the model only {rows:,} "
            "embeddings. Save the model with its resized embeddings, or use its own tokenizer."
        )
    suspect.model.eval().requires_grad_(False).to(device)
    suspect.warnings = list(dict.fromkeys(suspect.warnings))
    return suspect


def read_adapter(source: Source, options: ModelOptions) -> Unmerged:
    config = source.read_json("adapter_config.json")
    adapter.refuse_unmergeable(source.name, config)
    refuse_absurd(source.name, config)
    refuse_other_task(source.name, config.get("task_type"))
    base = _base_of_adapter(source, config, options)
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
    own = source.read_json("config.json")
    names = own.get("id2label")
    if isinstance(names, dict) and set(names) == set(map(str, range(outputs or 0))):
        model.config.id2label = {int(index): str(name) for index, name in names.items()}
    if own.get("problem_type") in ("regression", "multi_label_classification"):
        model.config.problem_type = own["problem_type"]
    lineage = Lineage(model, options)
    with no_requests():
        wrapped = adapter.attach(source, weights, model, absent)
    return Unmerged(wrapped, kind, base, lineage, list(weights))


def _base_of_adapter(source: Source, config: dict[str, Any], options: ModelOptions) -> Source:
    if options.base:
        return _locate_base(options.base, options)
    if (name := source.named_base()) is None:
        raise TriggerscanError(f"The adapter {source.name} names no base. Give it with --base.")
    revision = config.get("revision")
    try:
        return _locate_base(name, options, str(revision) if revision else None)
    except TriggerscanError as error:
        # An adapter holds none of its base's weights, so nothing could confirm a guess.
        hint = f", perhaps --base {known}" if (known := namesake(name)) and known != name else ""
        raise TriggerscanError(
            f"{error} It is the base that the adapter names; to use another, give --base{hint}."
        ) from error


def _locate_base(name: str, options: ModelOptions, revision: str | None = None) -> Source:
    base = locate(name, offline=options.offline, role="base model", revision=revision)
    if base.is_adapter:
        raise TriggerscanError(
            f"The base {name} is itself an adapter. Merge it first and give that with --base."
        )
    return base


def _from_adapter(source: Source, tokenizer: Any, options: ModelOptions) -> Suspect:
    wrapped, kind, base, lineage, supplied = read_adapter(source, options)
    replication = getattr(wrapped.active_peft_config, "layer_replication", None)
    attachment = Attachment(base.folder, adapter.untouched(wrapped, supplied), replication)
    model = adapter.merge(wrapped, source.name)
    suspect = _suspect(source, model, kind)
    _give_tokenizer(suspect, tokenizer, source, base)
    suspect.is_adapter = True
    _name_base(suspect, base)
    _find_reference(suspect, lineage, base, options, attachment)
    files = (*source.settings_files(), *base.settings_files())
    suspect.files_sha256 = _files_digest(files, suspect.weights_sha256, suspect.base_sha256)
    return suspect


def _from_checkpoint(source: Source, tokenizer: Any, options: ModelOptions) -> Suspect:
    config = read_config(source)
    refuse_other_task(source.name, *config.architectures or ())
    kind = kind_of(config)
    model, absent = read_model(source, AUTO_CLASSES[kind], options.dtype)
    if absent:
        raise TriggerscanError(
            f"{source.name} lacks {len(absent)} weights that the model computes with, such as "
            f"{min(absent)}; they would be random. Save the whole fine-tuned model, head included."
        )
    suspect = _suspect(source, model, kind)
    relative = _find_reference(suspect, Lineage(model, options), source.named_base(), options)
    lender = relative or (_locate_base(options.base, options) if options.base else None)
    _give_tokenizer(suspect, tokenizer, source, lender)
    if suspect.reference:
        _name_base(suspect, suspect.reference.source)
    borrowed = lender.tokenizer_files() if lender and not source.has_tokenizer else []
    suspect.files_sha256 = _files_digest(
        [*source.settings_files(), *borrowed], suspect.weights_sha256
    )
    return suspect


def _suspect(source: Source, model: Any, kind: Kind) -> Suspect:
    digest, warnings = sha256_of_files(source.weight_files()), list(source.warnings)
    return Suspect(source.name, model, None, kind, digest, commit=source.commit, warnings=warnings)


def _give_tokenizer(suspect: Suspect, given: Any, source: Source, base: Source | None) -> None:
    suspect.tokenizer = read_tokenizer(source, base) if given is None else given
    borrows = given is None and not source.has_tokenizer
    suspect.tokenizer_name = base.name if base and borrows else source.name


def _name_base(suspect: Suspect, base: Source) -> None:
    suspect.base, suspect.base_commit = base.name, base.commit
    suspect.base_sha256 = sha256_of_files(base.weight_files())
    suspect.warnings += base.warnings


def _from_memory(model: Any, tokenizer: Any, options: ModelOptions) -> Suspect:
    if tokenizer is None or not hasattr(model, "get_input_embeddings"):
        raise TriggerscanError(
            "Give a path, a Hub name, or a transformers or PEFT model together with tokenizer=."
        )
    model, before, base = copy.deepcopy(model).cpu().eval(), {}, None
    if hasattr(model, "active_peft_config"):
        adapter.refuse_unmergeable("The model", model.active_peft_config.to_dict())
        base, before = model.active_peft_config.base_model_name_or_path, adapter.base_weights(model)
        model = adapter.merge(model, "that was given")
    if model.dtype != getattr(torch, options.dtype):
        model = model.to(getattr(torch, options.dtype))
    name = type(model).__name__
    refuse_other_task("The model", name)
    kind, weights = kind_of(model.config, name), _digest(model)
    suspect = Suspect(
        name, model, copy.deepcopy(tokenizer), kind, weights, tokenizer_name=name, base=base
    )
    settings = f"{model.config.to_json_string()} {sorted(tokenizer.get_vocab().items())}"
    suspect.files_sha256 = _files_digest([], weights, settings, str(tokenizer.chat_template))
    _find_reference(suspect, Lineage(model, options), base or model.name_or_path, options)
    if suspect.reference:
        _name_base(suspect, suspect.reference.source)
    elif before and not options.no_base:
        suspect.update = measure_update(model, before)
    return suspect


def _files_digest(files: Sequence[Path], *known: str | None) -> str:
    listed = [(path.name, sha256_of_files([path])) for path in files]
    return hashlib.sha256(ascii([listed, known]).encode()).hexdigest()


def _digest(model: Any) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(model.state_dict().items()):
        digest.update(name.encode())
        digest.update(tensor.reshape(-1).contiguous().view(torch.uint8).numpy())
    return digest.hexdigest()


def _find_reference(
    suspect: Suspect,
    lineage: Lineage,
    claim: str | Source | None,
    options: ModelOptions,
    attachment: Attachment | None = None,
) -> Source | None:
    """The user's base, else the first ancestor that differs from the suspect.

    Gives that, or one that does not differ, which can still lend its tokenizer.
    """
    if options.no_base:
        return None
    relative = None
    given = options.base and (
        claim if isinstance(claim, Source) else _locate_base(options.base, options)
    )
    for ancestor in (
        [Ancestor(given, True, "given with --base")] if given else lineage.ancestors(claim)
    ):
        relative = ancestor.source
        before = _weights_of(relative, suspect, options.dtype, attachment)
        if update := measure_update(suspect.model, before):
            suspect.reference, suspect.update = ancestor, update
            suspect.warnings += ancestor.source.warnings
            break
        lineage.warnings.append(
            f"The weights are equal or unrelated to those of {ancestor.source.name}."
        )
    if suspect.update is None:
        suspect.warnings += lineage.warnings
    elif given and suspect.update.largest < NEARLY_EQUAL:
        suspect.warnings.append(
            f"The model nearly equals {given.name}, and a backdoor that both hold is not sought. "
            "Leave out --base to have the base found."
        )
    elif given and (cosine := lineage.cosine(given)) < RELATED:
        suspect.warnings.append(
            f"{given.name} looks like the wrong base (cosine {cosine:.2f} between the weights). "
            "Leave out --base to have the base found."
        )
    return relative


def _weights_of(
    ancestor: Source, suspect: Suspect, dtype: str, attachment: Attachment | None
) -> dict[str, torch.Tensor]:
    """Under the suspect's names.

    Weights that need no conversion stay in their file until they are used. So of an adapter's own
    base, only those that it has changed take memory twice.
    """
    known = set()
    if attachment and attachment.folder == ancestor.folder:
        known, dtype = attachment.untouched, stored_dtype(ancestor, dtype)
    model, absent = read_model(ancestor, AUTO_CLASSES[suspect.kind], dtype)
    if attachment and attachment.replication:
        from peft.tuners.tuners_utils import replicate_layers

        replicate_layers(model, attachment.replication)
    own = {name: weight for name, weight in suspect.model.named_parameters() if weight in known}
    return {name: w for name, w in (model.state_dict() | own).items() if name not in absent}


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
