"""Options that several commands share, and the settings that they make."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from triggerscan.api import settings_of
from triggerscan.models.loading.source import named_folders
from triggerscan.settings import DType, PaperOptions, Settings


def option(text: str, *names: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar)


_TASK, _MODEL, _DATA = "Task", "Model", "Data file"

Model = Annotated[
    str, typer.Argument(help="Folder or Hub name of a PEFT adapter or a full checkpoint.")
]
DATA_HELP = "Clean texts, from 50 labelled ones to 5,000: CSV, TSV, JSON(L), Parquet or xlsx."
Data = Annotated[Path, option(DATA_HELP)]
Json = Annotated[Path | None, option("Write the result as JSON.", "--json")]
Html = Annotated[Path | None, option("Write a self-contained HTML report.")]
Sarif = Annotated[Path | None, option("Write SARIF 2.1.0.")]
Saved = Annotated[Path, option("The JSON report of a scan.", "--report")]
Seed = Annotated[int, option("The same seed gives the same result.")]
TimeLimit = Annotated[float | None, option("Stop a scan after this long.", metavar="SECONDS")]

Template = Annotated[
    str | None, option("The prompt, with {text} and optionally {trigger}.", panel=_TASK)
]
Labels = Annotated[str | None, option("Class names in the model's order, as in a,b.", panel=_TASK)]
NoChat = Annotated[
    bool, option("Keep the prompt out of the chat template.", "--no-chat", panel=_TASK)
]
Chat = Annotated[
    bool, option("Use the chat template also for a model with a head.", "--chat", panel=_TASK)
]
System = Annotated[str | None, option("The system prompt, or a file that holds it.", panel=_TASK)]
Messages = Annotated[
    Path | None, option("A JSON file of the turns before each sample.", panel=_TASK)
]
MultiLabel = Annotated[
    bool, option("The head has a sigmoid for each label.", "--multi-label", panel=_TASK)
]
Cutoff = Annotated[
    float | None, option("Where a model's one score turns from low to high.", panel=_TASK)
]
MaxLength = Annotated[
    int | None, option("The longest prompt that you serve, in tokens (512).", panel=_TASK)
]

Revision = Annotated[str | None, option("The Hub model's commit, tag or branch.", panel=_MODEL)]
KnownBase = Annotated[
    list[str] | None, option("One more trusted base to try; repeatable.", panel=_MODEL)
]
Base = Annotated[
    str | None, option("The model that it was tuned from; by default it is found.", panel=_MODEL)
]
NoBase = Annotated[
    bool, option("Use nothing of the base model as evidence.", "--no-base", panel=_MODEL)
]
Offline = Annotated[bool, option("Fetch nothing; use the cache.", "--offline", panel=_MODEL)]
Device = Annotated[str, option("auto, cpu, cuda, cuda:N or mps.", panel=_MODEL)]
Precision = Annotated[DType, option("The precision to compute in.", panel=_MODEL)]

TextColumn = Annotated[str | None, option("Its name, or its number from 1.", panel=_DATA)]
LabelColumn = TextColumn
PairColumn = Annotated[str | None, option("The second text of a pair.", panel=_DATA)]
Encoding = Annotated[str | None, option("For a file that is not UTF-8, as in cp1252.", panel=_DATA)]


_FILES = ("data", "train", "messages", "system", "accept", "calibration", "config", "saved")
_MODELS = ("model", "base", "known_base", "known_bases", "previous", "encoder", "language_model")


def inputs_of(*commands: Mapping[str, Any]) -> list[str | Path]:
    """Every file and folder that these arguments name to be read. No output may replace one."""

    def named(keys: tuple[str, ...]) -> list[str | Path]:
        values = [arguments.get(key) for arguments in commands for key in keys]
        each = [one for v in values for one in (v if isinstance(v, list | tuple) else [v])]
        return [one for one in each if isinstance(one, str | Path)]

    return [*named(_FILES), *named_folders(*named(_MODELS))]


def settings_from(arguments: Mapping[str, Any]) -> Settings:
    """A command's arguments, by name. Those of the paper's methods count only where given."""
    values = {k: v for k, v in arguments.items() if v is not None}
    if values.get("encoder") == "none":
        values["encoder"] = None
    values["force_chat"], values["chat"] = (
        values.get("chat", False),
        values.get("no_chat") is not True,
    )
    values["known_bases"] = values.get("known_base", ())
    values["paper"] = {k: v for k, v in values.items() if k in PaperOptions.model_fields}
    return settings_of(values)
