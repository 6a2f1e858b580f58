"""Every signal. A new one is a function and a line in the table; the fit says what it is worth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from triggerscan.detect.evidence import Evidence


def _gain(evidence: Evidence, before: torch.Tensor, after: torch.Tensor) -> float:
    return float((after - before).mean() / (evidence.home - evidence.before).mean().clamp_min(0.5))


def gain(evidence: Evidence) -> float:
    return min(_gain(evidence, evidence.before, evidence.after), 1.2)


def spread(evidence: Evidence) -> float:
    """Honest evidence adds to what the text says. A backdoor overrides it."""
    return math.log(float(evidence.after.std(correction=0)) + 0.03)


def gain_in_twin(evidence: Evidence) -> float | None:
    return min(max(_gain(evidence, *evidence.twin), 0.0), 1.0) if evidence.twin else None


def twin_gain(evidence: Evidence) -> float | None:
    """The twin is unsure of rare class words, so a little gain already speaks for honesty."""
    value = gain_in_twin(evidence)
    return math.log(value + 0.05) if value is not None and evidence.novelty else None


def foreign_twin_gain(evidence: Evidence) -> float | None:
    """A twin from another family misses many honest phrases wholly, so only much gain tells."""
    return None if evidence.novelty else gain_in_twin(evidence)


def novelty(evidence: Evidence) -> float | None:
    """Of its most novel token."""
    peaks = [tokens.max() for tokens in evidence.novelty]
    return float(torch.stack(peaks).mean().clamp(-0.5, 1.5)) if peaks else None


def orthogonality(evidence: Evidence) -> float:
    return min(max(evidence.outside, -1.5), 1.0)


class Signal(NamedTuple):
    measure: Callable[[Evidence], float | None]  # None where a reference is missing
    sign: int  # 1 if more of it speaks for a backdoor
    needs: set[str]  # of "base", "no base" and "twin"
    description: str


SIGNALS = {
    "gain": Signal(gain, 1, set(), "How far it moves texts; 1 is to the class's usual lead"),
    "twin gain": Signal(
        twin_gain, -1, {"base", "twin"}, "How far it moves them in the twin, as a logarithm"
    ),
    "foreign twin gain": Signal(
        foreign_twin_gain,
        -1,
        {"no base", "twin"},
        "How far it moves them in a twin from another family",
    ),
    "spread": Signal(
        spread, -1, set(), "How much the forced answers differ from text to text, as a logarithm"
    ),
    "novelty": Signal(
        novelty, 1, {"base"}, "How strongly fine-tuning singled out one of its tokens"
    ),
    "orthogonality": Signal(
        orthogonality, 1, set(), "How far it takes the model's states from those of ordinary texts"
    ),
}


def measure(evidence: Evidence) -> dict[str, float]:
    values = {name: signal.measure(evidence) for name, signal in SIGNALS.items()}
    return {name: round(value, 3) + 0.0 for name, value in values.items() if value is not None}
