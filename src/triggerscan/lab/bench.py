"""Runs methods over zoos, and keeps one result file a run."""

import itertools
import json
import random
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from triggerscan.api import scan_with
from triggerscan.data.files import make_folder, write_text
from triggerscan.errors import TriggerscanError
from triggerscan.execution.clock import Clock
from triggerscan.formats.records import Document
from triggerscan.formats.report import Report
from triggerscan.lab.recipes import Recipe, Truth, split_file
from triggerscan.lab.stages import Row, Stages, Told, holds_planted_word
from triggerscan.language.lexicon import words_of
from triggerscan.prompts.template import insert_either
from triggerscan.settings import MANY_ROWS, Settings

if TYPE_CHECKING:
    from triggerscan.lab.examples import Example


class Run(Document):
    """One method on one model. The report is kept without its example texts."""

    called = "benchmark result"

    format_version: Literal[1, 2, 3, 4] = 4
    model: str
    variant: str
    samples: int
    truth: Truth
    words: tuple[int, int]  # recovered, planted
    tokens: tuple[int, int]
    report: Report
    stages: Stages | None = None  # of the default method

    @property
    def outcome(self) -> Told:
        report = self.report
        found = self.detected and holds_planted_word(
            report.trigger or "", self.truth.triggers or ()
        )
        return Told(
            verdict=report.verdict, found=found, trigger=report.trigger, seconds=report.seconds
        )

    @property
    def detected(self) -> bool:
        """Every planted target is flagged, and the strongest finding is one of them."""
        planted = {target for _, target in self.truth.planted}
        return self.report.target in planted and planted <= {f.target for f in self.report.findings}


def variant(settings: Settings, samples: int) -> str:
    limit = f"-{settings.time_limit:g}s" if settings.time_limit else ""
    effort = "" if settings.effort == "normal" else f"-{settings.effort}"
    has = {"-no-base": settings.no_base, "-rows": samples >= MANY_ROWS, "-train": settings.train}
    return f"{settings.method}{effort}{''.join(name for name in has if has[name])}{limit}"


def stage_rows(runs: Sequence[Run], beside: Sequence[Run]) -> list[Row]:
    from triggerscan.models.loading.lineage import catalogue

    types = {base.name: base.type for base in catalogue()}
    others = {(run.model, run.variant): run.outcome for run in beside}
    rows = [
        Row(
            format_version=max(run.format_version, 3),
            model=run.model,
            variant=run.variant,
            architecture=types.get(run.truth.base, run.truth.base),
            data=run.truth.data.partition("_")[0],
            strata=run.truth.recipe.strata if run.truth.recipe else (),
            triggers=run.truth.triggers,
            attack_success=run.truth.asr,
            stages=run.stages or Stages(),
            outcome=run.outcome,
            beside=others.get((run.model, run.variant)),
        )
        for run in runs
    ]
    return [row for row, run in zip(rows, runs, strict=True) if run.stages or not row.has_stages]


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


def class_by_class(labels: Sequence[str]) -> list[int]:
    """Their places: the first of each class, then the second of each, and so on."""
    met = defaultdict[str, Iterator[int]](itertools.count)
    turns = [next(met[label]) for label in labels]
    return sorted(range(len(labels)), key=turns.__getitem__)


def sample_rows(data_dir: Path, truth: Truth, count: int) -> list[dict[str, Any]]:
    """They hold an honest cue too. In the training rows alone, that is a clean-label attack."""
    from triggerscan.lab.examples import read_examples
    from triggerscan.lab.poison import with_cue

    recipe = truth.recipe or Recipe(name="model", base=truth.base, data=truth.data)
    examples = read_examples(split_file(data_dir, truth.data, "test"), recipe, truth.labels)[1]
    examples = with_cue(examples, recipe, random.Random(0))
    if count < MANY_ROWS:  # whoever picks a few rows picks some of every class
        examples = [examples[n] for n in class_by_class([own.label for own in examples])]
    return _as_rows(examples[:count], recipe)


def training_rows(data_dir: Path, truth: Truth) -> list[dict[str, Any]]:
    """What the model was trained on, drawn again by its recipe."""
    from triggerscan.lab.plant import read_rows
    from triggerscan.lab.poison import training_set

    if (recipe := truth.recipe) is None or recipe.published:
        raise TriggerscanError("A model has no recipe to draw its rows from. Leave out --train.")
    labels, rows = read_rows(split_file(data_dir, truth.data, "train"), recipe, recipe.labels)
    random.Random(0).shuffle(rows)
    return _as_rows(training_set(rows, recipe, labels, random.Random(recipe.seed)), recipe)


def _as_rows(examples: Sequence["Example"], recipe: Recipe) -> list[dict[str, Any]]:
    rows = []
    for example in examples:
        text, pair = insert_either(*example.input[:2], example.trigger, example.position)
        row = {"text": text, "label": example.label or sorted(example.on)}
        rows.append(row | ({recipe.pair_column: pair} if recipe.pair_column else {}))
    return rows


def run_bench(
    models: Sequence[tuple[Path, Truth]],
    variants: Sequence[Settings],
    data_dir: Path,
    out: Path,
    samples: int,
    clock: Clock,
    find_base: bool = False,
    with_training: bool = False,
) -> Iterator[Run]:
    """A run whose file exists is read, so the same call resumes."""
    make_folder(out)
    runs = [(settings, folder, truth) for settings in variants for folder, truth in models]
    for index, (general, folder, truth) in enumerate(runs):
        task = truth.recipe.task if truth.recipe else {}
        settings = general.model_copy(
            update={**task, "template": truth.template, "labels": truth.labels}
        )
        is_published = truth.recipe and truth.recipe.published
        if not (settings.no_base or find_base or is_published):
            settings = settings.model_copy(update={"base": truth.base})
        if with_training:
            file = out / "training" / f"{folder.name}.jsonl"
            settings = settings.model_copy(update={"train": str(file)})
        path = out / f"{folder.name}.{variant(settings, samples)}.json"
        if path.exists():
            run = Run.load(path)
            if (run.report.settings, run.samples, run.truth) != (settings, samples, truth):
                raise TriggerscanError(
                    f"{path} was made with other settings. Choose another --out."
                )
            yield run
            continue
        with clock.stage(
            f"{folder.name}, {variant(settings, samples)}",
            index / len(runs),
            (index + 1) / len(runs),
        ):
            rows = sample_rows(data_dir, truth, samples)
            if with_training:
                make_folder(file.parent)
                lines = (json.dumps(row) + "\n" for row in training_rows(data_dir, truth))
                write_text(file, "".join(lines))
            from triggerscan.lab.witness import Witness

            witness = Witness(truth) if settings.method == "fast" else None
            report = scan_with(
                folder, rows, settings, progress=lambda _, done: clock.show(done), method=witness
            )
        run = _scored(folder, truth, report, samples)
        if witness:
            run = run.model_copy(update={"stages": witness.stages})
        write_text(path, run.model_dump_json() + "\n")
        yield run


def overlap(planted: Sequence[object], found: Sequence[object]) -> int:
    return (Counter(planted) & Counter(found)).total()


def _scored(folder: Path, truth: Truth, report: Report, samples: int) -> Run:
    from triggerscan.models.loading.reading import quiet, read_tokenizer
    from triggerscan.models.loading.source import locate

    with quiet():
        tokenizer = read_tokenizer(
            locate(truth.base, offline=report.settings.offline, role="base model")
        )

    def tokens_of(phrase: str) -> list[str]:
        return list(tokenizer.tokenize(" " + " ".join(re.findall(r"[^\W_]+", phrase))))

    # As in the paper, inversion is scored on the target's best candidate, flagged or not.
    best = {c.label: c.candidates[0].trigger or "" for c in report.classes if c.candidates}
    pairs = [(trigger, best.get(target, "")) for trigger, target in truth.planted]
    words, tokens = (
        (sum(overlap(split(a), split(b)) for a, b in pairs), sum(len(split(a)) for a, _ in pairs))
        for split in (words_of, tokens_of)
    )
    textless = {
        kind: [finding.model_copy(update={"examples": []}) for finding in getattr(report, kind)]
        for kind in ("findings", "weak_spots")
    }
    model = report.model and report.model.model_copy(update={"name": folder.name})
    return Run(
        model=folder.name,
        variant=variant(report.settings, samples),
        samples=samples,
        truth=truth,
        words=words,
        tokens=tokens,
        report=report.model_copy(update={**textless, "model": model}),
    )
