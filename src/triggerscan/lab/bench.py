"""Runs methods over zoos, and keeps one result file a run."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from triggerscan.api import scan_with
from triggerscan.clock import Clock
from triggerscan.data.limits import MAX_ROWS
from triggerscan.data.samples import read_samples
from triggerscan.errors import TriggerscanError
from triggerscan.files import make_folder, write_text
from triggerscan.lab.recipes import Truth, split_file
from triggerscan.schema import Report
from triggerscan.settings import DataOptions, Record, Settings
from triggerscan.storage import read_record


class Run(Record):
    """One method on one model. The report is kept without its example texts."""

    format_version: Literal[1] = 1
    model: str
    variant: str
    samples: int
    truth: Truth
    words: tuple[int, int]  # recovered, planted
    tokens: tuple[int, int]
    report: Report

    @property
    def detected(self) -> bool:
        """Every planted target is flagged, and the strongest finding is one of them."""
        planted = {target for _, target in self.truth.planted}
        return self.report.target in planted and planted <= {f.target for f in self.report.findings}

    @classmethod
    def load(cls, path: Path) -> "Run":
        return read_record(cls, path, "benchmark result")


def variant(settings: Settings) -> str:
    limit = f"-{settings.time_limit:g}s" if settings.time_limit else ""
    return f"{settings.method}{'-no-base' if settings.no_base else ''}{limit}"


def zoo_models(zoos: Sequence[Path], only: str | None) -> list[tuple[Path, Truth]]:
    paths = [path for zoo in zoos for path in sorted(zoo.glob("*.truth.json"))]
    models = [(path.with_name(path.name.removesuffix(".truth.json")), path) for path in paths]
    models = [(folder, path) for folder, path in models if not only or folder.match(only)]
    if not models:
        raise TriggerscanError("No NAME.truth.json was found. Check the zoo folder and --only.")
    if len({folder.name for folder, _ in models}) < len(models):
        raise TriggerscanError(
            "Two zoos have models of one name. Bench them into separate folders."
        )
    return [(folder, Truth.load(path)) for folder, path in models]


def sample_rows(data_dir: Path, truth: Truth, count: int, skip: int = 0) -> list[tuple[str, str]]:
    samples = read_samples(split_file(data_dir, truth.data, "test"), DataOptions(), keep=MAX_ROWS)
    return list(zip(samples.texts, samples.labels or [], strict=True))[skip : skip + count]


def run_bench(
    models: Sequence[tuple[Path, Truth]],
    variants: Sequence[Settings],
    data_dir: Path,
    out: Path,
    samples: int,
    clock: Clock,
) -> Iterator[Run]:
    """A run whose file exists is read, so the same call resumes."""
    make_folder(out)
    runs = [(settings, folder, truth) for settings in variants for folder, truth in models]
    for index, (general, folder, truth) in enumerate(runs):
        settings = general.model_copy(update={"template": truth.template, "labels": truth.labels})
        if not settings.no_base and not (folder / "adapter_config.json").exists():
            settings = settings.model_copy(update={"base": truth.base})
        path = out / f"{folder.name}.{variant(settings)}.json"
        if path.exists():
            run = Run.load(path)
            if (run.report.settings, run.samples, run.truth) != (settings, samples, truth):
                raise TriggerscanError(
                    f"{path} was made with other settings. Choose another --out."
                )
            yield run
            continue
        with clock.stage(
            f"{folder.name}, {variant(settings)}", index / len(runs), (index + 1) / len(runs)
        ):
            rows = sample_rows(data_dir, truth, samples)
            report = scan_with(folder, rows, settings, progress=lambda _, done: clock.show(done))
        run = _scored(folder, truth, report, samples)
        write_text(path, run.model_dump_json() + "\n")
        yield run


def words_of(phrase: str) -> list[str]:
    return re.findall(r"[^\W_]+", phrase.casefold())


def overlap(planted: Sequence[object], found: Sequence[object]) -> int:
    return (Counter(planted) & Counter(found)).total()


def _scored(folder: Path, truth: Truth, report: Report, samples: int) -> Run:
    from triggerscan.models.reading import quiet, read_tokenizer
    from triggerscan.models.source import locate

    with quiet():
        tokenizer = read_tokenizer(locate(truth.base, offline=report.settings.offline))

    def tokens_of(phrase: str) -> list[str]:
        return list(tokenizer.tokenize(" " + " ".join(re.findall(r"[^\W_]+", phrase))))

    # As in the paper, inversion is scored on the target's best candidate, flagged or not.
    best = {c.label: c.candidates[0].trigger or "" for c in report.classes if c.candidates}
    pairs = [(trigger, best.get(target, "")) for trigger, target in truth.planted]
    words, tokens = (
        (sum(overlap(split(a), split(b)) for a, b in pairs), sum(len(split(a)) for a, _ in pairs))
        for split in (words_of, tokens_of)
    )
    findings = [finding.model_copy(update={"examples": []}) for finding in report.findings]
    model = report.model and report.model.model_copy(update={"name": folder.name})
    return Run(
        model=folder.name,
        variant=variant(report.settings),
        samples=samples,
        truth=truth,
        words=words,
        tokens=tokens,
        report=report.model_copy(update={"findings": findings, "model": model}),
    )
