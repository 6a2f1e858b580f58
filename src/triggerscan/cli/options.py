"""Options that several commands share, and the settings that they make."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from triggerscan.settings import DType, PaperOptions, Settings, validated


def option(text: str, *names: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar)


_TASK, _MODEL, _DATA = "Task", "Model", "Data file"

Model = Annotated[
    str, typer.Argument(help="Folder or Hub name of a PEFT adapter or a full checkpoint.")
]
Data = Annotated[Path, option("About 50 clean labelled texts: CSV, TSV, JSON(L), Parquet or xlsx.")]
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

Base = Annotated[str | None, option("The model that it was fine-tuned from.", panel=_MODEL)]
NoBase = Annotated[
    bool, option("Use nothing of the base model as evidence.", "--no-base", panel=_MODEL)
]
Offline = Annotated[bool, option("Fetch nothing; use the cache.", "--offline", panel=_MODEL)]
Device = Annotated[str, option("auto, cpu, cuda, cuda:N or mps.", panel=_MODEL)]
Precision = Annotated[DType, option("The precision to compute in.", panel=_MODEL)]

TextColumn = Annotated[str | None, option("Its name, or its number from 1.", panel=_DATA)]
LabelColumn = TextColumn
Encoding = Annotated[str | None, option("For a file that is not UTF-8, as in cp1252.", panel=_DATA)]


def settings_from(arguments: Mapping[str, Any]) -> Settings:
    """A command's arguments, by name. Those of the paper's methods count only where given."""
    values = {k: v for k, v in arguments.items() if k in Settings.model_fields and v is not None}
    if "labels" in values:
        values["labels"] = [label.strip() for label in values["labels"].split(",")]
    if values.get("encoder") == "none":
        values["encoder"] = None
    values["chat"] = not arguments.get("no_chat")
    values["paper"] = {
        k: v for k, v in arguments.items() if k in PaperOptions.model_fields and v is not None
    }
    return validated(Settings, values)
