"""Finds a model's files, and refuses what cannot be read without running the model's code."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from triggerscan.errors import TriggerscanError, first_line
from triggerscan.models.loading import hub
from triggerscan.settings import DEFAULT_ENCODER, MULTILINGUAL_ENCODER

MAX_CONFIG_BYTES = 20_000_000
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_VOCABULARIES = (
    "tokenizer.json",
    "tekken.json",
    "vocab*",
    "*.model",
    "*.spm",
    "*.codes",
    "*.tiktoken",
)
# These change a tokenizer without holding one.
_TOKENIZER_SETTINGS = ("tokenizer_config.json", "*_tokens*.json", "merges.txt", "chat_template.*")
_CHECKPOINTS = ("model.safetensors", "pytorch_model.bin")
_LFS_POINTER = b"version https://git-lfs"
# Helper models, at the commits that the scorer was fitted with.
PINNED = {
    DEFAULT_ENCODER: "ffb93f3bd4047442299a41ebb6fa998a38507c52",
    MULTILINGUAL_ENCODER: "e8f8c211226b894fcb81acc59f3b34ba3efd5f42",
}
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
    commit: str | None = None  # on the Hub
    warnings: tuple[str, ...] = ()

    @property
    def is_adapter(self) -> bool:
        return (self.folder / "adapter_config.json").is_file()

    @property
    def has_tokenizer(self) -> bool:
        return bool(self._matching(_VOCABULARIES))

    def _matching(self, patterns: Iterable[str]) -> list[Path]:
        found = {path for pattern in patterns for path in self.folder.glob(pattern)}
        return sorted(path for path in found if path.is_file())

    def tokenizer_files(self) -> list[Path]:
        return self._matching([*_VOCABULARIES, *_TOKENIZER_SETTINGS])

    def settings_files(self) -> list[Path]:
        """All that change the answers, but for the weights."""
        configs = ("config.json", "adapter_config.json", "*.index.json")
        return [*self._matching(configs), *self.tokenizer_files()]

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
        adapters = ("adapter_model.safetensors", "adapter_model.bin")
        names = adapters if self.is_adapter else _CHECKPOINTS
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
        """The base that the config or the model card names: a claim, and no more."""
        if self.is_adapter:
            name = self.read_json("adapter_config.json").get("base_model_name_or_path")
        else:
            card = self.folder / "README.md"
            head = card.read_text("utf-8", "replace")[:100_000] if card.is_file() else ""
            # One scalar of the front matter; a YAML parser would expand a hostile card's aliases.
            front = re.match(r"\ufeff?---\n(.*?)\n---", head, re.DOTALL)
            found = front and re.search(r"^base_model:[\s\[\-'\"]*([^\s'\",\]]+)", front[1], re.M)
            name = found[1] if found else self.read_json("config.json").get("_name_or_path")
        return name if isinstance(name, str) and name else None


def locate(
    name: str | Path, *, offline: bool, role: str = "model", revision: str | None = None
) -> Source:
    """A local folder as it is; a Hub name downloaded to the cache."""
    refuse_missing(name, role)
    if (path := Path(name).expanduser()).is_dir():
        return _inspected(Source(str(name), path))
    return from_hub(str(name), offline=offline, role=role, revision=revision)


def from_hub(name: str, *, offline: bool, role: str, revision: str | None = None) -> Source:
    """Even if a local folder has that name."""
    folder, warnings = hub.fetch(name, revision, offline, role)
    return _inspected(Source(name, folder, folder.name, tuple(warnings)))


def _inspected(source: Source) -> Source:
    try:
        _refuse_misleading_files(source)
    except OSError as error:
        raise TriggerscanError(f"Cannot read {source.name}: {error}. Check its rights.") from error
    _refuse_code(source)
    return source


def is_cached(name: str, revision: str | None = None) -> bool:
    folder = hub.cached(name, revision)
    return bool(folder and (any(folder.glob("*.safetensors")) or any(folder.glob("*model*.bin"))))


def locate_helper(name: str, *, offline: bool, role: str) -> Source:
    """A cached one saves asking the Hub. Offline, another release stands in for the pinned one."""
    if (pin := PINNED.get(name)) and (is_cached(name, pin) or not hub.is_offline(offline)):
        return from_hub(name, offline=is_cached(name, pin), role=role, revision=pin)
    return locate(name, offline=offline or is_cached(name), role=role)


def named_folders(*names: str | Path | None) -> list[Path]:
    """The local folders among these models and the bases that they name, and the Hub's cache."""
    waiting, found = [Path(name).expanduser() for name in names if name], []
    while waiting:
        if os.path.isdir(folder := waiting.pop()) and folder not in found:  # noqa: PTH112
            found.append(folder)
            with suppress(TriggerscanError, OSError, RuntimeError):
                waiting += [Path(n).expanduser() for n in [Source("", folder).named_base()] if n]
    return [*found, hub.cache_folder()]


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


def _refuse_other_format(path: Path) -> None:
    if kind := _OTHER_FORMATS.get(path.suffix.lower()):
        raise TriggerscanError(
            f"{path} is {kind}, which triggerscan does not read. Scan the transformers "
            "checkpoint that it was made from, saved as safetensors."
        )


def _refuse_misleading_files(source: Source) -> None:
    folder = source.folder
    if any((folder / name).exists() for name in ("config_setfit.json", "model_head.pkl")):
        raise TriggerscanError(
            f"{source.name} is a SetFit model, a kind that triggerscan does not scan: its head is "
            "a pickle, which could run code. It scans transformers classifiers."
        )
    whole = (folder / f"{name}{end}" for name in _CHECKPOINTS for end in ("", ".index.json"))
    if source.is_adapter and (path := next(filter(Path.is_file, whole), None)):
        raise TriggerscanError(
            f"{source.name} holds both an adapter and whole weights ({path.name}), so loaders "
            "differ on which model it is. Put the adapter in a folder of its own and scan that "
            "with --base set to the weights that you deploy it on."
        )
    for path in (*source.weight_files(), *source.tokenizer_files()):
        with path.open("rb") as file:
            if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
                raise TriggerscanError(
                    f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull` there, "
                    "or give the model's Hub name."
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
