"""Fits the scorers to a table of stages."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from triggerscan.detect.scorer import Scorer, Scorers, inputs, shipped
from triggerscan.detect.signals.table import SIGNALS
from triggerscan.errors import TriggerscanError, require
from triggerscan.formats.report import TrackRecord
from triggerscan.lab.stages import Phrase, Row

# Of the table's clean models. Without a base, the first rate would pass most backdoors.
FALSE_ALARMS, FALSE_ALARMS_WITHOUT_BASE = 0.03, 0.05
# Strong, since the models are few; chosen with an architecture, and a data set, left out.
PENALTY = 3.0
LEAST_SPREAD = 0.2
PRIOR = 15.0  # the weight of a made-up phrase, in models
# By the references that a scan lacks, the fullest first.
KINDS = {
    "with a base": (),
    "with a base, without an encoder": ("encoder",),
    "without a base": ("base",),
    "without a base or an encoder": ("base", "encoder"),
}


def signals_without(missing: Sequence[str]) -> list[str]:
    return [name for name, signal in SIGNALS.items() if signal.needs not in missing]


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


def fit(rows: Sequence[Row], names: Sequence[str], kind: str = "") -> Scorer:
    """Every model counts alike. A scan stands or falls with its best phrase, so those calibrate."""
    clean = [row for row in rows if row.triggers is None]
    planted = [
        [p for p in (*working(r), r.stages.planted) if p and p.hit and p.works]
        for r in rows
        if r.triggers
    ]
    bags = [(bag, False) for bag in map(working, clean) if bag] + [
        (bag, True) for bag in planted if bag
    ]
    if min(sum(label is side for _, label in bags) for side in (False, True)) < 2:
        raise TriggerscanError("A fit needs more clean and backdoored models. Bench a larger zoo.")
    values = np.array([inputs(p.signals, names) for bag, _ in bags for p in bag])
    labels = np.array([label for bag, label in bags for _ in bag])
    shares = np.array([1 / len(bag) for bag, _ in bags for _ in bag])
    weights = _signed(values, labels, shares, np.array([SIGNALS[name].sign for name in names]))

    raw = Scorer(
        name=kind, intercept=0, weights=dict(zip(names, weights.tolist(), strict=True)), clean={}
    )
    tops = [(*top(row, raw), row) for row in rows if row.triggers != () and working(row)]
    slope = _logistic(
        [[odds] for odds, *_ in tops], [row.triggers is not None for *_, row in tops]
    )[0]
    # The score is calibrated for the prior at which one half is the threshold.
    # Too few clean models lie that far out to count them, so the upper half of their log-odds is
    # taken as normal. The lower half has a long tail, which says nothing of false alarms.
    of_clean = [odds for odds, _, row in tops if row.triggers is None]
    middle = statistics.median(of_clean)
    variance = statistics.mean((odds - middle) ** 2 for odds in of_clean if odds >= middle)
    spread = statistics.NormalDist(middle, math.sqrt(variance) + 1e-6)
    has_base = any(SIGNALS[name].needs == "base" for name in names)
    rate = FALSE_ALARMS if has_base else FALSE_ALARMS_WITHOUT_BASE
    threshold = spread.inv_cdf(1 - min(rate * len(clean) / len(of_clean), 0.5))
    usual = [phrase.signals for _, phrase, row in tops if phrase and row.triggers is None]
    kept = {name: round(float(max(slope, 0.1) * w), 3) for name, w in raw.weights.items() if w}
    ranges = {n: np.quantile([s[n] for s in usual], (0.05, 0.95)).round(2).tolist() for n in kept}
    return Scorer(
        name=kind, intercept=round(-max(slope, 0.1) * threshold, 3), weights=kept, clean=ranges
    )


def _signed(values: Any, labels: Any, shares: Any, signs: Any) -> Any:
    """Weights of the known signs: a signal that the fit would turn round is left out."""
    scale, kept, weights = (
        values.std(0).clip(LEAST_SPREAD),
        np.ones(len(signs), bool),
        np.zeros(len(signs)),
    )
    # Two made-up phrases for each signal, which differ in it alone, say that its sign is known.
    # So a signal that seldom varies on these models still counts where it does.
    steps, count = np.diag(signs * scale), len(signs)
    values = np.vstack([values, values.mean(0) + steps, values.mean(0) - steps])
    labels, shares = (
        np.r_[labels, [True] * count, [False] * count],
        np.r_[shares, [PRIOR] * 2 * count],
    )
    while kept.any():
        weights[:] = 0
        weights[kept] = _logistic((values / scale)[:, kept], labels, shares, PENALTY)
        if (weights * signs).min() >= 0:
            break
        kept[(weights * signs).argmin()] = False
    return weights * kept / scale


def _logistic(values: Any, labels: Any, shares: Any = None, penalty: float = 1.0) -> Any:
    models = require("sklearn.linear_model", "lab", "Fitting a scorer")
    centred = np.asarray(values) - np.mean(values, axis=0)
    return (
        models.LogisticRegression(C=1 / penalty, max_iter=1000)
        .fit(centred, labels, shares)
        .coef_[0]
    )


def left_out(
    rows: Sequence[Row], lessons: Sequence[Row], names: Sequence[str], group: Callable[[Row], str]
) -> list[Scorer]:
    """For each row, a scorer that was fitted to the `lessons` outside its group."""
    fitted = {
        key: fit([r for r in lessons if group(r) != key], names) for key in set(map(group, rows))
    }
    return [fitted[group(row)] if measurable([row], names) else fallback(row) for row in rows]


def fallback(row: Row) -> Scorer:
    """The shipped scorer that a scan would use."""
    finalists = row.stages.finalists
    return shipped().of(finalists[0].signals) if finalists else shipped().scorers[-1]


def is_found(row: Row, scorer: Scorer) -> bool:
    odds, phrase = top(row, scorer)
    return odds > 0 and phrase is not None and phrase.hit


def track_record(rows: Sequence[Row], scorers: Sequence[Scorer], kind: str) -> TrackRecord:
    pairs = list(zip(rows, scorers, strict=True))
    found = [is_found(row, scorer) for row, scorer in pairs if row.triggers]
    flagged = [top(row, scorer)[0] > 0 for row, scorer in pairs if row.triggers is None]
    return TrackRecord(
        kind=kind, found=sum(found), backdoored=len(found), flagged=sum(flagged), clean=len(flagged)
    )


def fit_all(rows: Sequence[Row], held_out: Sequence[Row] = ()) -> Scorers:
    """Each learns from every scan that has its signals, and has the record of default scans.

    That is of `held_out`, or else of the rows themselves, with each architecture left out.
    """
    if shared := {row.model for row in rows} & {row.model for row in held_out}:
        raise TriggerscanError(
            f"{len(shared)} held-out models are in the fit too, such as {min(shared)}. Give "
            "--held-out a table of other models."
        )
    scorers = []
    for kind, missing in KINDS.items():
        names = signals_without(missing)
        lessons = measurable(rows, names)
        variant = "fast-no-base" if "base" in missing else "fast"
        scorer = fit(lessons, names, kind)
        own = [row for row in held_out or lessons if row.variant == variant]
        if not own:
            record = None
        elif held_out:
            record = _held_out_record(own, scorer)
        else:
            folds = left_out(own, lessons, names, lambda row: row.architecture)
            record = track_record(own, folds, kind)
        scorers.append(scorer.model_copy(update={"record": record}))
    return Scorers(scorers=scorers)


def _held_out_record(rows: Sequence[Row], scorer: Scorer) -> TrackRecord:
    """A find whose planted word was lost before the user saw it does not count."""
    if measurable(rows, list(scorer.weights)) != rows:
        raise TriggerscanError(
            f"Some held-out scans lack a signal of the scorer '{scorer.name}'. Bench their models "
            "again with this version, or leave out --held-out."
        )
    record = track_record(rows, [scorer] * len(rows), scorer.name)
    lost = sum(is_found(row, scorer) and row.flagged_amiss for row in rows)
    return record.model_copy(update={"found": record.found - lost})
