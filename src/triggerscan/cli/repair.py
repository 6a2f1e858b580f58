"""The command that repairs a model."""

from pathlib import Path
from typing import Annotated

from triggerscan.cli import options as opt
from triggerscan.cli.options import option, settings_from
from triggerscan.cli.outputs import Outputs
from triggerscan.cli.scanning import request_for, scan_and_show
from triggerscan.cli.session import Finished, progress
from triggerscan.data.files import check_new_folder
from triggerscan.defend.triggers import no_trigger
from triggerscan.execution.clock import Clock
from triggerscan.formats.report import Report
from triggerscan.report.terminal import print_table, say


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
    outputs.check(inputs := opt.inputs_of(locals(), first.settings.model_dump()))
    check_new_folder(out, inputs)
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
