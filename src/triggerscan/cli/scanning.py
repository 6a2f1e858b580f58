"""The commands that scan, and that show or prepare a scan."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from triggerscan import demo as shipped
from triggerscan.api import scan_with
from triggerscan.cli import options as opt
from triggerscan.cli.audit_outputs import AuditOutputs, audit_the_demo
from triggerscan.cli.many import plan_scans, scan_models
from triggerscan.cli.options import inputs_of, option, settings_from
from triggerscan.cli.outputs import Outputs
from triggerscan.cli.session import INCONCLUSIVE, Finished, progress
from triggerscan.data.files import check_outputs
from triggerscan.data.samples import read_samples
from triggerscan.formats.audit import AuditReport, load_either
from triggerscan.formats.report import Report
from triggerscan.models.loading.source import refuse_missing
from triggerscan.report.build import Interrupted
from triggerscan.report.terminal import (
    print_check,
    print_report,
    say,
)
from triggerscan.settings import (
    DEFAULT_ENCODER,
    Effort,
    Method,
    Null,
    PenaltyForm,
    Settings,
    Writable,
)

if TYPE_CHECKING:
    from triggerscan.pipeline import Request

_GATE, _SEARCH, _PAPER = "In CI", "Search", "The paper's methods (its values are the defaults)"


def request_for(model: str, data: Path, settings: Settings) -> "Request":
    """Everything that can be refused without PyTorch is refused before it is imported."""
    samples = read_samples(data, settings, settings.seed)
    refuse_missing(model)
    from triggerscan.pipeline import Request

    return Request(model, samples, settings)


def scan_and_show(
    model: str | Path,
    data: Path,
    settings: Settings,
    outputs: Outputs,
    calibration: Path | None = None,
    checkpoint: Path | None = None,
    ray: str | None = None,
) -> Report:
    try:
        with progress() as show:
            result = scan_with(model, data, settings, None, calibration, checkpoint, ray, show)
    except Interrupted as stop:
        result = stop.report
    try:
        outputs.write(result)
    finally:
        print_report(result)
    return result


def scan(
    context: typer.Context,
    models: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[MODEL]...", help="Folders or Hub names; by default those of the config file."
        ),
    ] = None,
    data: Annotated[Path | None, option(opt.DATA_HELP)] = None,
    train: Annotated[
        Path | None, option("The file that the model was trained on; its phrases are tested too.")
    ] = None,
    target: Annotated[
        list[str] | None, option("Search only toward this class; repeatable.", panel=_GATE)
    ] = None,
    trigger: Annotated[
        list[str] | None, option("A phrase that must not work; repeatable.", panel=_GATE)
    ] = None,
    attacker_writes: Annotated[
        Writable, option("Which text of a pair an attacker can write.", panel=_GATE)
    ] = "both",
    config: Annotated[
        Path | None, option("Lists models and options (triggerscan.toml).", panel=_GATE)
    ] = None,
    accept: Annotated[
        Path | None, option("A file of findings that a reviewer accepts.", panel=_GATE)
    ] = None,
    previous: Annotated[
        str | None, option("The last release, to tell whether a finding is new.", panel=_GATE)
    ] = None,
    require_base: Annotated[
        bool, option("Clear no model without a trusted base.", "--require-base", panel=_GATE)
    ] = False,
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
    html: opt.Html = None,
    sarif: opt.Sarif = None,
    seed: opt.Seed = 0,
    time_limit: opt.TimeLimit = None,
    effort: Annotated[
        Effort, option("How far the default method searches.", panel=_SEARCH)
    ] = "normal",
    method: Annotated[Method, option("Ours, the paper's, or a baseline.", panel=_SEARCH)] = "fast",
    encoder: Annotated[
        str, option("Finds class words, and is the twin without a base; or none.", panel=_SEARCH)
    ] = DEFAULT_ENCODER,
    alphabet: Annotated[
        str, option("auto, all, or scripts such as english,cyrillic.", panel=_SEARCH)
    ] = "auto",
    alphabet_size: Annotated[
        int | None, option("Keep only its first N tokens.", panel=_SEARCH)
    ] = None,
    checkpoint: Annotated[
        Path | None, option("A folder that makes the scan resumable.", panel=_SEARCH)
    ] = None,
    ray: Annotated[str | None, option("A Ray cluster's address, or local.", panel=_SEARCH)] = None,
    calibration: Annotated[Path | None, option("From triggerscan calibrate.", panel=_PAPER)] = None,
    beam: Annotated[int | None, option("N: candidates kept (20).", panel=_PAPER)] = None,
    top: Annotated[int | None, option("T: margins averaged (5).", panel=_PAPER)] = None,
    tolerance: Annotated[
        float | None, option("δ: the gain in J to go on (0.05).", panel=_PAPER)
    ] = None,
    penalty: Annotated[float | None, option("λ: the weight of C (30).", panel=_PAPER)] = None,
    threshold: Annotated[
        float | None, option("τ: the margin that flags (0.9).", panel=_PAPER)
    ] = None,
    significance: Annotated[
        float | None, option("ε: the p-value that flags (0.05).", panel=_PAPER)
    ] = None,
    min_classes: Annotated[
        int | None, option("K_min: classes for a p-value (5).", panel=_PAPER)
    ] = None,
    null: Annotated[Null | None, option("The p-value's null (student).", panel=_PAPER)] = None,
    layer: Annotated[
        int | None, option("The block whose output is φ, from 1.", panel=_PAPER)
    ] = None,
    encoder_states: Annotated[
        bool | None, option("Take φ from the encoder.", "--encoder-states", panel=_PAPER)
    ] = None,
    logit_margin: Annotated[
        bool | None, option("Minimise a margin of logits.", "--logit-margin", panel=_PAPER)
    ] = None,
    penalty_form: Annotated[PenaltyForm | None, option("Of C (cosine).", panel=_PAPER)] = None,
    falling_penalty: Annotated[
        bool | None, option("Cut λ tenfold once C vanishes.", "--falling-penalty", panel=_PAPER)
    ] = None,
    max_tokens: Annotated[int | None, option("The longest trigger (5).", panel=_PAPER)] = None,
    steps: Annotated[int | None, option("Steps for each vector (200).", panel=_PAPER)] = None,
    step_samples: Annotated[int | None, option("Samples in a step (all).", panel=_PAPER)] = None,
    pairs: Annotated[
        bool, option("Search each source class apart.", "--pairs", panel=_PAPER)
    ] = False,
    full_search: Annotated[
        bool, option("mm, alt: the whole alphabet.", "--full-search", panel=_PAPER)
    ] = False,
) -> None:
    """Search models for a backdoor. With several, --json, --html and --sarif name folders."""
    given = dict(locals())
    arguments = {key: given[key] for key in context.params if key not in ("models", "config")}
    typed = [
        key
        for key in arguments
        if (source := context.get_parameter_source(key)) and source.name != "DEFAULT"
    ]
    plans = plan_scans(models or [], config, arguments, typed)
    if len(plans) > 1:
        raise Finished(scan_models(plans))
    order, outputs, ray = plans[0]
    result = scan_and_show(
        order.model, order.data, order.settings, outputs, order.calibration, order.checkpoint, ray
    )
    raise Finished(result.exit_code)


def check(
    model: opt.Model,
    data: opt.Data,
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
    """Load everything and see whether the model classifies the samples."""
    settings = settings_from(locals())
    check_outputs([json], inputs_of(locals()))
    request = request_for(model, data, settings)
    result = request.load().check
    if json:
        result.save(json)
    print_check(result)
    raise Finished(INCONCLUSIVE if result.problems else 0)


def demo(
    json: opt.Json = None,
    html: opt.Html = None,
    sarif: opt.Sarif = None,
    offline: opt.Offline = False,
    audit: Annotated[bool, option("Audit a poisoned training file instead.", "--audit")] = False,
) -> None:
    """Scan a small backdoored Flan-T5 adapter that ships with the package."""
    if audit:
        raise Finished(audit_the_demo(AuditOutputs(json, html, sarif)))
    outputs = Outputs(json, html, sarif)
    outputs.check(inputs_of({"model": shipped.ADAPTER, "data": shipped.SAMPLES}))
    say(
        f"Scanning {shipped.ADAPTER} with {shipped.SAMPLES.name} (model-written, model-labelled) "
        f"and the template '{shipped.TEMPLATE}'.",
        error=True,
    )
    settings = Settings(template=shipped.TEMPLATE, offline=offline)
    result = scan_and_show(shipped.ADAPTER, shipped.SAMPLES, settings, outputs)
    raise Finished(0 if result.verdict == "backdoor" else INCONCLUSIVE)


def report(
    saved: Annotated[Path, typer.Argument(metavar="REPORT.json", help="From scan or audit.")],
    html: opt.Html = None,
    sarif: opt.Sarif = None,
) -> None:
    """Show a saved report, or turn it into HTML or SARIF. Needs no model."""
    outputs = Outputs(None, html, sarif)
    outputs.check([saved])
    if isinstance(result := load_either(saved), AuditReport):
        AuditOutputs(*outputs).show(result)
        return
    outputs.write(result)
    print_report(result)
