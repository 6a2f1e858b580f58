"""The command that audits a training file."""

import inspect
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from triggerscan.cli import options as opt
from triggerscan.cli.audit_outputs import AuditOutputs, audit_and_show
from triggerscan.cli.many import _PRECEDENCE, file_names
from triggerscan.cli.options import inputs_of, option, settings_from
from triggerscan.cli.scanning import scan
from triggerscan.cli.session import ERROR, Finished
from triggerscan.data.files import check_outputs, make_folder
from triggerscan.errors import TriggerscanError
from triggerscan.formats.config import NAMES, find_config, read_config
from triggerscan.report.terminal import say
from triggerscan.settings import DEFAULT_ENCODER

_NO_FILE = "Name a training file, or set train in triggerscan.toml."


def audit(
    context: typer.Context,
    train: Annotated[
        Path | None,
        typer.Argument(help="Labelled texts, in any form of --data; by default the config file's."),
    ] = None,
    json: opt.Json = None,
    html: opt.Html = None,
    sarif: opt.Sarif = None,
    config: Annotated[Path | None, option("Lists files and options (triggerscan.toml).")] = None,
    accept: Annotated[Path | None, option("A file of findings that a reviewer accepts.")] = None,
    encoder: Annotated[str, option("Tells what a phrase means; or none.")] = DEFAULT_ENCODER,
    time_limit: Annotated[float | None, option("Stop after this long.", metavar="SECONDS")] = None,
    multi_label: Annotated[
        bool, option("A label cell may hold several labels.", "--multi-label", panel="Task")
    ] = False,
    cutoff: Annotated[
        float | None, option("Where labels that are scores turn from low to high.", panel="Task")
    ] = None,
    offline: opt.Offline = False,
    device: opt.Device = "auto",
    text_column: opt.TextColumn = None,
    label_column: opt.LabelColumn = None,
    pair_column: opt.PairColumn = None,
    encoding: opt.Encoding = None,
) -> None:
    """Search a training file for poisoned rows. Needs no model."""
    given = dict(locals())
    arguments = {key: given[key] for key in context.params if key != "config"}
    typed = [
        key
        for key, value in arguments.items()
        if value is not None
        and (source := context.get_parameter_source(key))
        and source.name != "DEFAULT"
    ]
    if config or not train:
        if not config and not any(Path(name).is_file() for name in NAMES):
            raise TriggerscanError(_NO_FILE)
        plans = _from_config(config := config or find_config(), arguments, typed)
    else:
        plans = [arguments]
    outputs = [AuditOutputs(*(plan[key] for key in AuditOutputs._fields)) for plan in plans]
    inputs = inputs_of({"config": config}, *plans)
    check_outputs([path for own in outputs for path in own.paths()], inputs)
    for own in outputs:
        own.retire()
    codes = []
    for plan, own in zip(plans, outputs, strict=True):
        try:
            settings = settings_from({"model": plan["train"], **plan})
            codes.append(audit_and_show(plan["train"], settings, own).exit_code)
        except TriggerscanError as error:
            if len(plans) == 1:
                raise
            say(f"Error: {plan['train']}: {error}", "red", error=True)
            codes.append(ERROR)
    raise Finished(min(codes, key=_PRECEDENCE.index))


def _from_config(
    config: Path, arguments: Mapping[str, Any], typed: Collection[str]
) -> list[dict[str, Any]]:
    """One audit for each training file. Its reports lie beside the scan's, as NAME.audit.EXT."""
    shared, entries = read_config(config, inspect.signature(scan).parameters)
    flags, named = {key: arguments[key] for key in typed}, arguments["train"]
    by_file: dict[Path, dict[str, Any]] = {}
    for entry in [*entries, {}]:
        if train := entry.get("train", shared.get("train")):
            by_file.setdefault(train.resolve(), entry)
    chosen = [by_file.get(Path(named).resolve(), {})] if named else list(by_file.values())
    if not chosen:
        raise TriggerscanError(_NO_FILE)
    plans = [{**arguments, **shared, **entry, **flags} for entry in chosen]
    names = file_names([Path(plan["train"]).stem for plan in plans])
    for plan, entry, name in zip(plans, chosen, names, strict=True):
        for key in AuditOutputs._fields:
            if not plan[key] or (key in flags and named):
                continue
            if key in entry and key not in flags:
                plan[key] = plan[key].with_suffix(f".audit{plan[key].suffix}")
            else:
                make_folder(plan[key])
                plan[key] /= f"{name}.audit.{key}"
    return [{key: plan[key] for key in (*arguments, "model") if key in plan} for plan in plans]
