"""Which scans a command line or a config file asks for; and several of them, in one table."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from triggerscan.cli.fleet import Order, scan_many
from triggerscan.cli.options import inputs_of, settings_from
from triggerscan.cli.outputs import Outputs
from triggerscan.cli.session import ERROR, INCONCLUSIVE, progress
from triggerscan.data.files import check_outputs, make_folder
from triggerscan.data.samples import read_samples
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.formats.config import find_config, read_config, refuse_within, same_model
from triggerscan.formats.report import Report
from triggerscan.report.build import Interrupted
from triggerscan.report.caveats import tone
from triggerscan.report.terminal import print_table, say, warn

_PRECEDENCE = (1, ERROR, INCONCLUSIVE, 0)


def file_names(models: Sequence[str]) -> list[str]:
    names: list[str] = []
    for model in models:
        name = re.sub(r"[^\w.-]+", "_", Path(model).name).strip(".") or "model"
        while name.casefold() in map(str.casefold, names):
            name += f"-{len(names) + 1}"
        names.append(name)
    return names


class Plan(NamedTuple):
    order: Order
    outputs: Outputs
    ray: str | None


def plan_scans(
    models: Sequence[str], config: Path | None, arguments: Mapping[str, Any], typed: Collection[str]
) -> list[Plan]:
    """Typed flags win over a model's entry, and that over the file's top; triggers add up.

    Older reports go.
    """
    shared, entries = dict[str, Any](), [{"model": model} for model in models]
    if config or not models:
        shared, listed = read_config(config := config or find_config(), arguments)
        for model in models:
            refuse_within(config, model)
        entries = [entry for model in models for entry in _entries(model, listed, config)] or listed
        if not entries:
            raise TriggerscanError(
                f"{config} lists no models. Add [[models]] with a model and its data."
            )
    flags, chosen = {key: arguments[key] for key in typed}, []
    for entry, name in zip(entries, file_names([entry["model"] for entry in entries]), strict=True):
        values: dict[str, Any] = {**arguments, **shared, **entry, **flags}
        sources = (shared, entry, flags)  # none of a team's regression tests replaces another
        values["trigger"] = [*dict.fromkeys(t for own in sources for t in own.get("trigger", ()))]
        for key in (*Outputs._fields, "checkpoint"):
            is_shared = key in flags or key not in entry
            if values[key] and is_shared and (len(entries) > 1 or not models):
                make_folder(values[key])
                values[key] /= name if key == "checkpoint" else f"{name}.{key}"
        chosen.append((values, Outputs(*(values[key] for key in Outputs._fields))))
    inputs = inputs_of({"config": config}, *(values for values, _ in chosen))
    check_outputs([path for _, outputs in chosen for path in outputs.paths()], inputs)
    for _, outputs in chosen:
        outputs.check(())
        outputs.retire()
    if len(models) > 1 and arguments["calibration"]:
        raise TriggerscanError("A calibration belongs to one model. Scan them one at a time.")
    return [Plan(_order(values), outputs, values["ray"]) for values, outputs in chosen]


def _entries(model: str, listed: Sequence[dict[str, Any]], config: Path) -> list[dict[str, Any]]:
    own = [entry for entry in listed if same_model(entry["model"], model)]
    if listed and not own:
        warn([f"{config} has no entry for {model}, so only the options at its top apply."])
    return own or [{"model": model}]


def _order(values: Mapping[str, Any]) -> Order:
    if not values["data"]:
        raise TriggerscanError(
            f"Missing option --data: give about 50 clean labelled texts for {values['model']}."
        )
    return Order(
        values["model"],
        values["data"],
        settings_from({**values, "targets": values["target"], "triggers": values["trigger"]}),
        values["checkpoint"],
        values["calibration"],
    )


def scan_models(plans: Sequence[Plan]) -> int:
    orders, outputs = [plan.order for plan in plans], [plan.outputs for plan in plans]
    if len({order.data for order in orders}) == 1:
        read_samples(orders[0].data, orders[0].settings)

    results: list[Report | str] = []
    try:
        with progress() as show:
            for result in scan_many(orders, plans[0].ray, Clock(progress=show)):
                if isinstance(result, Report):
                    outputs[len(results)].write(result)
                results.append(result)
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted):
            outputs[len(results)].write(stop.report)
            results.append(stop.report)  # which may hold a verified finding

    rows, codes = [["Model", "Verdict", "Target", "Trigger", "Score", "Not covered"]], set()
    for index, model in enumerate(order.model for order in orders):
        if index >= len(results):
            rows.append([model, "interrupted", "", "", "", ""])
            codes.add(INCONCLUSIVE)
        elif isinstance(result := results[index], str):
            say(f"Error: {model}: {result}", "red", error=True)
            rows.append([model, "error", "", "", "", ""])
            codes.add(ERROR)
        else:
            reasons = [result.reason] if result.verdict == "inconclusive" else []
            reasons += [f"accepted {f.trigger!r}: {f.accepted_because}" for f in result.accepted]
            warn([f"{model}: {warning}" for warning in [*result.warnings, *reasons]])
            rows.append(
                [
                    model,
                    "clean, but limited" if tone(result) == "limited" else result.verdict,
                    result.target or "",
                    result.trigger or "",
                    f"{result.score:.2f}",
                    ", ".join(result.coverage.gaps),
                ]
            )
            codes.add(result.exit_code)
    print_table(rows)
    return min(codes, key=_PRECEDENCE.index)
