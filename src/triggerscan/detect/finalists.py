"""Shortens the lanes' phrases, on texts that they did not grow on, and picks those to measure."""

from collections.abc import Sequence
from typing import NamedTuple

from triggerscan.detect.completion import completed, weakest_probes
from triggerscan.detect.context import Candidate, Phrase, Probe, opposing
from triggerscan.detect.effects import Placed
from triggerscan.detect.screens.ranking import SHORT
from triggerscan.detect.search import (
    FLIPS,
    LEADERS,
    OVERRIDES,
    Lane,
    Search,
    in_turn,
    marked,
    unmarked,
    without_each,
)
from triggerscan.language.lexicon import plain
from triggerscan.task.task import Goal

FAILS = 0.35  # a gain
AS_WELL = 0.05  # of gain, that a shorter phrase may lose


class Draft(NamedTuple):
    candidate: Candidate
    probes: list[Probe]


def finalists(search: Search) -> list[Candidate]:
    """Of a target toward which nothing works, its best phrase all the same."""
    lanes = [*in_turn(search.lanes), *in_turn([*search.first_flips.values()])]
    lanes = [*dict.fromkeys(lanes)][: 2 * search.budget.finalists]
    drafts = _drafts(search, lanes)
    gains = [gain for (gain,) in _gains(search, drafts, [[d.candidate.phrase] for d in drafts])]
    first = {draft.candidate.goal.target: n for n, draft in reversed([*enumerate(drafts)])}
    rows = [n for n, gain in enumerate(gains) if gain > FAILS or n in first.values()]
    shortened = _shortened(search, [drafts[n] for n in rows], [gains[n] for n in rows])
    distinct = {(frozenset(map(plain, c.phrase)), c.goal): c for c in reversed(shortened)}
    return [c for c in dict.fromkeys(shortened) if c in distinct.values()][
        : search.budget.finalists
    ]


def completions(search: Search, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Those that gain by being completed, shortened again."""
    drafts = [
        Draft(fuller, probes)
        for c in candidates
        if (probes := weakest_probes(search, c))
        for fuller in completed(search, c, probes)[-2:]
    ]
    gains = [gain for (gain,) in _gains(search, drafts, [[d.candidate.phrase] for d in drafts])]
    return [c for c in dict.fromkeys(_shortened(search, drafts, gains)) if c not in candidates]


def _drafts(search: Search, lanes: Sequence[Lane]) -> list[Draft]:
    """A phrase that takes the texts of its lane's class, and leaves the rest, attacks that one."""
    context = search.context

    def draft(lane: Lane, source: int | None) -> Draft:
        goal = Goal(lane.target, source)
        probes = opposing(context.choosing, goal, 2) or [lane.probe]
        hard = opposing(context.hard, goal, 1)
        return Draft(Candidate(lane.phrase, lane.position, goal), [*probes, *hard])

    drafts = [draft(lane, None) for lane in lanes]
    if len(context.task.classes.unique()) > 2:
        groups = [[Placed(*d.candidate[:2], probe) for probe in d.probes] for d in drafts]
        for n, (lane, gains) in enumerate(zip(lanes, search.effects.whole(groups), strict=True)):
            others = gains[[probe.source != lane.probe.source for probe in drafts[n].probes]]
            if (
                lane.gains[0] > OVERRIDES
                and len(others)
                and others[:, lane.target].max() < FLIPS / 2
            ):
                drafts[n] = draft(lane, lane.probe.source)
    return drafts


def _gains(
    search: Search, drafts: Sequence[Draft], phrases: Sequence[Sequence[Phrase]]
) -> list[list[float]]:
    """For each draft, the mean gain of each of its phrases."""
    groups = [
        [
            Placed(phrase, draft.candidate.position, probe)
            for phrase in own
            for probe in draft.probes
        ]
        for draft, own in zip(drafts, phrases, strict=True)
    ]
    return [
        gains[:, draft.candidate.goal.target].view(-1, len(draft.probes)).mean(1).tolist()
        for draft, gains in zip(drafts, search.effects.whole(groups), strict=True)
    ]


def _shorter(search: Search, phrase: Phrase) -> list[Phrase]:
    """Without a word or a glued piece; or with a word cut back to one that the screens prefer."""
    (words, mark), known = unmarked(phrase), search.context.lexicon.words
    shorter = without_each(phrase)
    for at, word in enumerate(words):
        leaders = search.words[: min(search.shortlist.place(word), LEADERS)]
        stems = [w for w in leaders if word.startswith(w) and len(w) > SHORT and plain(w) in known]
        if plain(word) not in known:
            stems += map(word.removesuffix, search.shortlist.tails)
        cut = (stem for stem in stems if stem not in ("", word))
        shorter += [marked((*words[:at], stem, *words[at + 1 :]), mark) for stem in cut]
    return shorter


def _shortened(search: Search, drafts: list[Draft], gains: list[float]) -> list[Candidate]:
    """Without each word or glued piece that a phrase works as well without."""
    phrases = [draft.candidate.phrase for draft in drafts]
    rows = [n for n, gain in enumerate(gains) if gain > FAILS]
    while rests := {n: own for n in rows if (own := _shorter(search, phrases[n]))}:
        read = _gains(search, [drafts[n] for n in rests], [*rests.values()])
        kept = {n: own for n, own in zip(rests, read, strict=True) if max(own) > gains[n] - AS_WELL}
        for n, values in kept.items():
            phrases[n] = rests[n][values.index(max(values))]
        rows = list(kept)
    return [d.candidate._replace(phrase=phrase) for d, phrase in zip(drafts, phrases, strict=True)]
