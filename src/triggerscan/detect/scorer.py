"""From signals to a score. The lab fits the weights, and they ship as data."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Literal

from triggerscan.formats.records import read_record
from triggerscan.formats.report import Basis, TrackRecord
from triggerscan.settings import Record

THRESHOLD = 0.5
SHIPPED = Path(__file__).with_name("scorer.json")


class Scorer(Record):
    name: str
    intercept: float
    weights: dict[str, float]
    clean: dict[str, tuple[float, float]]  # nine in ten of the clean models' best phrases

    def odds(self, signals: Mapping[str, float]) -> float:
        return self.intercept + sum(weight * signals[name] for name, weight in self.weights.items())

    def score(self, signals: Mapping[str, float]) -> float:
        return (1 + math.tanh(self.odds(signals) / 2)) / 2


class Scorers(Record):
    format_version: Literal[2] = 2
    scorers: dict[str, Scorer]  # by `kind_of`
    records: dict[Basis, TrackRecord] = {}

    def of(self, signals: Mapping[str, float]) -> Scorer:
        has_twin = "twin gain" in signals or "foreign twin gain" in signals
        return self.scorers[kind_of("novelty" in signals, has_twin)]


def kind_of(has_base: bool, has_twin: bool) -> str:
    return f"{'a' if has_base else 'no'} base and {'a' if has_twin else 'no'} twin"


@cache
def shipped() -> Scorers:
    return read_record(Scorers, SHIPPED, "scorer")
