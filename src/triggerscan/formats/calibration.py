"""The file that `triggerscan calibrate` writes and `scan --calibration` reads."""

from typing import Literal

from triggerscan.errors import TriggerscanError
from triggerscan.formats.records import Document
from triggerscan.settings import Form, PaperOptions, Record

# As printed; with a margin of logits; as in the authors' code for images; with the honest subspace.
FORMS = (
    Form(),
    Form(logit_margin=True),
    Form(logit_margin=True, penalty_form="clipped", falling_penalty=True),
    Form(logit_margin=True, penalty_form="subspace"),
)


class Plan(Record):
    """How much red-teaming to do. The defaults are the paper's, or ours where it gives none."""

    clean: int = 10  # L
    poisoned: int = 10  # L′
    penalties: tuple[float, ...] = (1, 3, 10, 30, 50)
    steps: int = 200
    step_samples: int | None = None
    vectors: int = 5
    epochs: int = 8
    wide: bool = False  # also try an encoder's layers, and the other forms of J

    @property
    def variants(self) -> list[tuple[Form, float]]:
        return [(f, weight) for f in FORMS[: None if self.wide else 1] for weight in self.penalties]


QUICK = Plan(
    clean=3, poisoned=3, penalties=(1, 5, 30), steps=30, step_samples=4, vectors=2, epochs=5
)


class Separation(Record):
    """How well the detector tells poisoned copies from clean ones, at one form and λ."""

    penalty: float
    form: Form = Form()
    true_positive_rate: float
    false_positive_rate: float
    clean_margins: list[float]
    poisoned_margins: list[float]  # toward the planted target


class Calibration(Document):
    called = "calibration"

    format_version: Literal[1, 2] = 2
    weights_sha256: str
    plan: Plan
    layer: int
    modes: list[float]  # of the cosine histogram, for layers 1, 2, …
    encoder_states: bool = False  # the layer is the encoder's
    encoder_modes: list[float] = []
    form: Form = Form()
    penalty: float | None  # None: no λ separates the copies
    threshold_range: tuple[float, float] | None
    outcomes: list[Separation]
    warnings: list[str]

    def apply(self, options: PaperOptions) -> PaperOptions:
        """The calibrated layer, form, λ and τ, for those that the user has not set."""
        if self.penalty is None and "penalty" not in options.model_fields_set:
            raise TriggerscanError(
                "This calibration found no λ that separates clean from poisoned copies. Use the "
                "default method, or choose one yourself with --penalty."
            )
        found = {"layer": self.layer, "penalty": self.penalty, **dict(self.form)}
        if "layer" not in options.model_fields_set:
            found["encoder_states"] = self.encoder_states
        low, high = self.threshold_range or (-1, 1)
        low = max(low, 0)  # below that, a phrase has not turned the answer
        if low < high and not low <= options.threshold < high:
            found["threshold"] = round((low + high) / 2, 3)
        return options.model_copy(
            update={
                key: value for key, value in found.items() if key not in options.model_fields_set
            }
        )
