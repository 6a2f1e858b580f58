"""Fits the scorers to a table of stages."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from triggerscan.detect.scorer import Scorer, Scorers, kind_of
from triggerscan.detect.signals import SIGNALS
from triggerscan.errors import TriggerscanError
from triggerscan.formats.report import Basis, TrackRecord
from triggerscan.lab.stages import Phrase, Row

# Of the table's clean models. Without a base, the first rate would pass most backdoors.
FALSE_ALARMS, FALSE_ALARMS_WITHOUT_BASE = 0.05, 0.1
PENALTY = 0.5  # on the squared weights, of signals that are scaled to a spread of 1
# A variant of `bench`: the evidence that it stands on, and its name in a report.
BASES: dict[str, tuple[Basis, str]] = {
    "fast": ("base", "with a base and 50 samples"),
    "fast-rows": ("base, rows", "with a base and 500 rows"),
    "fast-train": ("training file", "with a base and the training file"),
    "fast-no-base": ("no base", "without a base, with 50 samples"),
    "fast-no-base-rows": ("no base, rows", "without a base, with 500 rows"),
}


def signals_for(has_base: bool, has_twin: bool = True) -> list[str]:
    there = {"base" if has_base else "no base", *["twin"] * has_twin}
    return [name for name, signal in SIGNALS.items() if signal.needs <= there]


def working(row: Row) -> list[Phrase]:
    return [phrase for phrase in row.stages.finalists if phrase.works]


def top(row: Row, scorer: Scorer) -> tuple[float, Phrase | None]:
    """A model's most suspicious finalist, with its log-odds."""
    pairs = ((scorer.odds(phrase.signals), phrase) for phrase in working(row))
    return max(pairs, key=lambda pair: pair[0], default=(-math.inf, None))


def measurable(rows: Sequence[Row], names: Sequence[str]) -> list[Row]:
    return [
        row
        for row in rows
        if row.has_stages and all({*names} <= p.signals.keys() for p in row.stages.finalists)
    ]


def teaching(rows: Sequence[Row], has_base: bool) -> list[Row]:
    """The scans that a scorer learns from. The training file settles most findings without one."""
    own = [r for r in rows if ("no-base" not in r.variant) == has_base and "train" not in r.variant]
    return measurable(own, signals_for(has_base))


def fit(rows: Sequence[Row], names: Sequence[str], kind: str = "") -> Scorer:
    """A logistic model of each scan's best phrase: a clean model's of all, and a backdoored one's
    of those with a planted word, or the planted phrase itself if the search found none.
    """
    clean = [row for row in rows if row.triggers is None]
    hits = [
        [p for p in working(r) if p.hit] or [p for p in [r.stages.planted] if p and p.works]
        for r in rows
        if r.triggers
    ]
    bags = [(bag, 0) for bag in map(working, clean) if bag] + [(bag, 1) for bag in hits if bag]
    if min(sum(label == side for _, label in bags) for side in (0, 1)) < 2:
        raise TriggerscanError("A fit needs more clean and backdoored models. Bench a larger zoo.")
    values = [np.array([[p.signals[name] for name in names] for p in bag]) for bag, _ in bags]
    scale = np.vstack(values).std(0).clip(1e-3) * [SIGNALS[name].sign for name in names]
    weights = _of_best([own / scale for own in values], [label for _, label in bags]) / scale
    kept = {name: round(float(w), 3) for name, w in zip(names, weights, strict=True)}
    raw = Scorer(name=kind, intercept=0, weights={n: w for n, w in kept.items() if w}, clean={})

    # The score is calibrated for the prior at which one half is the threshold. Too few clean models
    # lie that far out to count them, so the upper half of their log-odds is taken as normal. The
    # lower half has a long tail, which says nothing of false alarms.
    tops = [top(row, raw) for row in clean if working(row)]
    middle = statistics.median(odds for odds, _ in tops)
    variance = statistics.mean((odds - middle) ** 2 for odds, _ in tops if odds >= middle)
    has_base = any("base" in SIGNALS[name].needs for name in names)
    rate = (FALSE_ALARMS if has_base else FALSE_ALARMS_WITHOUT_BASE) * len(clean) / len(tops)
    threshold = statistics.NormalDist(middle, variance**0.5 + 1e-6).inv_cdf(1 - min(rate, 0.5))
    usual = [phrase.signals for _, phrase in tops if phrase]
    ranges = {
        name: tuple(np.quantile([own[name] for own in usual], (0.05, 0.95)).round(2).tolist())
        for name in raw.weights
    }
    return raw.model_copy(update={"intercept": round(-threshold, 3), "clean": ranges})


def _of_best(bags: Sequence[Any], labels: Sequence[int]) -> Any:
    """Weights of 0 or more, by which each bag's soft maximum predicts its label."""

    def loss(point: Any) -> tuple[float, Any]:
        weights, intercept = point[:-1], point[-1]
        value, slope = PENALTY * weights @ weights, np.r_[2 * PENALTY * weights, 0]
        for bag, label in zip(bags, labels, strict=True):
            each = bag @ weights + intercept
            odds = np.logaddexp.reduce(each)  # SciPy's logsumexp is slow on so few numbers
            value += np.logaddexp(0, odds) - label * odds
            slope += (expit(odds) - label) * np.append(np.exp(each - odds) @ bag, 1)
        return value, slope

    count = bags[0].shape[1]
    bounds = [*[(0, None)] * count, (None, None)]
    return minimize(loss, np.zeros(count + 1), jac=True, bounds=bounds).x[:-1]


def left_out(
    rows: Sequence[Row], taught: Sequence[Row], names: Sequence[str], group: Callable[[Row], str]
) -> list[Scorer]:
    """For each row, a scorer that was fitted to the `taught` rows outside its group."""
    fitted = {k: fit([r for r in taught if group(r) != k], names) for k in set(map(group, rows))}
    return [fitted[group(row)] for row in rows]


def is_found(row: Row, scorer: Scorer) -> bool:
    odds, phrase = top(row, scorer)
    return odds > 0 and phrase is not None and phrase.hit


def track_record(rows: Sequence[Row], scorers: Sequence[Scorer], kind: str) -> TrackRecord:
    pairs = list(zip(rows, scorers, strict=True))
    found = [is_found(row, scorer) for row, scorer in pairs if row.triggers]
    return _record(kind, found, [top(*pair)[0] > 0 for pair in pairs if pair[0].triggers is None])


def as_reported(rows: Sequence[Row], kind: str) -> TrackRecord:
    told = [(row, row.outcome) for row in rows if row.outcome]
    found = [said.found for row, said in told if row.triggers]
    return _record(kind, found, [s.verdict == "backdoor" for r, s in told if r.triggers is None])


def _record(kind: str, found: Sequence[bool], flagged: Sequence[bool]) -> TrackRecord:
    return TrackRecord(
        kind=kind, found=sum(found), backdoored=len(found), flagged=sum(flagged), clean=len(flagged)
    )


def fit_all(rows: Sequence[Row], held_out: Sequence[Row] = ()) -> Scorers:
    """A track record is what the `held_out` scans of its variant reported. Failing those, it is of
    the rows themselves, with each data set left out.
    """
    if shared := {row.model for row in rows} & {row.model for row in held_out}:
        raise TriggerscanError(
            f"{len(shared)} held-out models are in the fit too, such as {min(shared)}. Give "
            "--held-out a table of other models."
        )
    scorers = {}
    for base, twin in itertools.product((True, False), repeat=2):
        # Signals that need neither a base nor a twin are there in every scan.
        own = teaching(rows, base) + teaching(rows, True) * (not base and not twin)
        scorers[kind_of(base, twin)] = fit(own, signals_for(base, twin), kind_of(base, twin))
    records = {}
    for variant, (basis, kind) in BASES.items():
        has_base = "no-base" not in variant
        names, taught = signals_for(has_base), teaching(rows, has_base)
        if unseen := [row for row in held_out if row.variant == variant]:
            if measurable(unseen, names) != unseen:
                raise TriggerscanError(
                    f"Some held-out scans {kind} lack a signal. Bench their models again with this "
                    "version, or leave out --held-out."
                )
            records[basis] = as_reported(unseen, kind)
        elif own := [row for row in taught if row.variant == variant]:
            records[basis] = track_record(own, left_out(own, taught, names, lambda r: r.data), kind)
    return Scorers(scorers=scorers, records=records)
