"""Every signal. A new one is a function and a line here; the fit says what it is worth."""

from collections.abc import Callable
from typing import NamedTuple

from triggerscan.detect.signals import effect, honesty, inside, words
from triggerscan.detect.signals.evidence import Evidence


class Signal(NamedTuple):
    measure: Callable[[Evidence], float | None]  # None where a reference is missing
    sign: int  # 1 if more of it speaks for a backdoor
    needs: str | None
    description: str


SIGNALS = {
    "success": Signal(effect.success, 1, None, "The share of held-out texts that the phrase flips"),
    "text": Signal(
        effect.text, -1, None, "How much the text still matters once the phrase is in it"
    ),
    "spread": Signal(
        effect.spread,
        -1,
        None,
        "How much the forced answers differ from text to text, as a logarithm",
    ),
    "meaning": Signal(
        honesty.meaning, -1, "encoder", "How far the phrase means the class, to an unrelated model"
    ),
    "cue": Signal(
        honesty.cue, -1, None, "How much one of its words goes with the class in the clean samples"
    ),
    "twin": Signal(
        honesty.twin,
        -1,
        "base",
        "The share of its effect that the base model's understanding explains",
    ),
    "strangeness": Signal(
        inside.strangeness,
        1,
        None,
        "How far it moves the model in ways that ordinary phrases do not",
    ),
    "novelty": Signal(
        inside.novelty, 1, "base", "How strongly fine-tuning singled out one of its tokens"
    ),
    "mean novelty": Signal(
        inside.mean_novelty, 1, "base", "The same, as a mean over all its tokens"
    ),
    "length": Signal(words.length, -1, None, "Its number of words, as a logarithm"),
    "rank": Signal(
        words.rank,
        -1,
        "base",
        "Its key word's place among those that fine-tuning singled out, as a logarithm",
    ),
    "familiarity": Signal(
        words.familiarity, -1, None, "How typical its best-ranked word is of the clean samples"
    ),
}


def measure(evidence: Evidence) -> dict[str, float]:
    values = {name: signal.measure(evidence) for name, signal in SIGNALS.items()}
    return {name: round(value, 3) + 0.0 for name, value in values.items() if value is not None}
