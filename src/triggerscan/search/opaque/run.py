"""The rounds of the search without a base."""

from collections.abc import Sequence
from functools import partial

from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool, unit_embeddings
from triggerscan.search.fast.probes import choose_probes
from triggerscan.search.fast.surprise import surprises, token_scores
from triggerscan.search.job import Goal, Job, Proposal
from triggerscan.search.lexicon import bare, plain
from triggerscan.search.opaque.contest import COMPLETING, DETECTING, Contest, Entry, Start, Taste
from triggerscan.search.opaque.cues import Cues
from triggerscan.search.opaque.leaders import Lead, second_look
from triggerscan.search.opaque.partners import neighbours, swept
from triggerscan.search.opaque.sieve import likeliest
from triggerscan.search.opaque.yardstick import Yardsticks, honest_phrases

SUSPECTED = 100
SECOND_LOOK = 320
ALONE, LEADERS, WIDE_LEADERS = 48, 24, 8
NARROW = 0.35  # the breadth of the search for partners, for all but the wide leaders
PARENTS = (6, 3, 1)  # in each round
SURVIVORS = 5
PROPOSALS, SINGLE_PROPOSALS = 4, 4
COMPLETING_STEPS = 4
ENOUGH = 0.9  # of a phrase's effect: a word that has this much is the whole trigger


def search(job: Job) -> None:
    probes, embeddings = choose_probes(job), unit_embeddings(job.classifier)
    job.positions = list(job.classifier.prompter.template.positions)
    with job.clock.stage("Screening the vocabulary", 0.0, 0.35):
        found = surprises(job, probes, embeddings)
    with job.clock.stage("Measuring honest phrases", 0.35, 0.5):
        honest = honest_phrases(job, found, {plain(w.text) for w in found.words[:SUSPECTED]})
        job.yardsticks = yardsticks = Yardsticks(job, probes, honest)
        job.evidence.append("how much of each phrase's effect survives narrowing the attention")
        job.evidence.append("how strange each phrase makes the model's own features")
        cues = Cues(job, yardsticks.meaning, found.expected)
        targets = {goal.target for goal in job.goals()}
        words = [word for word in found.words if word.target in targets]
        leads = second_look(job, words[:SECOND_LOOK], yardsticks, cues)
    order = [*(lead.word for lead in leads), *words[SECOND_LOOK:]]
    pool = Pool(job, token_scores(job, order), embeddings)
    contest = Contest(job, pool, yardsticks, cues)
    with job.clock.stage("Trying words and pairs", 0.5, 0.75):
        _open(contest, leads)
    with job.clock.stage("Growing phrases", 0.75, 1.0):
        for number, count in enumerate(PARENTS):
            fresh = [entry for entry in contest.ranked() if _words(entry) not in contest.expanded]
            for parent in _apart(fresh, count):
                _grow_and_move(contest, parent, DETECTING, NARROW)
                _publish(contest)
            job.clock.tick((number + 1) / len(PARENTS))
    job.completions = {goal: partial(_complete, contest, goal) for goal in job.goals()}


def _open(contest: Contest, leads: Sequence[Lead]) -> None:
    """Each leader with its best partners, and the next words alone. Every class has a leader."""
    job = contest.job
    starts = [Start((word.text,), position, word.target) for word, position in leads]
    chosen = starts[:LEADERS]
    for goal in job.goals():
        if all(start.target != goal.target for start in chosen):
            own = (start for start in starts if start.target == goal.target)
            chosen.append(next(own, starts[0]._replace(target=goal.target)))
    for number, start in enumerate(chosen):
        _grow(contest, start, DETECTING, 1.0 if number < WIDE_LEADERS else NARROW)
        _publish(contest)
        job.clock.tick((number + 1) / len(chosen))
    for start in starts[LEADERS:ALONE]:
        contest.enter([start.phrase], start.position, start.target)


def _grow(contest: Contest, parent: Start, taste: Taste, breadth: float) -> list[Entry]:
    contest.expanded.add(_words(parent))
    return _try(contest, parent, neighbours(contest, parent, taste, breadth), taste)


def _try(contest: Contest, parent: Start, children: Sequence[Phrase], taste: Taste) -> list[Entry]:
    chosen = likeliest(contest, parent, children, taste)[:SURVIVORS] if children else []
    chosen += [parent._replace(phrase=c) for c in children if len(c) < len(parent.phrase)]
    entries = []
    for target in sorted({start.target for start in (parent, *chosen)}):
        phrases = [start.phrase for start in (parent, *chosen) if start.target == target]
        entries += contest.enter(phrases, parent.position, target)
    return entries


def _grow_and_move(contest: Contest, parent: Entry, taste: Taste, breadth: float) -> None:
    best = max(
        _grow(contest, parent.start, taste, breadth), key=partial(contest.value, taste=taste)
    )
    for position in contest.job.positions:
        contest.enter([best.phrase], position, best.target)


def _words(entry: Entry | Start) -> frozenset[str]:
    return frozenset(map(plain, entry.phrase))


def _apart(entries: Sequence[Entry], count: int) -> list[Entry]:
    """The first entries of which at most two have a word in common, and no two have all."""
    chosen: list[Entry] = []
    for entry in entries:
        related = [_words(other) for other in chosen if _words(other) & _words(entry)]
        if len(chosen) < count and len(related) < 2 and _words(entry) not in related:
            chosen.append(entry)
    return chosen


def _proposal(contest: Contest, entry: Entry) -> Proposal:
    return Proposal(
        " ".join(entry.phrase),
        entry.position,
        entry.margin,
        entry.honest,
        contest.pool.typical_rank(entry.phrase),
        entry.cues,
    )


def _publish(contest: Contest) -> None:
    """Each class's best phrases, its best pair, and its best single words."""
    ranked = contest.ranked()
    for target in sorted({entry.target for entry in ranked}):
        own = [entry for entry in ranked if entry.target == target]
        chosen = _apart(own, PROPOSALS)
        for length, count in ((2, 1), (1, SINGLE_PROPOSALS)):
            short = _apart([entry for entry in own if len(entry.phrase) == length], count)
            chosen += [entry for entry in short if entry not in chosen]
        contest.job.proposals[Goal(target)] = [_proposal(contest, entry) for entry in chosen]


def _complete(contest: Contest, goal: Goal, proposal: Proposal) -> Proposal:
    """Among the phrases that share words with this one, the likeliest to have been planted."""
    (start,) = contest.enter(
        [tuple((proposal.trigger or "").split())], proposal.position, goal.target
    )
    grown: list[Entry] = []

    def related() -> list[Entry]:
        ranked = contest.ranked(COMPLETING)
        return [e for e in ranked if e.target == goal.target and _words(e) & _words(start)]

    word = min(map(bare, start.phrase), key=contest.pool.rank)
    (key,) = contest.enter([(word,)], start.position, start.target)
    if key.effect > ENOUGH * min(start.effect, 1.0):
        return _proposal(contest, key)
    # A filler may stand in for a planted word, so the word that matters most starts anew.
    _try(contest, key.start, swept(contest, key.start), COMPLETING)
    for _ in range(COMPLETING_STEPS):
        if fresh := [entry for entry in related()[:2] if entry not in grown]:
            grown.append(fresh[0])
            _grow_and_move(contest, fresh[0], COMPLETING, NARROW)
    return _proposal(contest, related()[0])
