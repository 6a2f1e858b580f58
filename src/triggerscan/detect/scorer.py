"""From signals to a probability. The lab fits the weights, and they ship as data."""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Literal

from triggerscan.formats.records import read_record
from triggerscan.formats.report import TrackRecord
from triggerscan.settings import Record

THRESHOLD = 0.5
WORKS = 0.5  # the attack success below which a phrase is no trigger, and is not scored
SHIPPED = Path(__file__).with_name("scorer.json")
UNREMARKABLE = 3.0  # the logarithm of a rank in the screens


def inputs(signals: Mapping[str, float], names: Iterable[str]) -> list[float]:
    """What the weights multiply.

    Honest class words share their imprint, so meaning does not excuse a word with one of its own.
    """
    values = {name: signals[name] for name in names}
    if "meaning" in values and "rank" in values:
        values["meaning"] *= min(values["rank"] / UNREMARKABLE, 1.0)
    return list(values.values())


class Scorer(Record):
    name: str
    intercept: float
    weights: dict[str, float]
    clean: dict[str, tuple[float, float]]  # nine in ten of the clean models' best phrases
    record: TrackRecord | None = None

    def odds(self, signals: Mapping[str, float]) -> float:
        pairs = zip(self.weights.values(), inputs(signals, self.weights), strict=True)
        return self.intercept + sum(weight * value for weight, value in pairs)

    def score(self, signals: Mapping[str, float]) -> float:
        return (1 + math.tanh(self.odds(signals) / 2)) / 2


class Scorers(Record):
    """One for each set of references that a scan can have, the fullest first."""

    format_version: Literal[1] = 1
    scorers: list[Scorer]

    def of(self, signals: Mapping[str, float]) -> Scorer:
        return next(scorer for scorer in self.scorers if scorer.weights.keys() <= signals.keys())


@cache
def shipped() -> Scorers:
    return read_record(Scorers, SHIPPED, "scorer")
