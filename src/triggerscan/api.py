"""The Python calls. Arguments and data are checked before PyTorch is imported."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from triggerscan.data.conversations import read_messages, read_system
from triggerscan.data.files import check_new_folder
from triggerscan.data.samples import KEEP, read_samples
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock, Progress
from triggerscan.filtering.triggers import read_triggers
from triggerscan.formats.audit import AuditReport
from triggerscan.formats.calibration import Calibration
from triggerscan.formats.config import read_accepted
from triggerscan.formats.monitor import MonitorReport
from triggerscan.formats.report import CheckReport, Report
from triggerscan.models.loading.source import refuse_missing
from triggerscan.report.build import Interrupted, empty_report
from triggerscan.settings import (
    DEFAULT_ENCODER,
    DType,
    Effort,
    Method,
    Settings,
    Writable,
    validated,
)
from triggerscan.watch.rates import ensure_rows

if TYPE_CHECKING:
    from triggerscan.evidence.judgement import Judge
    from triggerscan.pipeline import Request
    from triggerscan.repairing.run import Repair

MAX_LOSS = 2.0  # points of accuracy
LABELLED_ROWS = 1200  # that a repair keeps, since its loss is measured on a quarter of them
# They belong to a run, and not to the scan that a report came from.
_OF_A_RUN = {"offline", "device", "text_column", "label_column", "encoding", "time_limit"}
_PAPER_METHODS = ("exhaustive", "continuous", "mm", "alt")


def scan(
    model: Any,
    data: Any,
    *,
    tokenizer: Any = None,
    template: str | None = None,
    labels: Sequence[str] | None = None,
    base: str | Path | None = None,
    no_base: bool = False,
    method: Method = "fast",
    seed: int = 0,
    time_limit: float | None = None,
    device: str = "auto",
    dtype: DType = "float32",
    chat: bool = True,
    offline: bool = False,
    text_column: str | None = None,
    label_column: str | None = None,
    encoding: str | None = None,
    pair_column: str | None = None,
    multi_label: bool = False,
    cutoff: float | None = None,
    system: str | Path | None = None,
    messages: str | Path | Sequence[Mapping[str, str]] | None = None,
    force_chat: bool = False,
    max_length: int | None = None,
    revision: str | None = None,
    known_bases: Sequence[str | Path] = (),
    require_base: bool = False,
    accept: str | Path | None = None,
    previous: str | Path | None = None,
    targets: Sequence[str] = (),
    triggers: Sequence[str] = (),
    train: str | Path | None = None,
    group_column: str | None = None,
    attacker_writes: Writable = "both",
    effort: Effort = "normal",
    encoder: str | None = DEFAULT_ENCODER,
    alphabet: str = "auto",
    alphabet_size: int | None = None,
    paper: Mapping[str, Any] | None = None,
    calibration: str | Path | None = None,
    checkpoint: str | Path | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> Report:
    """Search a classifier for a backdoor.

    `model` is a folder, a Hub name, or a loaded transformers or PEFT model with its `tokenizer`;
    loaded objects are copied and stay unchanged. `data` is a file, a list of (text, label) pairs or
    of dictionaries, or a data frame. The other arguments are the command's options, with those of
    the paper's methods in `paper`, as in {"beam": 5}.

    Raises `TriggerscanError` on bad input.
    """
    settings = settings_of(locals())
    return scan_with(model, data, settings, tokenizer, calibration, checkpoint, ray, progress)


def check(
    model: Any,
    data: Any,
    *,
    tokenizer: Any = None,
    template: str | None = None,
    labels: Sequence[str] | None = None,
    base: str | Path | None = None,
    no_base: bool = False,
    seed: int = 0,
    device: str = "auto",
    dtype: DType = "float32",
    chat: bool = True,
    offline: bool = False,
    text_column: str | None = None,
    label_column: str | None = None,
    encoding: str | None = None,
    pair_column: str | None = None,
    multi_label: bool = False,
    cutoff: float | None = None,
    system: str | Path | None = None,
    messages: str | Path | Sequence[Mapping[str, str]] | None = None,
    force_chat: bool = False,
    max_length: int | None = None,
    revision: str | None = None,
    known_bases: Sequence[str | Path] = (),
) -> CheckReport:
    """Load everything as `scan` does, and report how well the model classifies the samples."""
    return request_for(model, data, settings_of(locals()), tokenizer).load().check


def audit(
    train: Any,
    *,
    text_column: str | None = None,
    label_column: str | None = None,
    pair_column: str | None = None,
    group_column: str | None = None,
    encoding: str | None = None,
    multi_label: bool = False,
    cutoff: float | None = None,
    accept: str | Path | None = None,
    encoder: str | None = DEFAULT_ENCODER,
    offline: bool = False,
    device: str = "auto",
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> AuditReport:
    """Search training data for poisoned rows. It takes every form of `scan`'s data, and no model.

    Raises `TriggerscanError` on bad input.
    """
    settings = settings_of({**locals(), "model": train, "train": None})
    from triggerscan.auditing.run import run_audit

    return run_audit(train, settings, progress)


def repair(
    model: str | Path,
    data: Any,
    out: str | Path,
    *,
    report: Report | AuditReport | MonitorReport | str | Path | None = None,
    triggers: Sequence[str] = (),
    max_loss: float = MAX_LOSS,
    rebuild: bool = False,
    effort: Effort = "normal",
    time_limit: float | None = None,
    encoder: str | None = DEFAULT_ENCODER,
    accept: str | Path | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> "Repair":
    """Write a model without its backdoor to the new folder `out`, and scan that.

    It needs no `report` and no `triggers`; those that are given are unlearnt too. `max_loss` is in
    points of accuracy. `options` are the model, task and data keywords of `scan`. If the repair
    fails its own check, the result's `path` is None and nothing is written.

    Raises `TriggerscanError` on bad input.
    """
    if not isinstance(model, str | Path):
        raise TriggerscanError("repair takes a folder or a Hub name. Save the model first.")
    search = {"effort": effort, "time_limit": time_limit, "encoder": encoder, "accept": accept}
    settings = classifier_settings(options, **search, model=model)
    phrases = [triggers] if isinstance(triggers, str) else triggers
    return repair_with(
        model, data, Path(out), settings, report, phrases, max_loss, rebuild, progress
    )


def repair_with(
    model: str | Path,
    data: Any,
    out: Path,
    settings: Settings,
    report: Any,
    phrases: Sequence[str] | None,
    max_loss: float,
    rebuild: bool,
    progress: Progress | None,
) -> "Repair":
    if not 0 <= max_loss <= 100:
        raise TriggerscanError("--max-loss is in points of accuracy. Give a number from 0 to 100.")
    triggers = read_triggers(report, phrases, required=False)
    settings = _as_scanned(settings, triggers.scan)
    clock = Clock(settings.time_limit, progress)
    check_new_folder(out, [model, settings.base, data if isinstance(data, str | Path) else None])
    request = request_for(model, data, settings, keep=LABELLED_ROWS)
    from triggerscan.repairing.run import run_repair

    return run_repair(request, triggers, out, max_loss, rebuild, clock)


def _as_scanned(given: Settings, scan: Report | None) -> Settings:
    """The settings of the scan, if there was one, under the options that are given now."""
    if scan is None or scan.check is None:
        return given
    usual, labels = Settings(), tuple(entry.label for entry in scan.check.classes)
    typed = {key: value for key, value in given if key in _OF_A_RUN or value != getattr(usual, key)}
    kept = {"labels": labels, "cutoff": scan.check.cutoff, "dtype": "float32"}
    return scan.settings.model_copy(update={**kept, "train": None, "previous": None, **typed})


def request_for(
    model: Any,
    data: Any,
    settings: Settings,
    tokenizer: Any = None,
    keep: int = KEEP,
    rate: float | None = None,
) -> "Request":
    """Everything that can be refused without PyTorch is refused before it is imported.

    `rate` is a monitor's, which the rows must support.
    """
    samples = read_samples(data, settings, settings.seed, keep)
    if rate is not None:
        ensure_rows(rate, len({*samples.inputs, *samples.spare}))
    refuse_missing(model)
    from triggerscan.pipeline import Request

    return Request(model, samples, settings, tokenizer)


def classifier_settings(options: Mapping[str, Any], **more: Any) -> Settings:
    """From the model, task and data keywords, which are those of `check`."""
    if unknown := options.keys() - (inspect.signature(check).parameters.keys() - {"tokenizer"}):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return settings_of({**options, **more})


def settings_of(arguments: Mapping[str, Any]) -> Settings:
    """From the arguments of `scan`. The files that they name are read, so that a report
    holds them.
    """
    values = {key: value for key, value in arguments.items() if key in Settings.model_fields}
    values |= {key: str(values[key]) for key in ("base", "previous", "train") if values.get(key)}
    values["paper"] = values.get("paper") or {}
    for key in ("labels", "known_bases"):
        if isinstance(names := values.get(key), str | Path):
            names = str(names).split(",")
        if isinstance(names, Iterable):
            values[key] = [str(name).strip() for name in names]
    for key in ("targets", "triggers"):  # either may hold a comma
        if isinstance(one := values.get(key), str):
            values[key] = [one]
        if not all(str(one).strip() for one in values.get(key) or ()):
            raise TriggerscanError(f"--{key[:-1]} is empty. Give it a value, or leave it out.")
    if (train := values.get("train")) and not Path(train).expanduser().exists():
        raise TriggerscanError(f"No such file: {train}. Give --train the model's training file.")
    if values.get("system") is not None:
        values["system"] = read_system(values["system"])
    values["messages"] = read_messages(values.get("messages") or [])
    if accept := arguments.get("accept"):
        values["accepted"] = read_accepted(Path(accept), arguments.get("model"))
    return validated(Settings, values)


def scan_with(
    model: Any,
    data: Any,
    settings: Settings,
    tokenizer: Any = None,
    calibration: str | Path | None = None,
    checkpoint: str | Path | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
    method: "Judge | None" = None,
) -> Report:
    """`method` takes the place of the one that the settings name, for a benchmark."""
    clock, calibrated_for = Clock(settings.time_limit, progress), None
    if calibration:
        if settings.method not in _PAPER_METHODS:
            raise TriggerscanError(
                f"--calibration sets up the paper's methods, not {settings.method}. "
                f"Add --method with one of {', '.join(_PAPER_METHODS)}."
            )
        found = Calibration.load(calibration)
        settings = settings.model_copy(update={"paper": found.apply(settings.paper)})
        calibrated_for = found.weights_sha256
    try:
        samples = read_samples(data, settings, settings.seed)
        refuse_missing(model)
        if (previous := settings.previous) and "@" not in previous:
            refuse_missing(previous, "previous release")
        clock.show()
        from triggerscan.pipeline import Request, run_scan

        folder = Path(checkpoint) if checkpoint else None
        request = Request(model, samples, settings, tokenizer, folder, ray, calibrated_for)
        return run_scan(request, clock, method)
    except Interrupted:
        raise
    except KeyboardInterrupt:
        raise Interrupted(empty_report(settings, clock, Interrupted.REASON)) from None
