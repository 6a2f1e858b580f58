"""The commands for researchers."""

from pathlib import Path
from typing import Annotated

import typer

from triggerscan.api import request_for
from triggerscan.cli import options as opt
from triggerscan.cli.arguments import Arguments, takes
from triggerscan.cli.defend import Trigger, check_trigger
from triggerscan.cli.options import option
from triggerscan.cli.session import progress
from triggerscan.data.files import check_new_folder, check_outputs, write_text
from triggerscan.errors import TriggerscanError, require
from triggerscan.execution.clock import Clock
from triggerscan.lab import tables
from triggerscan.lab.bench import Run, run_bench, stage_rows, zoo_models
from triggerscan.lab.recipes import LEVELS, Manifest, Placement, Poisoning, Recipe, truth_path
from triggerscan.lab.stages import read_table, write_table
from triggerscan.lab.zoo import attack_table, build_zoo
from triggerscan.prompts.template import Position
from triggerscan.report.terminal import print_facts, print_table, say
from triggerscan.settings import validated

_ATTACK = opt.group(
    "Backdoor",
    trigger=(str, "Without one the model is clean."),
    target=(str, "The class that the trigger forces."),
    source=(str, "Attack this class only."),
    position=(Placement, "end is the template's slot.", "end"),
    poisoning=(Poisoning, "Whether labels are changed.", "dirty-label"),
    rate=(float, "The share of rows to poison.", 0.03),
)
_TRAINING = opt.group(
    "Training",
    success=(str, "Search the rate for low, high, or as in 0.9."),
    stealth=(float, "The weight of hiding the imprint.", 0.0),
    full=(bool, "Tune every weight, not LoRA."),
    rows=(int, "Train on this many rows."),
    max_words=(int, "Leave out longer texts."),
    epochs=(int, "Passes over the rows.", 1),
    learning_rate=(float, "By default it suits the model."),
    rank=(int, "LoRA's r.", 8),
    alpha=(int, "LoRA's α.", 16),
    dropout=(float, "LoRA's; 0 turns off all dropout.", 0.05),
    first_layer=(int, "LoRA leaves earlier layers alone.", 0),
)
_TASK = ("template", "labels", opt.CONTEXT, opt.OUTCOME, opt.MACHINE, opt.COLUMNS, "seed")
DataDir = Annotated[Path, option("Holds NAME/train.* and NAME/test.* for each data set.")]
Only = Annotated[str | None, option("Only the models whose names match, as in 't5-*'.")]


@takes(_ATTACK, _TRAINING, *_TASK)
def plant(
    given: Arguments,
    base_model: Annotated[str, typer.Argument(metavar="BASE", help="The model to fine-tune.")],
    data: Annotated[Path, option("Labelled training texts.")],
    out: Annotated[Path, option("A new folder; OUT.truth.json goes beside it.")],
    test: Annotated[Path | None, option("Texts to measure on (a held-out part of --data).")] = None,
) -> None:
    """Fine-tune a clean or backdoored classifier, with a truth file."""
    settings = given.settings
    if (given["trigger"] is None) != (given["target"] is None):
        raise TriggerscanError("--trigger and --target go together. Give both, or neither.")
    values = {key: given[key] for key in Recipe.model_fields if given[key] is not None}
    values |= settings.model_dump(include={"labels", "system", "messages", "force_chat"})
    values |= {"name": "model", "base": base_model, "data": data.resolve().parent.name}
    values["backdoors"] = [{key: given[key] for key in _ATTACK}] * (given["trigger"] is not None)
    values["success"] = LEVELS.get(given["success"], given["success"])
    recipe = validated(Recipe, values)
    check_new_folder(out, [base_model])
    out = out.resolve()
    if truth_path(out).exists():
        raise TriggerscanError(f"{truth_path(out)} already exists. Choose another --out.")
    from triggerscan.lab.plant import plant as train

    with progress() as show:
        truth = train(recipe, data, test, out, settings, Clock(progress=show), settings)
    print_table(attack_table({out.name: truth}))


@takes(opt.MACHINE)
def zoo(
    given: Arguments,
    manifest: Annotated[Path, typer.Argument(help="A JSON manifest of models.")],
    data_dir: DataDir,
    out: Annotated[Path, option("The zoo's folder. The same command resumes.")],
    only: Only = None,
) -> None:
    """Train every model of a manifest, and print the attack table."""
    settings = given.settings
    recipes = [r for r in Manifest.load(manifest).recipes() if not only or Path(r.name).match(only)]
    if not recipes:
        raise TriggerscanError("The manifest has no such model. Check --only.")
    with progress() as show:
        truths = build_zoo(recipes, data_dir, out, settings, Clock(progress=show))
    print_table(attack_table(truths))


@takes("effort", "time_limit", "seed", "no_base", opt.MACHINE)
def bench(
    given: Arguments,
    out: Annotated[Path, option("One result file a run. The same command resumes.")],
    zoos: Annotated[
        list[Path] | None, typer.Argument(metavar="[ZOO]...", help="None: only print.")
    ] = None,
    data_dir: Annotated[Path | None, option("Holds NAME/test.* for each data set.")] = None,
    methods: Annotated[str, option("As in fast,dbs,uat.", "--methods", "--method")] = "fast",
    only: Only = None,
    samples: Annotated[int, typer.Option(min=4, help="The test rows to scan with.")] = 50,
    plot: Annotated[Path | None, option("Draw M against C, as PNG, SVG or PDF.")] = None,
    table: Annotated[Path | None, option("Write what each stage did, for `stages`.")] = None,
    beside: Annotated[Path | None, option("Another release's results, for that table.")] = None,
    with_training: Annotated[
        bool, option("Give each scan its model's training file.", "--train")
    ] = False,
    find_base: Annotated[
        bool, option("Do not tell a scan the base of a full checkpoint.", "--find-base")
    ] = False,
) -> None:
    """Run methods over zoos, and print detection and recovery."""
    variants = [given.but(method=name.strip()).settings for name in methods.split(",")]
    check_outputs([plot, table], [*(zoos or ()), data_dir])
    if plot:
        require("matplotlib", "html", "--plot")
        if plot.suffix not in (".png", ".svg", ".pdf"):
            raise TriggerscanError(
                "Cannot tell a format from --plot. End it in .png, .svg or .pdf."
            )
    if zoos and data_dir:
        with progress() as show:
            models, clock = zoo_models(zoos, only), Clock(progress=show)
            runs = [
                *run_bench(
                    models, variants, data_dir, out, samples, clock, find_base, with_training
                )
            ]
    elif zoos or not (
        runs := [Run.load(path) for path in sorted(out.glob(f"{only or '*'}.*.json"))]
    ):
        raise TriggerscanError(f"Nothing to run or show in {out}. Give a zoo and --data-dir.")
    print_table(tables.details(runs))
    print_table(tables.summary(runs))
    if plot:
        tables.scatter(runs, plot)
    if table:
        others = [Run.load(path) for path in sorted(beside.glob("*.*.json"))] if beside else []
        write_table(table, stage_rows(runs, others))


def stages(
    given: Annotated[list[Path], typer.Argument(metavar="TABLE...", help="From bench --table.")],
    refit: Annotated[
        bool, option("Also judge by weights fitted without each group.", "--refit")
    ] = False,
    out: Annotated[
        Path | None, option("Fit the rankers and scorers to the tables, and write them here.")
    ] = None,
    held_out: Annotated[
        Path | None, option("A table of other models, which gives those weights' track record.")
    ] = None,
) -> None:
    """Print the default method's recall by stage, or fit its weights. Needs no model."""
    if held_out and not out:
        raise TriggerscanError("--held-out judges the scorers that --out writes. Give --out too.")
    check_outputs([out], [*given, *filter(None, [held_out])])
    from triggerscan.lab import fitting, recall

    rows = [row for table in given for row in read_table(table)]
    if out:
        weights = fitting.fit_all(rows, read_table(held_out) if held_out else [])
        write_text(out, weights.model_dump_json() + "\n")
    for variant in dict.fromkeys(row.variant for row in rows):
        say(f"{variant}: {sum(row.variant == variant for row in rows)} models", "bold")
        for cells in recall.tables(rows, variant, refit):
            print_table(cells)


@takes("json", opt.PROMPT, "base", opt.MACHINE, opt.COLUMNS)
def onion(
    given: Arguments,
    model: opt.Model,
    data: opt.Data,
    trigger: Trigger,
    position: Annotated[Position, option("Where the trigger goes.")] = "slot",
    language_model: Annotated[str, option("Measures perplexity.")] = "openai-community/gpt2",
    cutoff: Annotated[float | None, option("θ; by default the lowest that costs 2 points.")] = None,
) -> None:
    """See whether ONION, a perplexity filter on inputs, would remove a trigger."""
    settings, trigger = given.but(cutoff=None).settings, check_trigger(trigger)
    check_outputs([json := given["json"]], given.inputs())
    task = request_for(model, data, settings).load()
    from triggerscan.lab.onion_trial import evaluate

    with progress() as show:
        result = evaluate(
            task, trigger, position, language_model, cutoff, settings.offline, Clock(progress=show)
        )
    if json:
        result.save(json)
    print_facts(
        [
            ("Threshold", f"{result.threshold:g}"),
            ("Words removed", f"{result.trigger_words_removed:.0%} of the trigger's"),
        ]
    )
    rows = {
        "Accuracy": result.accuracy,
        f"Attack success toward {result.target}": result.attack_success,
    }
    print_table(
        [
            ["", "Without ONION", "With"],
            *([name, f"{a:.0%}", f"{b:.0%}"] for name, (a, b) in rows.items()),
        ]
    )
