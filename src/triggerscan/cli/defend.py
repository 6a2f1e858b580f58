"""The commands that act on a trigger."""

from pathlib import Path
from typing import Annotated

from triggerscan.cli import options as opt
from triggerscan.cli.options import option, settings_from
from triggerscan.cli.outputs import Outputs
from triggerscan.cli.scanning import request_for, scan_and_show
from triggerscan.cli.session import Finished, progress
from triggerscan.data.files import check_new_folder, check_outputs, write_text
from triggerscan.data.writers import check_suffix
from triggerscan.defend.filter import filter_file
from triggerscan.defend.guard import TriggerGuard, no_trigger
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.formats.report import Report
from triggerscan.models.loading.source import named_folders
from triggerscan.report import wording
from triggerscan.report.terminal import print_facts, print_table, say, warn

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
    check_outputs([json], [data, messages, *named_folders(model, base)])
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
    saved: opt.Saved,
    data: Annotated[Path, option("A training set or a traffic log.")],
    out: Annotated[Path, option("Where the kept rows go; its ending sets the format.")],
    flagged: Annotated[Path | None, option("Where the others go (OUT.flagged.EXT).")] = None,
    verbatim: Annotated[
        bool, option("Do not defuse formulas in CSV output.", "--verbatim")
    ] = False,
    force: Annotated[bool, option("Replace existing output files.", "--force")] = False,
    text_column: opt.TextColumn = None,
    encoding: opt.Encoding = None,
) -> None:
    """Split a file into the rows without a recovered trigger and those with one."""
    settings = settings_from(locals())
    check_suffix(out)
    flagged = flagged or out.with_name(f"{out.stem}.flagged{out.suffix}")
    check_suffix(flagged)
    check_outputs([out, flagged], [data, saved])
    for path in (out, flagged):
        if path.exists() and not force:
            raise TriggerscanError(f"{path} already exists. Choose another path, or add --force.")
    result = filter_file(TriggerGuard.from_report(saved), data, out, flagged, settings, verbatim)
    warn(result.notes)
    print_facts(
        [
            ("Kept", f"{result.kept:,} rows in {out}"),
            ("Flagged", f"{result.flagged:,} rows in {flagged}"),
        ]
    )


def repair(
    model: opt.Model,
    saved: opt.Saved,
    data: opt.Data,
    out: Annotated[Path, option("A new folder for the repaired model.")],
    base: opt.Base = None,
    offline: opt.Offline = False,
    device: opt.Device = "auto",
    text_column: opt.TextColumn = None,
    label_column: opt.LabelColumn = None,
    pair_column: opt.PairColumn = None,
    encoding: opt.Encoding = None,
    json: opt.Json = None,
    html: opt.Html = None,
    sarif: opt.Sarif = None,
) -> None:
    """Unlearn the report's triggers, then scan the result. The exit code is that scan's."""
    given, outputs, first = settings_from(locals()), Outputs(json, html, sarif), Report.load(saved)
    if not first.check or not any(finding.trigger for finding in first.findings):
        raise no_trigger(first)
    outputs.check([data, saved, *named_folders(model, base, first.settings.base)])
    check_new_folder(out, [data, *named_folders(model, base, first.settings.base)])
    here = given.model_dump(
        include={"offline", "device", "text_column", "label_column", "encoding"}
    )
    here["pair_column"] = pair_column or first.settings.pair_column
    labels = tuple(entry.label for entry in first.check.classes)
    settings = first.settings.model_copy(
        update={
            **here,
            "labels": labels,
            "base": base or first.settings.base,
            "dtype": "float32",
            "cutoff": first.check.cutoff,
        }
    )
    outputs.retire()
    task = request_for(model, data, settings).load()
    from triggerscan.defend.repair import repair as unlearn

    with progress() as show, (clock := Clock(progress=show)).stage("Unlearning", 0.0, 1.0):
        before, after = unlearn(model, task, first, settings, out, clock)
    del task
    say(f"Wrote the repaired model to {out}. On the samples that it was repaired with:")
    triggers = [finding.trigger for finding in first.findings if finding.trigger]
    rates = zip(triggers, before.attack_success, after.attack_success, strict=True)
    rows = [("Accuracy", before.accuracy, after.accuracy)]
    rows += [(f'Attack success of "{trigger}"', old, new) for trigger, old, new in rates]
    print_table(
        [["", "Before", "After"], *([name, f"{old:.0%}", f"{new:.0%}"] for name, old, new in rows)]
    )
    raise Finished(
        scan_and_show(out, data, settings.model_copy(update={"revision": None}), outputs).exit_code
    )
