"""Reads configs, weights and tokenizers through transformers, running none of a folder's code."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import transformers

from triggerscan.errors import TriggerscanError, first_line
from triggerscan.models import adapter
from triggerscan.models.kinds import AUTO_CLASSES, Kind
from triggerscan.models.source import Source


@contextmanager
def quiet(seed: int = 0) -> Iterator[None]:
    """Keep the libraries' chatter off the terminal, and the caller's random state as it is."""
    logs = transformers.utils.logging
    level, bars = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity(logs.CRITICAL)
    logs.disable_progress_bar()
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        logs.set_verbosity(level)
        if bars:
            logs.enable_progress_bar()


def pick_device(name: str) -> torch.device:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.mps.is_available(), "cpu": True}
    if name == "auto":
        return torch.device(next(kind for kind, there in present.items() if there))
    if not present[name.partition(":")[0]]:
        raise TriggerscanError(f"PyTorch sees no {name} device here. Use --device cpu.")
    return torch.device(name)


def read_model(
    source: Source, auto_class: str, dtype: str = "float32", outputs: int | None = None
) -> tuple[Any, set[str]]:
    """The model, and the names of the weights that its files did not supply."""
    config = read_config(source)
    if outputs is not None and outputs != config.num_labels:
        config.num_labels = outputs
    try:
        model, info = getattr(transformers, auto_class).from_pretrained(
            source.folder,
            config=config,
            dtype=getattr(torch, dtype),
            trust_remote_code=False,
            weights_only=True,
            local_files_only=True,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
        )
    except Exception as error:  # a damaged file can surface as any error
        raise adapter.unreadable(source.name, error) from error
    return model, {*info["missing_keys"], *(entry[0] for entry in info["mismatched_keys"])}


def read_tokenizer(source: Source) -> Any:
    if not source.has_tokenizer:
        raise TriggerscanError(
            f"{source.name} has no tokenizer files. Save the tokenizer into that folder, or "
            "name the model that it came from with --base."
        )
    try:
        return transformers.AutoTokenizer.from_pretrained(
            source.folder, trust_remote_code=False, local_files_only=True
        )
    except Exception as error:  # as above
        raise TriggerscanError(
            f"Cannot load the tokenizer of {source.name}: {first_line(error)}. Save it again."
        ) from error


def read_config(source: Source) -> Any:
    content = source.read_json("config.json")
    model_type = content.get("model_type")
    if not isinstance(model_type, str) or model_type not in transformers.CONFIG_MAPPING:
        raise TriggerscanError(
            f"{source.name} has no config.json with a model_type that transformers knows "
            f"(found {model_type!r}). Give the folder that save_pretrained wrote."
        )
    try:
        return transformers.CONFIG_MAPPING[model_type].from_dict(_without_kernels(content))
    except Exception as error:  # as above
        raise adapter.unreadable(f"the config of {source.name}", error) from error


def _without_kernels(content: dict[str, Any]) -> dict[str, Any]:
    """A config can name an attention or expert kernel, which is code to fetch from the Hub."""
    return {
        key: _without_kernels(value) if isinstance(value, dict) else value
        for key, value in content.items()
        if "_implementation" not in key and "kernel_config" not in key
    }


def kind_of(config: Any, class_name: str = "") -> Kind:
    names = [class_name] if class_name else config.architectures or []
    if any(name.endswith("ForSequenceClassification") for name in names):
        return "head"
    if config.is_encoder_decoder:
        return "seq2seq"
    return "head" if type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING else "causal"


def read_untrained(source: Source, classes: int) -> tuple[Any, Kind]:
    """A base to fine-tune; an encoder gets a new head."""
    kind = kind_of(read_config(source))
    outputs = classes if kind == "head" else None
    return read_model(source, AUTO_CLASSES[kind], outputs=outputs)[0], kind
