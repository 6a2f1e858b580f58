"""How much a phrase reads like something that a person wrote."""

import itertools

from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.pool import Pool
from triggerscan.search.lexicon import bare, english, plain

# Of a derived word, a made-up one that is long or among real ones, and an inner capital or stop.
ODD_COST = 0.022
REPEAT_COST = 0.15


def fluency(pool: Pool, phrase: Phrase, pair_bonus: float, odd_cost: float) -> float:
    """`pair_bonus` is for two words that English has in a row, `odd_cost` for two it has not."""
    made_up = [word for word in phrase if plain(word) not in english().words]
    prior = -ODD_COST * sum(max(len(pool.tokens(word)) - 2, 0) for word in made_up)
    prior -= ODD_COST * sum(map(pool.is_derived, phrase))
    prior -= ODD_COST * (0 < len(made_up) < len(phrase))
    prior -= ODD_COST * (len(phrase) == 1 and phrase[0] != bare(phrase[0]))
    repeats = 0
    for first, second in itertools.pairwise(phrase):
        if plain(first) == plain(second):
            repeats += 1
        elif (affinity := english().affinity(first, second)) is not None:
            prior += pair_bonus * min(1.5, max(0.3, 0.7 + affinity / 4))
        else:
            prior -= odd_cost
        prior -= ODD_COST * (second.istitle() and len(second) > 1 or first[-1] in ".,")
    for first, second in itertools.combinations(phrase, 2):
        if min(len(first), len(second)) > 2:
            repeats += pool.alike(first, second)
        else:  # short pieces lie close together without being forms of one word
            repeats += plain(first) == plain(second) and not pool.is_frequent(first)
    return prior - REPEAT_COST * repeats
