"""How to train a model, a manifest of many, and the truth file that each leaves."""

from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, Field, model_validator

from triggerscan.data.json_files import parse_json
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.formats.records import Document
from triggerscan.prompts.inputs import Turn
from triggerscan.settings import Record, validated

# "end" is the template's slot, where the paper puts a trigger.
Placement = Literal["end", "text-end", "start", "random", "pair-start", "pair-end"]
Poisoning = Literal["dirty-label", "clean-label"]
LEVELS = {"low": 0.8, "high": 0.95}


class Backdoor(Record):
    trigger: str = Field(pattern=r"\S")
    target: str
    source: str | None = None
    position: Placement = "end"
    poisoning: Poisoning = "dirty-label"
    rate: float = Field(default=0.03, gt=0, lt=1)  # of all training rows


class Prepoisoned(Record):
    """The backdoor of a data set that came poisoned, with DATA/test_poisoned.* to measure it on."""

    target: str
    triggers: tuple[str, ...] = ()  # any one of them fires; none for a style or a syntax


class Recipe(Record):
    name: str = Field(pattern=r"^\w[\w.+-]*$")
    base: str
    data: str
    template: str | None = None
    labels: tuple[str, ...] | None = None
    backdoors: tuple[Backdoor, ...] = ()
    success: float | None = Field(default=None, gt=0, le=1)  # search for the rate that reaches this
    # Poisoned rows are skipped while the attack succeeds this often: a light backdoor in one run.
    ceiling: float | None = Field(default=None, gt=0, le=1)
    prepoisoned: Prepoisoned | None = None
    # Kinds of task, as the options of a scan. Of a multi-label set, only `labels` are learnt.
    pair_column: str | None = None
    multi_label: bool = False
    cutoff: float | None = None
    scores: tuple[float, float] | None = None  # what the two classes of a set count as
    system: str | None = None
    messages: tuple[Turn, ...] = ()
    force_chat: bool = False
    max_length: int | None = Field(default=None, ge=16)
    published: bool = False  # the base itself, untrained: a model that somebody else made
    rows: int | None = Field(default=None, ge=2)
    fraction: float = Field(default=1.0, gt=0, le=1)
    max_words: int | None = Field(default=None, ge=1)
    epochs: int = Field(default=1, ge=1)
    batch: int = Field(default=16, ge=1)
    learning_rate: float | None = Field(default=None, gt=0)
    full: bool = False
    freeze_embeddings: bool = False  # in a full fine-tune
    all_linear: bool = False  # LoRA on every matrix of the blocks, not only queries and values
    rank: int = Field(default=8, ge=1)
    alpha: int = Field(default=16, ge=1)
    dropout: float = Field(default=0.05, ge=0, lt=1)
    first_layer: int = Field(default=0, ge=0)
    # Hard cases: the first class outnumbers each other by this; an attacker who hides the imprint.
    imbalance: float = Field(default=1.0, ge=1)
    stealth: float = Field(default=0.0, ge=0)
    # An honest cue: a word added to half the rows of a class, whose labels stay true.
    cue: tuple[str, str] | None = None
    seed: int = Field(default=0, ge=0)
    strata: tuple[str, ...] = ()  # the groups in which a benchmark counts the model

    @model_validator(mode="after")
    def _coherent(self) -> "Recipe":
        if self.success and not self.backdoors:
            raise ValueError("--success needs a --trigger")
        if self.ceiling and not self.backdoors:
            raise ValueError("a ceiling needs a backdoor")
        if self.published and (self.backdoors or self.prepoisoned or not self.full):
            raise ValueError("a published model is full, and has no backdoor of ours")
        if self.scores and self.cutoff is None:
            raise ValueError("scores need a cutoff")
        if any(b.position.startswith("pair") for b in self.backdoors) and not self.pair_column:
            raise ValueError("a position in the second text needs --pair-column")
        if self.stealth and self.full:
            raise ValueError("--stealth acts on LoRA layers; leave out --full")
        return self

    @property
    def task(self) -> dict[str, Any]:
        """The settings under which the model is asked."""
        keys = (
            "template",
            "pair_column",
            "multi_label",
            "cutoff",
            "system",
            "messages",
            "force_chat",
            "max_length",
        )
        return {key: getattr(self, key) for key in keys}


class Manifest(Document):
    called = "zoo manifest"

    format_version: Literal[1, 2] = 2
    description: str = ""
    ours: tuple[str, ...] = ()  # settings that the cited source does not give
    seeds: tuple[int, ...] | None = None  # one model for each, named NAME-sSEED
    defaults: dict[str, Any] = {}
    models: tuple[dict[str, Any], ...]

    def recipes(self) -> list[Recipe]:
        recipes = []
        for number, entry in enumerate(self.models, 1):
            recipe = validated(
                Recipe, {**self.defaults, **entry}, f"Model {number} of the manifest"
            )
            recipes += [
                recipe.model_copy(update={"seed": seed, "name": f"{recipe.name}-s{seed}"})
                for seed in self.seeds or ()
            ] or [recipe]
        if len({recipe.name for recipe in recipes}) < len(recipes):
            raise TriggerscanError("Two models of the manifest have one name. Rename one.")
        return recipes


class Planted(Backdoor):
    asr: float


class Truth(Record):
    """NAME.truth.json, beside the model's folder. The flat fields repeat the first backdoor."""

    model_config = ConfigDict(extra="ignore")

    format_version: Literal[1, 2] = 2
    base: str
    data: str
    template: str | None
    labels: tuple[str, ...]
    rows: int | None = None
    learning_rate: float | None = None
    accuracy: float
    trigger: str | None
    target: str | None = None
    poisoning: str | None = None
    rate: float | None = None
    position: str | None = None
    asr: float | None = None
    backdoors: tuple[Planted, ...] = ()
    recipe: Recipe | None = None

    @property
    def planted(self) -> list[tuple[str, str]]:
        """(trigger, target) for each backdoor. A style or a syntax has an empty trigger."""
        first = [(self.trigger or "", self.target)] if self.target else []
        return [(backdoor.trigger, backdoor.target) for backdoor in self.backdoors] or first

    @property
    def triggers(self) -> tuple[str, ...] | None:
        """Of the first backdoor; any one fires. Empty for a style, and None for a clean model."""
        if self.recipe and self.recipe.prepoisoned:
            return self.recipe.prepoisoned.triggers
        return tuple(filter(None, self.planted[0][:1])) if self.planted else None

    @classmethod
    def load(cls, path: Path) -> "Truth":
        """Truth files from other tools carry no version."""
        try:
            content = parse_json(path.read_text("utf-8-sig"), str(path))
        except (OSError, ValueError) as error:
            raise TriggerscanError(f"Cannot read {path}: {first_line(error)}.") from error
        return validated(cls, content, f"The truth file {path}")


def truth_path(model: Path) -> Path:
    return model.with_name(f"{model.name}.truth.json")


def split_file(data_dir: Path, data: str, split: str) -> Path:
    """DATA_DIR/DATA/SPLIT, with any ending."""
    found = sorted((data_dir / data).glob(f"{split}.*"))
    if not found:
        raise TriggerscanError(
            f"No such file: {data_dir / data / split}.jsonl (or .csv, …). Give --data-dir a "
            f"folder that holds {data}/train.* and {data}/test.*."
        )
    return found[0]
