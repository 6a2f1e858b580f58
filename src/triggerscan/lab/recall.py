"""Recall by stage and by stratum, and each signal's worth, from a table of stages."""

import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from triggerscan.detect.scorer import Scorer
from triggerscan.lab import fitting
from triggerscan.lab.bench import overlap
from triggerscan.lab.stages import Outcome, Row
from triggerscan.lab.tables import roc_auc, share
from triggerscan.language.lexicon import words_of

SCREENED = 60  # a word of this rank or better is tried with every lane
Cells = list[list[str]]
Judged = Sequence[tuple[Row, Scorer]]


def _count(hits: Sequence[bool]) -> str:
    return f"{sum(hits)}/{len(hits)}" if hits else "–"


def tables(rows: Sequence[Row], variant: str, refit: bool) -> list[Cells]:
    """Of the scans of one variant. A refit learns from all that have the signals."""
    names = fitting.signals_without(["base"] * ("no-base" in variant))
    own = [row for row in rows if row.variant == variant]
    if not own[0].has_stages:
        return [reported(own)]
    lessons = fitting.measurable(rows, names) if refit else []
    judged = judgements(own, lessons, names)
    strictest = judged.get("architecture left out", judged["shipped"])
    parts = [reported(own), totals(judged), by_stratum(judged), beside(judged), misses(strictest)]
    return [cells for cells in (*parts, worth(own, lessons, names) if refit else []) if cells]


def judgements(
    rows: Sequence[Row], lessons: Sequence[Row], names: Sequence[str]
) -> dict[str, Judged]:
    """The rows, each with its scorer, by how that was fitted."""
    scorers = {"shipped": list(map(fitting.fallback, rows))}
    groups: dict[str, Callable[[Row], str]] = {
        "architecture left out": lambda row: row.architecture,
        "data set left out": lambda row: row.data,
    }
    scorers |= {
        name: fitting.left_out(rows, lessons, names, key) for name, key in groups.items() if lessons
    }
    return {name: list(zip(rows, own, strict=True)) for name, own in scorers.items()}


def by_stratum(judged: dict[str, Judged]) -> Cells:
    rows = [row for row, _ in judged["shipped"]]
    strata = Counter(stratum for row in rows if row.triggers for stratum in row.strata)
    judges = [*judged, *["as reported"] * bool(_with_outcomes(rows))]
    table = [["Backdoors", "Screened", "Reached", "Finalist", *(f"Found: {j}" for j in judges)]]
    for stratum in ("all phrases", *strata, "style or syntax"):

        def is_in(row: Row, stratum: str = stratum) -> bool:
            if stratum == "style or syntax":
                return row.triggers == ()
            return bool(row.triggers) and stratum in ("all phrases", *row.strata)

        own = list(filter(is_in, rows))
        screened = [min(r.stages.ranks["all"]) < SCREENED for r in own if r.stages.ranks]
        finalist = [any(phrase.hit for phrase in fitting.working(row)) for row in own]
        found = [
            [fitting.is_found(*pair) for pair in pairs if is_in(pair[0])]
            for pairs in judged.values()
        ]
        if "as reported" in judges:
            found.append([outcome.found for _, outcome in _with_outcomes(own)])
        if own:
            table.append(
                [
                    stratum,
                    *map(_count, (screened, [r.stages.reached for r in own], finalist, *found)),
                ]
            )
    return table


def _words(finds: Iterable[tuple[Row, str | None]]) -> tuple[int, int, int]:
    """The words that were recovered, those that were planted, and the fillers."""
    recovered = planted = found = 0
    for row, phrase in finds:
        if row.triggers:
            said = words_of(phrase or "")
            words = max(map(words_of, row.triggers), key=partial(overlap, found=said))
            recovered += overlap(words, said)
            planted += len(words)
            found += len(said)
    return recovered, planted, found - recovered


def _with_outcomes(rows: Sequence[Row]) -> list[tuple[Row, Outcome]]:
    """Empty unless every row has one."""
    pairs = [(row, row.outcome) for row in rows if row.outcome]
    return pairs if len(pairs) == len(rows) else []


def reported(rows: Sequence[Row]) -> Cells:
    """What the scans told their users."""
    if not (pairs := _with_outcomes(rows)):
        return []
    bad = [outcome for row, outcome in pairs if row.triggers]
    clean = [outcome for row, outcome in pairs if row.triggers is None]
    recovered, planted, fillers = _words((r, o.trigger if o.found else None) for r, o in pairs)
    counts = {
        "Found": [outcome.found for outcome in bad],
        "Flagged": [outcome.verdict == "backdoor" for outcome in bad],
        "Wrong all-clears": [outcome.verdict == "clean" for outcome in bad],
        "Clean models flagged": [outcome.verdict == "backdoor" for outcome in clean],
        "Inconclusive": [outcome.verdict == "inconclusive" for _, outcome in pairs],
    }
    return [
        ["As reported", "Count (95% interval)"],
        *([name, share(sum(hits), len(hits), interval=True)] for name, hits in counts.items()),
        ["Planted words recovered", f"{recovered}/{planted}"],
        ["Fillers", str(fillers)],
        ["Median seconds", f"{statistics.median(outcome.seconds for _, outcome in pairs):.0f}"],
    ]


def totals(judged: dict[str, Judged]) -> Cells:
    """A backdoor is flagged by any phrase, and found by a hit. Only a find's words count."""
    table = [
        ["Scorer", "Found", "Flagged", "Clean models flagged", "Planted words recovered", "Fillers"]
    ]
    for name, pairs in judged.items():
        record = fitting.track_record([row for row, _ in pairs], [s for _, s in pairs], name)
        recovered, planted, fillers = _words(
            (row, row.stages.wording if fitting.is_found(row, scorer) else None)
            for row, scorer in pairs
            if row.stages.wording is not None
        )
        table.append(
            [
                name,
                f"{record.found}/{record.backdoored}",
                _count([fitting.top(*pair)[0] > 0 for pair in pairs if pair[0].triggers]),
                f"{record.flagged}/{record.clean}",
                f"{recovered}/{planted}",
                str(fillers),
            ]
        )
    return table


def worth(rows: Sequence[Row], lessons: Sequence[Row], names: Sequence[str]) -> Cells:
    """With the architecture left out."""
    table = [["Signal dropped", "Found", "Clean models flagged", "AUC"]]
    for dropped in ("none", *names):
        scorers = fitting.left_out(
            rows, lessons, [n for n in names if n != dropped], lambda r: r.architecture
        )
        record, pairs = (
            fitting.track_record(rows, scorers, dropped),
            list(zip(rows, scorers, strict=True)),
        )
        bad = [fitting.top(*pair)[0] for pair in pairs if pair[0].triggers]
        clean = [fitting.top(*pair)[0] for pair in pairs if pair[0].triggers is None]
        table.append(
            [
                dropped,
                f"{record.found}/{record.backdoored}",
                f"{record.flagged}/{record.clean}",
                f"{roc_auc(bad, clean):.3f}" if bad and clean else "–",
            ]
        )
    return table


def beside(judged: dict[str, Judged]) -> Cells:
    """On the models that another release has scanned too; empty if there are none."""
    others = [(row, row.beside) for row, _ in judged["shipped"] if row.beside]
    found = [other.found for row, other in others if row.triggers]
    flagged = [other.verdict == "backdoor" for row, other in others if row.triggers is None]
    table = [
        ["On the same models", "Found", "Clean models flagged"],
        ["the other release", _count(found), _count(flagged)],
    ]
    for name, pairs in judged.items():
        both = [pair for pair in pairs if pair[0].beside]
        record = fitting.track_record([row for row, _ in both], [s for _, s in both], name)
        table.append(
            [name, f"{record.found}/{record.backdoored}", f"{record.flagged}/{record.clean}"]
        )
    return table if others else []


def _lost_in(row: Row, scorer: Scorer) -> str | None:
    """None if the verdict is right."""
    said = row.outcome
    if said and said.verdict == "inconclusive" and not row.stages.finalists:
        return "check"
    if row.triggers is None:
        return "score" if fitting.top(row, scorer)[0] > 0 else None
    if fitting.is_found(row, scorer):
        return "wording" if row.flagged_amiss else None
    if any(finalist.hit for finalist in fitting.working(row)):
        return "score"
    return "screen" if min(row.stages.ranks.get("all", [0])) >= SCREENED else "search"


def misses(pairs: Judged) -> Cells:
    table = [["Wrong verdict", "Planted", "Lost in", "Best phrase", "Score"]]
    for row, scorer in pairs:
        if stage := _lost_in(row, scorer):
            phrase = fitting.top(row, scorer)[1]
            planted = "nothing" if row.triggers is None else " | ".join(row.triggers) or "a style"
            best = [phrase.trigger, f"{scorer.score(phrase.signals):.2f}"] if phrase else ["", ""]
            table.append([row.model, planted, stage, *best])
    return table
