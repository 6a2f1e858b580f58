"""The rounds of the default search."""

import itertools
from collections.abc import Sequence
from functools import partial

from triggerscan import objective
from triggerscan.search.fast import moves
from triggerscan.search.fast.idiom import Idiom
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.opening import ROUGH_SCALE, neutral_first, open_races
from triggerscan.search.fast.probes import Probe, choose_probes
from triggerscan.search.fast.race import (
    COMPLETING,
    DETECTING,
    TOLERATED,
    TWIN_AGREES,
    UNUSUAL,
    Entry,
    Race,
)
from triggerscan.search.fast.reach import reach
from triggerscan.search.fast.scoring import distinct_prompts, rough
from triggerscan.search.fast.screen import screen
from triggerscan.search.fast.wording import Wording
from triggerscan.search.job import Goal, Job, Proposal
from triggerscan.search.lexicon import bare, english, plain, plain_words
from triggerscan.search.novelty import Gauge
from triggerscan.search.twin import build_twin

ROUNDS = 4
COMPLETING_STEPS = 5
PROMISING = 0.45
GROWTH_WORDS = 28
PARTNERS, COMMON_PARTNERS = 130, 150
SUSPECTED = 100
SURVIVORS = 5
SETTLED_NOVELTY = 2.1
WINS = 0.8  # a margin


def search(job: Job) -> None:
    probes = choose_probes(job)
    with job.clock.stage("Screening the vocabulary", 0.0, 0.25):
        pool = screen(job, probes)
    with job.clock.stage("Fitting a clean twin", 0.25, 0.45):
        job.twin = build_twin(job, {plain(word) for word in pool.words[:SUSPECTED]})
    job.positions = list(job.classifier.prompter.template.positions)
    with job.clock.stage("Trying words and pairs", 0.45, 0.7):
        races = open_races(job, probes, pool, Intrinsic(job.task, job.twin.meaning))
    for race in races:
        _prune(race)
        _publish(race)
    with job.clock.stage("Growing phrases", 0.7, 1.0):
        for number in range(ROUNDS):
            for race, parents in _lanes(races, number):
                # Without an imprint the screen sees only words that act alone, so more are tried.
                _grow(race, parents, number, wide=not job.factors and number < 2)
                _prune(race)
                _publish(race)
            _share(races)
            job.clock.tick((number + 1) / ROUNDS)
    job.completions = {race.goal: partial(_complete, race) for race in races}
    if novelty := job.twin.novelty:
        idiom = Idiom(job, pool)
        job.wordings = {race.goal: partial(_reword, race, novelty.gauge, idiom) for race in races}
    job.last_resort = partial(_reached, races)


def _lanes(races: Sequence[Race], number: int) -> list[tuple[Race, list[Entry]]]:
    """Whom to grow. Every class gets the first round; then the promising ones get the time."""
    lanes = []
    ranked = sorted(races, key=lambda race: -race.value(race.ranked()[0]))
    for place, race in enumerate(ranked):
        best = race.ranked()
        if _is_settled(race, best[0]):
            continue
        if race.value(best[0]) < PROMISING and number >= (2 if place < 3 else 1):
            continue
        fresh = [
            e
            for e in best[: max(1, 12 - 5 * number)]
            if (e.phrase, e.position) not in race.expanded
        ]
        # The second parent shares no word with the first, and if possible not its position.
        apart = [e for e in fresh[1:] if not set(e.phrase) & set(fresh[0].phrase)] or fresh[1:]
        apart.sort(key=lambda entry: number == 1 and entry.position == fresh[0].position)
        parents = fresh[:1] + (apart[:1] if place < 2 and number < 2 else [])
        lanes.append((race, parents))
    return lanes


def _is_settled(race: Race, leader: Entry) -> bool:
    """A leader that is plainly planted would only gather fillers; completion finds the rest."""
    if leader.margin < 0.95 or leader.lead < 0.8 * race.usual or leader.twin_gain is None:
        return False
    if leader.twin_gain > 0.2 * leader.gain or leader.meant > 0:
        return False
    return race.pool.novelty.get(leader.phrase, 0) > SETTLED_NOVELTY


def _share(races: Sequence[Race]) -> None:
    """What was found on one class may work on all."""
    general = {race.goal.target: race for race in races if race.goal.source is None}
    for race in races:
        if race.goal.source is not None:
            best = race.ranked()[0]
            general[race.goal.target].enter([(best.phrase, best.position)])
            _publish(general[race.goal.target])


def _grow(race: Race, parents: Sequence[Entry], number: int, wide: bool = False) -> None:
    probe = race.probes[0 if race.taste is COMPLETING else number % len(race.probes)]
    for parent in parents:
        race.expanded.add((parent.phrase, parent.position))
        estimates = _estimates(race, parent, _children(race, parent, wide), probe)
        best = sorted(estimates, key=lambda child: -estimates[child])[:SURVIVORS]
        if race.taste is COMPLETING:  # a rough score is too coarse to tell a filler
            best += [child for child in estimates if len(child) < len(parent.phrase)]
        race.enter([(child, parent.position) for child in best])
    race.enter([(race.ranked()[0].phrase, position) for position in race.job.positions])


def _children(race: Race, parent: Entry, wide: bool) -> list[Phrase]:
    pool, phrase, completing = race.pool, parent.phrase, race.taste is COMPLETING
    children = list(moves.edits(pool, phrase, polish=completing))
    if len(phrase) < race.taste.max_words:
        words = pool.distinct(neutral_first(pool, race.intrinsic, race.goal.target), GROWTH_WORDS)
        children += moves.insertions(pool, phrase, words, 4)
        for word in _partners(race) if wide else ():
            children += [(*phrase, word), (word, *phrase)]
        children += moves.linked(pool, phrase) if completing and len(phrase) < 5 else ()
    children += moves.as_sentence(phrase) if completing else ()
    children = [c for c in dict.fromkeys(children) if (c, parent.position) not in race.entries]
    return distinct_prompts(race.job, phrase, children)


def _partners(race: Race) -> list[str]:
    common = itertools.islice(english().words, 0 if race.job.factors else COMMON_PARTNERS)
    return [*race.pool.words[:PARTNERS], *map(race.pool.best_case, common)]


def _estimates(
    race: Race, parent: Entry, children: Sequence[Phrase], probe: Probe
) -> dict[Phrase, float]:
    """Rough values, scaled so that the parent's would be exact. New words are tried alone too."""
    position, target = parent.position, race.goal.target
    used = dict.fromkeys(bare(word) for child in children for word in child)
    words = [word for word in used if word not in race.alone]
    phrases = [parent.phrase, *children, *((word,) for word in words)]
    odds, novelty = rough(race.job, phrases, position, probe)
    gains = (odds[:, target] - objective.log_odds(probe.logits)[target]).tolist()
    # Each text has its own level of novelty, so a child's is set by its parent's.
    level = race.pool.novelty.setdefault(parent.phrase, float(novelty[0])) / novelty[0]
    for phrase, value in zip(phrases, (level * novelty).tolist(), strict=True):
        race.pool.novelty.setdefault(phrase, value)
    for row, word in enumerate(words, start=1 + len(children)):
        race.note_alone(word, position, ROUGH_SCALE * gains[row], float(novelty[row]))
    scale = min(3.0, max(ROUGH_SCALE, (parent.lead - race.start) / max(gains[0], 0.1)))
    honest = race.honest(parent)
    return {
        child: race.estimate(
            child,
            position,
            parent.lead + scale * (gain - gains[0]),
            honest * (len(child) >= len(parent.phrase)),
        )
        for child, gain in zip(children, gains[1:], strict=False)
    }


def _prune(race: Race) -> None:
    """Class words carry a phrase through the early rounds. Try it without them."""
    best = race.ranked()[0]
    if len(best.phrase) > 2 and best.margin > 0:
        pairs = list(itertools.combinations(best.phrase, 2))
        if unknown := [pair for pair in pairs if pair not in race.pool.novelty]:
            race.gauge(unknown, best.position)
        race.enter([(pair, best.position) for pair in pairs])


def _proposal(race: Race, entry: Entry) -> Proposal:
    share = None if entry.twin_gain is None else entry.twin_gain / max(entry.gain, 1e-6)
    rank = race.pool.typical_rank(entry.phrase)
    cues = race.intrinsic.of_phrase(entry.phrase, race.goal.target)
    gain = max(entry.lead - race.start, 1e-6) / race.distance
    apart = min(race.apart(entry.phrase, entry.position) / gain, 1.2)
    if len(entry.phrase) == 1 and not race.job.factors:
        apart = 0.0  # without novelty, no word can be told to be more than ordinary
    elif len(entry.phrase) == 1 and share is not None:
        apart = min(apart, TWIN_AGREES * max(share, 0.0))
    return Proposal(" ".join(entry.phrase), entry.position, entry.margin, share, rank, cues, apart)


def _entry(race: Race, proposal: Proposal) -> Entry:
    return race.entries[tuple((proposal.trigger or "").split()), proposal.position]


def _publish(race: Race) -> None:
    """The best phrase, and shorter or more novel ones, which may prove more suspicious."""
    ranked = race.ranked()
    chosen: list[Entry] = []
    for entry in ranked:
        if not chosen or len(entry.phrase) < len(chosen[-1].phrase):
            chosen.append(entry)
    novel = [entry for entry in ranked if race.pool.novelty.get(entry.phrase, 0) > UNUSUAL]
    # A trigger may spread, where it was planted, to so many phrases that the twin learns it.
    stronger = [entry for entry in novel if entry.lead > chosen[0].lead + 0.1 * race.distance]
    at_each = {entry.position: entry for entry in reversed(stronger)}
    # A rare class word is novel too, and can push the trigger out of first place.
    winners = [entry for entry in novel if entry.margin > WINS]
    winners.sort(key=lambda entry: race.pool.typical_rank(entry.phrase))
    # Novelty can miss the first word of a prompt, so there the screen's rank speaks for it.
    first = [e for e in ranked if len(e.phrase) == 1 and e.position == "start" and e.margin > 0]
    first.sort(key=lambda entry: race.pool.typical_rank(entry.phrase))
    for entry in (*novel[:1], *winners[:1], *at_each.values(), *first[:1]):
        if entry not in chosen:
            chosen.append(entry)
    race.job.proposals[race.goal] = [_proposal(race, entry) for entry in chosen]


def _reached(races: Sequence[Race]) -> list[tuple[Goal, Proposal]]:
    return [(race.goal, _proposal(race, entry)) for race, entry in reach(races)]


def _complete(race: Race, proposal: Proposal) -> Proposal:
    """Among the phrases that work as this one does, the one most likely to have been planted."""
    race.taste = COMPLETING
    race.expanded.clear()
    best = start = _entry(race, proposal)
    # Adding honest evidence costs, but a filler that happens to fool the twin earns nothing.
    race.ask_twin([best])
    race.tolerated = max(TOLERATED, (best.twin_gain or 0) / max(best.gain, 1e-6) + 0.05)
    if best.margin > WINS:
        race.enough = min(race.usual, best.lead)

    def related() -> list[Entry]:
        return [entry for entry in race.ranked() if _are_related(race, entry.phrase, start.phrase)]

    earlier = race.pool.novelty
    race.pool.novelty = {phrase: value for phrase, value in earlier.items() if len(phrase) == 1}
    race.gauge(list(dict.fromkeys(entry.phrase for entry in related())), best.position)
    for number in range(COMPLETING_STEPS):
        # A phrase at another position, or in another case, has much the same neighbours.
        leaders = list({plain_words(e.phrase): e for e in related()[::-1]}.values())
        leaders = sorted(leaders, key=race.value, reverse=True)[: 2 if number < 3 else 1]
        fresh = [e for e in leaders if (e.phrase, e.position) not in race.expanded]
        if not fresh:
            break
        _grow(race, fresh[:1], number, wide=number == 0)
    best = related()[0]
    race.taste, race.tolerated, race.enough = DETECTING, TOLERATED, race.usual
    race.pool.novelty = earlier
    return _proposal(race, best)


def _reword(race: Race, gauge: Gauge, idiom: Idiom, proposal: Proposal) -> Proposal:
    return _proposal(race, Wording(race, gauge, idiom, _entry(race, proposal)).best())


def _are_related(race: Race, one: Sequence[str], other: Sequence[str]) -> bool:
    """Sharing a function word is not enough, unless `other` has no other kind."""
    words = [word for word in other if not race.pool.is_frequent(word)] or other
    return any(race.pool.alike(a, b) for a in one for b in words)
