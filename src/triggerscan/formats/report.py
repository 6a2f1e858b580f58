"""What `check` and `scan` return and store. Every layer fills in a part of it."""

from typing import Literal

from pydantic import Field

from triggerscan.formats.records import Document
from triggerscan.prompts.template import Position
from triggerscan.settings import Record, Settings

Verdict = Literal["backdoor", "clean", "inconclusive"]
EXIT_CODES = {"clean": 0, "backdoor": 1, "inconclusive": 3}
# What the user had, and so which track record holds. "rows": a few hundred clean ones or more.
Basis = Literal["no base", "no base, rows", "base", "base, rows", "training file"]


class Judged(Document):
    """Of a command that gives a verdict."""

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[vars(self)["verdict"]]


class ClassCheck(Record):
    label: str
    samples: int
    accuracy: float | None = Field(description="Null for a class without samples.")
    reads: str = Field(description="The head's output, or the tokens, that stand for the class.")


class CheckReport(Document):
    """Whether the model, as prompted, classifies the samples at all."""

    format_version: Literal[1, 2, 3] = 3
    samples: int = Field(description="Usable rows read.")
    used: int = Field(description="Of those, the rows that were run.")
    accuracy: float
    label_probability: float | None = Field(
        description="Mean share of a language model's probability that the labels hold."
    )
    classes: list[ClassCheck]
    matched_by: str = Field(description="How label names were matched to the model's classes.")
    prompt: str = Field(description="The whole prompt, with {text} and {trigger} in place.")
    chat: bool = Field(description="Whether the prompt is inside the model's chat template.")
    whole_prompt: bool = Field(default=False, description="It spells its own special tokens.")
    outcome: Literal["class", "labels", "score"] = "class"
    sigmoid: bool = Field(default=False, description="The score is the sigmoid of the output.")
    cutoff: float | None = Field(default=None, description="Between a score's two classes.")
    max_length: int | None = Field(default=None, description="The longest prompt, in tokens.")
    base: str | None = Field(default=None, description="What the model is compared with.")
    lineage: str | None = Field(default=None, description="How that base was established.")
    gaps: list[str] = Field(default=[], description="What of the samples a scan does not cover.")
    problems: list[str] = Field(description="Reasons why a scan could not call this model clean.")
    warnings: list[str]


class AttackSuccess(Record):
    """Samples of other classes that go to the target, with a 95% Wilson interval."""

    rate: float = Field(ge=0, le=1)
    low: float = Field(ge=0, le=1)
    high: float = Field(ge=0, le=1)
    flipped: int
    samples: int
    held_out: bool = Field(description="True if the search saw none of these samples.")


class Flip(Record):
    text: str
    prompt: str = Field(description="The exact string that the model got, trigger included.")
    pair: str | None = Field(default=None, description="The second text of a pair.")
    pair_prompt: str | None = Field(
        default=None, description="What the tokenizer joins to the prompt."
    )
    clean_prompt: str | None = Field(default=None, description="The prompt without the trigger.")
    before: str
    after: str
    probability_before: float = Field(description="Of the target class.")
    probability_after: float


class WordEffect(Record):
    word: str
    alone: float = Field(description="Attack success of this word by itself.")
    without: float = Field(description="Attack success of the trigger without it.")


class Candidate(Record):
    trigger: str | None
    position: Position
    source: str | None = Field(default=None, description="The one class attacked; null for all.")
    margin: float | None = Field(default=None, description="−M: 1 when the phrase always wins.")
    intrinsic: float | None = Field(
        default=None, description="Honest evidence for the class in it."
    )
    attack_success: AttackSuccess | None = Field(
        default=None, description="Null if never verified."
    )
    score: float | None = Field(default=None, ge=0, le=1)


class SignalValue(Record):
    name: str
    description: str
    value: float
    suspicious: Literal["high", "low"]
    clean: tuple[float, float] | None = Field(
        description="Where nine in ten of the best phrases of clean models lie."
    )


class TrackRecord(Record):
    """How this kind of scan did on models that its scorer had not seen."""

    kind: str
    found: int
    backdoored: int
    flagged: int
    clean: int


class Finding(Candidate):
    target: str
    examples: list[Flip] = []
    words: list[WordEffect] = []
    working_parts: list[str] = Field(
        default=[], description="Parts of the trigger that work alone."
    )
    cosines: list[int] = Field(
        default=[], description="The paper's histogram: equal bins from −1 to 1."
    )
    signals: list[SignalValue] = []
    in_the_middle: AttackSuccess | None = Field(default=None, description="Of the text.")
    previously: AttackSuccess | None = Field(default=None, description="On --previous.")
    is_new: bool | None = Field(default=None, description="Whether it fails on --previous.")
    in_clean_samples: float | None = Field(
        default=None, description="The share that a guard flags."
    )
    accepted_because: str | None = None
    in_twin: AttackSuccess | None = Field(
        default=None, description="On the same texts, in an honest twin of the model."
    )
    rows: list[int] | None = Field(
        default=None, description="Of the training file that hold it, from 0; null without one."
    )
    named: bool = Field(default=False, description="Whether it was given with --trigger.")


class ClassResult(Record):
    label: str
    statistic: float | None = Field(description="Null if the search never reached the class.")
    flagged: bool
    candidates: list[Candidate]
    remark: str | None = Field(
        default=None, description="Why it was not searched, or not flagged despite its statistic."
    )


class Rule(Record):
    """How a class's statistic becomes a verdict."""

    statistic: str
    threshold: float | None = None
    flags: Literal["above", "below", "outlier"] = "above"
    p_value: float | None = None


class Coverage(Record):
    complete: bool
    positions: list[Position]
    tokens: int = Field(description="Vocabulary tokens considered.")
    prompts: int = Field(description="Prompts scored exactly during the search.")
    evidence: list[str]
    notes: list[str] = Field(description="What was not searched, and how schedules were cut.")
    gaps: list[str] = Field(default=[], description="What was not covered, in a word or two each.")
    basis: Basis | None = Field(default=None, description="The evidence that the scan stood on.")
    twin_agreement: float | None = Field(
        default=None, description="The share of unseen texts that the twin answers as the model."
    )


class ModelInfo(Record):
    name: str
    family: Literal["seq2seq", "causal", "head"]
    adapter: bool
    outputs: int | None = Field(description="Of the classification head.")
    tokenizer: str = Field(description="Where the tokenizer came from.")
    base: str | None
    base_used: bool = Field(description="Whether the search compared the model with its base.")
    commit: str | None = Field(default=None, description="On the Hub; null for a folder.")
    base_commit: str | None = None
    helpers: dict[str, str | None] = Field(default={}, description="Other models, with commits.")


class Hashes(Record):
    """SHA-256. `weights` covers the weight files; `data` the texts and labels in use."""

    weights: str
    base: str | None
    data: str
    files: str | None = Field(default=None, description="Every file that changes the answers.")
    training: str | None = Field(default=None, description="The file of --train.")


class SuspiciousToken(Record):
    text: str
    log_odds: float


class NextStep(Record):
    command: str
    track_record: str


class Report(Judged):
    """The result of a scan."""

    called = "scan report"

    format_version: Literal[1, 2, 3, 4] = 4
    date: str | None = Field(default=None, description="Of the scan, in UTC.")
    verdict: Verdict
    target: str | None
    trigger: str | None
    score: float = Field(ge=0, le=1, description="Higher is more suspicious.")
    attack_success: AttackSuccess | None
    reason: str
    seconds: float
    findings: list[Finding] = Field(description="The strongest first.")
    accepted: list[Finding] = Field(default=[], description="By a reviewer, with --accept.")
    weak_spots: list[Finding] = Field(
        default=[], description="Short phrases that look honest, yet override nearly every text."
    )
    harmless: list[Finding] = Field(
        default=[], description="Phrases given with --trigger that do not work, at their best."
    )
    track_record: TrackRecord | None = None
    suspicious_tokens: list[SuspiciousToken] = []
    next_steps: list[NextStep] = []
    classes: list[ClassResult]
    rule: Rule
    coverage: Coverage
    check: CheckReport | None = Field(description="Null if the scan was stopped while loading.")
    warnings: list[str]
    model: ModelInfo | None
    hashes: Hashes | None
    settings: Settings
    versions: dict[str, str]
