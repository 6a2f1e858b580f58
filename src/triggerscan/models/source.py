"""Finds a model's files, and refuses what cannot be read without running the model's code."""

import json
import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from triggerscan.errors import TriggerscanError, first_line

log = logging.getLogger("triggerscan")

MAX_CONFIG_BYTES = 20_000_000
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.jinja", "README.md"]
_OTHER_FORMATS = {
    ".gguf": "GGUF",
    ".ggml": "GGML",
    ".onnx": "ONNX",
    ".h5": "TensorFlow",
    ".keras": "Keras",
    ".tflite": "TensorFlow Lite",
    ".msgpack": "Flax",
    ".pkl": "pickle",
    ".joblib": "pickle",
    ".ckpt": "a pickled training checkpoint",
    ".pt": "a pickled PyTorch object",
    ".pth": "a pickled PyTorch object",
}
_BACK_ENDS = {"gptq": "gptqmodel", "awq": "autoawq", "quanto": "optimum-quanto"}


@dataclass(frozen=True)
class Source:
    """A folder that holds a PEFT adapter or a full checkpoint."""

    name: str
    folder: Path

    @property
    def is_adapter(self) -> bool:
        return (self.folder / "adapter_config.json").is_file()

    @property
    def has_tokenizer(self) -> bool:
        names = ("tokenizer.json", "vocab.txt", "vocab.json", "spiece.model", "tokenizer.model")
        return any((self.folder / name).is_file() for name in names)

    def read_json(self, name: str) -> dict[str, Any]:
        """The object in one of the folder's JSON files; empty when there is no such file."""
        path = self.folder / name
        if not path.is_file():
            return {}
        try:
            if path.stat().st_size > MAX_CONFIG_BYTES:
                raise ValueError(f"it is larger than {MAX_CONFIG_BYTES:,} bytes")
            content = json.loads(path.read_bytes())
            if not isinstance(content, dict):
                raise ValueError("it is not a JSON object")
        except (OSError, ValueError, RecursionError) as error:
            raise TriggerscanError(
                f"Cannot read {path}: {first_line(error)}. Download or save the model again."
            ) from error
        return content

    def weight_files(self) -> list[Path]:
        """The files that transformers or PEFT would load, safetensors first."""
        names = (
            ["adapter_model.safetensors", "adapter_model.bin"]
            if self.is_adapter
            else ["model.safetensors", "pytorch_model.bin"]
        )
        for name in names:
            if (self.folder / name).is_file():
                return [self.folder / name]
            if index := self.read_json(f"{name}.index.json"):
                return self._shards(index)
        for path in sorted(self.folder.iterdir()):
            _refuse_other_format(path)
        raise TriggerscanError(
            f"{self.name} has no weights: {names[0]} is missing. Give the folder that "
            "save_pretrained wrote."
        )

    def _shards(self, index: dict[str, Any]) -> list[Path]:
        weight_map = index.get("weight_map")
        names = sorted(set(map(str, weight_map.values()))) if isinstance(weight_map, dict) else []
        for name in names or ["(none listed)"]:
            if Path(name).name != name or not (self.folder / name).is_file():
                raise TriggerscanError(
                    f"The shard {name} of {self.name} is not in its folder. "
                    "Download the model again."
                )
        return [self.folder / name for name in names]

    def named_base(self) -> str | None:
        """The base that the adapter's config or the model card names."""
        if self.is_adapter:
            name = self.read_json("adapter_config.json").get("base_model_name_or_path")
        else:
            card = self.folder / "README.md"
            head = card.read_text("utf-8", "replace")[:100_000] if card.is_file() else ""
            # One scalar of the front matter; a YAML parser would expand a hostile card's aliases.
            front = re.match(r"\ufeff?---\n(.*?)\n---", head, re.DOTALL)
            found = front and re.search(r"^base_model:[\s\[\-'\"]*([^\s'\",\]]+)", front[1], re.M)
            name = found[1] if found else None
        return name if isinstance(name, str) and name else None


def locate(name: str | Path, *, offline: bool, role: str = "model") -> Source:
    """A local folder as it is; a Hub name downloaded to the cache."""
    refuse_missing(name, role)
    path = Path(name).expanduser()
    source = Source(str(name), path if path.is_dir() else _download(str(name), offline, role))
    source.weight_files()
    _refuse_code(source)
    return source


def locate_helper(name: str, *, offline: bool, role: str) -> Source:
    """Any release of a helper model serves, so a cached one saves asking the Hub."""
    folder = cached(name)
    is_cached = bool(folder and any(folder.glob("*.safetensors")))
    return locate(name, offline=offline or is_cached, role=role)


def refuse_missing(name: object, role: str = "model") -> None:
    """A path that is no folder and cannot be a Hub name never reaches the Hub."""
    if not isinstance(name, str | Path) or (name and (path := Path(name).expanduser()).is_dir()):
        return
    if name and path.exists():
        _refuse_other_format(path)
        raise TriggerscanError(f"{name} is a file. Give the folder that holds the {role}.")
    if isinstance(name, Path) or not _HUB_NAME.fullmatch(name) or _starts_in_a_folder(path):
        raise TriggerscanError(f"No such folder: {name}. Check the path of the {role}.")


def _starts_in_a_folder(path: Path) -> bool:
    return len(path.parts) > 1 and Path(path.parts[0]).is_dir()


def cached(name: str) -> Path | None:
    """The Hub model's folder in the local cache, whichever program put it there."""
    from huggingface_hub import try_to_load_from_cache

    for file in ("adapter_config.json", "config.json"):
        with suppress(ValueError):  # not a valid Hub name
            if isinstance(path := try_to_load_from_cache(name, file), str):
                return Path(path).parent
    return None


def _download(name: str, offline: bool, role: str) -> Path:
    from huggingface_hub import constants, snapshot_download

    if offline or constants.HF_HUB_OFFLINE:
        log.info("Reading the %s %s from the cache", role, name)
        if stored := cached(name):
            return stored
        raise TriggerscanError(
            f"No such folder: {name}, and the {role} is not in the cache. Check the name, or "
            "run once without --offline."
        )
    log.info("Fetching the %s %s from the Hub", role, name)
    try:
        for weights in ("*.safetensors", "*model*.bin"):
            patterns = [*_SMALL_FILES, weights]
            folder = Path(snapshot_download(name, allow_patterns=patterns, ignore_patterns=["*/*"]))
            if any(folder.glob(weights)):
                break
    except Exception as error:  # the Hub client raises its own, httpx's and the system's errors
        raise TriggerscanError(
            f"No such folder: {name}, and the Hub did not supply it ({first_line(error)}). Check "
            f"the name of the {role} and the network; --offline uses a cached copy."
        ) from error
    return folder


def _refuse_other_format(path: Path) -> None:
    if kind := _OTHER_FORMATS.get(path.suffix.lower()):
        raise TriggerscanError(
            f"{path} is {kind}, which triggerscan does not read. Scan the transformers "
            "checkpoint that it was made from, saved as safetensors."
        )


def _refuse_code(source: Source) -> None:
    config = source.read_json("config.json")
    adapter = source.read_json("adapter_config.json")
    # With auto_map, what gets deployed is the folder's own code, whatever model_type claims.
    for file, key, content in (
        ("config.json", "auto_map", config),
        ("tokenizer_config.json", "auto_map", source.read_json("tokenizer_config.json")),
        ("adapter_config.json", "megatron_config", adapter),
    ):
        if content.get(key):
            raise TriggerscanError(
                f"{source.name} asks to run or import code ({key} in {file}), which triggerscan "
                f"never does. If the model works without that code, remove {key} and scan that."
            )
    for key in ("transformers_weights", "configuration_files"):
        if config.get(key):
            raise TriggerscanError(
                f"{source.name} redirects the loader to other files ({key} in config.json). "
                "Save it again with save_pretrained."
            )
    if quantised := config.get("quantization_config"):
        method = str(quantised.get("quant_method", "")) if isinstance(quantised, dict) else ""
        package = _BACK_ENDS.get(method, method or "bitsandbytes")
        raise TriggerscanError(
            f"{source.name} is quantised and needs the {package} package, which triggerscan "
            "does not drive. Dequantise it, save it in 16 or 32 bits and scan that."
        )
