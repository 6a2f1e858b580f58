"""The command that sets up the paper's methods for a model."""

from pathlib import Path
from typing import Annotated

import typer

from triggerscan.api import request_for
from triggerscan.cli import options as opt
from triggerscan.cli.arguments import Arguments, takes
from triggerscan.cli.options import option
from triggerscan.cli.session import INCONCLUSIVE, Finished, progress
from triggerscan.data.files import check_outputs
from triggerscan.execution.clock import Clock
from triggerscan.formats.calibration import QUICK, Calibration, Plan
from triggerscan.report.terminal import print_facts, print_table, warn
from triggerscan.settings import Form


@takes(opt.PROMPT, "base", "no_base", opt.MACHINE, opt.COLUMNS, "seed")
def calibrate(
    given: Arguments,
    model: opt.Model,
    data: opt.Data,
    out: Annotated[Path, option("The file to write; OUT.work keeps finished steps.")],
    quick: Annotated[
        bool, option("Fewer copies, values of λ, steps and samples.", "--quick")
    ] = False,
    wide: Annotated[
        bool, option("Also try an encoder's layers, and three more forms of J.", "--wide")
    ] = False,
    copies: Annotated[
        int | None, typer.Option(min=1, help="Clean copies, and as many poisoned.")
    ] = None,
) -> None:
    """Choose the layer, λ and τ of the paper's methods by red-teaming copies of the model."""
    settings, plan = given.settings, QUICK if quick else Plan()
    counts = {"clean": copies, "poisoned": copies} if copies else {}
    plan = plan.model_copy(update={**counts, "wide": wide})
    check_outputs([out], given.inputs())
    request = request_for(model, data, settings)
    from triggerscan.pipeline import run_calibration

    with progress() as show:
        result = run_calibration(
            request, plan, out.with_name(f"{out.name}.work"), Clock(progress=show)
        )
    result.save(out)
    warn(result.warnings)
    _print(result)
    raise Finished(INCONCLUSIVE if result.penalty is None else 0)


def _print(result: Calibration) -> None:
    heading = ["Form", "λ", "True positives", "False positives", "Highest clean", "Lowest poisoned"]
    rows = [
        [
            _name(tried.form),
            f"{tried.penalty:g}",
            f"{tried.true_positive_rate:.0%}",
            f"{tried.false_positive_rate:.0%}",
            f"{max(tried.clean_margins):.2f}",
            f"{min(tried.poisoned_margins):.2f}",
        ]
        for tried in result.outcomes
    ]
    print_table([heading, *rows])
    span, mode = result.threshold_range, min(result.modes + result.encoder_modes)
    stack = " of the encoder" * result.encoder_states
    print_facts(
        [
            ("Layer", f"{result.layer}{stack} (histogram mode {mode:.2f})"),
            ("Form", _name(result.form)),
            ("λ", "none separates" if result.penalty is None else f"{result.penalty:g}"),
            ("τ", f"{span[0]:.2f} to {span[1]:.2f} separates them" if span else "none separates"),
        ]
    )


def _name(form: Form) -> str:
    margin = "logits" if form.logit_margin else "probabilities"
    return f"{margin}, {form.penalty_form}{', falling' * form.falling_penalty}"
