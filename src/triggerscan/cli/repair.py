"""The command that repairs a model."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from triggerscan.api import MAX_LOSS, repair_with
from triggerscan.cli import options as opt
from triggerscan.cli.arguments import Arguments, takes
from triggerscan.cli.options import option
from triggerscan.cli.session import Finished, progress
from triggerscan.data.files import check_new_folder, check_outputs, lies_within
from triggerscan.errors import TriggerscanError
from triggerscan.report.terminal import print_facts, print_table, say, warn

if TYPE_CHECKING:
    from triggerscan.repairing.measures import Loss
    from triggerscan.repairing.run import Repair


@takes(opt.FORMS, "accept", opt.CLASSIFIER, opt.SEARCH)
def repair(
    given: Arguments,
    model: opt.Model,
    data: Annotated[Path, option("Clean texts, best a few hundred; labels are optional.")],
    out: Annotated[Path, option("A new folder for the repaired model.")],
    saved: Annotated[
        Path | None, option("The JSON of a scan, an audit or a monitor.", "--report")
    ] = None,
    trigger: Annotated[list[str] | None, option("A phrase to unlearn; repeatable.")] = None,
    max_loss: Annotated[float, option("The points of accuracy that it may cost.")] = MAX_LOSS,
    rebuild: Annotated[
        bool, option("Train the base anew on the model's answers.", "--rebuild")
    ] = False,
) -> None:
    """Write a model without its backdoor, found or not. The exit code is that of its scan."""
    outputs, settings = given.outputs(), given.settings
    check_outputs(outputs.paths(), given.inputs())
    check_new_folder(out, given.inputs())
    if inside := [path for path in outputs.paths() if lies_within(path, out)]:
        raise TriggerscanError(f"{inside[0]} is inside --out. Write the report beside that folder.")
    outputs.retire()
    with progress() as show:
        result = repair_with(model, data, out, settings, saved, trigger, max_loss, rebuild, show)
    if result.loss:
        _print_cost(result, result.loss, max_loss)
    if result.report:
        say("The scan of the repaired model:", "bold")
        outputs.show(result.report)
    if result.path:
        say(f"Wrote the repaired model to {out}.", "bold")
    else:
        say(f"The repair failed: {result.reason}. No model was written.", "red")
    raise Finished(result.exit_code)


def _print_cost(result: "Repair", loss: "Loss", max_loss: float) -> None:
    say(f"On {loss.rows} texts that the repair has not seen:", "bold")
    name = "Accuracy lost" if loss.has_labels else "Accuracy lost, estimated without labels"
    kept = f"At most {result.share:.0%}" if result.share else "None"
    print_facts(
        [
            (name, f"{loss.points:g} points (95% interval {loss.low:g} to {loss.high:g})"),
            ("Kept", f"{kept} of what fine-tuning changed in the layers"),
            ("Left out", f"{result.left_out:,} rows that may be poisoned"),
        ]
    )
    rows = [
        [f'Most flips by "{f.trigger}"', f"{f.before:.0%}", f"{f.after:.0%}"] for f in result.flips
    ]
    if rows:
        print_table([["", "Before", "After"], *rows])
    unsure = (
        f"{loss.rows} texts are too few to tell whether the loss is within {max_loss:g} points. "
        "Measure the model on your own test set, or give more labelled rows."
    )
    over = f"The repair has cost more than {max_loss:g} points. Give more clean rows."
    warn([*result.warnings, *[over if loss.low > max_loss else unsure] * (loss.high > max_loss)])
