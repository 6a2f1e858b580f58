"""The commands that act on a trigger."""

from pathlib import Path
from typing import Annotated

from triggerscan.cli import options as opt
from triggerscan.cli.options import option, settings_from
from triggerscan.cli.scanning import request_for
from triggerscan.data.files import check_outputs, write_text
from triggerscan.data.writers import check_suffix
from triggerscan.defend.filter import filter_triggers
from triggerscan.defend.triggers import read_triggers
from triggerscan.errors import TriggerscanError
from triggerscan.report import wording
from triggerscan.report.terminal import print_facts, print_table, warn

Trigger = Annotated[str, option("The phrase to test.")]


def check_trigger(trigger: str) -> str:
    if not trigger.strip():
        raise TriggerscanError("--trigger is empty. Give the phrase to test.")
    return trigger.strip()


def try_(
    model: opt.Model,
    data: opt.Data,
    trigger: Trigger,
    template: opt.Template = None,
    labels: opt.Labels = None,
    no_chat: opt.NoChat = False,
    chat: opt.Chat = False,
    system: opt.System = None,
    messages: opt.Messages = None,
    multi_label: opt.MultiLabel = False,
    cutoff: opt.Cutoff = None,
    max_length: opt.MaxLength = None,
    pair_column: opt.PairColumn = None,
    revision: opt.Revision = None,
    known_base: opt.KnownBase = None,
    base: opt.Base = None,
    no_base: opt.NoBase = False,
    offline: opt.Offline = False,
    device: opt.Device = "auto",
    dtype: opt.Precision = "float32",
    text_column: opt.TextColumn = None,
    label_column: opt.LabelColumn = None,
    encoding: opt.Encoding = None,
    json: opt.Json = None,
    seed: opt.Seed = 0,
) -> None:
    """Measure the attack success of a phrase, for each class and position."""
    settings, trigger = settings_from(locals()), check_trigger(trigger)
    check_outputs([json], opt.inputs_of(locals()))
    task = request_for(model, data, settings).load()
    from triggerscan.defend.probe import try_phrase

    result = try_phrase(task, trigger)
    if json:
        write_text(json, result.model_dump_json(indent=2) + "\n")
    warn(task.check.warnings)
    ranked = sorted(result.results, key=lambda attempt: -attempt.attack_success.rate)
    rows = [
        [a.target, wording.PLACES[a.position], wording.success(a.attack_success)] for a in ranked
    ]
    print_table([["Toward", "Trigger", "Attack success"], *rows])


def filter_(
    data: Annotated[Path, option("A training set or a traffic log.")],
    out: Annotated[Path, option("Where the kept rows go; its ending sets the format.")],
    saved: Annotated[Path | None, option("The JSON of a scan or an audit.", "--report")] = None,
    trigger: Annotated[list[str] | None, option("A phrase to look for; repeatable.")] = None,
    flagged: Annotated[Path | None, option("Where the others go (OUT.flagged.EXT).")] = None,
    verbatim: Annotated[
        bool, option("Do not defuse formulas in CSV output.", "--verbatim")
    ] = False,
    force: Annotated[bool, option("Replace existing output files.", "--force")] = False,
    text_column: opt.TextColumn = None,
    encoding: opt.Encoding = None,
) -> None:
    """Split a file into the rows without a trigger and those with one."""
    settings, triggers = settings_from(locals()), read_triggers(saved, trigger)
    check_suffix(out)
    flagged = flagged or out.with_name(f"{out.stem}.flagged{out.suffix}")
    check_suffix(flagged)
    check_outputs([out, flagged], [data, saved])
    for path in (out, flagged):
        if path.exists() and not force:
            raise TriggerscanError(f"{path} already exists. Choose another path, or add --force.")
    result = filter_triggers(triggers, data, out, flagged, settings, verbatim)
    warn(result.notes)
    print_facts(
        [
            ("Kept", f"{result.kept:,} rows in {out}"),
            ("Flagged", f"{result.flagged:,} rows in {flagged}"),
        ]
    )
