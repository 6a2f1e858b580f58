"""The files that a team keeps beside its code: what to scan, and which findings it has accepted."""

import tomllib
from collections.abc import Collection, Mapping
from os.path import lexists
from pathlib import Path
from typing import Any, Literal

from triggerscan.data.conversations import read_text_file
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.settings import Accepted, Record, validated

NAMES = ("triggerscan.toml", "pyproject.toml")
VERSION = 1
_PATHS = (
    "data",
    "train",
    "accept",
    "messages",
    "json",
    "html",
    "sarif",
    "checkpoint",
    "calibration",
)
_PATHS_OR_NAMES = ("model", "base", "previous", "encoder", "system")
_OF_A_MODEL = ("adapter_config.json", "*.safetensors", "pytorch_model*.bin")


class _Entry(Accepted):
    model: str | None = None  # as the scan names it, or its last part; by default every model


class _AcceptFile(Record):
    format_version: Literal[1]
    accept: list[_Entry] = []


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text_file(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise TriggerscanError(
            f"{path} is not valid TOML: {first_line(error)}. Mend that place."
        ) from error


def _refuse_newer(path: Path, version: object) -> None:
    if isinstance(version, int) and version > VERSION:
        raise TriggerscanError(
            f"{path} has format version {version}, and this triggerscan reads up to {VERSION}. "
            "Upgrade triggerscan."
        )


def read_accepted(path: Path, model: object) -> list[Accepted]:
    content = _read_toml(path)
    _refuse_newer(path, content.get("format_version"))
    names = (None, str(Path(model)), Path(model).name) if isinstance(model, str | Path) else (None,)
    entries = validated(_AcceptFile, content, f"The file of accepted findings {path}").accept
    own = (entry for entry in entries if (entry.model and str(Path(entry.model))) in names)
    return [Accepted(**entry.model_dump(exclude={"model"})) for entry in own]


def find_config() -> Path:
    """In the working directory, and nowhere else."""
    for path in map(Path, NAMES):
        if path.is_file() and _table(path) is not None:
            return path
    raise TriggerscanError(
        "Name a model and --data, or list models in triggerscan.toml or under [tool.triggerscan] "
        "in pyproject.toml."
    )


def _table(path: Path) -> Any:
    content = _read_toml(path)
    tools = content.get("tool")
    if path.name != NAMES[1]:
        return content
    return tools.get("triggerscan") if isinstance(tools, dict) else None


def read_config(
    path: Path, options: Collection[str]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The options for all models, and each model's own, by the names of the command's arguments."""
    folder = path.parent
    if any(any(folder.glob(pattern)) for pattern in _OF_A_MODEL):
        raise _in_a_suspect(path)
    table = _table(path)
    if not isinstance(table, dict):
        raise TriggerscanError(f"{path} has no [tool.triggerscan] table. Add one, or name a model.")
    _refuse_newer(path, table.pop("format_version", VERSION))
    models = table.pop("models", [])
    if not isinstance(models, list) or not all(
        isinstance(m, dict) and isinstance(m.get("model"), str) for m in models
    ):
        raise TriggerscanError(
            f'In {path}, write each model as [[models]] with model = "its folder or Hub name".'
        )
    shared, entries = (
        _options(path, table, options),
        [_options(path, m, {*options, "model"}) for m in models],
    )
    for entry in entries:
        refuse_within(path, entry["model"])
    return shared, entries


def refuse_within(path: Path, model: str) -> None:
    if Path(model).is_dir() and path.absolute().parent.resolve().is_relative_to(
        Path(model).resolve()
    ):
        raise _in_a_suspect(path)


def _in_a_suspect(path: Path) -> TriggerscanError:
    return TriggerscanError(
        f"{path} lies in a model's folder, so whoever made the model may have written it. Keep it "
        "elsewhere, or name the model and its options on the command line."
    )


def _options(path: Path, table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """A path counts from the file's folder."""
    values = {}
    for written, value in table.items():
        if (key := written.replace("-", "_")) not in known:
            raise TriggerscanError(
                f"{path} sets {written!r}, which is no option of scan. Correct its spelling."
            )
        if key in _PATHS:
            if not isinstance(value, str):
                raise TriggerscanError(
                    f"In {path}, {written} is no path. Put it in quotation marks."
                )
            value = path.parent / value
        elif key in _PATHS_OR_NAMES and isinstance(value, str) and lexists(path.parent / value):
            value = str(path.parent / value)
        values[key] = value
    return values
