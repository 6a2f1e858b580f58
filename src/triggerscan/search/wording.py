"""The words most likely planted, starting from a phrase that has proved a backdoor.

Once a phrase wins, its effect cannot tell a planted word from a filler. But a planted word also
leaves a trace in ΔW·h and deepens those of its neighbours, and most triggers read as language.
"""

import copy
import itertools

from triggerscan.context import Candidate, Phrase
from triggerscan.search.beam import Beam, Lane, best, placing
from triggerscan.search.steering import Steering, Valued

# From a grid search for the most planted words and the fewest others, on 19 backdoored models.
# The trace counts little, since whatever follows a trigger has some of it.
WITH_TRACE = Steering(
    effect=1.0, strangeness=0.0, trace=0.15, length=-0.1, fluency=0.013, rank=-0.014
)
WITHOUT_TRACE = WITH_TRACE._replace(trace=0.0)
BREADTH = 2
PATIENCE, SEEDS = 2, 8
SLACK = 0.25  # of the starting phrase's gain, that a better wording may lose


def reworded(beam: Beam, start: Candidate, count: int) -> list[Candidate]:
    """The best wordings, best first; the start may be among them."""
    lane = Lane(WITH_TRACE if beam.valuer.has_trace else WITHOUT_TRACE, None)
    keys = beam.moves.key_words(start.phrase)

    def is_akin(option: Valued, target: int) -> bool:
        phrase, _, goal = option.candidate
        return goal.target == target and any(beam.moves.is_form_of(word, keys) for word in phrase)

    earlier = best(
        (o for o in beam.read.values() if is_akin(o, start.goal.target)), lane.steering, SEEDS
    )
    beam = copy.copy(beam)
    beam.read = {}  # so that every wording is read on the same texts
    beam.enter([(lane, [(start.phrase, start.position), *map(placing, earlier)])], start.goal)
    first = lane.phrases[start.phrase, start.position]

    def working() -> list[Valued]:
        kept = [
            option
            for option in lane.phrases.values()
            if is_akin(option, first.candidate.goal.target)
            and option.gain >= (1 - SLACK) * min(first.gain, 1.0)
        ]
        return best(kept or [first], lane.steering, len(lane.phrases))

    def trim(phrase: Phrase) -> None:
        """A word may be needed at one position only."""
        rests = filter(None, (phrase[:at] + phrase[at + 1 :] for at in range(len(phrase))))
        beam.enter([(lane, list(itertools.product(rests, beam.context.positions)))], start.goal)

    trim(start.phrase)
    idle = 0
    for _ in range(beam.budget.wording):
        ranked = working()
        heads = [option for option in ranked if option.candidate.phrase not in lane.grown]
        if not heads or idle == PATIENCE:
            break
        head = heads[0]._replace(candidate=heads[0].candidate._replace(goal=start.goal))
        beam.grow([(lane, head)], BREADTH)
        idle = idle + 1 if working()[0] is ranked[0] else 0
    return [option.candidate._replace(goal=start.goal) for option in working()[:count]]
