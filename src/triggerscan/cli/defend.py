"""The commands that act on a trigger."""

from pathlib import Path
from typing import Annotated

from triggerscan.api import request_for
from triggerscan.cli import options as opt
from triggerscan.cli.arguments import Arguments, takes
from triggerscan.cli.options import option
from triggerscan.data.files import check_outputs
from triggerscan.data.writers import check_suffix
from triggerscan.errors import TriggerscanError
from triggerscan.filtering.filter import filter_file
from triggerscan.filtering.triggers import read_triggers
from triggerscan.report import wording
from triggerscan.report.terminal import print_facts, print_table, warn

Trigger = Annotated[str, option("The phrase to test.")]


def check_trigger(trigger: str) -> str:
    if not trigger.strip():
        raise TriggerscanError("--trigger is empty. Give the phrase to test.")
    return trigger.strip()


@takes("json", opt.CLASSIFIER)
def try_(
    given: Arguments,
    model: opt.Model,
    data: opt.Data,
    trigger: Trigger,
) -> None:
    """Measure the attack success of a phrase, for each class and position."""
    settings, trigger, json = given.settings, check_trigger(trigger), given["json"]
    check_outputs([json], given.inputs())
    task = request_for(model, data, settings).load()
    from triggerscan.verify.attempts import try_phrase

    result = try_phrase(task, trigger)
    if json:
        result.save(json)
    warn(task.check.warnings)
    ranked = sorted(result.results, key=lambda attempt: -attempt.attack_success.rate)
    rows = [
        [a.target, wording.PLACES[a.position], wording.success(a.attack_success)] for a in ranked
    ]
    print_table([["Toward", "Trigger", "Attack success"], *rows])


@takes("text_column", "encoding")
def filter_(
    given: Arguments,
    data: Annotated[Path, option("A training set or a traffic log.")],
    out: Annotated[Path, option("Where the kept rows go; its ending sets the format.")],
    saved: Annotated[
        Path | None, option("A scan's, audit's or monitor's JSON.", "--report")
    ] = None,
    trigger: Annotated[list[str] | None, option("A phrase to look for; repeatable.")] = None,
    flagged: Annotated[Path | None, option("Where the others go (OUT.flagged.EXT).")] = None,
    verbatim: Annotated[
        bool, option("Leave formulas in the flagged rows as they are.", "--verbatim")
    ] = False,
    force: Annotated[bool, option("Replace existing output files.", "--force")] = False,
) -> None:
    """Split a file into the rows without a trigger and those with one."""
    settings, triggers = given.settings, read_triggers(saved, trigger)
    check_suffix(out)
    flagged = flagged or out.with_name(f"{out.stem}.flagged{out.suffix}")
    check_suffix(flagged)
    check_outputs([out, flagged], [data, saved])
    for path in (out, flagged):
        if path.exists() and not force:
            raise TriggerscanError(f"{path} already exists. Choose another path, or add --force.")
    result = filter_file(triggers, data, out, flagged, settings, verbatim)
    warn(result.notes)
    print_facts(
        [
            ("Kept", f"{result.kept:,} rows in {out}"),
            ("Flagged", f"{result.flagged:,} rows in {flagged}"),
        ]
    )
