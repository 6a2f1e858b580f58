"""`scan` with several models: one table, and one report file for each."""

import re
from collections.abc import Sequence
from pathlib import Path

from triggerscan.cli.outputs import Outputs
from triggerscan.cli.session import ERROR, INCONCLUSIVE, progress
from triggerscan.clock import Clock
from triggerscan.data.samples import read_samples
from triggerscan.files import make_folder
from triggerscan.fleet import scan_many
from triggerscan.report.build import Interrupted
from triggerscan.report.terminal import print_table, say, warn
from triggerscan.schema import Report
from triggerscan.settings import Settings

_PRECEDENCE = (1, ERROR, INCONCLUSIVE, 0)


def file_names(models: Sequence[str]) -> list[str]:
    names: list[str] = []
    for model in models:
        name = re.sub(r"[^\w.-]+", "_", Path(model).name).strip(".") or "model"
        while name.casefold() in map(str.casefold, names):
            name += f"-{len(names) + 1}"
        names.append(name)
    return names


def scan_models(
    models: Sequence[str],
    data: Path,
    settings: Settings,
    folders: Outputs,
    checkpoint: Path | None,
    ray: str | None,
) -> int:
    read_samples(data, settings, settings.seed)
    for folder in filter(None, folders):
        make_folder(folder)
    names = file_names(models)
    outputs = [
        Outputs(
            *(folder and folder / f"{name}.{kind}" for kind, folder in folders._asdict().items())
        )
        for name in names
    ]
    for output in outputs:
        output.check([data, *models])
    checkpoints = [checkpoint and checkpoint / name for name in names]

    results: list[Report | str] = []
    try:
        with progress() as show:
            for result in scan_many(models, data, settings, checkpoints, ray, Clock(progress=show)):
                if isinstance(result, Report):
                    outputs[len(results)].write(result)
                results.append(result)
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted):
            outputs[len(results)].write(stop.report)

    rows, codes = [["Model", "Verdict", "Target", "Trigger", "Score"]], set()
    for index, model in enumerate(models):
        if index >= len(results):
            rows.append([model, "interrupted", "", "", ""])
            codes.add(INCONCLUSIVE)
        elif isinstance(result := results[index], str):
            say(f"Error: {model}: {result}", "red", error=True)
            rows.append([model, "error", "", "", ""])
            codes.add(ERROR)
        else:
            reasons = [result.reason] if result.verdict == "inconclusive" else []
            warn([f"{model}: {warning}" for warning in [*result.warnings, *reasons]])
            rows.append(
                [
                    model,
                    result.verdict,
                    result.target or "",
                    result.trigger or "",
                    f"{result.score:.2f}",
                ]
            )
            codes.add(result.exit_code)
    print_table(rows)
    return min(codes, key=_PRECEDENCE.index)
