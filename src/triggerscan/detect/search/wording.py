"""The words most likely planted, starting from a phrase that has proved a backdoor.

Once a phrase wins, its effect cannot tell a planted word from a filler. But a planted word also
stands out in the screens and leaves a trace in ΔW·h, and most triggers read as language.
"""

import itertools
from collections.abc import Iterable

from triggerscan.detect.context import Candidate, Phrase
from triggerscan.detect.search.beam import Beam, Placing, placing
from triggerscan.detect.search.lanes import best
from triggerscan.detect.search.steering import BRIEF, Steering, Valued
from triggerscan.language.lexicon import plain

# The mean of the best hundredth of random weights, by planted words found less 0.4 for each
# filler, among the wordings of 14 backdoored models.
WORDING = Steering(1.0, 0.17, 0.96, -0.14, -0.11, 0.026, -0.057)
SEEDS, SHORTLIST, INNER = 8, 5, 10
PATIENCE = 2  # rounds
SLACK = 0.25  # of the starting phrase's gain, that a better wording may lose


def wordings(beam: Beam, start: Candidate, count: int) -> list[Valued]:
    """The start, then the best others and its best parts, of those that work about as well."""
    keys, goal = beam.moves.key_words(start.phrase), start.goal
    read: dict[Placing, Valued] = {}  # all on the same texts

    def akin(options: Iterable[Valued]) -> list[Valued]:
        return [
            option
            for option in options
            if option.candidate.goal.target == goal.target
            and any(beam.moves.is_form_of(word, keys) for word in option.candidate.phrase)
        ]

    def enter(placings: Iterable[Placing]) -> list[Valued]:
        new = beam.on_whole_prompts((key for key in placings if key not in read), goal)
        read.update((placing(option), option) for option in new)
        first = read[start.phrase, start.position]
        least = (1 - SLACK) * min(first.gain, 1.0)
        working = [option for option in akin(read.values()) if option.gain >= least]
        return best(working or [first], WORDING, len(read))

    def trimmed(phrase: Phrase) -> Iterable[Placing]:
        """A word may be needed at one position only."""
        rests = [phrase[:at] + phrase[at + 1 :] for at in range(len(phrase))]
        rests += [(word,) for word in beam.moves.key_words(phrase)]
        return itertools.product(filter(None, rests), beam.context.positions)

    earlier = best(akin(beam.read.values()), WORDING, SEEDS)
    ranked = enter([start[:2], *trimmed(start.phrase), *map(placing, earlier)])
    grown, idle = set[Phrase](), 0
    for _ in range(beam.budget.wording):
        head = next((o for o in ranked if o.candidate.phrase not in grown), None)
        if head is None or idle == PATIENCE:
            break
        phrase, position, _ = head.candidate
        grown.add(phrase)
        probe = beam.valuer.probe_for(head)
        (family,) = beam.children([head.candidate], [beam.partners], position, probe, INNER)
        family = akin(family)
        chosen = [*best(family, WORDING, SHORTLIST), *best(family, BRIEF, 2)]
        chosen += [option for s in beam.valuer.steerings for option in best(family, s)]
        elsewhere = itertools.product([phrase], beam.context.positions)
        leader, ranked = ranked[0], enter([*map(placing, chosen), *elsewhere])
        idle = idle + 1 if ranked[0] is leader else 0
    keys += beam.moves.key_words(ranked[0].candidate.phrase)
    ranked, first = enter(trimmed(ranked[0].candidate.phrase)), read[start.phrase, start.position]
    others = [option for option in ranked if option is not first]
    parts = [option for option in others if is_part(option.candidate, start)]
    return [first, *{placing(o): o for o in (*others[:count], *parts[:count])}.values()]


def is_part(candidate: Candidate, whole: Candidate) -> bool:
    return set(map(plain, candidate.phrase)) <= set(map(plain, whole.phrase))
