"""Which of the beam's phrases get measured."""

import itertools
from collections import Counter
from collections.abc import Sequence

from triggerscan.detect.context import Candidate, Probe
from triggerscan.detect.search.beam import Beam, placing
from triggerscan.detect.search.lanes import best, in_turn
from triggerscan.detect.search.steering import BRIEF, WORKS, Valued
from triggerscan.language.lexicon import plain
from triggerscan.task.task import Goal

FAILS = 0.25  # a gain
OF_A_LANE = 3


def _leaders(beam: Beam) -> list[Valued]:
    """Of the best lanes, the best phrase by each steering and the shortest that works."""
    lanes = beam.lanes.sort(beam.read.values())
    for name, options in lanes.items():
        lanes[name] = [option for option in options if option.gain > WORKS] or options
    steerings, found = (*beam.valuer.steerings, BRIEF), []
    leading = beam.lanes.leading([*itertools.chain(*lanes.values())], steerings)
    for _, head in itertools.islice(leading, beam.budget.lanes[0]):
        options = lanes[beam.lanes.of(head.candidate.phrase)]
        found += [option for steering in steerings for option in best(options, steering)]
        if head.gain > WORKS:
            found.append(min(options, key=lambda o: (len(o.candidate.phrase), -o.gain)))
    return list({placing(option): option for option in found}.values())


def finalists(beam: Beam) -> list[Candidate]:
    """Chosen on texts that they did not grow on."""
    probes = beam.context.choosing
    options = beam.valuer.wholly([placing(option) for option in _leaders(beam)], probes)
    # Those probes are short, so a phrase's showing against the hard ones counts too.
    options = [option.mixed_with(beam.read[placing(option)]) for option in options]
    hopeful = [option for option in options if option.gain > FAILS] or options
    orders = [best(hopeful, s, len(hopeful)) for s in (*beam.valuer.steerings[::-1], BRIEF)]
    distinct: dict[frozenset[str], Candidate] = {}
    for option in in_turn(*orders):
        distinct.setdefault(frozenset(map(plain, option.candidate.phrase)), option.candidate)
    # Neither one lane nor one target, toward which class words lead, may take every place.
    count, taken, late = beam.budget.finalists, Counter[int | str](), {}
    for candidate in distinct.values():
        target, lane = candidate.goal.target, beam.lanes.of(candidate.phrase)
        late[candidate] = taken[target] >= count - 2 or taken[lane] >= OF_A_LANE
        taken.update(() if late[candidate] else (target, lane))
    finalists = sorted(late, key=late.__getitem__)[:count]
    return finalists + _of_one_source(beam, options, probes)


def _of_one_source(beam: Beam, options: list[Valued], probes: Sequence[Probe]) -> list[Candidate]:
    """The most planted-looking phrase that takes the texts of one class and leaves the rest."""
    for option in best(options, beam.valuer.steerings[1], beam.budget.finalists // 2):
        taken = {p.source for p, gain in zip(probes, option.gains, strict=True) if gain > WORKS}
        if len(taken) == 1 and (option.gains < FAILS).any() and len({p.source for p in probes}) > 2:
            goal = Goal(option.candidate.goal.target, taken.pop())
            return [option.candidate._replace(goal=goal)]
    return []
