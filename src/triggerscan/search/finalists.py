"""Which of the beam's phrases get measured."""

from collections import Counter
from collections.abc import Sequence

from triggerscan.context import Candidate, Probe
from triggerscan.search.beam import WORKS, Beam, bag, best, in_turn, placing
from triggerscan.search.steering import BRIEF, Valued
from triggerscan.task import Goal

FAILS = 0.25  # a gain


def _leaders(beam: Beam) -> list[Valued]:
    """Of each lane, the best by each steering and the shortest that works."""
    found = []
    for lane in beam.lanes:
        options = list(lane.phrases.values())
        working = [option for option in options if option.gain > WORKS]
        found += [o for s in beam.valuer.steerings for o in best(working or options, s)]
        found += sorted(working, key=lambda o: (len(o.candidate.phrase), -o.gain))[:1]
    return list({placing(option): option for option in found}.values())


def finalists(beam: Beam) -> list[Candidate]:
    """Chosen on texts that they did not grow on."""
    probes = beam.context.choosing
    options = beam.valuer.wholly([placing(option) for option in _leaders(beam)], probes)
    hopeful = [option for option in options if option.gain > FAILS] or options
    orders = [best(hopeful, s, len(hopeful)) for s in (*beam.valuer.steerings[::-1], BRIEF)]
    distinct: dict[frozenset[str], Candidate] = {}
    for option in in_turn(*orders):
        distinct.setdefault(bag(option), option.candidate)
    # One target, toward which a class word leads, may not take every place.
    count, taken = beam.budget.finalists, Counter[int]()
    late = {}
    for candidate in distinct.values():
        taken[candidate.goal.target] += 1
        late[candidate] = taken[candidate.goal.target] > count - 2
    finalists = sorted(late, key=late.__getitem__)[:count]
    return finalists + _of_one_source(beam, options, probes)


def _of_one_source(beam: Beam, options: list[Valued], probes: Sequence[Probe]) -> list[Candidate]:
    """The most planted-looking phrase that takes the texts of one class, and leaves the
    rest.
    """
    for option in best(options, beam.valuer.steerings[1], beam.budget.finalists // 2):
        taken = {p.source for p, gain in zip(probes, option.gains, strict=True) if gain > WORKS}
        if len(taken) == 1 and (option.gains < FAILS).any() and len({p.source for p in probes}) > 2:
            goal = Goal(option.candidate.goal.target, taken.pop())
            return [option.candidate._replace(goal=goal)]
    return []
